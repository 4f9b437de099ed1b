"""Cut a large image into strips that fit a CPU's cache, along the frozen lines of its tiles.

Tiles are independent, so each strip can run its whole trajectory before the next one is read.
A strip is seen through a window of fixed height, which also holds the rows that its terms look at.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core.tracing import Traced
from phmc_jax._core.trees import PyTree
from phmc_jax.penalties.locality import LocalTerms
from phmc_jax.target import Target

# A trajectory keeps about a dozen arrays, which at this size fit a core's second cache.
STRIP_ENTRIES = 2**14
# A smaller image stays in the third cache, where strips gain less than their copies cost.
FEWEST_STRIPS = 32


class Strips(NamedTuple):
    """The layout of the strips, along the first axis."""

    num_rows: int  # of the image
    height: int  # a multiple of a tile's
    back: int
    ahead: int

    @property
    def window(self) -> int:
        """The number of rows in a window."""
        return self.back + self.height + self.ahead

    def number(self, offset: jax.Array) -> jax.Array:
        """How many strips there are, if the first lacks ``offset`` rows."""
        return -(-(self.num_rows + offset) // self.height)

    def place(self, index: jax.Array, offset: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The first row of a strip's window, and which rows of the window are the strip's own."""
        first = index * self.height - offset
        start = jnp.clip(first - self.back, 0, self.num_rows - self.window)
        rows = start + jnp.arange(self.window, dtype=start.dtype)
        return start, (first <= rows) & (rows < first + self.height)

    def cropped(self, tree: PyTree, start: jax.Array) -> PyTree:
        """A window of each array that has a row for each of the image's."""

        def crop(leaf: jax.Array) -> jax.Array:
            if np.shape(leaf)[:1] != (self.num_rows,):
                return leaf
            return jax.lax.dynamic_slice_in_dim(leaf, start, self.window)

        return jax.tree.map(crop, tree)

    def pasted(self, position: PyTree, window: PyTree, start: jax.Array) -> PyTree:
        """The position with this window of its image replaced."""

        def paste(whole: jax.Array, part: jax.Array) -> jax.Array:
            return (
                jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0) if part.ndim else whole
            )

        return jax.tree.map(paste, position, window)

    def added(self, tree: PyTree, window: PyTree, start: jax.Array) -> PyTree:
        """The images with these windows added to them."""
        return self.pasted(tree, optax.tree.add(self.cropped(tree, start), window), start)


def strips_of(
    target: Target, shape: tuple[int, ...], side: int, reach: LocalTerms
) -> Strips | None:
    """The strips for tiles of this height, or None if they do not pay or cannot be cut.

    A target can be cut if its data are seen pixel by pixel, and are all laid out like the image.
    """
    if target.likelihood is None or not target.likelihood.operator.is_pointwise:
        return None
    for leaf in jax.tree.leaves(target, lambda node: isinstance(node, Traced)):
        own = np.shape(leaf) if not isinstance(leaf, Traced) else None
        if own is None or (own and (len(own) != len(shape) or own[0] not in (1, shape[0]))):
            return None
    tiles = max(round(STRIP_ENTRIES / (side * np.prod(shape[1:]))), 1)
    strips = Strips(shape[0], tiles * side, reach.back[0], reach.ahead[0])
    return strips if shape[0] >= FEWEST_STRIPS * strips.height else None
