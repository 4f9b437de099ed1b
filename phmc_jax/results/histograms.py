"""A histogram for every entry."""

from typing import Any

import numpy as np

from phmc_jax.results.threads import by_block

NUM_BINS = 128
# The bins are even in asinh(z), and reach sinh(6) ≈ 200 each way.
_REACH = 6.0
# Counting is bound by memory, and a pass over the counts costs little more for many values.
_MOST_WAITING = 64
_BLOCK = 2048
BYTES_AN_ENTRY = 4 * NUM_BINS + _MOST_WAITING


def bin_of(z: Any, library: Any) -> Any:
    """Where a standardised value lies among the bins, with NumPy or with JAX."""
    # This is arcsinh, for which NumPy has no vector code on most processors.
    size = library.fmin(library.abs(z), np.float32(1e6))
    warped = library.copysign(library.log(size + library.sqrt(size * size + 1)), z)
    return library.clip((warped / _REACH + 1) * (NUM_BINS / 2), 0, NUM_BINS - 1)


def value_at(place: np.ndarray) -> np.ndarray:
    """Undo `bin_of`."""
    return np.sinh((place / (NUM_BINS / 2) - 1) * _REACH)


class Histograms:
    """Counts with axes (entry, bin). Values wait, a byte each, to be counted together."""

    def __init__(self, counts: np.ndarray) -> None:
        self._counts = counts
        self._waiting: list[np.ndarray] = []

    def add(self, bins: np.ndarray) -> None:
        """Take in the numbers of bins, with axes (value, entry)."""
        self._waiting.append(bins)
        if sum(map(len, self._waiting)) >= _MOST_WAITING:
            self.settle()

    def settle(self) -> None:
        """Count what waits."""
        waiting, self._waiting = self._waiting, []

        def count(block: slice) -> None:
            counts = self._counts[block]
            cells = np.concatenate([bins[:, block] for bins in waiting], dtype=np.intp)
            cells += NUM_BINS * np.arange(len(counts))
            found = np.bincount(cells.ravel(), minlength=counts.size).reshape(counts.shape)
            np.add(counts, found, out=counts, casting="unsafe")

        if waiting:
            by_block(count, len(self._counts), _BLOCK)

    @property
    def counts(self) -> np.ndarray:
        """Of all the values so far."""
        self.settle()
        return self._counts
