"""Check that a tuning from an earlier run can serve a target, exactly."""

import jax
import numpy as np

from phmc_jax import _inputs
from phmc_jax._trees import PyTree, have_same_structure, size
from phmc_jax.kernels.grid import frees_every_entry
from phmc_jax.kernels.masses import Choice, Mass
from phmc_jax.kernels.methods import METHODS
from phmc_jax.kernels.tiles import allows_tiles, reach_of_potential
from phmc_jax.kernels.tuning import Tuning
from phmc_jax.penalties.locality import grid_leaf
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.penalties.walls import has_walls
from phmc_jax.storage.checkpoint import in_classes_of
from phmc_jax.target import Target, cast_floats

_TUNE_ANEW = "Tune on this target, with warm_up or sample."


def _shapes(tree: PyTree) -> list[tuple[int, ...]]:
    return sorted(np.shape(leaf) for leaf in jax.tree.leaves(tree))


def _force(tuning: Tuning, target: Target, x: PyTree) -> PyTree:
    coordinates = tuning.landscape.coordinates(target, x)
    return tuning.potential(target, coordinates).force(coordinates)


def _reflecting(mass: Mass, dimension: int) -> Mass:
    coupling = mass.coupling
    is_undecided = isinstance(coupling, Choice) and not _inputs.is_concrete(coupling.chosen)
    if coupling.allows_reflection or dimension == 1:
        return mass
    if is_undecided or (isinstance(coupling, Choice) and coupling.as_matrix() is None):
        return Mass(mass.scale)
    raise ValueError(
        "The tuning has a dense mass, and the target has bounds. Reflection is exact only with a "
        f"diagonal mass. {_TUNE_ANEW}"
    )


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
    if chart is None and has_walls(target.penalty, like):
        tuning = tuning.replace(mass=_reflecting(tuning.mass, size(like)))
    return cast_floats(tuning, jax.tree.leaves(like)[0].dtype)
