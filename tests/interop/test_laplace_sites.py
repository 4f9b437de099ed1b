"""Laplace sites become penalties, and the posterior stays what the model says."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, init_to_value, util
from scipy import stats

import phmc_jax as phmc
from phmc_jax.interop.numpyro import PHMC, from_model
from phmc_jax.penalties import L1, NonNegative, UnknownWeight
from tests.truth import KEY, Grid, assert_moments, rng

Y = np.array([0.9, -0.1, 2.0])
site = numpyro.sample


def laplace(loc=0.0, scale=0.5):
    return site("x", dist.Laplace(loc, scale).expand([3]))


def within(handler, scale=0.5):
    with handler:
        return site("x", dist.Laplace(jnp.zeros(3), scale))


def walk():
    return scan(lambda x, _: (site("x", dist.Laplace(x, 0.5)),) * 2, 0.0, None, length=3)[1]


def positive(name="s", shape=()):
    return site(name, dist.HalfCauchy().expand(shape))


# Each prior; whether it becomes a penalty; and whether its scale is moved with the entries.
PRIORS = {
    "fixed": (lambda: laplace(jnp.arange(3.0), np.array([0.5, 1, 2])), True, False),
    "event": (lambda: site("x", dist.Laplace(0, 2).expand([3]).to_event(1)), True, False),
    "sample_shape": (lambda: site("x", dist.Laplace(0, 2), sample_shape=(3,)), True, False),
    "plate": (lambda: within(numpyro.plate("p", 3), positive()), True, True),
    "rate": (lambda: laplace(scale=1 / jnp.sqrt(positive())), True, True),
    "bounded scale": (lambda: laplace(scale=site("s", dist.Uniform(0, 2))), True, False),
    "local scales": (lambda: laplace(scale=positive(shape=(3,))), True, False),
    "two scales": (lambda: laplace(scale=positive() * positive("t")), True, False),
    "centre": (lambda: laplace(site("m", dist.Normal())), True, False),
    "walk": (walk, True, False),
    "tempered": (lambda: within(handlers.scale(scale=0.3)), False, False),
    "masked": (lambda: within(handlers.mask(mask=np.array([True, False, True]))), False, False),
    "asymmetric": (lambda: site("x", dist.AsymmetricLaplace(0, 1, 2).expand([3])), False, False),
}


def normal_means(prior):
    return lambda y: site("y", dist.Normal(prior(), 1), obs=y)


@pytest.mark.parametrize("name", PRIORS)
def test_the_energy_is_numpyros(name):
    prior, is_penalty, is_whitened = PRIORS[name]
    model = normal_means(prior)
    target, start = from_model(model, args=(Y,))
    x = jax.tree.map(lambda leaf: leaf + 0.3, start)
    np.testing.assert_allclose(target(x), util.potential_energy(model, (Y,), {}, x), rtol=1e-5)
    assert (target.penalty(x) > 0) == is_penalty
    assert ("scale of the prior" in str(phmc.plan(target, x))) == is_whitened


def test_a_scale_is_recognised_on_traced_data():
    def model(y):
        site("y", dist.Normal(laplace(scale=positive() * y.std()), 1), obs=y)

    plan = jax.eval_shape(lambda y: phmc.plan(from_model(model, args=(y,))), Y)
    assert "scale of the prior" in plan.reasons[0]


@pytest.mark.slow
def test_a_sampled_scale_against_quadrature():
    def potential(points):
        x, log_scale = points.T
        return (x - 0.9) ** 2 / 2 + abs(x) * np.exp(-log_scale) + log_scale + 2 * log_scale**2

    def model():
        x = site("x", dist.Laplace(0, site("s", dist.LogNormal(0, 0.5))))
        site("y", dist.Normal(x, 1), obs=0.9)

    truth = Grid(potential, -5, 5, 2)
    draws = phmc.sample(KEY, from_model(model)).draws
    assert_moments(np.dstack([draws["x"], np.log(draws["s"])]), truth.mean, truth.sd)


def test_a_scale_that_the_data_hardly_inform_mixes():
    """Its posterior is its prior, which 200 centred entries would pin."""
    model = lambda: site("x", dist.Laplace(0, site("s", dist.LogNormal())).expand([200]))  # noqa: E731
    result = phmc.sample(KEY, from_model(model))
    assert_moments(np.log(result.draws["s"]), 0, 1)
    assert result.ess()["s"] > 400


def test_modes_and_methods_that_need_a_prox():
    mode = phmc.find_map(*from_model(normal_means(laplace), args=(2 * Y,))).position["x"]
    assert mode.tolist() == [0, 0, pytest.approx(2, abs=1e-3)]
    target, start = from_model(normal_means(PRIORS["centre"][0]), args=(Y,))
    with warnings.catch_warnings(action="ignore"):  # it may not converge on a kink of f
        assert target(phmc.find_map(target, start, max_iterations=50).position) < target(start)
    kernel = phmc.ns_hmc(target, step_size=0.01, num_steps=2, smoothing=0.01)
    assert kernel.step(KEY, kernel.init(start))[1].acceptance_rate > 0.9


def test_a_penalty_on_top_keeps_its_posterior():
    model = normal_means(laplace)
    x = {"x": jnp.array([1.0, 2.0, 0.5])}
    plain = util.potential_energy(model, (Y,), {}, x)
    with pytest.warns(phmc.SamplingWarning, match="counted twice"):
        target, _ = from_model(model, {"x": L1(2.0)}, args=(Y,))
    assert target(x) == pytest.approx(plain + 7)
    target, _ = from_model(model, {"x": NonNegative()}, args=(Y,))
    assert target(x) == pytest.approx(plain) and target({"x": -x["x"]}) == np.inf


def test_the_kernel_follows_a_scale_that_is_an_argument():
    kernel = PHMC(lambda scale: laplace(scale=scale))
    mcmc = MCMC(kernel, num_warmup=200, num_samples=4000, progress_bar=False, jit_model_args=True)
    mcmc.warmup(KEY, jnp.array(1.0))
    mcmc.run(KEY, jnp.array(2.0))
    assert_moments(mcmc.get_samples(group_by_chain=True)["x"], 0, 2 * 2**0.5)


def test_the_kernel_returns_its_weights_and_takes_an_init_strategy():
    def model():
        site("x", dist.ImproperUniform(dist.constraints.real, (), (3,)))

    start = init_to_value(values={"x": jnp.full(3, 0.25)})
    kernel = PHMC(model, {"x": UnknownWeight(L1(), shape=9.0, rate=3.0)}, init_strategy=start)
    assert (kernel.init(KEY, 100, None, (), {}).z["x"] == 0.25).all()
    mcmc = MCMC(kernel, num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(KEY)
    assert_moments(mcmc.get_samples(group_by_chain=True)["weight"], 3, stats.gamma(9).std() / 3)
    phmc.diagnostics.check(mcmc)


def test_the_kernel_warns_as_it_runs():
    kernel = PHMC(lambda: site("x", dist.Normal()), step_size=1e3, inverse_mass=1.0, num_steps=2)
    mcmc = MCMC(kernel, num_warmup=0, num_samples=120, progress_bar=False)
    with pytest.warns(phmc.SamplingWarning) as caught:
        mcmc.run(KEY)
        jax.effects_barrier()
    assert ["divergent" in str(each.message) for each in caught] == [True, False]
    assert "stuck" in str(caught[1].message)
    with pytest.warns(phmc.SamplingWarning, match="stuck|120 draws had a divergent"):
        phmc.diagnostics.check(mcmc)


@pytest.mark.parametrize("width", [80, 4])
@pytest.mark.slow
def test_random_intercepts_beside_an_unknown_weight(width):
    """With a dense basis fitted at one point, these diverged or took hundreds of steps."""
    X = rng().normal(size=(300, width))
    group = np.arange(300) % 30
    y = rng(1).poisson(np.exp(1 + 0.4 * X[:, 0] + rng(2).normal(0, 0.5, 30)[group]))

    def model(X, y):
        beta = site("beta", dist.ImproperUniform(dist.constraints.real, (), (width,)))
        shifts = site("sd", dist.HalfNormal()) * site("z", dist.Normal().expand([30]))
        level = site("level", dist.Normal(0, 10))
        site("y", dist.Poisson(jnp.exp(level + X @ beta + shifts[group])), obs=y)

    result = phmc.sample(
        KEY, from_model(model, {"beta": UnknownWeight(L1(), rate=0.01)}, args=(X, y))
    )
    assert result.stats["n_steps"].mean() < 20
    assert abs(result.mean["sd"] - 0.5) < 4 * result.sd["sd"]
