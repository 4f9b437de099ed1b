"""Running summaries that stay on the devices. They mirror `RunningStats`, and become one."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._shards import on_host
from phmc_jax._trees import Array, PyTree, dtype_of, flatten, unflatten
from phmc_jax.results.blocks import block_means
from phmc_jax.results.collector import Collector
from phmc_jax.results.histograms import NUM_BINS, Histograms, bin_of
from phmc_jax.results.running import NUM_BATCHES
from phmc_jax.sampling.devices.placement import Placement


class _Sums(NamedTuple):
    """Each has a leading axis of slots or of groups, so that no device talks to another."""

    batches: jax.Array
    pending: jax.Array
    squares: jax.Array
    lost: jax.Array  # what rounding took from the squares (Kahan)
    moved: jax.Array
    first: jax.Array
    histogram: jax.Array  # (group, bin, entry)
    blocks: list[jax.Array]


def _add(sums: _Sums, draws: PyTree, frame: tuple, is_kept: Array, counts: Array) -> _Sums:
    """The draws from ``counts[0]`` to ``counts[1]`` of a chunk, within one size of batch."""
    (origin, centre, scale), (start, stop, done, batch_size) = frame, counts
    like, groups = jax.tree.map(lambda x: x[0, 0], draws), len(sums.histogram)
    rows = jax.vmap(jax.vmap(flatten))(draws).astype(origin.dtype)

    def by_group(values: Array) -> jax.Array:
        kept = jnp.where(jnp.expand_dims(is_kept, range(1, values.ndim)), values, 0)
        return kept.reshape(groups, -1, *values.shape[1:]).sum(1, dtype=values.dtype)

    def add_draw(index: jax.Array, sums: _Sums) -> _Sums:
        offset, count = rows[:, index] - origin, done + index - start + 1
        pending, square = sums.pending + offset, offset**2 + sums.lost
        squares, is_full = sums.squares + square, count % batch_size == 0
        # An unfinished batch is written too, and nothing reads it.
        batches = sums.batches.at[:, (count - 1) // batch_size].set(
            (pending / batch_size).astype(sums.batches.dtype)
        )
        bins = bin_of((offset - centre) / scale, jnp).astype(jnp.int32)
        hits = (bins[:, None] == jnp.arange(NUM_BINS)[:, None]).astype(sums.histogram.dtype)
        means = block_means(unflatten(offset, like), 1) if sums.blocks else []
        return sums._replace(
            batches=batches,
            pending=jnp.where(is_full, 0, pending),
            squares=squares,
            lost=square - (squares - sums.squares),
            moved=sums.moved | (rows[:, index] != sums.first),
            histogram=sums.histogram + by_group(hits),
            blocks=[old + by_group(new**2) for old, new in zip(sums.blocks, means, strict=True)],
        )

    return jax.lax.fori_loop(start, stop, add_draw, sums)


def _merge(sums: _Sums) -> _Sums:
    halves = (sums.batches[:, ::2] + sums.batches[:, 1::2]) / 2
    return sums._replace(batches=jnp.concatenate([halves, halves], 1))


class DeviceSums:
    """Takes over from a collector's summaries, once their first draws have fixed the bins."""

    def __init__(self, placement: Placement, collector: Collector) -> None:
        self.placement, self.collector = placement, collector
        running = collector.running
        assert running is not None
        self.count, self.batch_size = running.count, running.batch_size
        dtype = np.promote_types(dtype_of(collector.layout), np.float32)

        def in_first_group(values: np.ndarray) -> np.ndarray:
            return np.pad(values[None], [(0, placement.num_groups - 1)] + [(0, 0)] * values.ndim)

        squares = running.squares.astype(dtype)
        own = (running.pending, squares, running.squares - squares)
        by_chain = (running.batches, *(x.astype(dtype) for x in own), running.moved)
        blocks = [in_first_group(x.astype(dtype)) for x in collector.blocks or []]
        self.sums = _Sums(
            *placement.scatter((*by_chain, running.first.astype(dtype))),
            *placement.put((in_first_group(running.histograms.counts.T), blocks), by_chain=True),
        )
        frame = (running.origin, running.centre, running.scale)
        self.frame = placement.share(tuple(x.astype(dtype) for x in frame))
        self.is_kept = placement.put(np.arange(len(placement.slots)) < placement.num_chains, True)

    def add(self, draws: PyTree, length: int) -> None:
        """Take in the first draws of a chunk."""
        start = 0
        while start < length:
            stop = min(length, start + self.batch_size * NUM_BATCHES - self.count)
            counts = np.array([start, stop, self.count, self.batch_size], np.int32)
            arguments = (self.sums, draws, self.frame, self.is_kept, counts)
            self.sums = self.placement.by_group(_add, *arguments)
            self.count, start = self.count + stop - start, stop
            if self.count == self.batch_size * NUM_BATCHES:
                self.sums = self.placement.by_group(_merge, self.sums)
                self.batch_size *= 2

    def copy_to_host(self) -> None:
        """Bring the collector up to date."""
        sums, collector = self.sums, self.collector
        batches, pending, squares, lost, moved = map(np.array, self.placement.gather(sums[:5]))
        histogram, blocks = on_host((sums.histogram, sums.blocks))
        assert collector.running is not None
        collector.running = dataclasses.replace(
            collector.running,
            count=self.count,
            batch_size=self.batch_size,
            batches=batches,
            pending=pending.astype(float),
            squares=squares.astype(float) + lost,
            moved=moved,
            histograms=Histograms(np.ascontiguousarray(histogram.sum(0, dtype=histogram.dtype).T)),
        )
        collector.blocks = collector.blocks and [x.sum(0, dtype=float) for x in blocks]
