"""Total variation whose weight varies by pixel, or which couples the channels of an image."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Numeric, static
from phmc_jax.penalties.approximation import OnGrid
from phmc_jax.penalties.composed import LinearComposition
from phmc_jax.penalties.entrywise import L1
from phmc_jax.penalties.groups import L2Norm
from phmc_jax.penalties.kinks import HUBER, SmoothAbs, root_mean_square, smoothing_for
from phmc_jax.penalties.locality import Local, LocalTerms, NotLocalError
from phmc_jax.penalties.seminorms import count_positive


def padded(array: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    """The array, with so many zeros at the two ends of one axis."""
    return jnp.pad(array, [(before, after) if k == axis else (0, 0) for k in range(array.ndim)])


def forward_differences(x: jax.Array, axes: tuple[int, ...]) -> list[jax.Array]:
    """One array for each axis, shaped like x. The last difference along it is zero."""
    return [padded(jnp.diff(x, axis=axis), axis, 0, 1) for axis in axes]


def _num_regions(is_tied: np.ndarray, axes: tuple[int, ...]) -> int:
    """How many sets of pixels are left, if each of these is joined to the next along each axis."""
    from scipy import sparse

    numbers = np.arange(is_tied.size).reshape(is_tied.shape)
    pairs = []
    for axis in axes:
        along, joins = (np.moveaxis(each, axis, 0) for each in (numbers, is_tied))
        pairs.append([along[:-1][joins[:-1]], along[1:][joins[:-1]]])
    ends = np.concatenate(pairs, 1)
    graph = sparse.csr_array((np.ones(ends.shape[1]), ends), (is_tied.size,) * 2)
    return sparse.csgraph.connected_components(graph, False)[0]


class GeneralVariation(LinearComposition, OnGrid, Local):
    """What `TotalVariation` becomes in those two cases, once the image's shape is known."""

    outer: L1 | L2Norm
    axes: tuple[int, ...] = static()
    coupled_axis: int | None = static()

    @classmethod
    def of(
        cls,
        weight: Numeric,
        isotropic: bool,
        like: jax.Array,
        axes: tuple[int, ...],
        channel_axis: int | None,
        is_coupled: bool,
    ) -> Self:
        """The weight may lack the axis of the channels, and must if they are coupled."""
        shape = tuple(n for k, n in enumerate(like.shape) if not (is_coupled and k == channel_axis))
        if channel_axis is not None and not is_coupled and np.ndim(weight) == like.ndim - 1:
            weight = _inputs.library(weight).expand_dims(weight, channel_axis)
        _inputs.broadcasts_to(weight, shape, "weight")
        coupled_axis = channel_axis if is_coupled else None
        together = (0,) * isotropic + (() if coupled_axis is None else (coupled_axis + 1,))
        return cls(L2Norm(weight, axis=together) if together else L1(weight), axes, coupled_axis)

    def grid_axes(self, x: jax.Array) -> tuple[int, ...]:
        return self.axes

    def apply(self, x: jax.Array) -> jax.Array:
        return jnp.stack(forward_differences(x, self.axes))

    def natural_smoothing(self, displacement: jax.Array) -> jax.Array:
        count = 1 if self.coupled_axis is None else displacement.shape[self.coupled_axis]
        width = math.sqrt(2 * count) * root_mean_square(displacement)
        return smoothing_for(width, jnp.mean(self.outer.weight))

    def local_terms(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> LocalTerms:
        if self.coupled_axis is not None:
            raise NotLocalError("coupled channels")
        weight = self.outer.weight
        if isinstance(self.outer, L1):
            terms = jnp.sum(self.outer.local_terms(self.apply(x), smoothing, smooth_abs).values, 0)
        else:
            lengths = self.outer.norms(self.apply(x))
            terms = lengths if smooth_abs is None else HUBER.value(lengths, weight * smoothing)
            terms *= weight
        return LocalTerms.forward(terms, self.axes, 1)

    def rank(self, like: jax.Array) -> Array | int:
        weight = self.outer.weight
        if not np.ndim(weight) or not _inputs.is_concrete(weight) or np.all(weight):
            constants = like.size // math.prod(like.shape[axis] for axis in self.axes)
            rank = count_positive(_inputs.library(weight).min(weight), (like.size - constants,))
            # The regions that traced zeros cut off cannot be counted.
            return rank if _inputs.is_concrete(rank) else jnp.where(rank > 0, rank, jnp.nan)
        if self.coupled_axis is not None and np.ndim(weight) > like.ndim - 1 - self.coupled_axis:
            weight = np.expand_dims(weight, self.coupled_axis - like.ndim)
        return like.size - _num_regions(
            np.broadcast_to(np.greater(weight, 0), like.shape), self.axes
        )
