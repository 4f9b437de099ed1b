"""Formulas, random effects, the Cox, ordinal and Gamma families, and selection."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from jax.flatten_util import ravel_pytree
from scipy import optimize, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import phmc_jax as phmc
from phmc_jax.models import glm
from phmc_jax.models.selection import _size_by_score
from tests.models.given import arbitrary_result, assert_potential, result_at, result_of
from tests.sweeps import slow_except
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


def laplace_result(model):
    """Draws from the normal approximation at the mode, which with many rows is the posterior."""
    start, unflatten = ravel_pytree(model.initial_position)

    def f(vector):
        return model.target.smooth(unflatten(vector))

    value_and_gradient = jax.jit(jax.value_and_grad(f))

    def in_float64(vector):
        return tuple(np.asarray(each, float) for each in value_and_gradient(vector))

    mode = optimize.minimize(in_float64, start, jac=True).x
    covariance = np.linalg.inv(np.asarray(jax.jit(jax.hessian(f))(mode), float))
    vectors = rng(2).multivariate_normal(mode, (covariance + covariance.T) / 2, (2, 1000))
    return result_at(model, jax.jit(jax.vmap(jax.vmap(unflatten)))(vectors))


@pytest.mark.parametrize("family", ["gamma", "ordinal", "cox"])
@pytest.mark.parametrize("method", slow_except(["laplace", "sample"], "laplace"))
def test_a_family_agrees_with_statsmodels(family, method):
    rows = table()
    X = np.c_[rows.a, rows.site == "north", rows.site == "west"]
    response = {"gamma": "cost", "ordinal": "grade", "cox": "Surv(time, event)"}[family]
    model = glm(f"{response} ~ a + site", rows, family, unpenalized=["a", "site"])
    result = phmc.sample(KEY, model) if method == "sample" else laplace_result(model)
    if family == "gamma":
        law = sm.families.Gamma(sm.families.links.Log())
        fit = sm.GLM(rows.cost.to_numpy(), np.c_[X, np.ones(len(X))], law).fit()
        np.testing.assert_allclose(model.predict(result).mean((0, 1)), fit.mu, rtol=0.03)
    elif family == "ordinal":
        fit = OrderedModel(rows.grade.to_numpy(), X, distr="logit").fit(method="bfgs", disp=0)
        # A probability curves with the parameters, so it is its median that the fit estimates.
        medians = np.median(model.predict(result), (0, 1))
        np.testing.assert_allclose(medians, fit.predict(), atol=0.01)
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


@pytest.mark.parametrize(
    ("family", "terms"),
    [("gaussian", "(1 + a | g/h)"), ("poisson", "(1 + a + b | g)"), ("bernoulli", "(1 | g)")],
)
def test_random_effects_have_the_density_of_their_centred_form(family, terms, float64):
    """U is minus the log of the density of what a draw records, times the Jacobian of that map."""
    rows = table(48, 4).assign(h=np.arange(48) // 24)
    rows["y"] = {"gaussian": rows.y, "poisson": rows.grade, "bernoulli": 1 * (rows.y > 0)}[family]
    model = glm(f"y ~ a + {terms}", rows, family, weight=3.0, standardize=False)
    unit = rows.y.std(ddof=0) if family == "gaussian" else 1
    level = float(model.initial_position["intercept"])
    unflatten = ravel_pytree(model.initial_position)[1]

    @jax.jit
    def draw_and_jacobian(position):
        def record(vector):
            return ravel_pytree(model.target.recorded(unflatten(vector)))[0]

        return model.target.recorded(position), jax.jacfwd(record)(ravel_pytree(position)[0])

    def potential(position):
        draw, jacobian = jax.tree.map(np.asarray, draw_and_jacobian(position))
        (beta,) = draw["beta"]
        predictor = draw["intercept"] + beta * rows.a.values
        log = stats.norm(level, 10 * unit).logpdf(predictor.mean()) - 3 * abs(beta)
        for name, index in {"g": rows.g, "g:h": 2 * rows.g + rows.h}.items():
            if f"sd_{name}" in draw:
                sd = np.atleast_1d(draw[f"sd_{name}"])
                covariates = np.c_[np.ones(48), rows.a, rows.b][:, : len(sd)]
                effects = draw[f"effects_{name}"].reshape(-1, len(sd))
                lower = np.eye(len(sd)) / 2
                lower[np.tril_indices(len(sd), -1)] = draw.get(f"correlation_{name}", 0)
                covariance = np.outer(sd, sd) * (lower + lower.T)
                log += stats.multivariate_normal(cov=covariance).logpdf(effects).sum()
                log += np.linalg.slogdet(lower + lower.T)[1]  # LKJ(2)
                log += stats.t(3, 0, 2.5 * unit / np.mean(covariates**2, 0) ** 0.5).logpdf(sd).sum()
                predictor = predictor + np.sum(covariates * effects[index], 1)
        if family == "gaussian":
            log += stats.norm(np.log(unit / 3), 1.5).logpdf(draw["log_noise"])
            log += stats.norm(predictor, np.exp(draw["log_noise"])).logpdf(rows.y).sum()
        elif family == "poisson":
            log += stats.poisson(np.exp(predictor)).logpmf(rows.y).sum()
        else:
            log += stats.bernoulli(special.expit(predictor)).logpmf(rows.y).sum()
        return -log - np.linalg.slogdet(jacobian)[1]

    assert_potential(model, potential)


def test_gaussian_effects_are_standard_normal_in_the_position():
    """This is what makes them mix, however many rows a group has."""
    target, start = glm("y ~ a + (1 + a | g)", table(48, 4))
    x = jax.tree.map(lambda leaf: leaf + rng(1).normal(0, 0.3, np.shape(leaf)), start)
    slope = jax.jit(jax.grad(lambda x: target.smooth(x)))(x)["deviations_g"]
    np.testing.assert_allclose(slope, x["deviations_g"], atol=1e-3)


def test_a_new_group_has_effects_from_the_distribution_of_all():
    model = glm("y ~ a + (1 + a | g)", table(48, 4))
    one = jax.tree.map(lambda leaf: leaf[0, 0], arbitrary_result(model, rng()).draws)
    one |= {"sd_g": np.array([2.0, 0.5]), "correlation_g": np.array([-0.6])}
    result = result_of(model, jax.tree.map(lambda x: np.tile(x, (2, 2000, *[1] * x.ndim)), one))
    rows = pd.DataFrame({"a": [0.0, 0.0, 1.0], "g": [3, 99, 99]})
    found = model.predict(result, rows, key=KEY) - one["intercept"] - one["beta"] * rows.a.values
    np.testing.assert_allclose(found[..., 0], one["effects_g"][3, 0], atol=1e-4)
    level, slope = found[..., 1], found[..., 2] - found[..., 1]
    assert_mean(np.dstack([level, slope, level**2, slope**2, level * slope]), [0, 0, 4, 0.25, -0.6])


@pytest.mark.slow
def test_random_slopes_agree_with_statsmodels():
    rows = table()
    model = glm("y ~ a + (1 + a | g)", rows, unpenalized="a")
    result = phmc.sample(KEY, model)
    fit = smf.mixedlm("y ~ a", rows, groups="g", re_formula="~a").fit()
    assert_near_the_fit(result.draws["beta"], fit.params[["a"]], fit.bse[["a"]])
    sds = result.draws["sd_g"]
    assert np.all(abs(sds.mean((0, 1)) - np.diag(fit.cov_re) ** 0.5) < 0.6 * sds.std((0, 1)))


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
@pytest.mark.filterwarnings("ignore:.*divergent")  # a separated group may cause one or two
@pytest.mark.slow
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
