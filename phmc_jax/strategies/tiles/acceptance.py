"""The Metropolis tests of many tiles at once: their random numbers, and their outcome."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.noise import draw_numbers
from phmc_jax._core.platforms import stored
from phmc_jax._core.trees import Numeric, PyTree
from phmc_jax.mcmc.leapfrog import Phase
from phmc_jax.mcmc.metropolis import DIVERGENCE, Info
from phmc_jax.mcmc.move import Inputs
from phmc_jax.mcmc.potential import Point
from phmc_jax.mcmc.streams import substream
from phmc_jax.penalties.locality import grid_leaf
from phmc_jax.strategies.tiles.grid import Grid


class Draw(NamedTuple):
    """The randomness of a transition."""

    offsets: list[jax.Array]
    is_free: jax.Array
    momentum: jax.Array
    threshold: jax.Array  # −log u for each tile


class Tested(NamedTuple):
    """The outcome of the tests."""

    position: PyTree
    error: jax.Array  # of each tile
    is_accepted: jax.Array  # likewise
    is_taken: jax.Array  # for each entry, whether its tile was accepted
    kinetic: jax.Array


class Tally(NamedTuple):
    """Sums over tiles, from which a transition's `Info` follows."""

    tiles: jax.Array
    acceptance: jax.Array
    accepted: jax.Array
    divergent: jax.Array
    kinetic: jax.Array

    @classmethod
    def of(cls, tested: Tested, counted: jax.Array) -> "Tally":
        """The sums over the tiles where ``counted`` is one."""
        chances = jnp.nan_to_num(jnp.exp(-jnp.maximum(tested.error, 0)))
        values = (1, chances, tested.is_accepted, ~(tested.error <= DIVERGENCE))
        return cls._make([*(jnp.sum(counted * each) for each in values), tested.kinetic])

    def info(self, point: Point, num_steps: Numeric) -> Info:
        """The `Info` of a transition that ended at this point."""
        potential = point.energy.f + point.energy.g
        return Info(
            acceptance_rate=self.acceptance / self.tiles,
            is_accepted=self.accepted > 0,
            diverging=self.divergent > 0,
            energy=potential + self.kinetic,
            lp=-potential,
            n_steps=jnp.asarray(num_steps, jnp.int32),
        )


def kinetic_changes(drawn: Draw, end: Phase) -> jax.Array:
    """The change of each entry's kinetic energy."""
    last = grid_leaf(end.momentum)
    return (last - drawn.momentum) * (last + drawn.momentum) / 2


def tile_noise(inputs: Inputs, like: jax.Array, counts: tuple[int, ...]) -> tuple[jax.Array, ...]:
    """Normal numbers for the entries, and exponential ones for the axes and for the tiles."""
    if inputs.is_sharded:
        return (
            jax.random.normal(substream(inputs.key, 0), like.shape, like.dtype),
            jax.random.exponential(substream(inputs.key, 1), (like.ndim,), like.dtype),
            jax.random.exponential(substream(inputs.key, 2), counts, like.dtype),
        )
    normal, rest = draw_numbers(inputs.key, like.size, like.ndim + math.prod(counts), like.dtype)
    return normal.reshape(like.shape), rest[: like.ndim], rest[like.ndim :].reshape(counts)


def accept_tiles(
    grid: Grid, old: PyTree, end: Phase, drawn: Draw, error: jax.Array, threshold: jax.Array
) -> Tested:
    """Move each tile from ``old`` to the end of the trajectory if its error is low enough."""
    error = jnp.where(jnp.isneginf(error), jnp.nan, error)
    is_accepted = stored(lambda: error < threshold)
    is_taken = stored(lambda: grid.spread(is_accepted))
    new = jax.tree.map(lambda a, b: jnp.where(is_taken, a, b) if a.ndim else b, end.position, old)
    kinetic = jnp.sum(jnp.where(is_taken, grid_leaf(end.momentum), drawn.momentum) ** 2) / 2
    return Tested(new, error, is_accepted, is_taken, kinetic)
