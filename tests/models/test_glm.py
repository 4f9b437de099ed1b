"""Each family against statsmodels, NumPyro and scikit-learn."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from scipy import special, stats
from sklearn import linear_model

import phmc_jax as phmc
from phmc_jax import penalties as p
from phmc_jax.interop.numpyro import from_model
from phmc_jax.models import glm
from tests.models.given import arbitrary_result, assert_potential, result_at, result_of
from tests.truth import KEY, Grid, assert_mean, rng, standard_error

N, RANDOM = 400, rng()
X = RANDOM.normal(size=(N, 2)) * [1, 20] + [0, 50]
ETA, OFFSET = X @ [0.6, 0.02] - 0.7, RANDOM.uniform(-0.5, 0.5, N)
TRIALS, WEIGHTS = RANDOM.integers(1, 9, N), RANDOM.integers(1, 4, N)
ONES, REAL = sm.add_constant(X), ETA + RANDOM.normal(size=N)
LABELS, SUCCESSES = (RANDOM.binomial(n, special.expit(ETA)) for n in (1, TRIALS))
COUNTS = RANDOM.poisson(np.exp(ETA + OFFSET))
SPREAD = RANDOM.poisson(np.exp(ETA + OFFSET) * RANDOM.gamma(2, 0.5, N))
CLASSES = np.argmax(ETA[:, None] * [0, 1, -1] + RANDOM.gumbel(size=(N, 3)), 1)


def student_t():
    from statsmodels.miscmodels.tmodel import TLinearModel

    return TLinearModel(REAL, ONES, fix_df=5).fit(method="bfgs", disp=0)


# The response, our options, statsmodels' fit, and NumPyro's distribution.
FAMILIES = {
    "gaussian": (REAL, {}, sm.OLS(REAL, ONES).fit, dist.Normal),
    "student_t": (REAL, {}, student_t, lambda eta, s: dist.StudentT(5, eta, s)),
    "quantile": (
        REAL,
        {"quantile": 0.8},
        lambda: sm.QuantReg(REAL, ONES).fit(0.8),
        lambda eta, s: dist.AsymmetricLaplaceQuantile(eta, s, 0.8),
    ),
    "bernoulli": (
        LABELS,
        {"sample_weight": WEIGHTS},
        sm.GLM(LABELS, ONES, sm.families.Binomial(), freq_weights=WEIGHTS).fit,
        lambda eta, _: dist.Bernoulli(logits=eta),
    ),
    "binomial": (
        SUCCESSES,
        {"trials": TRIALS},
        sm.GLM(np.c_[SUCCESSES, TRIALS - SUCCESSES], ONES, sm.families.Binomial()).fit,
        lambda eta, _: dist.Binomial(TRIALS, logits=eta),
    ),
    "poisson": (
        COUNTS,
        {"offset": OFFSET},
        sm.GLM(COUNTS, ONES, sm.families.Poisson(), OFFSET).fit,
        lambda eta, _: dist.Poisson(jnp.exp(eta + OFFSET)),
    ),
    "negative_binomial": (
        SPREAD,
        {"offset": OFFSET},
        lambda: sm.NegativeBinomial(SPREAD, ONES, offset=OFFSET).fit(disp=0),
        lambda eta, s: dist.NegativeBinomial2(jnp.exp(eta + OFFSET), 1 / s),
    ),
    "multinomial": (
        CLASSES,
        {},
        lambda: sm.MNLogit(CLASSES, ONES).fit(disp=0),
        lambda eta, _: dist.Categorical(logits=eta),
    ),
}


def numpyro_model(family, weight):
    """The posterior as the manual states it, on standardised columns; and their means and sds."""
    y, options, _, distribution = FAMILIES[family]
    weights = options.get("sample_weight", np.ones(N))
    prior = glm(X, y, family, **options).target.likelihood.prior
    means = np.average(X, 0, weights)
    sds = np.sqrt(np.average((X - means) ** 2, 0, weights))

    def posterior():
        shape = (2, *np.shape(prior.level))
        scaled = numpyro.sample("scaled", dist.Laplace(0, 1 / weight).expand(shape))
        level = numpyro.sample("level", dist.Normal(prior.level, prior.sd))
        scale_prior = (0, 2) if family == "negative_binomial" else (np.log(np.std(y) / 3), 1.5)
        scale = numpyro.sample("scale", dist.LogNormal(*scale_prior))
        numpyro.deterministic("beta", (scaled.T / sds).T)
        fit = distribution((X - means) / sds @ scaled + level, scale)
        numpyro.factor("y", jnp.sum(weights * fit.log_prob(y)))

    return posterior, means, sds


def near_the_start(model, sds):
    """Positions whose predictors are moderate, although the columns are not centred."""
    generator = rng(1)
    x = jax.tree.map(lambda v: v + generator.normal(0, 0.2, (2, 3, *np.shape(v))), model[1])
    return x | {"beta": x["beta"] / (3 * sds).reshape(2, *[1] * (x["beta"].ndim - 3))}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_potential_and_the_groups_of_arviz_are_numpyros(family):
    y, options, _, distribution = FAMILIES[family]
    posterior, means, sds = numpyro_model(family, 40.0)
    model = glm(X, y, family, weight=40.0, **options)
    positions = near_the_start(model, sds)

    def log_scale(x):
        return x.get("log_noise", x.get("log_dispersion", 0.0))

    @jax.jit
    def potential(x):
        level = x["intercept"] + means @ x["beta"]
        sites = {"scaled": (x["beta"].T * sds).T, "level": level, "scale": log_scale(x)}
        return numpyro.infer.util.potential_energy(posterior, (), {}, sites)

    assert_potential(model, potential, positions)

    @jax.jit
    def logs_and_means(x):
        exact = distribution(X @ x["beta"] + x["intercept"], jnp.exp(log_scale(x)))
        mean = exact.probs @ jnp.arange(3) if family == "multinomial" else exact.mean
        return options.get("sample_weight", 1) * exact.log_prob(y), mean

    first = jax.tree.map(lambda leaf: leaf[0, 0], positions)
    logs, mean = logs_and_means(first)
    repeated = jax.tree.map(lambda x: np.tile(x, (2, 400, *[1] * x.ndim)), first)
    repeated["intercept"][1, -1] += 1e-2 * rng(2).uniform(1, 2, first["intercept"].shape)
    groups = model.to_arviz(result_of(model, repeated), key=KEY)
    np.testing.assert_allclose(groups["log_likelihood"]["y"][0, 0], logs, rtol=1e-3, atol=1e-4)
    assert_mean(np.asarray(groups["posterior_predictive"]["y"]).mean(2), np.mean(mean))


@pytest.mark.parametrize(
    ("family", "level"),
    [
        ("gaussian", np.median(REAL)),
        ("quantile", np.quantile(REAL, 0.8)),
        ("bernoulli", special.logit((WEIGHTS @ LABELS + 0.5) / (WEIGHTS.sum() + 1))),
        ("binomial", special.logit((SUCCESSES.sum() + 0.5) / (TRIALS.sum() + 1))),
        ("poisson", np.log((COUNTS.sum() + 0.5) / np.exp(OFFSET).sum())),
    ],
)
def test_the_intercepts_prior_is_centred_on_the_fit_without_covariates(family, level):
    y, options, *_ = FAMILIES[family]
    prior = glm(X, y, family, **options).target.likelihood.prior
    assert prior.level == pytest.approx(level)
    assert prior.sd == pytest.approx(10 * (np.std(y) if y is REAL else 1))


def nuts(family, weight):
    kernel = numpyro.infer.NUTS(numpyro_model(family, weight)[0], dense_mass=True)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=400, num_samples=2500, progress_bar=False)
    mcmc.run(KEY)
    return jax.tree.map(np.asarray, mcmc.get_samples(group_by_chain=True))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_agrees_with_statsmodels_and_with_nuts(family):
    y, options, fit, _ = FAMILIES[family]
    weak = phmc.sample(KEY, *glm(X, y, family, weight=0.1, **options)).draws
    ours = np.concatenate([weak["intercept"][:, :, None], weak["beta"]], 2)
    ours, theirs = ours[..., 1:] - ours[..., :1] if family == "multinomial" else ours, fit()
    assert np.all(np.abs(ours.mean((0, 1)) - theirs.params[:3]) < 0.6 * theirs.bse[:3])
    if family != "quantile":  # whose likelihood is a device, and not the truth
        np.testing.assert_allclose(ours.std((0, 1)), theirs.bse[:3], rtol=0.12)

    model = glm(X, y, family, weight=40.0, **options)
    result, theirs = phmc.sample(KEY, *model), nuts(family, 40.0)
    assert_mean(result.draws["beta"], theirs["beta"].mean((0, 1)), standard_error(theirs["beta"]))
    scale = np.exp(
        result.draws.get("log_noise", result.draws.get("log_dispersion", np.zeros((1, 1))))
    )
    if scale.size > 1:
        assert_mean(scale, theirs["scale"].mean(), standard_error(theirs["scale"]))


@pytest.mark.parametrize(
    ("family", "y", "options", "peer"),
    [
        ("gaussian", REAL, {"noise": 1.0}, linear_model.Lasso(30 / N, tol=1e-10)),
        ("quantile", REAL, {"noise": 1.0}, linear_model.QuantileRegressor(alpha=30 / N)),
        (
            "poisson",
            COUNTS,
            {"penalty": p.ElasticNet(0.0, 30.0)},
            linear_model.PoissonRegressor(alpha=30 / N, tol=1e-9),
        ),
        (
            "multinomial",
            CLASSES,
            {"penalty": p.ElasticNet(0.0, 30.0)},
            linear_model.LogisticRegression(C=1 / 30, tol=1e-9),
        ),
    ],
)
def test_find_map_agrees_with_scikit_learn(family, y, options, peer):
    options = options if "penalty" in options else options | {"weight": 30.0}
    mode = phmc.find_map(*glm(X, y, family, **options)).position
    peer.fit((X - X.mean(0)) / X.std(0), y)
    np.testing.assert_allclose(mode["beta"].T * X.std(0), peer.coef_, atol=3e-3)


def test_loo_agrees_with_exact_refits():
    x, y = X[:25, 0], REAL[:25]
    model = glm(x, y, weight=3.0, noise=1.0, standardize=False, intercept=False)
    truth = Grid(lambda b: np.sum((y - b * x) ** 2, 1) / 2 + 3 * abs(b[:, 0]), -4, 4)
    draws = truth.draw((4, 4000))
    groups = model.to_arviz(result_of(model, {"beta": draws[..., None]}))
    beta = np.linspace(-4, 4, 4001)[:, None]
    logs = stats.norm.logpdf(y, beta * x)
    whole = logs.sum(1, keepdims=True) - 3 * np.abs(beta)
    exact = special.logsumexp(whole) - special.logsumexp(whole - logs, 0)
    loo = az.loo(groups, pointwise=True)
    np.testing.assert_allclose(loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i, exact, atol=0.04)

    def same(x, y):
        beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Normal(beta * x), obs=y)

    other = from_model(same, {"beta": p.L1(3.0)}, args=(x, y))
    theirs = other.to_arviz(result_at(other, {"beta": draws}))
    assert np.abs(az.compare({"glm": groups, "numpyro": theirs})["elpd_diff"]).max() < 1e-3
    if hasattr(az, "plot_ppc"):
        assert len(az.plot_ppc(groups, num_pp_samples=20).lines) > 20
    else:
        assert "predictive_dist" in az.plot_ppc_dist(groups).viz


@pytest.mark.filterwarnings("ignore:.*had a divergent trajectory")
@pytest.mark.slow
def test_years_as_a_column_with_a_bound_and_a_sampled_weight():
    years = np.c_[2000 + X[:, 0], X[:, 1]]
    model = glm(
        years, COUNTS, "poisson", offset=OFFSET, penalty=p.UnknownWeight(p.L1()) + p.NonNegative()
    )
    result = phmc.sample(KEY, *model)
    # Some runs have a divergence, so what holds over seeds is that they are rare.
    assert result.stats["diverging"].mean() <= 1e-3
    np.testing.assert_allclose(result.mean["beta"], FAMILIES["poisson"][2]().params[1:], rtol=0.03)


def test_new_rows_need_their_own_offset():
    model = glm(X / 50, COUNTS, "poisson", offset=OFFSET)
    result = arbitrary_result(model, rng())
    rates = model.predict(result, X[:3] / 50, offset=0.0)
    np.testing.assert_allclose(
        rates * np.exp(OFFSET[:3]), model.predict(result)[..., :3], rtol=2e-3
    )
    with pytest.raises(ValueError, match="has an offset"):
        model.predict(result, X)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (COUNTS - 1, {"family": "poisson"}, "negative"),
        (COUNTS / 2, {"family": "negative_binomial"}, "not whole"),
        (TRIALS, {"family": "binomial", "trials": SUCCESSES}, "above trials"),
        (SUCCESSES, {"family": "binomial"}, "pass trials"),
        (REAL, {"family": "beta"}, "must be one of"),
        (REAL, {"quantile": 0.5}, "has no quantile"),
        (REAL, {"sample_weight": -WEIGHTS}, "zero or positive"),
        (REAL, {"offset": OFFSET[1:]}, "one offset for each row"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(ValueError, match=message):
        glm(X, y, **options)
