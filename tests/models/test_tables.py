"""Tables as people hold them and save them, and predictions for new rows and dates."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse, special, stats

import phmc_jax as phmc
from phmc_jax import penalties as p
from phmc_jax.models import glm, readers
from tests.models.given import arbitrary_result, assert_potential
from tests.truth import KEY, assert_mean, rng, slopes_along_rays

RANDOM = rng()
TABLE = pd.DataFrame(
    {"dose": RANDOM.uniform(size=30).round(2), "site": ["north", "east", "west"] * 10}
)
Y = (TABLE.dose + (TABLE.site == "west") + RANDOM.normal(0, 0.1, 30)).to_numpy()
MATRIX = np.c_[TABLE.dose, TABLE.site == "north", TABLE.site == "west"]
LIBRARIES = [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas]


@pytest.fixture(scope="module")
def fitted():
    model = glm(TABLE, Y, penalty=p.GroupLasso(1.0))
    return model, arbitrary_result(model, rng(), count=1000)


@pytest.mark.parametrize("convert", LIBRARIES)
def test_new_rows_are_coded_like_the_old(convert, fitted):
    model, result = fitted
    assert dict(model.target.coords)["covariate"] == ("dose", "site=north", "site=west")
    for table in (TABLE, TABLE.astype({"site": "category"})):
        assert glm(convert(table), Y).target.about == model.target.about
    new = TABLE.iloc[[2, 5], ::-1].assign(unused=1).reset_index(drop=True)
    expected = result.draws["beta"] @ MATRIX[[2, 5]].T + result.draws["intercept"][..., None]
    np.testing.assert_allclose(model.predict(result, convert(new)), expected, atol=1e-5)
    with pytest.raises(ValueError, match="'south', a level that the model has not seen"):
        model.predict(result, convert(new.assign(site="south")))
    with pytest.raises(ValueError, match=r"lacks the columns \['dose'\]"):
        model.predict(result, convert(new[["site"]]))


def test_a_factor_is_one_group(fitted):
    beta = np.array([1.0, 3.0, 4.0]) / MATRIX.std(0)
    value = fitted[0].target.penalty({"beta": beta, "intercept": 0.0, "log_noise": 0.0})
    assert value == pytest.approx(1 + 5 * 2**0.5)


def test_a_log_likelihood_comes_in_chunks_or_is_refused(fitted, monkeypatch):
    model, result = fitted
    whole = model.to_arviz(result)["log_likelihood"]["y"]
    monkeypatch.setattr(readers, "_CHUNK_BYTES", 70_000)
    np.testing.assert_allclose(model.to_arviz(result)["log_likelihood"]["y"], whole, atol=1e-4)
    monkeypatch.setattr(readers, "available_memory", lambda: 10**5)
    with pytest.raises(MemoryError, match="larger thin"):
        model.to_arviz(result)


def test_a_sparse_matrix_gives_the_same_posterior():
    dense, start = glm(MATRIX, Y, weight=2.0)
    target, _ = glm(sparse.csr_array(MATRIX), Y, weight=2.0)
    x = start | {"beta": np.array([1.0, -2.0, 0.5])}
    assert target(x) == pytest.approx(float(dense(x)), rel=1e-5)
    assert hasattr(target.likelihood.operator.X, "indices")


CSV = TABLE.to_csv(index=False)


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace(",", ";"), "own separator"),
        (TABLE.to_csv(index=False, decimal=","), "decimal="),
        (CSV.replace("north", "North", 1), "letter case"),
        (CSV.replace("\n", "\n,\n", 1), "empty rows"),
        ("Trial,\n" + CSV, "skiprows"),
    ],
)
def test_a_table_as_people_save_it_names_its_fault(read, text, message):
    table = read(io.StringIO(text))
    with pytest.raises((ValueError, TypeError), match=message):
        glm(table, np.resize(Y, len(table)))


def test_a_trend_with_gaps_and_dates_and_its_forecast():
    days = np.cumsum(RANDOM.integers(1, 4, 40))
    dates, y = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"), days / 10
    y = np.where(np.arange(40) // 5 == 3, np.nan, y + RANDOM.normal(0, 0.1, 40))
    model = phmc.models.trend_filtering(y, positions=dates, weight=100.0, noise=0.1)
    assert model.target.penalty(days / 10) < 1e-2  # a line in time is free
    result = phmc.sample(KEY, *model)
    assert_mean(slopes_along_rays(model.target, result.draws, result.mean), 40)
    np.testing.assert_allclose(model.predict(result, dates), result.draws, atol=1e-5)
    assert model.to_arviz(result)["log_likelihood"]["y"].shape == (4, 1000, 35)
    assert (
        phmc.diagnostics.plot_trend(result, observed=y).axes[0].lines[0].get_xdata()[0] == dates[0]
    )

    spacing = np.median(np.diff(days))
    ahead = model.predict(result, dates[-1] + pd.to_timedelta([spacing, 2 * spacing], "D"))
    series = np.dstack([result.draws, ahead])
    jumps = p.TrendFilter(positions=np.r_[days, days[-1] + spacing * np.arange(1, 3)]).apply(series)
    assert_mean(np.abs(jumps[..., -2:]), 1 / 100)
    with pytest.raises(ValueError, match="must be dates"):
        model.predict(result, [3.0])
    with pytest.raises(ValueError, match="increases"):
        phmc.models.trend_filtering(y, positions=dates[::-1], weight=1.0, noise=0.1)


@pytest.mark.parametrize("family", ["poisson", "binomial", "bernoulli"])
def test_a_trend_of_counts_with_a_gap_and_an_offset(family):
    trials = {"binomial": np.arange(1, 13)}.get(family)
    y = np.arange(12.0) % (2 if family == "bernoulli" else 5)
    y[4], offset = np.nan, np.linspace(-1, 1, 12)
    model = phmc.models.trend_filtering(y, weight=2.0, family=family, trials=trials, offset=offset)
    inverse_link = np.exp if family == "poisson" else special.expit

    def potential(x):
        mean = inverse_link(x + offset)
        n = 1 if trials is None else trials
        law = stats.poisson(mean) if family == "poisson" else stats.binom(n, mean)
        return 2 * np.abs(np.diff(x, 2)).sum() - np.nansum(law.logpmf(y))

    assert_potential(model, potential)
    result = arbitrary_result(model, rng())
    between = inverse_link(result.draws[..., 2:4].mean(-1, keepdims=True) + 0.3)
    np.testing.assert_allclose(model.predict(result, [2.5], offset=0.3), between, rtol=1e-4)


def test_the_intercept_of_a_matrix_is_free_and_is_added_to_its_predictions():
    ratings = np.where(np.eye(5, 4), np.nan, rng().integers(2, 6, (5, 4)))
    model = phmc.models.matrix_completion(ratings, weight=2.0, noise=1.0, intercept=True)

    def potential(position):
        errors = position["x"] + position["intercept"] - ratings
        return np.nansum(errors**2) / 2 + 2 * np.linalg.norm(position["x"], "nuc")

    assert_potential(model, potential)
    draws = (result := arbitrary_result(model, rng())).draws
    expected = draws["x"] + draws["intercept"][..., None, None]
    np.testing.assert_allclose(model.predict(result), expected, atol=1e-5)


@pytest.mark.slow
def test_a_matrix_keeps_its_mean_level():
    ratings = np.where(RANDOM.uniform(size=(12, 8)) < 0.4, RANDOM.integers(2, 6, (12, 8)), np.nan)
    model = phmc.models.matrix_completion(ratings, weight=2.0, noise=0.7, intercept=True)
    holes = model.predict(phmc.sample(KEY, *model)).mean((0, 1))[np.isnan(ratings)]
    assert holes.mean() == pytest.approx(np.nanmean(ratings), abs=0.15)


@pytest.mark.parametrize("twin", ["Sa\u0303o", "\uff33ão"], ids=["decomposed", "full width"])
def test_levels_that_only_look_alike_are_refused(twin):
    table = pd.DataFrame({"town": ["São", twin, "Mesa", "Mesa"] * 3})
    with pytest.raises(ValueError, match=r"'town'.*Unicode"):
        glm(table, np.arange(12.0))
