"""Inside users' own programs: Gibbs sweeps, vmapped pipelines and Equinox networks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from benchmarks import calibration
from phmc_jax.penalties import L1
from tests.truth import FALSE_ALARM, KEY, Grid, assert_mean, assert_moments, rng, squares


@pytest.mark.parametrize("route", ["args", "closure"])
def test_gibbs_sweep_never_uses_a_stale_cache(route):
    def kernel(mean):
        target = phmc.Target(squares, L1(2.0), (mean,))
        if route == "closure":
            target = phmc.Target(lambda x: squares(x, mean), L1(2.0))
        return phmc.p_hmc(target, step_size=0.4, num_steps=2, smoothing=0.1)

    def sweep(state, key):
        first, second = jax.random.split(key)
        mean = (state.position + 3) / 2 + jax.random.normal(first) / 2**0.5
        state, _ = kernel(mean).step(second, state)
        return state, jnp.stack([state.position, mean])

    draws = jax.lax.scan(sweep, kernel(0.0).init(0.0), jax.random.split(KEY, 40_000))[1]
    truth = Grid(
        lambda z: (z[:, 0] - z[:, 1]) ** 2 / 2 + (z[:, 1] - 3) ** 2 / 2 + 2 * abs(z[:, 0]), -7, 7, 2
    )
    assert_moments(draws[None], truth.mean, truth.sd)


def test_a_changed_position_or_weight_renews_the_cache():
    def kernel(weight):
        return phmc.rwm(phmc.Target(squares, L1(weight), (0.0,)), step_size=1e6)

    state = kernel(1.0).init(1.0)
    assert kernel(3.0).step(KEY, state)[1].lp == -3.5
    assert kernel(1.0).step(KEY, state._replace(position=2.0))[1].lp == -4


@pytest.mark.parametrize("problem", calibration.PROBLEMS)
@pytest.mark.slow
def test_calibration_over_100_data_sets(problem):
    right, wrong = (calibration.ranks(KEY, problem, 100, factor) for factor in (1.0, 3.0))
    limit = FALSE_ALARM / right.shape[1]
    assert calibration.uniformity(wrong).min() < limit < calibration.uniformity(right).min()


def test_sparse_network_against_importance_sampling():
    inputs, outputs = jnp.linspace(-2, 2, 5)[:, None], jnp.array([-1.0, -0.5, 0.3, 0.8, 1.0])
    network = eqx.nn.MLP(1, "scalar", 2, 1, jnp.tanh, key=KEY)
    parameters, rest = eqx.partition(network, eqx.is_array)

    def predict(parameters):
        return jax.vmap(eqx.combine(parameters, rest))(inputs)

    def f(parameters):
        biases = sum(squares(layer.bias, 0) for layer in parameters.layers)
        return squares(predict(parameters), outputs) + biases

    penalty = jax.tree.map(lambda leaf: L1(2.0) if leaf.ndim == 2 else None, parameters)
    result = phmc.sample(KEY, phmc.Target(f, penalty), parameters, num_draws=3000, store=predict)

    generator = rng()
    prior = jax.tree.map(
        lambda leaf: (
            generator.laplace(0, 0.5, (400_000, *leaf.shape))
            if leaf.ndim == 2
            else generator.normal(size=(400_000, *leaf.shape))
        ),
        parameters,
    )
    predictions = np.asarray(jax.vmap(predict)(prior), float)
    weights = np.exp(-np.sum((predictions - np.asarray(outputs)) ** 2, 1) / 2)
    weights /= weights.sum()
    mean = weights @ predictions
    assert_mean(result.draws, mean, np.sqrt(weights**2 @ (predictions - mean) ** 2))
