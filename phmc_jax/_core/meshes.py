"""Take the user's arrays off explicit mesh axes, under which every product must name its shards."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding

from phmc_jax._core.inputs import is_key
from phmc_jax._core.shards import is_sharded

P = ParamSpec("P")
T = TypeVar("T")

_MEND = "Pass every sharded array in Target's args, on one mesh."
CLOSED_OVER = f"A function closes over an array that is sharded along explicit mesh axes. {_MEND}"


def is_explicit(value: Any) -> bool:
    """Whether it is split over a mesh with explicit axes, the default of ``jax.make_mesh``."""
    return is_sharded(value) and AxisType.Explicit in value.sharding.mesh.axis_types


def _automatic(leaf: Any) -> Any:
    """The same shards on a mesh where the compiler places results; or else, off any mesh."""
    if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
        return leaf
    if not isinstance(leaf.sharding, NamedSharding):
        return leaf
    if is_key(leaf):
        words = _automatic(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
    if not is_sharded(leaf):
        return np.asarray(leaf)
    mesh: Any = leaf.sharding.mesh
    sharding = NamedSharding(Mesh(mesh.devices, mesh.axis_names), leaf.sharding.spec)
    shards = [shard.data for shard in leaf.addressable_shards]
    return jax.make_array_from_single_device_arrays(leaf.shape, sharding, shards)


def _call_outside(function: Callable[..., T], args: tuple, kwargs: dict[str, Any]) -> T:
    is_set = not jax.sharding.get_abstract_mesh().empty
    with jax.set_mesh(None) if is_set else contextlib.nullcontext():
        args, kwargs = jax.tree.map(_automatic, (args, kwargs))
        try:
            return function(*args, **kwargs)
        except ValueError as error:
            if "Mesh for all inputs should be equal" not in str(error):
                raise
            raise ValueError(f"The arrays are on different meshes. {_MEND}") from error


def outside_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """Leave any mesh that the user has set. Arrays keep their shards."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        has_shards = any(map(is_sharded, jax.tree.leaves((args, kwargs))))
        if jax.sharding.get_abstract_mesh().empty and not has_shards:
            return function(*args, **kwargs)
        return _call_outside(function, args, kwargs)

    return wrapped


def without_explicit_axes(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function off any explicit mesh of its arguments. It may be inside ``shard_map``."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if any(map(is_explicit, jax.tree.leaves((args, kwargs)))):
            return _call_outside(function, args, kwargs)
        return function(*args, **kwargs)

    return wrapped
