"""Summaries of a run in memory that does not grow with it. `DeviceSums` adds the draws to them."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax.diagnostics.batch_means import batch_diagnostics
from phmc_jax.diagnostics.between_chains import ChainMoments

NUM_BATCHES = 32
NUM_BINS = 128
# The bins are even in asinh(z), and reach sinh(6) ≈ 200 standard deviations each way.
_REACH = 6.0
_BLOCK = 8192  # entries that are worked on at a time


def bin_of(z: jax.Array) -> jax.Array:
    """The number of the bin that holds a standardised value."""
    length = jnp.fmin(jnp.abs(z), 1e6)
    warped = jnp.copysign(jnp.log(length + jnp.sqrt(length * length + 1)), z)  # a quicker asinh
    return jnp.clip((warped / _REACH + 1) * (NUM_BINS / 2), 0, NUM_BINS - 1).astype(jnp.int32)


def _value_at(place: np.ndarray) -> np.ndarray:
    return np.sinh((place / (NUM_BINS / 2) - 1) * _REACH)


@dataclasses.dataclass
class RunningStats:
    """Sums over the draws of every entry, less ``origin``. The names are a checkpoint's too.

    When the batches are full, neighbours merge. Until the first merge the batches are the draws
    themselves, which then fix the bins of the histogram.
    """

    count: int
    batch_size: int
    origin: np.ndarray  # (entry,), the first draw of the first chain
    centre: np.ndarray  # (entry,); the histogram is of (x − origin − centre) / scale
    scale: np.ndarray  # (entry,)
    histogram: np.ndarray  # (entry, bin)
    batches: np.ndarray  # (chain, batch, entry), the mean of each finished batch
    pending: np.ndarray  # (chain, entry), the sum of the unfinished batch
    squares: np.ndarray  # (chain, entry), and after the entries, an image's means over blocks
    lost: np.ndarray  # what rounding took from the squares, for Kahan's summation
    lowest: np.ndarray  # (chain, entry), of the draws themselves
    highest: np.ndarray

    @classmethod
    def empty(cls, num_chains: int, origin: np.ndarray, num_squares: int) -> "RunningStats":
        """The summaries before the first draw."""
        zeros = np.zeros((num_chains, len(origin)), origin.dtype)
        squares = np.zeros((num_chains, num_squares), origin.dtype)
        histogram = np.zeros((len(origin), NUM_BINS), np.uint32)
        batches = np.zeros((num_chains, NUM_BATCHES, len(origin)), np.float32)
        sums = (histogram, batches, zeros, squares, squares, zeros + np.inf, zeros - np.inf)
        return cls(0, 1, origin, zeros[0], zeros[0] + 1, *sums)

    @staticmethod
    def bytes_needed(num_chains: int, num_entries: int) -> int:
        """The memory that this takes."""
        return num_entries * (num_chains * (4 * NUM_BATCHES + 25) + 4 * NUM_BINS + 24)

    def _blocks(self) -> Iterator[slice]:
        return (slice(start, start + _BLOCK) for start in range(0, len(self.origin), _BLOCK))

    @property
    def _finished(self) -> np.ndarray:
        return self.batches[:, : self.count // self.batch_size]

    @property
    def _chain_means(self) -> np.ndarray:
        return (self._finished.sum(1, dtype=float) * self.batch_size + self.pending) / self.count

    @property
    def _mean_squares(self) -> np.ndarray:
        return self.squares[:, : len(self.origin)].astype(float) / self.count

    @property
    def mean(self) -> np.ndarray:
        """The mean of each entry."""
        return self.origin + self._chain_means.mean(0)

    @property
    def sd(self) -> np.ndarray:
        """The standard deviation of each entry."""
        variance = self._mean_squares.mean(0) - self._chain_means.mean(0) ** 2
        return np.sqrt(np.maximum(variance, 0)) * (self.highest.max(0) > self.lowest.min(0))

    @property
    def chain_moments(self) -> ChainMoments:
        """The mean and the variance of each entry in each chain."""
        variances = np.maximum(self._mean_squares - self._chain_means**2, 0)
        unbiased = variances * self.count / max(self.count - 1, 1)
        return ChainMoments(self.origin + self._chain_means, unbiased)

    def diagnostics(self) -> tuple[np.ndarray, np.ndarray]:
        """R-hat and the ESS of each entry."""
        variances = (self._mean_squares - self._chain_means**2) * (self.highest > self.lowest)
        parts = [
            batch_diagnostics(self._finished[..., block], variances[:, block], self.batch_size)
            for block in self._blocks()
        ]
        rhat, ess = np.concatenate(parts, 1)
        return rhat, ess * self.count / (self._finished.shape[1] * self.batch_size)

    def quantile(self, level: float) -> np.ndarray:
        """A quantile of each entry, to within one bin. It is NaN where it lies beyond the bins."""
        if self.batch_size == 1:
            return self.origin + np.quantile(self._finished, level, axis=(0, 1))
        wanted = level * self.count * len(self.batches)
        cells, shares = np.empty((2, len(self.origin)))
        for block in self._blocks():
            counts = self.histogram[block]
            below = np.cumsum(counts, 1)
            cells[block] = cell = np.argmax(below >= wanted, 1)
            rows = np.arange(len(cell))
            shares[block] = 1 - (below[rows, cell] - wanted) / counts[rows, cell]
        # A bin ends where the draws do.
        edges = self.origin + (self.centre + self.scale * _value_at(cells + np.array([[0], [1]])))
        low, high = np.clip(edges, self.lowest.min(0), self.highest.max(0))
        is_beyond = (cells == 0) | (cells == NUM_BINS - 1)
        return np.where(
            self.sd > 0, np.where(is_beyond, np.nan, low + shares * (high - low)), self.mean
        )
