"""Formulas, random effects, the Cox, ordinal and Gamma families, and selection."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

import phmc_jax as phmc
from phmc_jax.models import glm
from phmc_jax.models.selection import _size_by_score
from tests.truth import KEY, assert_mean, rng, standard_error


def table(count=400, groups=40):
    generator = rng()
    rows = pd.DataFrame({"a": generator.normal(size=count), "b": generator.uniform(1, 3, count)})
    rows["site"] = np.resize(["east", "north", "west"], count)
    rows["g"] = np.arange(count) % groups
    predictor = 0.7 * rows.a + 0.8 * (rows.site == "west")
    effects = generator.normal(size=(groups, 2))[rows.g]
    rows["y"] = predictor + effects[:, 0] + 0.5 * effects[:, 1] * rows.a
    rows["y"] += generator.normal(size=count)
    rows["cost"] = generator.gamma(3, np.exp(predictor) / 3)
    rows["grade"] = np.digitize(predictor + generator.logistic(size=count), [-1, 0, 1.5])
    rows["time"] = np.ceil(10 * generator.exponential(np.exp(-predictor)))
    rows["event"] = generator.uniform(size=count) < 0.8
    return rows


def assert_near_the_fit(draws, estimates, errors):
    """Under a weak prior and with many rows, the posterior is the estimate's sampling law."""
    np.testing.assert_array_less(np.abs(draws.mean((0, 1)) - estimates), 0.3 * np.asarray(errors))
    np.testing.assert_allclose(draws.std((0, 1)), errors, rtol=0.2)


@pytest.mark.parametrize("family", ["gamma", "ordinal", "cox"])
def test_a_family_agrees_with_statsmodels(family):
    rows = table()
    X = np.c_[rows.a, rows.site == "north", rows.site == "west"]
    response = {"gamma": "cost", "ordinal": "grade", "cox": "Surv(time, event)"}[family]
    model = glm(f"{response} ~ a + site", rows, family, unpenalized=["a", "site"])
    result = phmc.sample(KEY, model)
    if family == "gamma":
        law = sm.families.Gamma(sm.families.links.Log())
        fit = sm.GLM(rows.cost.to_numpy(), np.c_[X, np.ones(len(X))], law).fit()
        np.testing.assert_allclose(model.predict(result).mean((0, 1)), fit.mu, rtol=0.03)
    elif family == "ordinal":
        fit = OrderedModel(rows.grade.to_numpy(), X, distr="logit").fit(method="bfgs", disp=0)
        np.testing.assert_allclose(model.predict(result).mean((0, 1)), fit.predict(), atol=0.01)
    else:
        fit = sm.PHReg(rows.time, X, rows.event, ties="efron").fit()
        hazards = np.exp(X @ fit.params)
        risks = [rows.event[rows.time == t].sum() / hazards[rows.time >= t].sum() for t in (1, 2)]
        curves = model.predict(result, rows.head(5), times=[0, 1, 2]).mean((0, 1))
        np.testing.assert_allclose(
            curves, np.exp(-np.outer(hazards[:5], np.cumsum([0, *risks]))), atol=0.02
        )
        with pytest.raises(ValueError, match="no row has a likelihood"):
            model.to_arviz(result)
    assert_near_the_fit(result.draws["beta"], fit.params[:3], fit.bse[:3])
    assert set(model.select(result).columns) == {"a", "site"}


def test_random_slopes_agree_with_statsmodels_and_predict_new_groups():
    rows = table()
    model = glm("y ~ a + (1 + a | g)", rows, unpenalized="a")
    result = phmc.sample(KEY, model)
    fit = smf.mixedlm("y ~ a", rows, groups="g", re_formula="~a").fit()
    assert_near_the_fit(result.draws["beta"], fit.params[["a"]], fit.bse[["a"]])
    sds = result.draws["sd_g"]
    assert np.all(abs(sds.mean((0, 1)) - np.diag(fit.cov_re) ** 0.5) < 0.6 * sds.std((0, 1)))
    known, new = np.moveaxis(model.predict(result, pd.DataFrame({"a": 0.0, "g": [3, 99]})), 2, 0)
    np.testing.assert_allclose(
        known, result.draws["intercept"] + result.draws["effects_g"][..., 3, 0], atol=1e-4
    )
    assert_mean(((new - result.draws["intercept"]) / sds[..., 0]) ** 2, 1.0)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
@pytest.mark.filterwarnings("ignore:.*divergent")  # a separated group may cause one or two
def test_random_slopes_with_few_rows_agree_with_nuts(family):
    rows = table(48, 8).assign(y=lambda t: t.grade if family == "poisson" else 1 * (t.y > 0))
    model = glm("y ~ a + (1 + a | g)", rows, family, weight=3.0, standardize=False)
    a, y, g = (rows[name].to_numpy() for name in "ayg")
    level = float(model.initial_position["intercept"])

    def by_hand():
        beta = numpyro.sample("beta", dist.Laplace(0, 1 / 3))
        sd = numpyro.sample(
            "sd",
            dist.FoldedDistribution(dist.StudentT(3, 0, 2.5 / np.array([1, np.mean(a**2) ** 0.5]))),
        )
        factor = numpyro.sample("factor", dist.LKJCholesky(2, 2.0))
        effects = numpyro.sample("z", dist.Normal().expand([8, 2])) @ factor.T * sd
        predictor = numpyro.sample("level", dist.Normal(level, 10)) + beta * (a - a.mean())
        predictor += effects[g, 0] + effects[g, 1] * a
        law = (
            dist.Poisson(jax.numpy.exp(predictor))
            if family == "poisson"
            else dist.Bernoulli(logits=predictor)
        )
        numpyro.sample("y", law, obs=y)

    kernel = numpyro.infer.NUTS(by_hand, target_accept_prob=0.95)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=6000, progress_bar=False)
    mcmc.run(KEY)
    theirs = mcmc.get_samples(group_by_chain=True)
    theirs = np.dstack([theirs["beta"], np.sqrt(theirs["sd"]), theirs["factor"][..., 1, 0] ** 2])
    ours = phmc.sample(KEY, model, num_draws=3000, target_acceptance=0.95).draws
    ours = np.dstack([ours["beta"], np.sqrt(ours["sd_g"]), ours["correlation_g"] ** 2])
    assert_mean(ours, theirs.mean((0, 1)), standard_error(theirs))


def test_terms_are_those_of_patsy_and_are_coded_alike_for_new_rows():
    rows, terms = table(), "a * site + np.log(b) + bs(b, df=4) + I(a**2)"
    target, _ = glm(f"y ~ {terms}", rows)
    matrix = target.about.formula.matrix(rows)
    theirs = smf.ols(f"y ~ {terms}", rows).exog[:, 1:]
    assert sorted(map(tuple, matrix.T.round(6))) == sorted(map(tuple, theirs.T.round(6)))
    np.testing.assert_allclose(target.about.formula.matrix(rows.iloc[[7]]), matrix[[7]])


def test_no_name_and_no_cell_is_evaluated(tmp_path):
    code = f"open({str(tmp_path / 'made')!r}, 'w')"
    rows = (
        table(30).assign(site=[code, "other"] * 15)[["y", "a", "site"]].rename(columns={"a": code})
    )
    names = dict(glm("y ~ .", rows).target.coords)["covariate"]
    assert any(code in name for name in names) and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "family", "changes", "cause"),
    [
        ("y ~ a + dose", "gaussian", {}, "`dose` is not present"),
        ("y ~ a + (1 | clinic)", "gaussian", {}, "'clinic', which is no column"),
        ("y ~ a + (1 | g)", "gaussian", {"g": 1}, "one level"),
        ("Surv(time, event) ~ a", "cox", {"event": 0}, "no events"),
        ("Surv(time, event) ~ a", "cox", {"time": -1.0}, "negative"),
        ("site ~ a", "ordinal", {}, "no order"),
        ("y ~ a", "gamma", {}, "must be positive"),
    ],
)
def test_bad_input_is_named(formula, family, changes, cause):
    with pytest.raises(ValueError, match=cause):
        glm(formula, table().assign(**changes), family)


def test_selection_keeps_what_matters_and_a_factor_whole():
    generator = rng(1)
    rows = table().join(pd.DataFrame(generator.normal(size=(400, 6))).add_prefix("noise"))
    X = rows.filter(regex="^a$|site|noise")
    y = generator.uniform(size=400) < special.expit(1.5 * rows.a + 2.5 * (rows.site == "west") - 1)
    model = glm(X, y, "bernoulli")
    selection = model.select(phmc.sample(KEY, model))
    assert sorted(selection.columns) == ["a", "site"] and "The search was not" in selection.caveat
    assert selection.table.elpd_difference[0] < -50 < -1 < selection.table.elpd_difference.iloc[-1]
    labels = [label.get_text() for label in selection.plot().axes[0].get_yticklabels()]
    assert len(labels) == len(selection.table) == 9 and "+ site" in labels


def test_a_wide_models_path_ends_where_columns_gain_only_what_chance_does():
    differences, errors = np.array([-160.0, -80.0, -20.0, -13.0, -7.0, -1.0]), np.full(6, 3.0)
    assert _size_by_score(differences, errors, num_columns=2000, num_rows=100) == 2
    assert _size_by_score(differences, errors, num_columns=2000, num_rows=10_000) == 4
    assert _size_by_score(differences[:3], errors[:3], num_columns=2000, num_rows=100) is None


@pytest.mark.parametrize("family", ["cox", "gamma"])
def test_traced_data_give_the_same_target(family):
    rows = table(20)
    X, y = rows[["a", "b"]].to_numpy(), rows[["time", "event"] if family == "cox" else "cost"]

    def potential(X, y):
        target, start = glm(X, y, family, penalty=phmc.penalties.Horseshoe(slab=2.0))
        return target(start | {"beta": np.array([0.5, -0.2])})

    y = y.to_numpy(float)
    np.testing.assert_allclose(jax.jit(potential)(X, y), potential(X, y), rtol=1e-4)
