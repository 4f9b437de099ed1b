"""Make a transition in tiles one strip at a time, so that each trajectory runs in a CPU's cache."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.noise import draw_numbers
from phmc_jax._core.platforms import stored
from phmc_jax._core.trees import PyTree
from phmc_jax.mcmc.metropolis import Proposal
from phmc_jax.mcmc.move import Inputs
from phmc_jax.mcmc.potential import Point
from phmc_jax.mcmc.streams import substream
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.penalties.locality import LocalTerms, grid_leaf
from phmc_jax.strategies.tiles.acceptance import Draw, Tally, accept_tiles, tile_noise
from phmc_jax.strategies.tiles.grid import Grid, tile_counts
from phmc_jax.strategies.tiles.strips import Strips
from phmc_jax.strategies.tiles.trajectory import TileTrajectory
from phmc_jax.target import Target

_FIRST_STRIP = 64  # among the substreams of a transition


class Moved(NamedTuple):
    """The outcome of the strips that have been moved so far."""

    position: PyTree
    tally: Tally
    report: Proposal | None  # only in warm-up, whose points have a smoothed energy


def move_strips(
    move: TileTrajectory,
    target: Target,
    old: Point,
    inputs: Inputs,
    strips: Strips,
    reach: LocalTerms,
) -> Moved:
    """Run a trajectory on each strip in turn, and accept or reject each of its tiles."""
    image = grid_leaf(old.position)
    side = move.tile_size[0]
    offsets = move.offsets(draw_numbers(inputs.key, 0, image.ndim, image.dtype)[1])
    whole_grid = Grid(image.shape, move.tile_size, offsets)
    all_lines = stored(lambda: whole_grid.free_lines(reach))
    offset, *others = offsets

    def move_strip(index: jax.Array, moved: Moved) -> Moved:
        position, tally, report = moved
        start, is_own = strips.place(index, offset)
        # No other strip moves an entry that this one's forces see, so those are still true.
        whole = (move, target, position, old.force, all_lines)
        own_move, own_target, x, force, lines = stored(lambda: strips.cropped(whole, start))
        like = grid_leaf(x)
        grid = Grid(like.shape, move.tile_size, [(start + offset) % side, *others])
        column = is_own.reshape(-1, *[1] * (like.ndim - 1))
        is_free = functools.reduce(jnp.logical_and, lines, column)
        own_inputs = inputs._replace(key=substream(inputs.key, _FIRST_STRIP + index))
        counts = tile_counts(like.shape, move.tile_size)
        normal, _, threshold = stored(lambda: tile_noise(own_inputs, like, counts))
        drawn = Draw(grid.offsets, is_free, is_free * normal, threshold)
        potential = own_move.potential(own_target, Untransformed())
        end, errors = own_move.trajectory(potential, Point(x, force, old.energy), inputs, drawn)
        lenient = threshold + inputs.tolerance / move.num_tests
        tested = accept_tiles(grid, x, end, drawn, grid.sums(errors), lenient)
        if report is not None:
            # All of this is zero in the rows of the window that are not the strip's own.
            integration = errors + own_move.gap_changes(own_target, x, end.position)
            part = Proposal(optax.tree.sub(end.position, x), end.momentum, errors, integration)
            report = strips.added(report, part, start)
        rows = Grid(column.shape, (side, *column.shape[1:]), grid.offsets)
        counted = jnp.broadcast_to(rows.sums(1 * column) > 0, counts).astype(like.dtype)
        tally = optax.tree.add(tally, Tally.of(tested, counted))
        return Moved(strips.pasted(position, tested.position, start), tally, report)

    nothing = Tally._make(jnp.zeros(len(Tally._fields), image.dtype))
    # Until the strips are done, the report has an error for each entry and not for each tile.
    blank = optax.tree.zeros_like(Proposal(old.position, old.position, image, image))
    first = Moved(old.position, nothing, None if old.energy.smoothed is None else blank)
    moved = jax.lax.fori_loop(jnp.int32(0), strips.number(offset), move_strip, first)
    if moved.report is None:
        return moved
    report = moved.report._replace(
        error=whole_grid.sums(moved.report.error).ravel(),
        integration_error=whole_grid.sums(moved.report.integration_error).ravel(),
        offsets=jnp.stack(offsets),
    )
    return moved._replace(report=report)
