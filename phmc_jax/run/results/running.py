"""Summaries of a run in memory that does not grow with it. `DeviceSums` adds the draws to them."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.inputs import warn
from phmc_jax.diagnostics.batch_means import batch_diagnostics
from phmc_jax.diagnostics.between_chains import ChainMoments
from phmc_jax.diagnostics.convergence import by_entries

NUM_BATCHES = 32
NUM_BINS = 92
# A standardised value z lies at asinh(z) / _WIDTH on a scale from −64 to 64, which reaches 200
# standard deviations each way. Out to _KNEE, or 21 of them, a bin is one unit of that scale.
# The other bins share the rest evenly, so with 128 bins every bin is one unit.
_WIDTH = 6 / 64
_KNEE = 40


def bin_of(z: jax.Array, num_bins: int) -> jax.Array:
    """The number of the bin that holds a standardised value."""
    length = jnp.fmin(jnp.abs(z), 1e6)
    units = jnp.log(length + jnp.sqrt(length * length + 1)) / _WIDTH  # a quicker asinh
    bins = jnp.minimum(units, _KNEE + (units - _KNEE) * ((num_bins / 2 - _KNEE) / (64 - _KNEE)))
    return jnp.clip(jnp.copysign(bins, z) + num_bins / 2, 0, num_bins - 1).astype(jnp.uint8)


def decoded(levels: np.ndarray, total: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The means of the finished batches, from the fields of `RunningStats` that hold them."""
    return total[:, None] / levels.shape[1] + step[:, None] * (levels - levels.mean(1)[:, None])


@dataclasses.dataclass
class RunningStats:
    """Sums over the draws of every entry. A checkpoint stores the fields under these names.

    The sums are of the draws less ``origin``, so that they keep their digits. Each chain has room
    for the means of `NUM_BATCHES` batches of consecutive draws. When that is full, neighbouring
    batches merge and ``batch_size`` doubles. Until the first merge the batches are the draws
    themselves, and those first draws then fix the bins of the histogram.

    A batch mean is rounded to one of 256 even levels, which span the batch means of its own chain
    and entry. Their sum is kept apart, so the mean of the chain stays exact. Runs from
    earlier releases have more bins, and floats in ``batches``, which are not rounded.
    """

    count: int  # of draws in each chain
    batch_size: int
    origin: np.ndarray  # (entry,), the first draw of the first chain
    centre: np.ndarray  # (entry,); the histogram is of (x − origin − centre) / scale
    scale: np.ndarray  # (entry,)
    histogram: np.ndarray  # (entry, bin); in a long run it counts only some of the draws
    batches: np.ndarray  # (chain, batch, entry), the level of each finished batch, and then zeros
    step: np.ndarray  # (chain, entry), the distance between two levels
    total: np.ndarray  # (chain, entry), the sum of the finished batches' means
    pending: np.ndarray  # (chain, entry), the sum of the unfinished batch
    squares: np.ndarray  # (chain, entry), and after the entries, an image's means over blocks
    lost: np.ndarray  # what ``squares`` lacks: the latest terms, and what rounding took from it
    lowest: np.ndarray  # (chain, entry), of the draws themselves
    highest: np.ndarray

    @classmethod
    def empty(cls, num_chains: int, origin: np.ndarray, num_squares: int) -> "RunningStats":
        """The summaries before the first draw."""
        zeros = np.zeros((num_chains, len(origin)), origin.dtype)
        squares = np.zeros((num_chains, num_squares), origin.dtype)
        # Many chains would fill small counters at once, and their own sums dwarf the histogram.
        histogram = np.zeros((len(origin), NUM_BINS), np.uint16 if num_chains <= 32 else np.uint32)
        batches = np.zeros((num_chains, NUM_BATCHES, len(origin)), np.uint8)
        sums = (batches, zeros, zeros, zeros, squares, squares, zeros + np.inf, zeros - np.inf)
        return cls(0, 1, origin, zeros[0], zeros[0] + 1, histogram, *sums)

    @staticmethod
    def bytes_needed(num_chains: int, num_entries: int) -> int:
        """The memory that this takes for an image in single precision."""
        return num_entries * (num_chains * (NUM_BATCHES + 31) + 2 * NUM_BINS + 12)

    @property
    def _finished(self) -> np.ndarray:
        return self.batches[:, : self.count // self.batch_size]

    @property
    def _chain_means(self) -> np.ndarray:
        return (self.total.astype(float) * self.batch_size + self.pending) / self.count

    @property
    def _mean_squares(self) -> np.ndarray:
        entries = np.s_[:, : len(self.origin)]
        return (self.squares[entries].astype(float) + self.lost[entries]) / self.count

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
        rhat, ess = by_entries(
            lambda levels, total, step, variances: batch_diagnostics(
                decoded(levels, total, step), variances, self.batch_size
            ),
            *(self._finished, self.total, self.step, variances),
        )
        return rhat, ess * self.count / (self._finished.shape[1] * self.batch_size)

    def quantile(self, level: float) -> np.ndarray:
        """A quantile of each entry, to within one bin. It is NaN where it lies beyond the bins."""
        extremes = (self.lowest.min(0), self.highest.max(0))
        if self.batch_size == 1:
            offsets = by_entries(
                lambda *coded: np.quantile(decoded(*coded), level, axis=(0, 1)),
                *(self._finished, self.total, self.step),
            )
            return np.clip(self.origin + offsets, *extremes)

        def locate(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The bin that holds the quantile, and the share of that bin which lies below it."""
            excess = np.cumsum(counts, 0) - level * counts.sum(0)
            cell = (np.argmax(excess >= 0, 0), np.arange(counts.shape[1]))
            return cell[0], 1 - excess[cell] / counts[cell]

        cells, shares = by_entries(locate, self.histogram.T)
        half = self.histogram.shape[1] / 2
        knots = ([-half, -_KNEE, _KNEE, half], [-64, -_KNEE, _KNEE, 64])
        ends = np.sinh(np.interp([cells - half, cells + 1 - half], *knots) * _WIDTH)
        # The outermost bins that hold any draws end where the draws do.
        low, high = np.clip(self.origin + (self.centre + self.scale * ends), *extremes)
        is_beyond = (cells == 0) | (cells == 2 * half - 1)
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
