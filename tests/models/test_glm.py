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
from tests.truth import KEY, assert_mean, rng, standard_error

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


def nuts(family, model, weight):
    """The posterior as the manual states it, on standardised columns."""
    y, options, _, distribution = FAMILIES[family]
    weights, prior = options.get("sample_weight", np.ones(N)), model.target.likelihood.prior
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

    kernel = numpyro.infer.NUTS(posterior, dense_mass=True)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=400, num_samples=2500, progress_bar=False)
    mcmc.run(KEY)
    return jax.tree.map(np.asarray, mcmc.get_samples(group_by_chain=True))


@pytest.mark.parametrize("family", FAMILIES)
def test_agrees_with_statsmodels_and_with_nuts(family):
    y, options, fit, distribution = FAMILIES[family]
    weak = phmc.sample(KEY, *glm(X, y, family, weight=0.1, **options)).draws
    ours = np.concatenate([weak["intercept"][:, :, None], weak["beta"]], 2)
    ours, theirs = ours[..., 1:] - ours[..., :1] if family == "multinomial" else ours, fit()
    assert np.all(np.abs(ours.mean((0, 1)) - theirs.params[:3]) < 0.6 * theirs.bse[:3])
    if family != "quantile":  # whose likelihood is a device, and not the truth
        np.testing.assert_allclose(ours.std((0, 1)), theirs.bse[:3], rtol=0.12)

    model = glm(X, y, family, weight=40.0, **options)
    result, theirs = phmc.sample(KEY, *model), nuts(family, model, 40.0)
    assert_mean(result.draws["beta"], theirs["beta"].mean((0, 1)), standard_error(theirs["beta"]))
    scale = np.exp(
        result.draws.get("log_noise", result.draws.get("log_dispersion", np.zeros((1, 1))))
    )
    if scale.size > 1:
        assert_mean(scale, theirs["scale"].mean(), standard_error(theirs["scale"]))

    groups = model.to_arviz(result)
    exact = distribution(
        X @ result.draws["beta"][0, 0] + result.draws["intercept"][0, 0], scale[0, 0]
    )
    logs = options.get("sample_weight", 1) * exact.log_prob(y)
    np.testing.assert_allclose(groups["log_likelihood"]["y"][0, 0], logs, rtol=1e-3, atol=1e-4)
    simulated = np.asarray(groups["posterior_predictive"]["y"]).mean((0, 2))
    if family != "multinomial":
        assert abs(simulated.mean() - np.mean(exact.mean)) < 0.3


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
    groups = model.to_arviz(phmc.sample(KEY, *model, num_draws=4000))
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
    table = az.compare({"glm": groups, "numpyro": other.to_arviz(phmc.sample(KEY, *other))})
    assert np.abs(table["elpd_diff"]).max() < 0.3
    if hasattr(az, "plot_ppc"):
        assert len(az.plot_ppc(groups, num_pp_samples=20).lines) > 20
    else:
        assert "predictive_dist" in az.plot_ppc_dist(groups).viz


@pytest.mark.filterwarnings("ignore:.*had a divergent trajectory")
def test_years_as_a_column_with_a_bound_and_a_sampled_weight():
    years = np.c_[2000 + X[:, 0], X[:, 1]]
    model = glm(
        years, COUNTS, "poisson", offset=OFFSET, penalty=p.UnknownWeight(p.L1()) + p.NonNegative()
    )
    result = phmc.sample(KEY, *model)
    # Some runs have a divergence, so what holds over seeds is that they are rare.
    assert result.stats["diverging"].mean() <= 1e-3
    np.testing.assert_allclose(result.mean["beta"], FAMILIES["poisson"][2]().params[1:], rtol=0.03)
    rates = model.predict(result, years[:3], offset=0.0)
    np.testing.assert_allclose(
        rates * np.exp(OFFSET[:3]), model.predict(result)[..., :3], rtol=2e-3
    )
    with pytest.raises(ValueError, match="has an offset"):
        model.predict(result, years)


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
