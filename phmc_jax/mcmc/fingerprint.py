"""A checksum of everything that a cached energy and force depend on."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import PyTree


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
    """Changes with any leaf, and with the structure, which holds every traced program."""
    leaves, structure = jax.tree.flatten(tree)
    checksum = jnp.uint32(zlib.crc32(str(structure).encode()))
    for leaf in leaves:
        words = _words(jax.lax.stop_gradient(leaf))
        mixed = words + jnp.arange(words.size, dtype=jnp.uint32) * jnp.uint32(0x9E3779B1)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(multiplier)
        checksum = checksum * jnp.uint32(0x01000193) + jnp.sum(mixed, dtype=jnp.uint32)
    return checksum
