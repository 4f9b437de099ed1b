"""What warm-up learns of each tile.

The step answers to the mean over tiles, which hides a few that reject everything. They would never
move, and so never show the scale that they need.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._trees import Numeric
from phmc_jax.kernels.grid import Grid, tile_counts
from phmc_jax.kernels.masses import Mass
from phmc_jax.kernels.metropolis import Proposal
from phmc_jax.penalties.locality import grid_leaf
from phmc_jax.warmup.controls import arrival_tolerance

# An energy error that a tile which is tuned hardly ever has.
_HOPELESS = 25
_SHRINKAGE = 4


class TileReport(NamedTuple):
    """On one transition of each chain."""

    arrival_tolerance: jax.Array  # (chain, tile)
    is_hopeless: jax.Array  # for each entry, whether its tile was


def report_tiles(proposals: Proposal, periods: tuple[int, ...], tolerance: Numeric) -> TileReport:
    """``tolerance`` is the error that the test forgave each tile."""

    def of_chain(proposal: Proposal) -> TileReport:
        assert proposal.offsets is not None
        momentum = grid_leaf(proposal.momentum)
        grid = Grid(momentum.shape, periods, list(proposal.offsets))
        kinetic = grid.sums(momentum**2 / 2).ravel()
        error = proposal.error.reshape(tile_counts(momentum.shape, periods))
        is_hopeless = grid.spread(~(error < tolerance + _HOPELESS))
        return TileReport(arrival_tolerance(kinetic, math.prod(periods)), is_hopeless)

    return jax.vmap(of_chain)(proposals)


def shrink_hopeless(mass: Mass, is_hopeless: jax.Array) -> Mass:
    """Where several chains fail at once, which chance does not bring about."""
    factor = _SHRINKAGE ** -(jnp.mean(is_hopeless, 0, dtype=grid_leaf(mass.scale).dtype) ** 2)
    return mass._replace(scale=jax.tree.map(lambda s: s * factor if s.ndim else s, mass.scale))
