"""A result that holds given draws, so that predictions can be tested without sampling."""

import jax
import numpy as np

import phmc_jax as phmc
from phmc_jax._core.trees import pick, shapes_of
from phmc_jax.run.results.labels import labels_of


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
