"""Add draws to the running summaries, on the devices where the draws are made."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.platforms import by_platform
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import Array, PyTree, dtype_of, flatten, pick, size, unflatten
from phmc_jax.run.devices.placement import Placement
from phmc_jax.run.results.blocks import block_means
from phmc_jax.run.results.running import NUM_BATCHES, NUM_BINS, RunningStats, bin_of

# The bins of this many entries fit a core's second cache.
_ENTRIES_IN_CACHE = 256
# A pass over the histogram is slow, but each draw in it takes memory. This divides NUM_BATCHES.
_DRAWS_A_PASS = 4


class _Sums(NamedTuple):
    """Fields of `RunningStats`, each with a row for every group or slot of chains."""

    histogram: jax.Array
    batches: jax.Array
    pending: jax.Array
    squares: jax.Array
    lost: jax.Array
    lowest: jax.Array
    highest: jax.Array


def _scattered(histogram: jax.Array, bins: jax.Array, ones: Array, width: int) -> jax.Array:
    """Add ``ones`` to the ``bins``, with axes (draw, entry), for ``width`` entries at a time."""
    num_entries = len(histogram)

    def add_block(block: jax.Array, histogram: jax.Array) -> jax.Array:
        # The last block overlaps the one before it, whose entries must not count twice.
        start = jnp.minimum(block * width, num_entries - width)
        entries = start + jnp.arange(width, dtype=start.dtype)
        counts = ones[:, None] * (entries >= block * width)
        cells = (entries, jax.lax.dynamic_slice_in_dim(bins, start, width, 1))
        return histogram.at[cells].add(counts, mode="promise_in_bounds")

    return jax.lax.fori_loop(0, -(-num_entries // width), add_block, histogram)


def _counted(
    histogram: jax.Array, offsets: jax.Array, counts: Array, frame: tuple, width: int
) -> jax.Array:
    """Count ``offsets``, with axes (slot, draw, entry), where ``counts`` is true."""
    _, centre, scale = frame

    def of_group(histogram: jax.Array, offsets: jax.Array, ones: Array) -> jax.Array:
        bins = bin_of((offsets - centre) / scale).astype(jnp.uint8)

        def compared_with_every_bin() -> jax.Array:
            is_in = bins.T[..., None] == jnp.arange(NUM_BINS, dtype=bins.dtype)
            return histogram + jnp.sum(is_in * ones[:, None], 1, histogram.dtype)

        return by_platform(
            cpu=lambda: _scattered(histogram, bins, ones, width),
            accelerator=compared_with_every_bin,
        )

    groups = len(histogram)
    ones = counts.reshape(groups, -1).astype(histogram.dtype)
    return jax.vmap(of_group)(histogram, offsets.reshape(groups, -1, len(centre)), ones)


def _add(
    sums: _Sums, draws: PyTree, frame: tuple, is_kept: Array, numbers: Array, *, width: int
) -> _Sums:
    """Add the draws from ``start`` to ``stop`` of a chunk, within one size of batch."""
    start, stop, done, batch_size = numbers
    origin = frame[0]
    like = pick(draws, (0, 0))
    rows = jax.vmap(jax.vmap(flatten))(draws).astype(origin.dtype)

    def add_draw(index: jax.Array, sums: _Sums) -> _Sums:
        offset = rows[:, index] - origin
        count = done + index - start + 1
        # A run from before there were sums over blocks has no room for them.
        means = block_means(unflatten(offset, like), 1) if sums.squares.size > offset.size else []
        square = jnp.hstack([offset, *means]) ** 2 + sums.lost
        pending = sums.pending + offset
        squares = sums.squares + square
        # An unfinished batch is written too, and nothing reads it.
        batch = (pending / batch_size).astype(sums.batches.dtype)
        return sums._replace(
            batches=jax.lax.dynamic_update_index_in_dim(
                sums.batches, batch, (count - 1) // batch_size, 1
            ),
            pending=jnp.where(count % batch_size == 0, 0, pending),
            squares=squares,
            lost=square - (squares - sums.squares),
            lowest=jnp.minimum(sums.lowest, rows[:, index]),
            highest=jnp.maximum(sums.highest, rows[:, index]),
        )

    indices = jnp.arange(rows.shape[1])
    counts = is_kept[:, None] & (start <= indices) & (indices < stop) & (batch_size > 1)
    sums = sums._replace(histogram=_counted(sums.histogram, rows - origin, counts, frame, width))
    return jax.lax.fori_loop(start, stop, add_draw, sums)


def _count_first_draws(sums: _Sums, frame: tuple, is_kept: Array, *, width: int) -> _Sums:
    """Count the batches while they are single draws, which came before there were bins.

    In one program with `_merge`, XLA would copy all the batches to keep the two loops apart.
    """

    def count(index: jax.Array, histogram: jax.Array) -> jax.Array:
        draws = jax.lax.dynamic_slice_in_dim(sums.batches, index * _DRAWS_A_PASS, _DRAWS_A_PASS, 1)
        counts = jnp.broadcast_to(is_kept[:, None], draws.shape[:2])
        return _counted(histogram, draws, counts, frame, width)

    passes = NUM_BATCHES // _DRAWS_A_PASS
    return sums._replace(histogram=jax.lax.fori_loop(0, passes, count, sums.histogram))


def _merge(sums: _Sums) -> _Sums:
    """Merge neighbouring batches."""

    def merge(index: jax.Array, batches: jax.Array) -> jax.Array:
        pair = jax.lax.dynamic_slice_in_dim(batches, 2 * index, 2, 1)
        return jax.lax.dynamic_update_index_in_dim(
            batches, jax.lax.optimization_barrier(pair.mean(1)), index, 1
        )

    return sums._replace(batches=jax.lax.fori_loop(0, NUM_BATCHES // 2, merge, sums.batches))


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
        self._set_frame(running)
        histogram, batches, *rest = (getattr(running, name) for name in _Sums._fields)
        # The cores of one CPU share their memory, and so one histogram.
        spare = 0 if placement.is_host else placement.num_groups - 1
        histograms = (
            np.pad(histogram[None], [(0, spare), (0, 0), (0, 0)]) if spare else histogram[None]
        )
        by_chain = placement.scatter((batches, *(each.astype(self.dtype) for each in rest)))
        self.sums = _Sums(placement.put(histograms, by_chain=True), *by_chain)
        self.is_kept = placement.put(np.arange(len(by_chain[0])) < placement.num_chains, True)

    def _set_frame(self, running: RunningStats) -> None:
        frame = (running.origin, running.centre, running.scale)
        self.frame = self.placement.share(tuple(each.astype(self.dtype) for each in frame))

    def add(self, draws: PyTree, length: int) -> None:
        """Take in the first ``length`` draws of a chunk."""
        start = 0
        # A block of a sharded histogram would have to be fetched from its device.
        num_entries = len(self.frame[0])
        width = min(num_entries, _ENTRIES_IN_CACHE) if self.placement.is_host else num_entries
        update = functools.partial(self.placement.by_group, width=width)
        while start < length:
            stop = min(length, start + self.batch_size * NUM_BATCHES - self.count)
            numbers = np.array([start, stop, self.count, self.batch_size], np.int32)
            self.sums = update(_add, self.sums, draws, self.frame, self.is_kept, numbers)
            self.count = self.count + stop - start
            start = stop
            if self.count == self.batch_size * NUM_BATCHES:
                if self.batch_size == 1:
                    self._fix_bins()
                    self.sums = update(_count_first_draws, self.sums, self.frame, self.is_kept)
                self.sums = self.placement.by_group(_merge, self.sums)
                self.batch_size *= 2

    def _fix_bins(self) -> None:
        # An entry that has not moved yet has no scale. Its bins then tell only that one value.
        running = self.read()
        scale = np.maximum(running.sd, np.finfo(self.dtype).tiny)
        self._set_frame(
            dataclasses.replace(running, centre=running.mean - running.origin, scale=scale)
        )

    def read(self) -> RunningStats:
        """The summaries so far, on the host."""
        frame, histograms = on_host((self.frame, self.sums.histogram))
        histogram = histograms[0] if len(histograms) == 1 else histograms.sum(0, histograms.dtype)
        sums = self.placement.gather(self.sums[1:])
        return RunningStats(self.count, self.batch_size, *frame, histogram, *sums)  # type: ignore[call-arg]
