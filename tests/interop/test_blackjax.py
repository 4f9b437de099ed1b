import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.interop import smoothed_log_density
from phmc_jax.penalties import L1, Composed, NonNegative
from tests.truth import KEY, Grid, assert_mean, assert_moments, squares

TARGET = phmc.Target(squares, L1(2.0), (1.0,))
TRUTH = Grid(lambda x: (x - 1) ** 2 / 2 + 2 * np.abs(x), -8, 8)
ALGORITHMS = {
    "p_hmc": phmc.p_hmc(TARGET, step_size=0.3, num_steps=3, smoothing=0.1),
    "ns_hmc": phmc.ns_hmc(TARGET, step_size=0.3, num_steps=3, smoothing=0.1),
    "my_mala": phmc.my_mala(TARGET, step_size=0.6, smoothing=0.1),
    "p_mala": phmc.p_mala(TARGET, step_size=0.6, smoothing=0.1),
    "rwm": phmc.rwm(TARGET, step_size=0.8),
    # So coarse a smoothing would show at once if it reached the value.
    "nuts": blackjax.nuts(smoothed_log_density(TARGET, smoothing=0.5), 0.3, jnp.ones(2)),
}


@pytest.mark.parametrize("name", ALGORITHMS)
def test_run_inference_algorithm(name):
    _, (states, _) = blackjax.util.run_inference_algorithm(
        KEY, ALGORITHMS[name], 20_000, initial_position=jnp.zeros(2)
    )
    assert_moments(states.position[None], TRUTH.mean, TRUTH.sd)


def test_a_gradient_in_the_data_is_refused():
    def log_density(y):
        return smoothed_log_density(phmc.Target(squares, L1(), (y,)), smoothing=0.1)(0.0)

    with pytest.raises(TypeError, match="position only"):
        jax.grad(log_density)(1.0)


def log_prior(x):
    return -L1(2.0)(x)  # which is normalised


def log_likelihood(x):
    return -squares(3 * x, 1.0)


SETTINGS = {"step_size": 0.2, "inverse_mass_matrix": jnp.ones(2), "num_integration_steps": 3}
MOVERS = {
    "kernel": (ALGORITHMS["p_hmc"].step, ALGORITHMS["p_hmc"].init, {"step_size": 0.2}),
    "constructor": (phmc.p_hmc.build_kernel(), phmc.p_hmc.init, SETTINGS),
}


@pytest.mark.parametrize("name", MOVERS)
def test_the_evidence_by_tempered_smc(name):
    step, init, settings = MOVERS[name]
    shared = blackjax.smc.extend_params(settings)
    resample = blackjax.smc.resampling.systematic
    smc = blackjax.tempered_smc(log_prior, log_likelihood, step, init, shared, resample, 3)

    def run(key):
        def temper(state, stage):
            state, info = smc.step(stage[0], state, stage[1])
            return state, info.log_likelihood_increment

        stages = jax.random.split(jax.random.fold_in(key, 1), 6), jnp.linspace(0.1, 1, 6)
        _, increments = jax.lax.scan(
            temper, smc.init(jax.random.laplace(key, (100, 2)) / 2), stages
        )
        return jnp.exp(increments.sum())

    x = np.linspace(-8, 8, 160_001)
    truth = np.trapezoid(np.exp(-2 * np.abs(x) - (3 * x - 1) ** 2 / 2), x) ** 2
    assert_mean(jax.jit(jax.vmap(run))(jax.random.split(KEY, 400))[None], truth)


BOUNDED = phmc.Target(squares, L1(2.0) + NonNegative(), (1.0,))
TUNED = {
    "smoothed": (phmc.p_hmc, smoothed_log_density(BOUNDED, smoothing=0.1), {}),
    "target": (phmc.p_hmc, BOUNDED, {"smoothing": 0.1}),
    "kernel": (
        phmc.p_hmc(BOUNDED, step_size=9, num_steps=1, smoothing=0.1),
        lambda x: -BOUNDED(x),
        {},
    ),
}


@pytest.mark.parametrize("name", TUNED)
def test_window_adaptation(name):
    algorithm, log_density, more = TUNED[name]
    adaptation = blackjax.window_adaptation(algorithm, log_density, num_integration_steps=3, **more)
    (state, settings), _ = adaptation.run(KEY, jnp.ones(2), 500)
    kernel = phmc.p_hmc(BOUNDED, **{"smoothing": 0.1} | settings)
    _, (states, info) = blackjax.util.run_inference_algorithm(KEY, kernel, 10_000, state)
    truth = Grid(lambda x: (x - 1) ** 2 / 2 + 2 * x, 0, 8)
    assert_moments(states.position[None], truth.mean, truth.sd)
    assert 0.6 < info.acceptance_rate.mean() < 0.99 and not info.is_divergent.any()
    np.testing.assert_allclose(states.logdensity, -jax.vmap(BOUNDED)(states.position), rtol=1e-5)


def test_settings_by_position_are_those_of_blackjax():
    mass = jnp.array([1.0, 2.0])
    named = phmc.p_hmc(TARGET, step_size=0.3, inverse_mass=mass, num_steps=3, smoothing=0.1)
    for kernel in (
        phmc.p_hmc(TARGET, 0.3, mass, 3, smoothing=0.1),
        phmc.p_hmc(smoothed_log_density(TARGET, smoothing=0.1), 0.3, mass, 3),
    ):
        assert jax.tree.all(jax.tree.map(np.array_equal, kernel, named))
    with pytest.raises(TypeError, match="step_size, inverse_mass by position"):
        phmc.rwm(TARGET, 0.3, mass, 3)


def test_a_plain_log_density_serves_as_the_target():
    kernel = phmc.p_hmc(log_likelihood, 0.1, jnp.ones(2), 3)
    state, info = kernel.step(KEY, kernel.init(jnp.zeros(2)))
    assert info.n_steps == 3 and state.logdensity == pytest.approx(log_likelihood(state.position))
    with pytest.raises(TypeError, match="must be a Target"):
        phmc.p_hmc(squares, step_size=0.1, num_steps=3, smoothing=0.1)


@pytest.mark.parametrize("algorithm", [phmc.p_hmc, ALGORITHMS["p_hmc"]])
def test_build_kernel_takes_the_leapfrog_and_no_other_integrator(algorithm):
    integrators = blackjax.mcmc.integrators
    assert algorithm.build_kernel(integrators.velocity_verlet) == algorithm.build_kernel()
    with pytest.raises(ValueError, match="velocity_verlet"):
        algorithm.build_kernel(integrators.mclachlan)


def test_low_rank_adaptation():
    """The sum of the entries has sd 0.1, and their difference the distribution of TRUTH."""
    difference = Composed(L1(2.0), np.array([[1.0, -1.0]]))
    target = phmc.Target(lambda x: squares(x[0] - x[1], 1.0) + squares(10 * x.sum(), 0), difference)
    log_density = smoothed_log_density(target, smoothing=0.1)
    adaptation = blackjax.window_adaptation_low_rank(
        phmc.p_hmc, log_density, num_integration_steps=3, jitter=0.5
    )
    (state, settings), _ = adaptation.run(KEY, jnp.ones(2), 500)
    assert np.abs(np.log(settings["inverse_mass_matrix"].lam)).max() > 1
    kernel = phmc.p_hmc(log_density, **settings)
    _, (states, _) = blackjax.util.run_inference_algorithm(KEY, kernel, 10_000, state)
    turned = states.position[None] @ np.array([[1, 1], [-1, 1]])
    assert_moments(turned, np.append(TRUTH.mean, 0), np.append(TRUTH.sd, 0.1))
