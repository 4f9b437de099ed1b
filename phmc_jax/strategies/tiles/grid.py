"""A grid of cells over an array, at an offset that is data.

The grid closes on itself, so the slivers at two opposite edges make one cell. No entry is moved by
the offset, so the shards of an array exchange only their borders.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax.penalties.locality import LocalTerms


def tile_counts(shape: tuple[int, ...], tile_size: tuple[int, ...]) -> tuple[int, ...]:
    """The number of tiles along each axis."""
    return tuple(-(-n // side) for n, side in zip(shape, tile_size, strict=True))


class Grid(NamedTuple):
    """Cells of ``tile_size`` entries. A term belongs to the cell of its own entry."""

    shape: tuple[int, ...]
    tile_size: tuple[int, ...]
    offsets: list[jax.Array]

    def _along(self, axis: int, line: jax.Array, ndim: int) -> jax.Array:
        return jnp.expand_dims(line, [k for k in range(ndim) if k != axis])

    def _cells(self, axis: int, shift: int, wraps: bool) -> jax.Array:
        """For each place along the axis, the cell of the place that lies ``shift`` further on."""
        length, side = self.shape[axis], self.tile_size[axis]
        index = jnp.arange(length) + shift
        index = index % length if wraps else jnp.clip(index, 0, length - 1)
        return (index + self.offsets[axis]) // side % tile_counts(self.shape, self.tile_size)[axis]

    def free_lines(self, reach: LocalTerms) -> list[jax.Array]:
        """Along each axis, a mask of the places that no term of another cell can see."""
        lines = []
        for axis, (ahead, back) in enumerate(zip(reach.ahead, reach.back, strict=True)):
            first, own, last = (self._cells(axis, k, reach.wraps) for k in (-ahead, 0, back))
            lines.append(self._along(axis, (first == own) & (last == own), len(self.shape)))
        return lines

    def _spills(self, axis: int) -> jax.Array:
        """Within a block of ``side`` entries, those that belong to the next block's cell."""
        side = self.tile_size[axis]
        spills = jnp.arange(side) + self.offsets[axis] >= side
        return self._along(axis + 1, spills, len(self.shape) + 1)

    def sums(self, values: jax.Array) -> jax.Array:
        """The sum of the values in each cell."""
        # An axis at a time, and the contiguous one last, is several times quicker on a CPU.
        for axis, side in enumerate(self.tile_size):
            if side == 1:
                continue
            padding = [(0, -n % side * (k == axis)) for k, n in enumerate(values.shape)]
            shape = (*values.shape[:axis], -1, side, *values.shape[axis + 1 :])
            blocks = jnp.pad(values, padding).reshape(shape)
            spills = self._spills(axis)
            moved = jnp.where(spills, jnp.roll(blocks, 1, axis), blocks)
            values = jnp.sum(moved, axis + 1)
        return values

    def spread(self, per_cell: jax.Array) -> jax.Array:
        """Give each entry its cell's value."""
        values = per_cell
        for axis in reversed(range(len(self.shape))):
            if self.tile_size[axis] == 1:
                continue
            own = jnp.expand_dims(values, axis + 1)
            blocks = jnp.where(self._spills(axis), jnp.roll(own, -1, axis), own)
            values = blocks.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])
            values = jax.lax.slice_in_dim(values, 0, self.shape[axis], axis=axis)
        return values
