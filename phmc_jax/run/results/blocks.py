"""The means of an image over blocks of 2, 4, 8, ... pixels a side."""

import jax

from phmc_jax._core.trees import Array, PyTree

_LARGEST_SIDE = 32
# A shorter axis holds colours or the like.
_SHORTEST_AXIS = 5


def pyramid(images: Array, leading: int) -> list[Array]:
    """The block means of images, in NumPy or in JAX, with one array for each size of block.

    The first ``leading`` axes count the images. A ragged edge is left out, and an array that has
    fewer than two long axes is no image and has no blocks.
    """
    axes = [k for k in range(leading, images.ndim) if images.shape[k] >= _SHORTEST_AXIS]
    levels: list[Array] = []
    while (
        len(axes) > 1
        and 2 ** len(levels) < _LARGEST_SIDE
        and min(images.shape[k] for k in axes) > 1
    ):
        for axis in axes:
            before = (slice(None),) * axis
            end = images.shape[axis] // 2 * 2
            images = images[(*before, slice(0, end, 2))] + images[(*before, slice(1, end, 2))]
        levels.append(images := images / 2 ** len(axes))
    return levels


def block_means(tree: PyTree, leading: int) -> list[Array]:
    """The `pyramid` of every leaf in turn, with each level flattened."""
    levels = (level for leaf in jax.tree.leaves(tree) for level in pyramid(leaf, leading))
    return [level.reshape(*level.shape[:leading], -1) for level in levels]
