"""Tell whether warm-up has settled, so that it can be cut short.

Many chains at the end of a round are compared with the same chains halfway through it. They have
settled if every coordinate, and the energy, has kept its mean and its spread and has forgotten its
earlier value. Each test allows for its own sampling error, which many chains make small.

A few chains are judged over a whole window instead. They have settled if each coordinate mixed
quickly in it, and the tuning that it suggests is the one that they already have.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax.mcmc.adaptation.slow_direction import SlowDirection
from phmc_jax.mcmc.move import Stage

# With fewer chains the tests would miss a drift of half a standard deviation.
MANY_CHAINS = 128
_FALSE_ALARMS = 0.005  # roughly, for each of the three tests
# What is tolerated beyond chance: a shift in standard deviations, or a correlation.
_SLACK = 0.05
# For a few chains: the longest autocorrelation time, and the largest change that the new mass may
# make to the logarithm of the number of steps.
_LONGEST_TIME = 4
_LARGEST_CHANGE = 0.2


class Settling(NamedTuple):
    """The chains halfway through the round, with axes (chain, entry), and the latest verdict."""

    halfway: jax.Array | None  # for many chains only
    has_settled: jax.Array


def begin(num_chains: int, like: jax.Array) -> Settling | None:
    """The state for flat coordinates like these. It is None for one chain, which cannot tell."""
    if num_chains == 1:
        return None
    halfway = jnp.zeros((num_chains, len(like) + 1), like.dtype)
    return Settling(halfway if num_chains >= MANY_CHAINS else None, jnp.asarray(False))


def _are_alike(earlier: jax.Array, now: jax.Array) -> jax.Array:
    """Whether two states of the same chains look like independent draws of one distribution."""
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
    if state is None or state.halfway is None:
        return state
    now = jnp.column_stack([coordinates, energies])
    verdict = jax.lax.cond(
        stage.is_last, _are_alike, lambda *_: jnp.asarray(False), state.halfway, now
    )
    return Settling(jnp.where(stage.is_halfway, now, state.halfway), verdict)


def close_window(
    state: Settling | None, window: SlowDirection, change: jax.Array, is_trusted: jax.Array
) -> Settling | None:
    """Judge a few chains. ``change`` is how the window would alter the log steps of a draw."""
    if state is None or state.halfway is not None:
        return state
    num_chains, dimension = window.means.shape
    within = window.squares / window.degrees_of_freedom
    # The variance between the chains' means gives each entry's autocorrelation time.
    times = window.count_per_chain * jnp.var(window.means, 0, ddof=1) / within
    # Each estimate is χ² with one degree of freedom fewer than there are chains.
    chance = 1 + 2 * (math.log(dimension) + 2) / (num_chains - 1)
    is_quick = (jnp.mean(times) < _LONGEST_TIME) & (jnp.max(times) < _LONGEST_TIME * chance)
    return Settling(None, is_trusted & is_quick & (jnp.abs(change) < _LARGEST_CHANGE))
