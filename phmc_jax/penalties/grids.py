"""Differences between the neighbouring entries of an array, and the base of priors on images."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.trees import Array, static
from phmc_jax.penalties.approximation import OnGrid
from phmc_jax.penalties.composed import LinearComposition
from phmc_jax.penalties.core import Term


def checked_axes(axes: Sequence[int], x: jax.Array, name: str) -> tuple[int, ...]:
    """Return these axes of x counted from zero, or refuse them in the name of a penalty."""
    inside = all(-x.ndim <= axis < x.ndim for axis in axes)
    if not axes or not inside or len({axis % x.ndim for axis in axes}) < len(axes):
        raise ValueError(
            f"{name} cannot take differences along axes {tuple(axes)} of a position of shape "
            f"{x.shape}. Name distinct axes that the position has."
        )
    return tuple(axis % x.ndim for axis in axes)


def padded(array: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    """Return the array with so many zeros added at the two ends of one axis."""
    return jnp.pad(array, [(before, after) if k == axis else (0, 0) for k in range(array.ndim)])


class ImagePrior(LinearComposition, OnGrid):
    """A penalty on the differences of a signal, an image or a volume.

    ``axes`` and ``channel_axis`` are as the user gave them; `TotalVariation` explains both.
    """

    axes: tuple[int, ...] | None = static()
    channel_axis: int | None = static()

    def __init__(
        self, outer: Term, axes: int | Sequence[int] | None, channel_axis: int | None
    ) -> None:
        self.outer = outer
        self.axes = None if axes is None else tuple(np.atleast_1d(axes).tolist())
        self.channel_axis = channel_axis

    def grid_axes(self, x: jax.Array) -> tuple[int, ...]:
        """Return the axes that the user named, or else all, but never that of the channels."""
        name = type(self).__name__
        axes = checked_axes(range(x.ndim) if self.axes is None else self.axes, x, name)
        channel = () if self.channel_axis is None else checked_axes([self.channel_axis], x, name)
        return checked_axes([axis for axis in axes if axis not in channel], x, name)

    def differences(self, x: jax.Array) -> list[jax.Array]:
        """Return the forward differences along each grid axis, with a zero after the last."""
        return [padded(jnp.diff(x, axis=axis), axis, 0, 1) for axis in self.grid_axes(x)]

    def apply(self, x: jax.Array) -> jax.Array:
        return jnp.stack(self.differences(x))

    def rank(self, like: jax.Array) -> Array | int:
        """The null space holds the arrays that are constant along the grid axes."""
        return like.size - like.size // math.prod(like.shape[k] for k in self.grid_axes(like))
