"""What warm-up does about the few tiles that fail.

The step answers to the mean over tiles, which hides them. Some would never move, and so never show
the scale that they need.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._trees import Numeric, PyTree
from phmc_jax.kernels.grid import Grid, tile_counts
from phmc_jax.kernels.masses import Mass
from phmc_jax.kernels.metropolis import Proposal
from phmc_jax.penalties.locality import grid_leaf
from phmc_jax.warmup.controls import Controls, acceptance, arrival_tolerance
from phmc_jax.warmup.schedule import Stage

# An energy error that a tile which is tuned hardly ever has.
_HOPELESS = 25
_SHRINKAGE = 4
# No step cures a force that has no bound, so it stops shrinking at this mean acceptance.
_HIGHEST_ACCEPTANCE = 0.99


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


def without_hopeless(proposals: Proposal, before: PyTree, tiles: TileReport) -> Proposal:
    """As if they had stood still, so that they cannot spoil the measure of the others' travel."""

    def unless_hopeless(value: jax.Array, otherwise: Numeric) -> jax.Array:
        return jnp.where(tiles.is_hopeless, otherwise, value) if value.ndim > 1 else value

    return proposals._replace(
        position=jax.tree.map(unless_hopeless, proposals.position, before),
        momentum=jax.tree.map(lambda p: unless_hopeless(p, 0), proposals.momentum),
    )


def shrink_scale(mass: Mass, tiles: TileReport, stage: Stage) -> Mass:
    """Where several chains fail at once, which chance does not bring about."""
    share = jnp.mean(tiles.is_hopeless & ~stage.searches, 0, dtype=grid_leaf(mass.scale).dtype)
    factor = _SHRINKAGE ** -(share**2)
    return mass._replace(scale=jax.tree.map(lambda s: s * factor if s.ndim else s, mass.scale))


def shrink_step(
    controls: Controls, proposals: Proposal, tiles: TileReport, stage: Stage
) -> Controls:
    """If tiles still fail once the scales are known, the tails are steep, and any tile may."""
    assert proposals.integration_error is not None
    fails = jnp.mean(jax.vmap(jnp.any)(tiles.is_hopeless), dtype=controls.step.dtype)
    has_room = jnp.mean(acceptance(proposals.integration_error, 0)) < _HIGHEST_ACCEPTANCE
    shrinks = has_room & ~stage.is_early
    return controls._replace(step=controls.step - shrinks * stage.gain * fails)
