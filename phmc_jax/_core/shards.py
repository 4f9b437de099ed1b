"""Arrays that are split over devices, or over hosts."""

from typing import Any

import jax
import numpy as np

from phmc_jax._core.trees import PyTree


def is_sharded(value: Any) -> bool:
    """Whether it is an array that is split over a mesh."""
    if not isinstance(value, jax.Array) or isinstance(value, jax.core.Tracer):
        return False
    return isinstance(value.sharding, jax.NamedSharding) and not value.sharding.is_fully_replicated


def _assembled(array: jax.Array) -> np.ndarray:
    """An array that spans hosts, a shard at a time, so that no device ever holds all of it."""
    from jax.experimental import multihost_utils

    whole = np.empty(array.shape, array.dtype)
    seen = set()
    own = {shard.device: shard.data for shard in array.addressable_shards}
    places: Any = array.sharding.devices_indices_map(array.shape)
    for device, index in sorted(places.items(), key=lambda pair: pair[0].id):
        if str(index) not in seen:
            seen.add(str(index))
            piece = np.asarray(own[device]) if device in own else np.zeros_like(whole[index])
            whole[index] = multihost_utils.broadcast_one_to_all(piece, is_source=device in own)
    return whole


def on_host(tree: PyTree) -> PyTree:
    """NumPy leaves. Where arrays span hosts, every host must call it."""

    def fetch(leaf: Any) -> np.ndarray:
        is_near = getattr(leaf, "is_fully_addressable", True) or leaf.is_fully_replicated
        return np.asarray(leaf) if is_near else _assembled(leaf)

    return jax.tree.map(fetch, tree)
