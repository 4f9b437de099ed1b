"""A kernel's state keeps the force and the energy at its position, to save computing them again.

The user may change the position or the target between two steps, as in a Gibbs sweep. So the state
also keeps a fingerprint of all that those depend on, and a step renews them if it does not match.
"""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.platforms import renewed
from phmc_jax._core.trees import PyTree, have_same_structure
from phmc_jax.mcmc.potential import Point
from phmc_jax.structure.faults import check_setup, explain_bad_start
from phmc_jax.target import Target


def _words(leaf: Any) -> jax.Array:
    leaf = jnp.asarray(leaf)
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    if jnp.iscomplexobj(leaf):
        leaf = jnp.stack([leaf.real, leaf.imag])
    if leaf.dtype.itemsize < 4:
        leaf = leaf.astype(jnp.float32)
    return jax.lax.bitcast_convert_type(leaf, jnp.uint32).ravel()


def fingerprint(tree: PyTree) -> jax.Array:
    """A checksum of the leaves, and of the structure, which holds every traced program."""
    leaves, structure = jax.tree.flatten(tree)
    checksum = jnp.uint32(zlib.crc32(str(structure).encode()))
    for leaf in leaves:
        words = _words(jax.lax.stop_gradient(leaf))
        mixed = words + jnp.arange(words.size, dtype=jnp.uint32) * jnp.uint32(0x9E3779B1)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(multiplier)
        checksum = checksum * jnp.uint32(0x01000193) + jnp.sum(mixed, dtype=jnp.uint32)
    return checksum


def up_to_date(
    compute: Callable[..., Point], inputs: tuple, point: Point, checksum: jax.Array
) -> Point:
    """``compute(*inputs)``, which is the cached ``point`` if that came from the same inputs."""
    return renewed(compute, inputs, checksum != fingerprint(inputs), point)


def check_first_point(target: Target, x: PyTree, point: Point, *others: jax.Array) -> None:
    """Refuse a chain's start unless the point and any other values there are finite."""
    if _inputs.is_concrete(point):
        check_setup(target, x)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((point, others))):
            force = point.force if have_same_structure(point.force, x) else x
            raise ValueError(explain_bad_start(target, x, force))
