"""`phmc.kernel` is the sampler that warm-up found, one transition at a time."""

import os
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from benchmarks import problems
from benchmarks.unknowns import problems as unknowns
from phmc_jax.penalties import L1, NonNegative, TrendFilter
from tests.truth import KEY, assert_mean, assert_virial, python, slopes_along_rays, squares


def draw(key, model, num_draws=1000):
    positions, tuning = phmc.warm_up(key, model)
    kernel = phmc.kernel(model.target, tuning)

    def step(states, keys):
        states, infos = jax.vmap(kernel.step)(keys, states)
        return states, (states.position, states.weights, infos)

    keys = jax.random.split(key, (num_draws, 4))
    found = jax.lax.scan(step, jax.vmap(kernel.init)(positions), keys)[1]
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), found)


def check_tiles_with_traced_data():
    model = problems.tv(40)
    draws, _, infos = jax.jit(draw)(KEY, model)
    assert_virial(np.asarray(draws), model.target)
    assert not infos.diverging.any() and infos.n_steps.mean() < 15


@pytest.mark.slow
def test_tiles_are_exact_under_the_compiler_flags_that_users_have(monkeypatch):
    monkeypatch.delitem(os.environ, "XLA_FLAGS")
    program = (
        "from tests.run.test_kernel import check_tiles_with_traced_data as c; c(); print('ok')"
    )
    assert python("-c", program, stdout=subprocess.PIPE).communicate()[0] == "ok\n"


@pytest.mark.slow
def test_a_banded_transform_with_traced_data():
    model = problems.trend(1100)
    draws, _, infos = jax.jit(draw)(KEY, model)
    assert infos.n_steps.mean() < 30
    assert_mean(slopes_along_rays(model.target, draws, draws.mean((0, 1))), 1100)
    np.testing.assert_allclose(infos.lp[0, -1], -model.target(draws[0, -1]), rtol=1e-4)


def test_unknown_weights_are_in_the_state():
    model = unknowns.nile()
    draws, weights, _ = jax.jit(draw)(KEY, model)
    assert_mean(np.exp(draws["log_noise"]) < 125.4, 0.5)
    # Given x, the weight is Gamma with this shape and rate.
    prior = model.target.penalty.parts[1]
    rate = prior.rate + np.abs(np.diff(draws["x"])).sum(-1)
    assert_mean(weights["weight"] * rate, 100.0)


@pytest.mark.slow
def test_a_gibbs_sweep_whose_data_change():
    """y is drawn given x, so the x of the sweep has its prior, whose differences are Laplace."""

    def target_at(y):
        return phmc.Target(lambda x: squares(x, y) + x[0] ** 2 / 2, TrendFilter(8.0, order=0))

    positions, tuning = phmc.warm_up(KEY, target_at(np.zeros(80)), np.zeros(80))
    assert "whitening" in str(phmc.plan(target_at(np.zeros(80)), np.zeros(80)))

    def sweep(state, keys):
        y = state.position + jax.random.normal(keys[0], (80,))
        state, _ = phmc.kernel(target_at(y), tuning).step(keys[1], state)
        return state, jnp.abs(jnp.diff(state.position))

    def chain(x, keys):
        return jax.lax.scan(sweep, phmc.kernel(target_at(x), tuning).init(x), keys)[1]

    assert_mean(jax.jit(jax.vmap(chain))(positions, jax.random.split(KEY, (4, 4000, 2))), 1 / 8)


def test_chains_that_share_a_length_key_take_the_same_steps_and_stay_exact():
    target = phmc.Target(squares, L1(1.0), (np.ones(3),))
    positions, tuning = phmc.warm_up(KEY, target, np.ones(3), num_steps=6)
    kernel = phmc.kernel(target, tuning)

    def step(states, keys):
        move = jax.vmap(lambda key, state: kernel.step(key, state, length_key=keys[0]))
        states, infos = move(keys[1:], states)
        return states, (states.position, infos.n_steps)

    keys = jax.random.split(KEY, (1000, 5))
    draws, steps = jax.lax.scan(step, jax.vmap(kernel.init)(positions), keys)[1]
    assert (steps == steps[:, :1]).all() and len(np.unique(steps)) > 3
    assert abs(np.corrcoef(draws[:, 0, 0], draws[:, 1, 0])[0, 1]) < 0.4
    assert_virial(draws.swapaxes(0, 1), target)


def test_a_state_that_was_moved_by_hand_is_renewed_and_bad_input_is_refused():
    target = phmc.Target(squares, L1(1.0) + NonNegative(), (np.ones(3),))
    positions, tuning = phmc.warm_up(KEY, target, np.ones(3), num_warmup=50)
    kernel = phmc.kernel(target, tuning)
    by_hand = kernel.init(positions[0])._replace(position=positions[1])
    ends = [kernel.step(KEY, state)[0].position for state in (by_hand, kernel.init(positions[1]))]
    np.testing.assert_allclose(*ends, rtol=1e-5)
    with pytest.raises(ValueError, match="no chain axis"):
        kernel.init(positions)
    with pytest.raises(ValueError, match="penalty g is inf"):
        kernel.init(-np.ones(3))
    with pytest.raises(TypeError, match="tuning must be"):
        phmc.kernel(target, 0.1)
