import subprocess

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import phmc_jax as phmc
from phmc_jax.interop.numpyro import PHMC, from_model
from phmc_jax.penalties import L1, NonNegative
from tests.sweeps import slow_except
from tests.truth import KEY, SHIFT, Grid, assert_mean, assert_moments, python, squares

Y = np.array([0.9, -0.2, 1.4, 0.3, 0.6, 1.1])
PENALTIES = {"mu": L1(3.0)}


def model(y, length):
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.3))
    numpyro.deterministic("doubled", 2 * mu)
    with numpyro.plate("rows", length):
        numpyro.sample("y", dist.Normal(mu, sigma), obs=y)


def check(draws):
    def potential(points):
        mu, sigma = points[:, 0], np.abs(points[:, 1])
        prior = stats.norm(0, 2).logpdf(mu) + stats.lognorm(0.3).logpdf(points[:, 1])
        return 3 * np.abs(mu) - prior - sum(stats.norm(mu, sigma).logpdf(y) for y in Y)

    truth = Grid(potential, -4, 4, 2)
    assert_moments(np.dstack([draws["mu"], draws["sigma"]]), truth.mean, truth.sd)
    np.testing.assert_allclose(draws["doubled"], 2 * draws["mu"])
    assert draws["sigma"].min() > 0


def test_target_from_a_model(caplog):
    check(phmc.sample(KEY, *from_model(model, PENALTIES, args=(Y,), kwargs={"length": 6})).draws)
    other = from_model(model, PENALTIES, args=(Y + 0.1,), kwargs={"length": 6})
    with jax.log_compiles():
        phmc.sample(KEY, *other)
    assert "Compiling" not in caplog.text


def run_mcmc(chain_method):
    mcmc = MCMC(
        PHMC(model, PENALTIES),
        num_warmup=400,
        num_samples=2000,
        num_chains=2,
        chain_method=chain_method,
        progress_bar=chain_method == "sequential",
    )
    mcmc.run(KEY, Y, 6, extra_fields=("potential_energy", "accept_prob", "num_steps"))
    check(mcmc.get_samples(group_by_chain=True))
    return mcmc


@pytest.mark.parametrize("chain_method", slow_except(["sequential", "vectorized"], "vectorized"))
def test_kernel(chain_method, capsys):
    mcmc = run_mcmc(chain_method)
    mcmc.print_summary()
    assert "sigma" in capsys.readouterr().out
    data = az.from_numpyro(mcmc)
    assert data.posterior["doubled"].shape == data.sample_stats["lp"].shape == (2, 2000)


@pytest.mark.slow
def test_parallel_chains():
    program = (
        "import jax; jax.config.update('jax_num_cpu_devices', 2)\n"
        "from tests.interop.test_numpyro import run_mcmc\n"
        "print(run_mcmc('parallel').chain_method)"
    )
    assert python("-c", program, stdout=subprocess.PIPE).communicate()[0] == "parallel\n"


def flat():
    numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (4,)))


def test_a_penalty_as_the_only_prior_after_a_separate_warm_up():
    kernel = PHMC(flat, {"x": L1(2.0) + NonNegative()})
    mcmc = MCMC(kernel, num_warmup=300, num_samples=8000, progress_bar=False)
    mcmc.warmup(jax.random.PRNGKey(SHIFT + 0))
    mcmc.run(jax.random.PRNGKey(SHIFT + 1))
    x = np.asarray(mcmc.get_samples(group_by_chain=True)["x"])
    assert_mean(x, 0.5)
    # The squares of exponential numbers are too skewed for a test in standard errors.
    for level in (0.02, 0.25, 0.5, 0.75, 0.95):
        assert_mean(x < -np.log1p(-level) / 2, level)


def test_refusals():
    def subsampled():
        with numpyro.plate("rows", 10, subsample_size=2):
            numpyro.sample("x", dist.Normal())

    with pytest.raises(ValueError, match=r"no latent site 'beta'.*\['mu', 'sigma'\]"):
        from_model(model, {"beta": L1()}, args=(Y, 6))
    with pytest.raises(ValueError, match="'sigma' has support"):
        from_model(model, {"sigma": L1()}, args=(Y, 6))
    with pytest.raises(ValueError, match="discrete"):
        from_model(lambda: numpyro.sample("coin", dist.Bernoulli(0.5)))
    with pytest.raises(ValueError, match="subsamples"):
        from_model(subsampled)


@pytest.mark.slow
def test_nuts_on_the_smoothed_log_density():
    target = phmc.Target(squares, L1(2.0), (1.0,))
    log_density = phmc.interop.smoothed_log_density(target, smoothing=0.3)
    kernel = NUTS(potential_fn=lambda x: -log_density(x))
    mcmc = MCMC(kernel, num_warmup=300, num_samples=8000, progress_bar=False)
    mcmc.run(KEY, init_params=jnp.zeros(2))
    truth = Grid(lambda x: (x - 1) ** 2 / 2 + 2 * np.abs(x), -8, 8)
    assert_moments(mcmc.get_samples(group_by_chain=True), truth.mean, truth.sd)
