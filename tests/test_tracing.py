"""Programs are cached by what f computes, and whatever it closes over is data."""

import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from benchmarks.common import without_compiling
from phmc_jax._core import compiling as _compiling
from phmc_jax.penalties import L1, Composed, ConvexSet, Custom
from tests.truth import KEY, assert_mean, squares

DATA = {}


def reads_a_global(x):
    return squares(x, DATA["y"])


@pytest.mark.parametrize("kind", [float, np.float32, np.atleast_1d, jnp.asarray])
def test_a_changed_global_is_seen(kind):
    for y in (8.0, 20.0):
        DATA["y"] = kind(y)
        target = phmc.Target(reads_a_global, L1(1.0))
        assert_mean(phmc.sample(KEY, target, 0.0).draws, y - 1)
        assert phmc.find_map(target, 0.0).position == pytest.approx(y - 1)
        assert_mean(phmc.run_chains(KEY, target, *phmc.warm_up(KEY, target, 0.0)).draws, y - 1)


def test_a_changed_global_is_seen_by_penalties_and_store():
    custom = Custom(
        lambda x: DATA["w"] * jnp.abs(x), lambda x, s: phmc.prox.soft_threshold(x, DATA["w"] * s)
    )
    penalty = custom + Composed(L1(), lambda x: DATA["w"] * x)
    target = phmc.Target(squares, penalty + ConvexSet(lambda x: jnp.minimum(x, 99.0)), (30.0,))

    def store(x):
        return x + DATA["w"]

    for DATA["w"] in (1.0, 5.0):
        assert_mean(phmc.sample(KEY, target, 0.0, store=store).draws, 30 - DATA["w"])


@pytest.mark.parametrize("change", [19.0, 1e-6])
def test_a_checkpoint_of_other_closed_over_data_is_refused(change, tmp_path):
    DATA["y"] = np.ones(1)
    phmc.sample(KEY, phmc.Target(reads_a_global, L1()), 0.0, checkpoint=tmp_path)
    DATA["y"] = np.ones(1) + change
    with pytest.raises(phmc.CheckpointError, match="different target"):
        phmc.sample(KEY, phmc.Target(reads_a_global, L1()), 0.0, checkpoint=tmp_path)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, lambda f: lambda x: 1 * jax.jit(f)(x)])
@pytest.mark.parametrize("kind", [float, lambda y: jnp.full(2, y)])
def test_a_kernels_cache_renews_itself(wrap, kind):
    def kernel(y):
        target = phmc.Target(wrap(lambda x: squares(x, y)), L1())
        return phmc.p_hmc(target, step_size=0.1, num_steps=2, smoothing=0.1)

    state, _ = kernel(kind(1.0)).step(KEY, kernel(kind(1.0)).init(np.zeros(2)))
    changed = kernel(kind(20.0))
    found, expected = changed.step(KEY, state), changed.step(KEY, changed.init(state.position))
    assert found[1] == expected[1] and found[1].acceptance_rate > 0.5


def test_a_new_closure_compiles_nothing():
    def fit(y, noise):
        target = phmc.Target(lambda x: squares(x, y) / noise**2, L1())
        return phmc.sample(KEY, target, np.zeros(2), store=lambda x: noise * x), phmc.find_map(
            target, np.zeros(2)
        )

    fit(np.full(2, 5.0), 1.0)
    with without_compiling():
        result, mode = fit(np.full(2, 30.0), 2.0)
    assert_mean(result.draws, 2 * 26.0)
    np.testing.assert_allclose(mode.position, 26.0, rtol=1e-5)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
def test_programs_that_leave_the_cache_are_freed():
    def maps_after(powers):
        for power in powers:
            _compiling.Compiled(lambda x, power: jnp.sum(x**power))(np.ones(3), power=power)
        gc.collect()
        return Path("/proc/self/maps").read_text().count("\n")

    count = _compiling.MAX_PROGRAMS
    full = maps_after(range(count))
    assert maps_after(range(count, 2 * count)) < full + count / 2
