"""The trajectory length that the slowest direction asks for.

A direction of period 2πT, which holds a share s of some entry's variance, adds about s·(T/L)² to
that entry's autocorrelation time at length L. The gradients for one effective draw are then fewest
near L = (π/2)·T·√s. The direction comes from one step of the power method in each window.

An image in tiles has many slow modes. Summed over them, s·T² is tr C² / tr C, for the
scaled covariance C.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.moments import sum_of_rows, welford
from phmc_jax._core.trees import flatten, probe, unflatten
from phmc_jax.mcmc.adaptation.mass import MAX_COUPLED
from phmc_jax.mcmc.masses import Mass
from phmc_jax.penalties.locality import grid_leaf
from phmc_jax.strategies.tiles.grid import Grid

# A shorter window is mostly the drift toward the posterior.
_SHORTEST_WINDOW = 30


class SlowDirection(NamedTuple):
    """Welford's sums within chains, since no length helps chains that sit in different modes."""

    functional: jax.Array  # the direction is followed by its inner product with the coordinates
    count_per_chain: jax.Array
    means: jax.Array  # (chain, entry)
    squares: jax.Array
    products: jax.Array  # of each entry with the direction; or with tiles, its share of tr C²
    length: jax.Array  # what the last window asked for


def no_direction(num_chains: int, entries: jax.Array) -> SlowDirection:
    """The sums before the first window."""
    zeros = jnp.zeros_like(entries)
    zero = jnp.zeros((), entries.dtype)
    return SlowDirection(probe(entries), zero, jnp.tile(zeros, (num_chains, 1)), zeros, zeros, zero)


def _add(slow: SlowDirection, positions: jax.Array, products_of: Callable) -> SlowDirection:
    count = slow.count_per_chain + 1
    means, before, after = welford(slow.means, positions[None], count)
    return slow._replace(
        count_per_chain=count,
        means=means,
        squares=slow.squares + sum_of_rows(before[0] * after[0]),
        products=slow.products + sum_of_rows(products_of(before[0], after[0])),
    )


def follow(slow: SlowDirection, positions: jax.Array) -> SlowDirection:
    """Add one draw of shape (chain, entry)."""
    return _add(slow, positions, lambda a, b: a * jnp.sum(b * slow.functional, 1, keepdims=True))


def follow_in_tiles(
    slow: SlowDirection, positions: jax.Array, mass: Mass, tile_size: tuple[int, ...]
) -> SlowDirection:
    """Add one draw under tiles. This needs two chains, whose inner product has variance tr C²."""
    if len(positions) == 1:
        return slow
    # Far entries add only noise to it, so it is taken over patches two tiles wide.
    patches = tuple(2 * side if side > 1 else 1 for side in tile_size)
    grid = Grid(grid_leaf(mass.scale).shape, patches, [jnp.int32(0)] * len(tile_size))

    def of_pair(product: jax.Array) -> jax.Array:
        def shares(leaf: jax.Array) -> jax.Array:
            return leaf * grid.spread(grid.sums(leaf)) if leaf.ndim else 0 * leaf

        return flatten(jax.tree.map(shares, unflatten(product, mass.scale)))

    def products_of(before: jax.Array, after: jax.Array) -> jax.Array:
        return jax.vmap(of_pair)(before * jnp.roll(after, 1, 0) / flatten(mass.scale) ** 2)

    return _add(slow, positions, products_of)


def renew_in_tiles(slow: SlowDirection, old: Mass, mass: Mass) -> SlowDirection:
    """Close a window of `follow_in_tiles`, which ran under the ``old`` mass."""
    count = len(slow.means) * (slow.count_per_chain - 1)
    before, after = (jnp.sum(slow.squares / flatten(m.scale) ** 2) / count for m in (old, mass))
    length = math.pi / 2 * jnp.sqrt(jnp.sum(slow.products) / count / before * (after / before))
    is_known = jnp.isfinite(length) & (slow.count_per_chain >= _SHORTEST_WINDOW)
    fresh = no_direction(len(slow.means), slow.squares)
    return fresh._replace(length=jnp.where(is_known, length, 0))


def renew(
    slow: SlowDirection, mass: Mass, num_watched: int, relative_variance: jax.Array
) -> SlowDirection:
    """Close a window. The last ``num_watched`` entries count as slow directions too."""
    scale = flatten(mass.scale)
    count = len(slow.means) * (slow.count_per_chain - 1)

    def coupled(vector: jax.Array, exponent: float) -> jax.Array:
        return flatten(mass.correlation.power(unflatten(vector, mass.scale), exponent))

    def squared_speed(functional: jax.Array) -> jax.Array:
        return jnp.sum(coupled(scale * functional, 0.5) ** 2)

    # s·T², for the entry where it is largest.
    explained = jnp.nanmax((slow.products / jnp.sqrt(slow.squares)) ** 2)
    wanted = [explained / squared_speed(slow.functional)]
    for index in range(len(scale) - num_watched, len(scale)):
        wanted.append(slow.squares[index] / squared_speed(jnp.zeros_like(scale).at[index].set(1)))
    length = math.pi / 2 * jnp.sqrt(jnp.max(jnp.stack(wanted)) / count)
    is_known = jnp.isfinite(length) & (slow.count_per_chain >= _SHORTEST_WINDOW)

    white = coupled(slow.products / scale, -0.5)
    if len(scale) > MAX_COUPLED and not num_watched:
        # Among so many entries a window's direction is mostly noise. Lean it toward the common
        # level of the entries that their scale serves worst.
        level = jnp.maximum(relative_variance - 1, 0)
        level *= jnp.where(jnp.sum(level * white) < 0, -1, 1)
        white = white / jnp.linalg.norm(white) / 2 + jnp.nan_to_num(level / jnp.linalg.norm(level))
    functional = coupled(white / jnp.max(jnp.abs(white)), -0.5) / scale
    functional = jnp.where(jnp.all(jnp.isfinite(functional)), functional, probe(scale) / scale)
    fresh = no_direction(len(slow.means), scale)
    return fresh._replace(functional=functional, length=jnp.where(is_known, length, 0))
