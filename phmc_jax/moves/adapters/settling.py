"""Tell from many chains whether warm-up has settled, so that it can stop early.

The chains at the end of a round are compared with the same chains halfway through it. They have
settled if every coordinate, and the energy, has kept its mean and its spread and has forgotten its
earlier value. Each test allows for its own sampling error, which many chains make small.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax.moves.base import Stage

# With fewer chains the tests would miss a drift of half a standard deviation.
MANY_CHAINS = 128
_FALSE_ALARMS = 0.005  # roughly, for each of the three tests
# What is tolerated beyond chance: a shift in standard deviations, or a correlation.
_SLACK = 0.05


class Settling(NamedTuple):
    """The chains halfway through the round, with axes (chain, entry), and the latest verdict."""

    halfway: jax.Array
    has_settled: jax.Array


def begin(num_chains: int, like: jax.Array) -> Settling | None:
    """The state for flat coordinates like these. It is None if the chains are too few to tell."""
    if num_chains < MANY_CHAINS:
        return None
    return Settling(jnp.zeros((num_chains, len(like) + 1), like.dtype), jnp.asarray(False))


def _are_alike(earlier: jax.Array, now: jax.Array) -> jax.Array:
    num_chains, dimension = now.shape
    mean = jnp.mean(now, 0)
    sd = jnp.std(now, 0)
    earlier, now = ((values - mean) / jnp.where(sd > 0, sd, 1) for values in (earlier, now))
    # Each has a mean of zero over the chains if they are stationary and have mixed.
    terms = jnp.stack([now - earlier, jnp.abs(now) - jnp.abs(earlier), now * earlier])
    chance = math.sqrt(2 * math.log(dimension / _FALSE_ALARMS) / num_chains)
    # A chain that was far away must not widen the test that should notice it.
    error = jnp.minimum(jnp.std(terms, 1), 2)
    return jnp.all(jnp.abs(jnp.mean(terms, 1)) <= _SLACK + chance * error) & jnp.all(sd[:-1] > 0)


def observe(
    state: Settling | None, coordinates: jax.Array, energies: jax.Array, stage: Stage
) -> Settling | None:
    """Take in the chains after one iteration. The verdict is false but at the end of a round."""
    if state is None:
        return None
    now = jnp.column_stack([coordinates, energies])
    verdict = jax.lax.cond(
        stage.is_last, _are_alike, lambda *_: jnp.asarray(False), state.halfway, now
    )
    return Settling(jnp.where(stage.is_halfway, now, state.halfway), verdict)
