"""Check that a tuning from an earlier run can serve a target, exactly."""

import jax
import numpy as np

from phmc_jax._trees import PyTree, have_same_structure
from phmc_jax.kernels.grid import frees_every_entry
from phmc_jax.kernels.kinked import kinks_in_penalty
from phmc_jax.kernels.methods import METHODS
from phmc_jax.kernels.tiles import allows_tiles, reach_of_potential
from phmc_jax.kernels.tuning import Tuning
from phmc_jax.penalties.locality import grid_leaf
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.storage.checkpoint import in_classes_of
from phmc_jax.target import Target, cast_floats

_TUNE_ANEW = "Tune on this target, with warm_up or sample."


def _shapes(tree: PyTree) -> list[tuple[int, ...]]:
    return sorted(np.shape(leaf) for leaf in jax.tree.leaves(tree))


def _force(tuning: Tuning, target: Target, x: PyTree) -> PyTree:
    target = kinks_in_penalty(target)
    coordinates = tuning.landscape.coordinates(target, x)
    return tuning.potential(target, coordinates).force(coordinates)


def reusable(tuning: Tuning, target: Target, like: PyTree, name: str) -> Tuning:
    """The tuning, in the classes and the type of a position that errors call ``name``."""
    if not isinstance(tuning, Tuning):
        raise TypeError(
            f"tuning must be result.tuning, or come from warm_up, but got {type(tuning).__name__}."
        )
    if _shapes(like) != _shapes(tuning.spread):
        raise ValueError(
            f"{name} does not match the tuning. Pass result.positions, or what warm_up returned: "
            "the position's pytree with a leading chain axis."
        )
    METHODS[tuning.method].force.check(target, tuning.method)
    chart, count = tuning.chart, len(unknown_weights(target.penalty, like))
    if chart is not None and chart.num_weights != count:
        raise ValueError(
            f"The tuning is for {chart.num_weights} unknown weights, but the target has {count}. "
            f"{_TUNE_ANEW}"
        )
    try:
        if not have_same_structure(like, tuning.spread):
            tuning = in_classes_of(target, like, tuning)
        if jax.tree.map(np.shape, like) != jax.tree.map(np.shape, tuning.spread):
            raise ValueError("Its leaves have other names.")
        jax.eval_shape(lambda *args: _force(*args), tuning, target, like)
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(f"The tuning is for another penalty or position. {_TUNE_ANEW}") from error
    if tuning.periods is not None:
        reach = reach_of_potential(target, like) if allows_tiles(target, like) else None
        if reach is None or not frees_every_entry(reach, grid_leaf(like).shape, tuning.periods):
            raise ValueError(
                f"The tuning has tiles, and the target's terms reach beyond them. {_TUNE_ANEW}"
            )
    return cast_floats(tuning, jax.tree.leaves(like)[0].dtype)
