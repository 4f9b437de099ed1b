"""A checksum of everything that a cached energy and force depend on."""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from phmc_jax._trees import PyTree


def _words(leaf: Any) -> jax.Array:
    leaf = jnp.asarray(leaf)
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    if jnp.iscomplexobj(leaf):
        leaf = jnp.stack([leaf.real, leaf.imag])
    if leaf.dtype.itemsize < 4:
        leaf = leaf.astype(jnp.float32)
    return jax.lax.bitcast_convert_type(leaf, jnp.uint32).ravel()


def fingerprint(function: Callable[[PyTree], Any], x: PyTree, settings: PyTree) -> jax.Array:
    """Changes with x, the settings, the code of ``function`` or any array that it closes over."""
    traced = jax.make_jaxpr(function)(x)
    checksum = jnp.uint32(zlib.crc32(str(traced.jaxpr).encode()))
    for leaf in jax.tree.leaves((traced.consts, settings, x)):
        words = _words(jax.lax.stop_gradient(leaf))
        mixed = words + jnp.arange(words.size, dtype=jnp.uint32) * jnp.uint32(0x9E3779B1)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(multiplier)
        checksum = checksum * jnp.uint32(0x01000193) + jnp.sum(mixed, dtype=jnp.uint32)
    return checksum
