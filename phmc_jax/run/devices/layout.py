"""How the user has sharded the data or the position, and so how a run's arrays are."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from phmc_jax._core.meshes import CLOSED_OVER, is_explicit
from phmc_jax._core.shards import is_sharded
from phmc_jax._core.trees import PyTree

# Of a flattened position and what is derived from it. Anything shorter is not worth splitting.
_SHORTEST_SPLIT = 1024


def _names(spec: Any) -> tuple[str, ...]:
    return tuple(jax.tree.leaves(tuple(spec)))


class Layout(NamedTuple):
    """Chains are split over the axes of the mesh that nothing else uses."""

    mesh: Mesh
    chain_axes: tuple[str, ...]
    leaves: tuple[tuple[tuple[int, ...], tuple], ...] = ()  # each sharded one's shape and axes

    def count(self, axes: tuple[str, ...]) -> int:
        """The number of shards along these axes."""
        return math.prod(self.mesh.shape[axis] for axis in axes)

    def _spec(self, shape: tuple[int, ...]) -> tuple:
        for own, spec in self.leaves:
            if shape[-len(own) :] == own:
                return (None,) * (len(shape) - len(own)) + spec
        for own, spec in self.leaves:
            is_long = shape and shape[-1] >= min(_SHORTEST_SPLIT, math.prod(own))
            if is_long and shape[-1] % self.count(_names(spec)) == 0:
                return (None,) * (len(shape) - 1) + (_names(spec),)
        return ()

    def sharding(self, shape: tuple[int, ...], by_chain: bool) -> NamedSharding:
        """An array's sharding: like the position's if it ends in that shape, or is long."""
        spec = (self.chain_axes or None, *self._spec(shape[1:])) if by_chain else self._spec(shape)
        return NamedSharding(self.mesh, PartitionSpec(*spec))

    def constrain(self, tree: PyTree, by_chain: bool) -> PyTree:
        """Inside a program."""
        return jax.tree.map(
            lambda x: jax.lax.with_sharding_constraint(x, self.sharding(x.shape, by_chain)), tree
        )


def _spec_of(array: Any) -> tuple:
    spec = tuple(array.sharding.spec)
    return spec + (None,) * (array.ndim - len(spec))


def find_layout(target: PyTree, start: PyTree, has_chain_axis: bool) -> Layout | None:
    """How the position and the data are sharded, or None if only chains are.

    A start is split like data of its own shape.
    """
    data = [leaf for leaf in jax.tree.leaves(target) if is_sharded(leaf)]
    starts = jax.tree.leaves(start)
    skip = int(has_chain_axis)
    own = [leaf for leaf in starts if is_sharded(leaf) and _names(_spec_of(leaf)[skip:])]
    if not (meshes := {leaf.sharding.mesh for leaf in data + own}):
        return None
    # `outside_mesh` has converted every array but those that are inside a function.
    if any(map(is_explicit, data)):
        raise ValueError(CLOSED_OVER)
    if len(meshes) > 1:
        raise ValueError("The data and the start are sharded over different meshes. Use one mesh.")
    shapes = {np.shape(leaf)[skip:] for leaf in starts}
    leaves = {leaf.shape: _spec_of(leaf) for leaf in data if leaf.shape in shapes}
    leaves |= {leaf.shape[skip:]: _spec_of(leaf)[skip:] for leaf in own}
    used = _names([*map(_spec_of, data), *leaves.values()])
    (mesh,) = meshes
    return Layout(mesh, tuple(a for a in mesh.axis_names if a not in used), tuple(leaves.items()))
