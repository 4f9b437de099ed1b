"""Add draws to the running summaries, on the devices where the draws are made."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import Array, PyTree, dtype_of, flatten, pick, size, unflatten
from phmc_jax.diagnostics.convergence import by_entries
from phmc_jax.run.devices.placement import Placement
from phmc_jax.run.results.blocks import block_means
from phmc_jax.run.results.running import NUM_BATCHES, RunningStats, bin_of

# The bins of this many entries fit a core's second cache.
_ENTRIES_IN_CACHE = 1024
# The squares of this many draws are summed plainly, between two steps of Kahan's summation.
_PLAIN_TERMS = 16


class _Sums(NamedTuple):
    """Fields of `RunningStats`, each with a row for every group or slot of chains."""

    histogram: jax.Array
    batches: jax.Array
    step: jax.Array
    total: jax.Array
    pending: jax.Array
    squares: jax.Array
    lost: jax.Array
    lowest: jax.Array
    highest: jax.Array


def _counted(histogram: jax.Array, z: jax.Array, counts: Array, scatters: bool) -> jax.Array:
    """Count standardised draws, with axes (slot, draw, entry), where ``counts`` is true.

    A CPU is quickest if it ``scatters`` them, which adds to one bin at a time. Otherwise each is
    compared with every bin, which needs no atomic additions and no other device's entries.
    """
    groups, num_entries, num_bins = histogram.shape
    bins = bin_of(z, num_bins).reshape(groups, -1, num_entries)
    ones = counts.reshape(groups, 1, -1).astype(histogram.dtype)
    if not scatters:
        is_in = bins.mT[..., None] == jnp.arange(num_bins, dtype=bins.dtype)
        return histogram + jnp.sum(is_in * ones[..., None], 2, histogram.dtype)
    width = min(num_entries, _ENTRIES_IN_CACHE)

    def add_block(block: jax.Array, flat: jax.Array) -> jax.Array:
        # The last block overlaps the one before it, whose entries must not count twice.
        start = jnp.minimum(block * width, num_entries - width)
        entries = start + jnp.arange(width, dtype=start.dtype)[:, None]
        cells = entries * num_bins + jax.lax.dynamic_slice_in_dim(bins, start, width, 2).mT
        return flat.at[cells].add(
            ones * (entries >= block * width), mode="promise_in_bounds", wrap_negative_indices=False
        )

    return jax.lax.fori_loop(0, -(-num_entries // width), add_block, histogram.ravel()).reshape(
        histogram.shape
    )


def _rounded(levels: jax.Array, dtype: np.dtype) -> jax.Array:
    """Levels in the type of the batches. Those of an earlier release are floats, unrounded."""
    return (jnp.rint(levels) if dtype == jnp.uint8 else levels).astype(dtype)


def _lowest_level(sums: _Sums, num_batches: Array | int) -> jax.Array:
    """The batch mean that level 0 stands for, as `running.decoded` has it."""
    levels = sums.batches.sum(1, jnp.promote_types(sums.batches.dtype, jnp.uint16))
    return (sums.total - sums.step * levels) / num_batches


def _finish_batch(index: jax.Array, sums: _Sums, batch_size: Array) -> _Sums:
    """Make the pending sum the batch at ``index``, and spread the levels until they span it."""
    mean = sums.pending / batch_size
    # This is the new mean's height above level 0, which drops to meet it if that is negative.
    height = jnp.where(index > 0, mean - _lowest_level(sums, jnp.maximum(index, 1)), 0)
    drop = jnp.maximum(-height, 0)
    step = jnp.maximum(sums.step + drop / 255, height / 255)
    ratio, shift, new = (
        (x / jnp.where(step > 0, step, 1))[:, None] for x in (sums.step, drop, height + drop)
    )
    rows = jnp.arange(NUM_BATCHES)[:, None]
    levels = jnp.where(rows < index, shift + ratio * sums.batches, jnp.where(rows == index, new, 0))
    return sums._replace(
        batches=_rounded(levels, sums.batches.dtype),
        step=step,
        total=sums.total + mean,
        pending=jnp.zeros_like(mean),
    )


def _carry_squares(_: jax.Array, sums: _Sums) -> _Sums:
    """Move into the sums of squares as much of ``lost`` as their digits can hold."""
    squares = sums.squares + sums.lost
    return sums._replace(squares=squares, lost=sums.lost - (squares - sums.squares))


def _add(
    sums: _Sums, draws: PyTree, frame: tuple, is_kept: Array, numbers: Array, *, scatters: bool
) -> _Sums:
    """Add the draws from ``start`` to ``stop`` of a chunk, within one size of batch.

    Sums take one draw at a time, so that no rounding depends on how a run is cut into chunks.
    """
    start, stop, done, batch_size, stride = numbers
    origin, centre, scale = frame
    rows = jax.vmap(jax.vmap(flatten))(draws).astype(origin.dtype)

    def add_draw(count: jax.Array, sums: _Sums) -> _Sums:
        row = rows[:, count - done + start]
        offset = row - origin
        # A run from before there were sums over blocks has no room for them.
        means = (
            block_means(unflatten(offset, pick(draws, (0, 0))), 1)
            if sums.squares.size > offset.size
            else []
        )
        sums = sums._replace(
            pending=sums.pending + offset,
            lost=sums.lost + jnp.hstack([offset, *means]) ** 2,
            lowest=jnp.minimum(sums.lowest, row),
            highest=jnp.maximum(sums.highest, row),
        )
        # These loops run once or not at all. Unlike conditionals, they work in place.
        finish_batch = functools.partial(_finish_batch, batch_size=batch_size)
        for update, period in ((_carry_squares, _PLAIN_TERMS), (finish_batch, batch_size)):
            sums = jax.lax.fori_loop(count // period, (count + 1) // period, update, sums)
        return sums

    slots, indices = jnp.indices(rows.shape[:2], start.dtype)
    is_new = (start <= indices) & (indices < stop)
    # If not every draw is counted, the chains take turns.
    counts = is_new & is_kept[:, None] & ((done - start + indices + slots) % stride == 0)
    histogram = _counted(
        sums.histogram, (rows - origin - centre) / scale, counts & (batch_size > 1), scatters
    )
    return jax.lax.fori_loop(
        done, done + stop - start, add_draw, sums._replace(histogram=histogram)
    )


def _count_first_draws(sums: _Sums, frame: tuple, is_kept: Array, *, scatters: bool) -> _Sums:
    """Count the batches while they are single draws, which came before there were bins."""
    lowest = _lowest_level(sums, NUM_BATCHES) - frame[1]

    def count(index: jax.Array, histogram: jax.Array) -> jax.Array:
        z = (lowest + sums.step * sums.batches[:, index]) / frame[2]
        return _counted(histogram, z, is_kept, scatters)

    return sums._replace(histogram=jax.lax.fori_loop(0, NUM_BATCHES, count, sums.histogram))


def _merge(sums: _Sums) -> _Sums:
    """Merge neighbouring batches, and fit new levels to their means, which lie closer together."""
    pairs = sums.batches[:, ::2].astype(sums.step.dtype) + sums.batches[:, 1::2]
    least = pairs.min(1, keepdims=True)
    width = (pairs.max(1, keepdims=True) - least) / 255
    levels = _rounded((pairs - least) / jnp.where(width > 0, width, 1), sums.batches.dtype)
    return sums._replace(
        batches=jnp.hstack([levels, jnp.zeros_like(levels)]),
        step=sums.step * width[:, 0] / 2,
        total=sums.total / 2,
    )


class DeviceSums:
    """Running summaries on the devices. It goes on from ``running``, or begins at these draws."""

    def __init__(self, placement: Placement, running: RunningStats | None, draws: PyTree) -> None:
        self.placement = placement
        self.dtype = jax.dtypes.canonicalize_dtype(np.promote_types(dtype_of(draws), np.float32))
        if running is None:
            first = pick(on_host(draws), (0, 0))
            origin = np.concatenate(list(map(np.ravel, jax.tree.leaves(first))), dtype=self.dtype)
            running = RunningStats.empty(
                placement.num_chains, origin, size((first, block_means(first, 0)))
            )
        self.count = running.count
        self.batch_size = running.batch_size
        self._set_frame(running.origin, running.centre, running.scale)
        histogram, batches, *rest = (getattr(running, name) for name in _Sums._fields)
        by_chain = placement.scatter((batches, *(each.astype(self.dtype) for each in rest)))
        self.sums = _Sums(self._placed(histogram), *by_chain)
        self.is_kept = placement.put(np.arange(len(by_chain[0])) < placement.num_chains, True)
        # A scatter has 32-bit indices, and would fetch a sharded histogram from its devices.
        self.scatters = placement.is_host and histogram.size < 2**31

    def _set_frame(self, *frame: np.ndarray) -> None:
        self.frame = self.placement.share(tuple(each.astype(self.dtype) for each in frame))

    def _placed(self, histogram: np.ndarray) -> jax.Array:
        # The cores of one CPU share their memory, and so one histogram.
        spare = 0 if self.placement.is_host else self.placement.num_groups - 1
        return self.placement.put(np.pad(histogram[None], [(0, spare), (0, 0), (0, 0)]), True)

    def _stride(self) -> int:
        """The histogram counts one in so many draws, so that no bin overflows before a merge."""
        num_draws = self.placement.num_chains * NUM_BATCHES * self.batch_size
        return math.ceil(num_draws / (0.99 * np.iinfo(self.sums.histogram.dtype).max))

    def add(self, draws: PyTree, length: int) -> None:
        """Take in the first ``length`` draws of a chunk."""
        update = functools.partial(self.placement.by_group, scatters=self.scatters)
        start = 0
        while start < length:
            stop = min(length, start + self.batch_size * NUM_BATCHES - self.count)
            numbers = np.array([start, stop, self.count, self.batch_size, self._stride()], np.int32)
            self.sums = update(_add, self.sums, draws, self.frame, self.is_kept, numbers)
            self.count += stop - start
            start = stop
            if self.count == self.batch_size * NUM_BATCHES:
                if self.batch_size == 1:
                    self._fix_bins()
                    self.sums = update(_count_first_draws, self.sums, self.frame, self.is_kept)
                self.sums = self.placement.by_group(_merge, self.sums)
                self.batch_size *= 2
                if (share := numbers[-1] / self._stride()) < 1:
                    self._thin(share)

    def _fix_bins(self) -> None:
        # An entry that has not moved yet has no scale. Its bins then tell only that one value.
        running = self.read()
        scale = np.maximum(running.sd, np.finfo(self.dtype).tiny)
        self._set_frame(running.origin, running.mean - running.origin, scale)

    def _thin(self, share: float) -> None:
        """Scale the counts down, so that earlier draws weigh no more than later ones will.

        It rounds the cumulative counts, or else the draws that lie alone in a tail would be lost.
        """
        thinned = by_entries(
            lambda x: np.diff(np.rint(share * x.cumsum(0)), axis=0, prepend=0).astype(x.dtype),
            self.read().histogram.T,
        )
        self.sums = self.sums._replace(histogram=self._placed(thinned.T))

    def read(self) -> RunningStats:
        """The summaries so far, on the host."""
        frame, histograms = on_host((self.frame, self.sums.histogram))
        histogram = histograms[0] if len(histograms) == 1 else histograms.sum(0, histograms.dtype)
        sums = self.placement.gather(self.sums[1:])
        return RunningStats(self.count, self.batch_size, *frame, histogram, *sums)  # type: ignore[call-arg]
