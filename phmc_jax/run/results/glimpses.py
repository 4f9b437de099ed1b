"""What can be told of the position, in a run that records only a function of it."""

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
        """Take in where every chain stands."""
        rows = [leaf.reshape(chain_count(positions), -1) for leaf in jax.tree.leaves(positions)]
        self.count += 1
        batch = np.concatenate(rows, 1, dtype=float)[None]
        self.means, before, after = welford(self.means, batch, self.count)
        self.squares = self.squares + before[0] * after[0]

    @property
    def within(self) -> np.ndarray:
        """The variance of each entry within chains."""
        return self.squares.mean(0) / max(self.count - 1, 1)

    @property
    def sd(self) -> np.ndarray:
        """The standard deviation of each entry."""
        return np.sqrt(self.within + self.means.var(0))

    @property
    def rhat(self) -> np.ndarray:
        """The R-hat of each entry, which is NaN where a chain never moved."""
        moves = (self.squares > 0).all(0)
        return self.sd / np.sqrt(np.where(moves, self.within, np.nan))
