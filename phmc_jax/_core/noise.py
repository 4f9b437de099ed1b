"""Normal and exponential numbers for the transitions, at a third of the cost of JAX's own.

Each block of Threefry-2x32, with JAX's 20 rounds, gives two normal numbers by the Box–Muller
transform. JAX keeps one word of a block, and on a CPU computes it anew for each reader.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phmc_jax._core.platforms import stored

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN_RATIO = np.uint32(0x9E3779B9)
# Taylor's series, which within a quarter turn of zero reach the precision of float32.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7))


def threefry(key: Any, counter: Any) -> tuple[jax.Array, jax.Array]:
    """A block, from two words of key and two of counter.

    JAX's own is a loop on a CPU, which XLA cannot fuse.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = jnp.broadcast_arrays(counter[0] + key[0], counter[1] + key[1])
    for group in range(1, 6):
        for places in _ROTATIONS[:4] if group % 2 else _ROTATIONS[4:]:
            left = lax.add(left, right)
            high = lax.shift_left(right, np.uint32(places))
            low = lax.shift_right_logical(right, np.uint32(32 - places))
            right = lax.bitwise_xor(lax.bitwise_or(high, low), left)
        left = lax.add(left, schedule[group % 3])
        right = lax.add(right, lax.add(schedule[(group + 1) % 3], np.uint32(group)))
    return left, right


def _series(coefficients: tuple[float, ...], x: jax.Array) -> jax.Array:
    *rest, last = coefficients
    return functools.reduce(lambda total, each: total * x + each, reversed(rest), last + 0 * x)


def box_muller(first: jax.Array, second: jax.Array) -> jax.Array:
    """Two normal numbers in float32, as one complex number, from two random words.

    The radius has 31 bits, so it reaches 6.6. The last bit picks the half of the circle.
    """
    uniform = ((first >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    radius = jnp.sqrt(-2 * jnp.log(uniform))
    angle = lax.bitcast_convert_type(second, jnp.int32).astype(jnp.float32) * (math.pi * 2.0**-32)
    cosine = jnp.where(first & 1 == 1, 1, -1) * _series(_COSINE, angle**2)
    return lax.complex(radius * angle * _series(_SINE, angle**2), radius * cosine)


@functools.partial(jax.jit, static_argnums=1)
def _pairs(words: jax.Array, count: int) -> jax.Array:
    # The third word of a long key counts transitions, and the fourth the streams within one.
    key = (words[0], words[1] + _GOLDEN_RATIO * words[3]) if len(words) > 2 else words
    index = words[2] if len(words) > 2 else _GOLDEN_RATIO
    return box_muller(*threefry(key, (index, jnp.arange(count, dtype=jnp.uint32))))


def draw_numbers(
    key: jax.Array, num_normal: int, num_exponential: int, dtype: np.dtype
) -> tuple[jax.Array, jax.Array]:
    """Standard normal and exponential numbers, from one call to the generator."""
    half = -(-num_normal // 2)
    count = half + num_exponential
    if dtype == np.float32:
        # A complex array lets one loop give both numbers, since a CPU fusion has a single result.
        pairs = stored(lambda: _pairs(jax.random.key_data(key), count))
        first, second = pairs.real, pairs.imag
    else:
        first, second = stored(lambda: jax.random.normal(key, (2, count), dtype))
    normal = jnp.concatenate([first[:half], second[: num_normal - half]])
    # Half the squared length of two normal numbers is exponential.
    return normal, (first[half:] ** 2 + second[half:] ** 2) / 2
