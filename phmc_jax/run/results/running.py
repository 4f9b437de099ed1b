"""Summaries of a run in memory that does not grow with it. `DeviceSums` adds the draws to them."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.inputs import warn
from phmc_jax.diagnostics.batch_means import batch_diagnostics
from phmc_jax.diagnostics.between_chains import ChainMoments
from phmc_jax.diagnostics.convergence import by_entries

NUM_BATCHES = 32
NUM_BINS = 128
# The bins are even in asinh(z), and reach sinh(6) ≈ 200 standard deviations each way.
_REACH = 6.0


def bin_of(z: jax.Array) -> jax.Array:
    """The number of the bin that holds a standardised value."""
    length = jnp.fmin(jnp.abs(z), 1e6)
    warped = jnp.copysign(jnp.log(length + jnp.sqrt(length * length + 1)), z)  # a quicker asinh
    return jnp.clip((warped / _REACH + 1) * (NUM_BINS / 2), 0, NUM_BINS - 1).astype(jnp.int32)


@dataclasses.dataclass
class RunningStats:
    """Sums over the draws of every entry. A checkpoint stores the fields under these names.

    The sums are of the draws less ``origin``, so that they keep their digits. Each chain has room
    for the means of `NUM_BATCHES` batches of consecutive draws. When that is full, neighbouring
    batches merge and ``batch_size`` doubles. Until the first merge the batches are the draws
    themselves, and those first draws then fix the bins of the histogram.
    """

    count: int  # of draws in each chain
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
        of_block = functools.partial(batch_diagnostics, batch_size=self.batch_size)
        rhat, ess = by_entries(of_block, self._finished, variances)
        return rhat, ess * self.count / (self._finished.shape[1] * self.batch_size)

    def quantile(self, level: float) -> np.ndarray:
        """A quantile of each entry, to within one bin. It is NaN where it lies beyond the bins."""
        if self.batch_size == 1:
            return self.origin + np.quantile(self._finished, level, axis=(0, 1))
        wanted = level * self.count * len(self.batches)

        def locate(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The bin that holds the quantile, and the share of that bin which lies below it."""
            below = np.cumsum(counts, 0)
            cell = (np.argmax(below >= wanted, 0), np.arange(counts.shape[1]))
            return cell[0], 1 - (below[cell] - wanted) / counts[cell]

        cells, shares = by_entries(locate, self.histogram.T)
        ends = np.sinh(((cells + np.array([[0], [1]])) / (NUM_BINS / 2) - 1) * _REACH)
        edges = self.origin + (self.centre + self.scale * ends)
        # The outermost bins that hold any draws end where the draws do.
        low, high = np.clip(edges, self.lowest.min(0), self.highest.max(0))
        is_beyond = (cells == 0) | (cells == NUM_BINS - 1)
        return np.where(
            self.sd > 0, np.where(is_beyond, np.nan, low + shares * (high - low)), self.mean
        )

    def figures(self, names: Sequence[str | float]) -> list[np.ndarray]:
        """What `convergence.figures` gives for stored draws. The tail ESS is unknown, and inf."""
        found: dict = {name: self.quantile(name) for name in names if isinstance(name, float)}
        if any(np.isnan(each).any() for each in found.values()):
            warn(
                "Some intervals lie beyond the running histogram and are NaN: the chains left "
                "the range of their first draws. Lengthen warm-up, or store the draws."
            )
        if len(found) < len(names):
            rhat, ess = self.diagnostics()
            found |= {"rhat": rhat, "bulk": ess, "mean": ess, "tail": np.full_like(ess, np.inf)}
        return [found[name] for name in names]
