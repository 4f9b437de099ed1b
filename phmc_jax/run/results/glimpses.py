"""Rough diagnostics of the position, in a run that records only a function of it.

Such a run looks at the chains' positions a few times, and each look is a *glimpse*.
"""

import dataclasses

import jax
import numpy as np

from phmc_jax._core.moments import welford
from phmc_jax._core.trees import PyTree, chain_count

NUM_GLIMPSES = 24


@dataclasses.dataclass
class Glimpses:
    """Welford's sums, with axes (chain, entry), over a few positions spread through the run."""

    count: int = 0
    means: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(()))
    squares: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(()))

    def add(self, positions: PyTree) -> None:
        """Add the current position of every chain."""
        rows = [leaf.reshape(chain_count(positions), -1) for leaf in jax.tree.leaves(positions)]
        self.count += 1
        batch = np.concatenate(rows, 1, dtype=float)[None]
        self.means, before, after = welford(self.means, batch, self.count)
        self.squares = self.squares + before[0] * after[0]

    def figures(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the sd and the R-hat of each entry. The last is NaN if a chain never moved."""
        within = self.squares.mean(0) / max(self.count - 1, 1)
        sd = np.sqrt(within + self.means.var(0))
        moves = (self.squares > 0).all(0)
        return self.means.mean(0), sd, sd / np.sqrt(np.where(moves, within, np.nan))
