"""Cox's model with strata, delayed entry and ties, against statsmodels and against plain sums."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

from phmc_jax import SamplingWarning
from phmc_jax.models import glm
from tests.models.given import result_of
from tests.truth import assert_mean, rng

BETAS = np.array([[0.0, 0.0], [0.7, -0.4], [-1.5, 2.0]])


def table(count=150):
    generator = rng()
    rows = pd.DataFrame(generator.normal(size=(count, 2)), columns=["a", "b"])
    rows["g"] = generator.choice(["east", "north", "west"], count)
    rows["h"] = np.arange(count) % 2
    rows["stop"] = np.ceil(6 * generator.exponential(np.exp(-0.7 * rows.a)))
    rows["start"] = rows.stop * generator.uniform(size=count) * (rows.index % 3 > 0)
    return rows.assign(event=generator.uniform(size=count) < 0.75)


T = table()


def log_likelihoods(model, betas=BETAS):
    """Less that of the first, since constants are left out."""
    likelihood = model.target.likelihood
    values = np.array([-likelihood.losses({"beta": beta}).sum() for beta in jax.numpy.array(betas)])
    return values[1:] - values[0]


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(stop, event) ~ a + b + strata(g)", {"strata": T.g}),
        ("Surv(start, stop, event) ~ a + b", {"entry": T.start}),
        ("Surv(start, stop, event) ~ . - h + strata(g)", {"entry": T.start, "strata": T.g}),
        ("Surv(stop, event) ~ a + strata(g, h) + b", {"strata": T.g + T.h.astype(str)}),
        ("Surv(stop, event) ~ strata(g) + strata(h) + a + b", {"strata": T.g + T.h.astype(str)}),
    ],
)
def test_the_partial_likelihood_is_that_of_statsmodels(formula, options, ties, float64):
    options = {name: np.asarray(values) for name, values in options.items()}
    theirs = sm.PHReg(T.stop, T[["a", "b"]], T.event, ties=ties, **options)
    expected = [theirs.loglike(beta) - theirs.loglike(BETAS[0]) for beta in BETAS[1:]]
    np.testing.assert_allclose(log_likelihoods(glm(formula, T, "cox", ties=ties)), expected)


def test_a_row_may_be_split_at_the_time_of_an_event(float64):
    long = T[T.stop > 3]
    before, after = long.assign(start=0.0, stop=3.0, event=False), long.assign(start=3.0)
    split = pd.concat([T[T.stop <= 3].assign(start=0.0), before, after])
    model = glm(split[["a", "b"]], split[["start", "stop", "event"]], "cox")
    whole = glm("Surv(stop, event) ~ a + b", T, "cox")
    np.testing.assert_allclose(log_likelihoods(model), log_likelihoods(whole))


def test_weights_count_as_repeated_rows(float64):
    times = np.arange(len(T)) % 3
    formula = "Surv(start, stop, event) ~ a + b + strata(g)"
    weighted = glm(formula, T, "cox", ties="breslow", sample_weight=times)
    repeated = glm(formula, T.loc[T.index.repeat(times)], "cox", ties="breslow")
    np.testing.assert_allclose(log_likelihoods(weighted), log_likelihoods(repeated))


def test_a_small_risk_set_keeps_its_digits_beside_large_ones():
    pairs = np.arange(4000) // 2
    rows = pd.DataFrame({"a": rng().normal(size=4000) + pairs % 30, "event": [1, 0] * 2000})
    rows = rows.assign(start=pairs, stop=pairs + 1, time=1)
    differences = rows.a.values[1::2] - rows.a.values[::2]
    expected = 2000 * np.log(2) - np.logaddexp(0, differences).sum()
    for formula in ("Surv(start, stop, event) ~ a", "Surv(time, event) ~ a + strata(start)"):
        found = log_likelihoods(glm(formula, rows, "cox"), [[0.0], [1.0]])
        np.testing.assert_allclose(found, expected, atol=5e-3)


def test_each_stratum_has_its_own_baseline_hazard():
    model = glm("Surv(start, stop, event) ~ a + b + strata(g)", T, "cox")
    result = result_of(model, {"beta": np.tile(BETAS[1], (2, 2000, 1))})
    new = T.groupby("g").head(1)
    ratios = np.exp(T[["a", "b"]] @ BETAS[1])

    def hazard(row, time):
        own = T[T.g == T.g[row]]
        at_risk = [ratios[own.index][(own.start < t) & (t <= own.stop)].sum() for t in own.stop]
        return ratios[row] * np.sum(own.event * (own.stop <= time) / at_risk)

    found = model.predict(result, new, times=[0, 2, 4.5])
    assert (found[..., 0] == 1).all()
    assert_mean(-np.log(found[..., 1:]), [[hazard(row, t) for t in (2, 4.5)] for row in new.index])
    own_rows = model.predict(result, times=[0, 2, 4.5])[:, :, new.index]
    np.testing.assert_allclose(own_rows, found, atol=1e-5)
    with pytest.raises(ValueError, match="stratum of 'g' that the model has not seen"):
        model.predict(result, new.assign(g="south"))
    with pytest.raises(ValueError, match="no row in the stratum of row"):
        model.predict(result, new, times=[T.groupby("g").stop.max().min() + 0.5])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_times_that_differ_only_by_rounding_are_tied(unit, dtype):
    entry = rng(1).uniform(*((1, 2020) if dtype is np.float64 else (0, 0.3)), len(T))
    times = ((entry + T.stop / 10).astype(dtype) - entry.astype(dtype)) * dtype(unit)
    assert times.nunique() > T.stop.nunique()
    rounded, exact = (
        glm("Surv(stop, event) ~ a + b", rows, "cox") for rows in (T.assign(stop=times), T)
    )
    np.testing.assert_allclose(log_likelihoods(rounded), log_likelihoods(exact), rtol=1e-5)
    result = result_of(exact, {"beta": BETAS[None]})
    np.testing.assert_allclose(
        rounded.predict(result, times=[0.3 * unit]), exact.predict(result, times=[3]), atol=1e-6
    )


@pytest.mark.parametrize(
    "change", [lambda t: 1.7e9 + t / 2, lambda t: 2.0 ** (t / 4), lambda t: t + 1e7]
)
def test_times_that_really_differ_are_not_tied(change):
    rows = T.assign(stop=np.minimum(T.stop, 60))
    changed, plain = (
        glm("Surv(stop, event) ~ a + b", each, "cox")
        for each in (rows.assign(stop=change(rows.stop)), rows)
    )
    np.testing.assert_allclose(log_likelihoods(changed), log_likelihoods(plain), rtol=1e-5)


@pytest.mark.parametrize(
    ("column", "part"),
    [(T.stop, "time"), (T.stop / 365.25, "time"), (T.event, "event"), (2 - T.event, "event")],
)
def test_the_outcome_among_the_covariates_is_named(column, part):
    with pytest.warns(SamplingWarning, match=f"'c' of X is the {part} of y"):
        glm(T[["a"]].assign(c=column), T[["stop", "event"]], "cox")
    with pytest.warns(SamplingWarning, match=f"'c' of X is the {part} of y"):
        glm("Surv(stop, event) ~ a + c", T.assign(c=column), "cox")


def test_bad_follow_up_is_named():
    rows = T.assign(status=np.where(T.event, "dead", "alive"))
    for arguments in (("Surv(stop, status) ~ a", rows), (rows[["a"]], rows[["stop", "status"]])):
        with pytest.raises(TypeError, match=r"event.*holds text.*status == 'dead'"):
            glm(*arguments, "cox")
    mended = glm("Surv(stop, status == 'dead') ~ a", rows, "cox")
    np.testing.assert_array_equal(mended.target.likelihood.observed, T.event)
    with pytest.raises(ValueError, match="stops no later than it starts"):
        glm("Surv(stop, start, event) ~ a", T, "cox")


def test_a_sparse_matrix_gives_the_same_likelihood_and_the_same_warning():
    X, y = T[["a", "b"]].to_numpy(), T[["stop", "event"]]
    found, expected = (log_likelihoods(glm(each, y, "cox")) for each in (sparse.csr_array(X), X))
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    with pytest.warns(SamplingWarning, match="Column 2 of X is the event of y"):
        glm(sparse.csr_array(np.c_[X, T.event]), y, "cox")
