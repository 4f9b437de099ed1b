"""Hold what a run has produced so far, on the host."""

import dataclasses
from typing import Any

import jax
import numpy as np

from phmc_jax._core.machine import available_memory
from phmc_jax._core.trees import PyTree, size
from phmc_jax.diagnostics.screening import Evidence
from phmc_jax.mcmc.chains import Record
from phmc_jax.run.results.running import RunningStats


def row_bytes(row: PyTree) -> int:
    """The size of one draw of one chain."""
    return sum(size(leaf) * leaf.dtype.itemsize for leaf in jax.tree.leaves(row))


@dataclasses.dataclass
class Collector:
    """Buffers with axes (chain, draw, ...), of which ``count`` draws are filled."""

    layout: PyTree  # the shape and type of one draw
    buffers: Record
    count: int = 0
    running: RunningStats | None = None  # in place of the draws; None while ``sums`` is ahead
    sums: Any = None  # the `DeviceSums` that new draws are added to

    @classmethod
    def allocate(
        cls, row: Record, num_chains: int, num_draws: int, store_draws: bool
    ) -> "Collector":
        """Make room for a run, or refuse one that cannot fit."""
        kept = row if store_draws else row._replace(draws=None)
        needed = num_chains * num_draws * row_bytes(kept)
        if not store_draws:
            needed += RunningStats.bytes_needed(num_chains, size(row.draws))
        if needed > 0.9 * (available := available_memory()):
            raise MemoryError(
                f"{num_chains} chains of {num_draws} draws need {needed / 1e9:.1f} GB, but "
                f"{available / 1e9:.1f} GB of memory is free. Keep fewer draws with a smaller "
                "num_draws and a larger thin, keep only running summaries with "
                "store_draws=False, or keep only a function of the position with store=."
            )
        buffers = jax.tree.map(lambda x: np.empty((num_chains, num_draws, *x.shape), x.dtype), kept)
        return cls(row.draws, buffers)

    def add(self, record: Record) -> None:
        """Append a chunk. It has no draws if they are only summarised."""
        num_draws = record.stats["lp"].shape[1]
        pairs = zip(jax.tree.leaves(self.buffers), jax.tree.leaves(record), strict=True)
        for buffer, rows in pairs:
            buffer[:, self.count : self.count + num_draws] = rows
        self.count += num_draws

    def settle(self) -> None:
        """Bring the running summaries from the devices."""
        if self.running is None and self.sums is not None:
            self.running = self.sums.read()

    def between(self, start: int, stop: int) -> Record:
        """A view of some draws."""
        return jax.tree.map(lambda buffer: buffer[:, start:stop], self.buffers)

    def evidence(self, num_superchains: int | None = None) -> Evidence:
        """The run so far, as the diagnostics read it. Call `settle` first."""
        draws, stats, weights = self.between(0, self.count)
        return Evidence(self.layout, draws, stats, weights, self.running, num_superchains)
