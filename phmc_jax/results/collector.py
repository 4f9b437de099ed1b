"""Hold what a run has produced so far, on the host."""

import dataclasses

import jax
import numpy as np

from phmc_jax._trees import PyTree, size, unflatten
from phmc_jax.kernels.chains import Record
from phmc_jax.results.blocks import block_means
from phmc_jax.results.memory import available_memory
from phmc_jax.results.running import RunningStats


def row_bytes(row: PyTree) -> int:
    """The size of one draw of one chain."""
    return sum(size(leaf) * leaf.dtype.itemsize for leaf in jax.tree.leaves(row))


@dataclasses.dataclass
class Collector:
    """Buffers with axes (chain, draw, ...), of which ``count`` draws are filled."""

    layout: PyTree  # the shape and type of one draw
    buffers: Record
    running: RunningStats | None
    count: int = 0
    # With running summaries: the sums of the squared `block_means`, less those of their origin.
    blocks: list[np.ndarray] | None = None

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
        if store_draws:
            return cls(row.draws, buffers, None)
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape), row.draws)
        blocks = list(map(np.asarray, block_means(zeros, 0)))
        return cls(row.draws, buffers, RunningStats.empty(num_chains, size(zeros)), 0, blocks)

    def _summarise(self, draw: np.ndarray) -> None:
        assert self.running is not None
        self.running.add(draw)
        if self.blocks:
            offsets = unflatten(draw - self.running.origin.astype(draw.dtype), self.layout)
            for total, means in zip(self.blocks, block_means(offsets, 1), strict=True):
                total += np.square(means, dtype=np.promote_types(means.dtype, np.float32)).sum(0)

    def add(self, record: Record) -> None:
        """Append a chunk. It has no draws if they are in place, or were only summarised."""
        num_chains, num_draws = record.stats["lp"].shape
        if self.running is not None and record.draws is not None:
            leaves = [x.reshape(num_chains, num_draws, -1) for x in jax.tree.leaves(record.draws)]
            for index in range(num_draws):
                rows = [leaf[:, index] for leaf in leaves]
                draw = rows[0] if len(rows) == 1 else np.concatenate(rows, 1)
                self._summarise(draw if draw.dtype.kind == "f" else draw.astype(float))
            record = record._replace(draws=None)
        buffers = self.buffers._replace(draws=None) if record.draws is None else self.buffers
        for buffer, rows in zip(jax.tree.leaves(buffers), jax.tree.leaves(record), strict=True):
            buffer[:, self.count : self.count + num_draws] = rows
        self.count += num_draws

    def between(self, start: int, stop: int) -> Record:
        """A view of some draws."""
        return jax.tree.map(lambda buffer: buffer[:, start:stop], self.buffers)
