"""The trajectory length that the many slow modes of an image in tiles ask for.

`adaptation.slow_direction` finds the best length, (π/2)·T·√s, for one direction of period 2πT that
holds a share s of an entry's variance. Summed over many modes, s·T² is tr C² / tr C, where C is the
covariance in the units of the mass. The inner product of two independent chains has variance
tr C², so this needs two chains or more.
"""

import math

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import flatten, unflatten
from phmc_jax.mcmc.adaptation.slow_direction import SlowDirection
from phmc_jax.mcmc.masses import Mass
from phmc_jax.penalties.locality import grid_leaf
from phmc_jax.strategies.tiles.grid import Grid


def follow(
    slow: SlowDirection, positions: jax.Array, mass: Mass, tile_size: tuple[int, ...]
) -> SlowDirection:
    """Add one draw of shape (chain, entry). The ``products`` are each entry's share of tr C²."""
    if len(positions) == 1:
        return slow
    # Far entries add only noise to the inner product, so it is taken over patches two tiles wide.
    patches = tuple(2 * side if side > 1 else 1 for side in tile_size)
    grid = Grid(grid_leaf(mass.scale).shape, patches, [jnp.int32(0)] * len(tile_size))

    def shares(leaf: jax.Array) -> jax.Array:
        return leaf * grid.spread(grid.sums(leaf)) if leaf.ndim else 0 * leaf

    def products_of(before: jax.Array, after: jax.Array) -> jax.Array:
        of_pairs = before * jnp.roll(after, 1, 0) / flatten(mass.scale) ** 2
        by_leaf = jax.tree.map(jax.vmap(shares), unflatten(of_pairs, mass.scale))
        return jax.vmap(flatten)(by_leaf)

    return slow.with_draw(positions, products_of)


def renew(slow: SlowDirection, old: Mass, mass: Mass) -> SlowDirection:
    """Close a window of `follow` that ran under the ``old`` mass. The length is for the new."""
    count = slow.degrees_of_freedom
    before, after = (jnp.sum(slow.squares / flatten(m.scale) ** 2) / count for m in (old, mass))
    length = math.pi / 2 * jnp.sqrt(jnp.sum(slow.products) / count / before * (after / before))
    return slow.restarted(length)
