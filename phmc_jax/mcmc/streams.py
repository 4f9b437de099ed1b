"""The random numbers of a run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array


class Stream(NamedTuple):
    """Key data: one that all chains share, and a row for each chain."""

    shared: Array
    chains: Array


class Streams(NamedTuple):
    """Warm-up and sampling draw apart, so that they may be given the same key."""

    warmup: Stream
    sampling: Stream


def random_streams(key: jax.Array, num_chains: int) -> Streams:
    """Threefry is independent for any distinct keys, so offsetting one is as good as splitting it.

    Unlike splitting, that compiles nothing.
    """
    words: Array = jax.random.key_data(_inputs.as_key(key))
    words = np.asarray(words) if _inputs.is_concrete(words) else words
    if len(words) > 2:
        words = words[:2] + 2 * words[-2:]
    numbers = np.arange(1, 2 * num_chains + 3, dtype=np.uint32).reshape(-1, 2, 1).swapaxes(0, 1)
    phases = words + numbers * np.array([0x85EBCA6B, 0xC2B2AE35], np.uint32)
    return Streams._make(Stream(rows[0], rows[1:]) for rows in phases)


def substream(key: jax.Array, number: Array | int) -> jax.Array:
    """A key that is independent of a move's own. Splitting one inside a loop can hang XLA."""
    words = jax.random.key_data(key) + np.array([0, 0, 0, 1 << 8], np.uint32) * jnp.uint32(
        number + 1
    )
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
