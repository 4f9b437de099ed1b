"""Summaries of a run in memory that does not grow with it."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from phmc_jax.diagnostics.batch_means import batch_diagnostics
from phmc_jax.results.histograms import BYTES_AN_ENTRY, NUM_BINS, Histograms, bin_of, value_at
from phmc_jax.results.threads import by_block, slices

NUM_BATCHES = 32
_BLOCK = 8192
# With fewer in a block, the threads wait for the interpreter more than they work.
_VALUES_AT_ONCE = 2**17


@dataclasses.dataclass
class RunningStats:
    """Sums over the draws of every entry, less ``origin``.

    When the batches are full, neighbours merge. Until the first merge the batches are the draws
    themselves, which then fix the bins of the histogram.
    """

    count: int
    batch_size: int
    origin: np.ndarray  # (entry,)
    batches: np.ndarray  # (chain, batch, entry), the mean of each finished batch
    pending: np.ndarray  # (chain, entry), the sum of the unfinished batch
    squares: np.ndarray  # (chain, entry)
    moved: np.ndarray  # (chain, entry)
    first: np.ndarray  # (chain, entry)
    centre: np.ndarray  # (entry,)
    scale: np.ndarray  # (entry,)
    histograms: Histograms  # of (x − origin − centre) / scale

    @classmethod
    def empty(cls, num_chains: int, num_entries: int) -> "RunningStats":
        """Before the first draw."""
        each = (num_chains, num_entries)
        return cls(
            count=0,
            batch_size=1,
            origin=np.zeros(num_entries),
            batches=np.zeros((num_chains, NUM_BATCHES, num_entries), np.float32),
            pending=np.zeros(each),
            squares=np.zeros(each),
            moved=np.zeros(each, bool),
            first=np.zeros(each),
            centre=np.zeros(num_entries),
            scale=np.zeros(num_entries),
            histograms=Histograms(np.zeros((num_entries, NUM_BINS), np.uint32)),
        )

    @staticmethod
    def bytes_needed(num_chains: int, num_entries: int) -> int:
        """The memory that this takes."""
        return num_entries * (num_chains * (4 * NUM_BATCHES + 25) + BYTES_AN_ENTRY + 24)

    def _blocks(self) -> Iterator[slice]:
        return slices(len(self.origin), _BLOCK)

    def add(self, draw: np.ndarray) -> None:
        """Take in one draw of every chain, of shape (chain, entry)."""
        if self.count == 0:
            self.first[:], self.origin = draw, draw[0].astype(float)
        self.count += 1
        bins = np.empty(draw.shape, np.uint8)

        def add_block(block: slice) -> None:
            values, pending = draw[:, block].astype(float), self.pending[:, block]
            if not (moved := self.moved[:, block]).all():
                moved |= values != self.first[:, block]
            values -= self.origin[block]
            pending += values
            if self.batch_size > 1:
                bins[:, block] = self._bins(values, block)
            self.squares[:, block] += np.square(values, out=values)
            if self.count % self.batch_size == 0:
                self.batches[:, self.count // self.batch_size - 1, block] = (
                    pending / self.batch_size
                )
                pending[:] = 0

        by_block(add_block, len(self.origin), max(_VALUES_AT_ONCE // len(draw), 1))
        if self.batch_size > 1:
            self.histograms.add(bins)
        if self.count == self.batch_size * NUM_BATCHES:
            self._merge()

    def _merge(self) -> None:
        if self.batch_size == 1:
            self.centre, self.scale = self.mean - self.origin, np.where(self.sd > 0, self.sd, 1)
            for draw in self.batches.swapaxes(0, 1):
                bins = [self._bins(draw[:, b], b).astype(np.uint8) for b in self._blocks()]
                self.histograms.add(np.concatenate(bins, 1))

        def merge_block(block: slice) -> None:
            batches = self.batches[..., block]
            batches[:, : NUM_BATCHES // 2] = (batches[:, ::2] + batches[:, 1::2]) / 2

        by_block(merge_block, len(self.origin), _BLOCK)
        self.batch_size *= 2

    def _bins(self, offset: np.ndarray, block: slice) -> np.ndarray:
        return bin_of(((offset - self.centre[block]) / self.scale[block]).astype(np.float32), np)

    @property
    def _finished(self) -> np.ndarray:
        return self.batches[:, : self.count // self.batch_size]

    @property
    def _chain_means(self) -> np.ndarray:
        return (self._finished.sum(1, dtype=float) * self.batch_size + self.pending) / self.count

    @property
    def mean(self) -> np.ndarray:
        """Of each entry."""
        return self.origin + self._chain_means.mean(0)

    @property
    def sd(self) -> np.ndarray:
        """Of each entry."""
        variance = self.squares.mean(0) / self.count - self._chain_means.mean(0) ** 2
        return np.sqrt(np.maximum(variance, 0)) * (self.moved | (self.first != self.origin)).any(0)

    def diagnostics(self) -> tuple[np.ndarray, np.ndarray]:
        """R-hat and the ESS of each entry."""
        variances = (self.squares / self.count - self._chain_means**2) * self.moved
        parts = [
            batch_diagnostics(self._finished[..., block], variances[:, block], self.batch_size)
            for block in self._blocks()
        ]
        rhat, ess = np.concatenate(parts, 1)
        return rhat, ess * self.count / (self._finished.shape[1] * self.batch_size)

    def quantile(self, level: float) -> np.ndarray:
        """Of each entry, to within one bin; NaN where it lies beyond the bins."""
        if self.batch_size == 1:
            return self.origin + np.quantile(self._finished, level, axis=(0, 1))
        wanted, places = level * self.count * len(self.batches), np.empty_like(self.origin)
        for block in self._blocks():
            counts = self.histograms.counts[block]
            below = np.cumsum(counts, 1)
            cell = np.argmax(below >= wanted, 1)
            rows = np.arange(len(cell))
            inside = cell + 1 - (below[rows, cell] - wanted) / counts[rows, cell]
            places[block] = np.where((cell == 0) | (cell == NUM_BINS - 1), np.nan, inside)
        offset = self.centre + self.scale * value_at(places)
        return np.where(self.sd > 0, self.origin + offset, self.mean)
