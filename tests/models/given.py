"""Test a model without sampling it: by its U, and by a result that holds given draws."""

import jax
import numpy as np

import phmc_jax as phmc
from phmc_jax._core.trees import pick, shapes_of
from phmc_jax.run.results.labels import labels_of
from tests.truth import rng


def result_of(model, draws):
    """``draws`` are what a run would have recorded, with leading axes (chain, draw)."""
    result = object.__new__(phmc.Result)
    result.draws = jax.tree.map(
        lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(float)), draws
    )
    result.num_chains, result.num_draws = leading = jax.tree.leaves(draws)[0].shape[:2]
    result.positions = jax.tree.map(lambda x: np.stack([x] * leading[0]), model.initial_position)
    result.stats, result.weights, result._running = {"lp": np.zeros(leading)}, {}, None
    result._layout = shapes_of(pick(result.draws, (0, 0)))
    result._labels = labels_of(model.target, result._layout, False)
    return result


def positions_near_the_start(model, generator, count=3):
    def near(leaf):
        return leaf + 0.3 * generator.normal(size=(2, count, *np.shape(leaf)))

    return jax.tree.map(near, model.initial_position)


def result_at(model, positions):
    """The result of a run whose chains went through these positions."""
    record = jax.jit(jax.vmap(jax.vmap(lambda target, x: target.recorded(x), (None, 0)), (None, 0)))
    return result_of(model, record(model.target.replace(about=None), positions))


def arbitrary_result(model, generator, count=3):
    return result_at(model, positions_near_the_start(model, generator, count))


def assert_potential(model, potential, positions=None, rtol=1e-6):
    """The model's U is this NumPy function of one position, plus a constant.

    The positions have the leading axes (chain, draw). By default they are near the start.
    """
    positions = positions_near_the_start(model, rng(7)) if positions is None else positions
    positions = jax.tree.map(lambda leaf: np.concatenate(np.asarray(leaf, float)), positions)
    found = np.asarray(jax.jit(jax.vmap(lambda x: model.target(x)))(positions), float)
    expected = [potential(pick(positions, k)) for k in range(len(found))]
    rounding = 200 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps * np.abs(found).max()
    assert np.isfinite(found).all() and np.ptp(found) > 30 * rounding
    np.testing.assert_allclose(np.diff(found), np.diff(expected), rtol=rtol, atol=rounding)
