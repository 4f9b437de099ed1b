"""Penalties on the absolute differences between neighbours."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Numeric, PyTree, static
from phmc_jax.penalties.approximation import OnGrid
from phmc_jax.penalties.base import Sum
from phmc_jax.penalties.composed import LinearComposition
from phmc_jax.penalties.entrywise import L1
from phmc_jax.penalties.graphs import incidence_rank
from phmc_jax.penalties.grids import ImagePrior, checked_axes, padded
from phmc_jax.penalties.groups import L2Norm
from phmc_jax.penalties.kinks import HUBER, SmoothAbs, root_mean_square, smoothing_for, weighted_abs
from phmc_jax.penalties.locality import Local, LocalTerms, NotLocalError
from phmc_jax.penalties.seminorms import count_positive
from phmc_jax.penalties.smoothing import Additive
from phmc_jax.prox.thresholding import safe_sqrt


def _added(arrays: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.add, arrays)


class TotalVariation(Additive, ImagePrior, Local):
    """``weight`` times the total variation of a signal, an image or a volume.

    Anisotropic: ``Σ |forward differences|``. No difference crosses an edge.

    Args:
        weight: One number, or one for each pixel, which weighs its differences to the next ones.
        isotropic: Sum, over pixels, the length of the vector of forward differences.
        axes: Those to take differences along; by default, all.
        channel_axis: That of the colours, along which no difference is taken.
        coupled: Take the length of each difference over the channels, so that they share edges.

    Example:
        >>> float(TotalVariation(2.0)([[0.0, 1.0], [0.0, 1.0]]))
        4.0
    """

    outer: L1 | L2Norm
    isotropic: bool = static()
    coupled: bool = static()

    def __init__(
        self,
        weight: Numeric = 1.0,
        isotropic: bool = False,
        *,
        axes: int | Sequence[int] | None = None,
        channel_axis: int | None = None,
        coupled: bool = False,
    ) -> None:
        self.isotropic = bool(isotropic)
        self.coupled = bool(coupled)
        weight = _inputs.non_negative(weight, "weight")
        weight = _inputs.single(weight, "weight") if np.size(weight) == 1 else weight
        # The axes over which a length is taken. The differences are stacked along a new first axis.
        together = (0,) * self.isotropic
        if coupled:
            if channel_axis is None:
                raise ValueError(
                    "coupled=True needs the channels. Name them, as in channel_axis=-1."
                )
            together += (channel_axis + (channel_axis >= 0),)
        outer = L2Norm(weight, axis=together) if together else L1(weight)
        ImagePrior.__init__(self, outer, axes, channel_axis)

    @property
    def is_plain(self) -> bool:
        """Whether it has one weight and no coupling.

        This common case has a value and a gradient that never stack the differences, which is
        quicker on a large image. The others are computed as any `LinearComposition` is.
        """
        return not (self.coupled or np.ndim(self.outer.weight))

    def fitted(self, like: jax.Array) -> Self:
        """The weight may lack the axis of the channels, and must lack it if they are coupled."""
        self.grid_axes(like)  # refuses axes that the position does not have
        weight = self.outer.weight
        shape = list(like.shape)
        if self.channel_axis is not None and self.coupled:
            del shape[self.channel_axis]
        elif self.channel_axis is not None and np.ndim(weight) == like.ndim - 1:
            weight = _inputs.library(weight).expand_dims(weight, self.channel_axis)
        _inputs.broadcasts_to(weight, tuple(shape), "weight")
        return self.replace(outer=self.outer.replace(weight=weight))

    def contributions(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> jax.Array:
        """Each pixel contributes its differences to the next ones."""
        if not self.is_plain:
            values = self.outer.contributions(self.apply(x), smoothing, smooth_abs)
            return values if self.isotropic else jnp.sum(values, 0)
        if self.isotropic:
            lengths = safe_sqrt(_added(d**2 for d in self.differences(x)))
            return weighted_abs(lengths, self.outer.weight, smoothing, smooth_abs and HUBER)
        return _added(
            padded(self.outer.contributions(jnp.diff(x, axis=k), smoothing, smooth_abs), k, 0, 1)
            for k in self.grid_axes(x)
        )

    def gradient(self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs) -> jax.Array:
        """Minus the divergence of the *flows*: the penalty's derivatives in the differences."""
        if not self.is_plain:
            return ImagePrior.smoothed(self, smoothing, smooth_abs).gradient(x)
        axes = self.grid_axes(x)
        if self.isotropic:
            differences = self.differences(x)
            floor = jnp.maximum((self.outer.weight * smoothing) ** 2, jnp.finfo(x.dtype).tiny)
            squares = jnp.maximum(_added(d**2 for d in differences), floor)
            gain = jax.lax.optimization_barrier(self.outer.weight * jax.lax.rsqrt(squares))
            flows = [padded(gain * d, k, 1, 0) for d, k in zip(differences, axes, strict=True)]
        else:
            # A zero difference has no flow, and padding first lets XLA vectorise the loop.
            flows = [
                self.outer.gradient(padded(jnp.diff(x, axis=k), k, 1, 1), smoothing, smooth_abs)
                for k in axes
            ]
        # Without the barrier each flow is computed twice, in a loop that XLA cannot vectorise.
        flows = jax.lax.optimization_barrier(flows)
        return -_added(jnp.diff(flow, axis=k) for flow, k in zip(flows, axes, strict=True))

    def local_terms(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> LocalTerms:
        if self.coupled:
            raise NotLocalError("coupled channels")
        values = self.contributions(x, smoothing, smooth_abs)
        return LocalTerms.forward(values, self.grid_axes(x), 1)

    def natural_smoothing(self, displacement: jax.Array) -> jax.Array:
        # A difference moves √2 times as far as an entry, and a length over n channels √n times.
        count = displacement.shape[self.channel_axis or 0] if self.coupled else 1
        width = math.sqrt(2 * count) * root_mean_square(displacement)
        return smoothing_for(width, jnp.mean(self.outer.weight))

    def rank(self, like: jax.Array) -> Array | int:
        """Zero weights may cut the image into regions, each with a free level of its own."""
        weight = self.outer.weight
        if not np.ndim(weight):
            return count_positive(weight, ()) * super().rank(like)
        if not _inputs.is_concrete(weight):  # the regions cannot be counted
            return jnp.where(jnp.all(weight > 0), super().rank(like), jnp.nan)
        if np.all(weight):
            return super().rank(like)
        if self.coupled:
            channel = self.channel_axis or 0
            weight = np.broadcast_to(weight, np.delete(like.shape, channel))
            weight = np.expand_dims(weight, channel)
        # The graph has an edge from each pixel of positive weight to the next along each axis.
        is_tied = np.broadcast_to(np.greater(weight, 0), like.shape)
        numbers = np.arange(like.size).reshape(like.shape)
        edges = []
        for axis in self.grid_axes(like):
            along, ties = (np.moveaxis(each, axis, 0) for each in (numbers, is_tied))
            edges.append([along[:-1][ties[:-1]], along[1:][ties[:-1]]])
        return incidence_rank(np.concatenate(edges, 1), like.size)


def in_spacings(positions: np.ndarray) -> np.ndarray:
    """Return the distance of each position from the first, in units of the median gap."""
    if positions.ndim != 1 or len(positions) < 2 or (gaps := np.diff(positions)).min() <= 0:
        raise ValueError(
            "positions must be a vector that increases. Sort the series, and average any rows "
            "that share a position."
        )
    return (positions - positions[0]) / np.median(gaps)


class TrendFilter(LinearComposition, OnGrid, Local):
    """``weight · Σ |differences of order + 1|``, which favours piecewise polynomials.

    Args:
        weight: A number, or one for each difference.
        order: The degree of the pieces: 0 for steps, 1 for straight lines.
        axis: The axis of the series.
        positions: Those of its points, increasing, if they are not evenly spaced. Differences are
            then divided by the spacing, in units of its median.

    Example:
        >>> float(TrendFilter(2.0, order=1)([0.0, 1.0, 2.0, 2.0]))
        2.0
    """

    outer: L1
    order: int = static()
    axis: int = static()
    # For uneven positions t, the factors k / (t[i + k] − t[i]) that multiply the k-th differences.
    gains: list[np.ndarray] | None = None

    def __init__(
        self, weight: Numeric = 1.0, *, order: int = 1, axis: int = -1, positions: Any = None
    ) -> None:
        self.outer = L1(weight)
        self.order = _inputs.count(order, "order", 0)
        self.axis = axis
        if positions is not None:
            places = in_spacings(np.asarray(_inputs.finite(positions, "positions"), float))
            self.gains = [k / (places[k:] - places[:-k]) for k in range(1, self.order + 1)]

    def grid_axes(self, x: jax.Array) -> tuple[int, ...]:
        return checked_axes([self.axis], x, "TrendFilter")

    def fitted(self, like: jax.Array) -> Self:
        length = like.shape[self.grid_axes(like)[0]]
        if length < self.order + 2:
            raise ValueError(
                f"TrendFilter of order {self.order} needs {self.order + 2} points or more, but "
                f"got {length}. Lower the order, or choose another axis."
            )
        if self.gains and len(self.gains[0]) + 1 != length:
            raise ValueError(f"positions must have length {length}, like the series.")
        return self

    def apply(self, x: jax.Array) -> jax.Array:
        if self.gains is None:
            return jnp.diff(x, self.order + 1, self.axis)
        x = jnp.moveaxis(x, self.axis, -1)
        for gain in self.gains:
            x = jnp.diff(x) * gain
        return jnp.moveaxis(jnp.diff(x), -1, self.axis)

    def local_terms(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> LocalTerms:
        (axis,) = self.grid_axes(x)
        reach = self.order + 1
        values = self.outer.contributions(self.apply(x), smoothing, smooth_abs)
        return LocalTerms.forward(padded(values, axis, 0, reach), (axis,), reach)

    def image_displacement(self, displacement: PyTree) -> jax.Array:
        # The squared coefficients of a k-th difference sum to the binomial coefficient C(2k, k).
        gain = math.sqrt(math.comb(2 * self.order + 2, self.order + 1))
        return jnp.full_like(self.apply(displacement), gain * root_mean_square(displacement))

    def rank(self, like: jax.Array) -> Array:
        """The differences are linearly independent, so each one of positive weight counts."""
        return self.outer.rank(self.image_shapes(like))


class FusedLasso(Sum):
    """``sparsity · Σ |x| + fusion · Σ |x[i + 1] − x[i]|``.

    Args:
        sparsity: A number, or an array that fits x.
        fusion: One number.
        axis: The axis to take differences along.

    Example:
        >>> float(FusedLasso(1.0, 10.0)([1.0, 1.0, 3.0]))
        25.0
    """

    def __init__(self, sparsity: Numeric, fusion: Numeric, *, axis: int = -1) -> None:
        lasso = L1(_inputs.non_negative(sparsity, "sparsity"))
        super().__init__(lasso, TotalVariation(_inputs.non_negative(fusion, "fusion"), axes=axis))
