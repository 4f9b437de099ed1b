"""Penalties on differences between neighbours."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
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
from phmc_jax.penalties.groups import L2Norm
from phmc_jax.penalties.kinks import HUBER, SmoothAbs, root_mean_square, smoothing_for
from phmc_jax.penalties.locality import Local, LocalTerms
from phmc_jax.penalties.seminorms import count_positive
from phmc_jax.penalties.smoothing import Smoothed
from phmc_jax.penalties.variations import GeneralVariation, forward_differences, padded
from phmc_jax.prox.thresholding import safe_sqrt


def checked_axes(axes: Sequence[int], x: jax.Array, name: str) -> tuple[int, ...]:
    """Counted from zero."""
    inside = all(-x.ndim <= axis < x.ndim for axis in axes)
    if not axes or not inside or len({axis % x.ndim for axis in axes}) < len(axes):
        raise ValueError(
            f"{name} cannot take differences along axes {tuple(axes)} of a position of shape "
            f"{x.shape}. Name distinct axes that the position has."
        )
    return tuple(axis % x.ndim for axis in axes)


def _added(arrays: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.add, arrays)


def spatial_axes(
    x: jax.Array, axes: Sequence[int] | None, channel_axis: int | None, name: str
) -> tuple[int, ...]:
    """Those that are named, or else all, without that of the channels."""
    axes = checked_axes(range(x.ndim) if axes is None else axes, x, name)
    channel = () if channel_axis is None else checked_axes([channel_axis], x, name)
    return checked_axes([axis for axis in axes if axis not in channel], x, name)


class TotalVariation(LinearComposition, OnGrid, Local):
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
    axes: tuple[int, ...] | None = static()
    channel_axis: int | None = static()
    has_coupled_channels: bool = static()

    def __init__(
        self,
        weight: Numeric = 1.0,
        isotropic: bool = False,
        *,
        axes: int | Sequence[int] | None = None,
        channel_axis: int | None = None,
        coupled: bool = False,
    ) -> None:
        if coupled and channel_axis is None:
            raise ValueError("coupled=True needs the channels. Name them, as in channel_axis=-1.")
        weight = _inputs.non_negative(weight, "weight")
        weight = _inputs.single(weight, "weight") if np.size(weight) == 1 else weight
        self.has_coupled_channels = bool(coupled)
        self.isotropic = bool(isotropic)
        self.channel_axis = channel_axis
        self.axes = None if axes is None else tuple(np.atleast_1d(axes).tolist())
        self.outer = L2Norm(weight, axis=0) if isotropic else L1(weight)

    def grid_axes(self, x: jax.Array) -> tuple[int, ...]:
        return spatial_axes(x, self.axes, self.channel_axis, "TotalVariation")

    def fitted(self, like: jax.Array) -> LinearComposition:
        weight = self.outer.weight
        if not (np.ndim(weight) or self.has_coupled_channels):
            return self
        axes = self.grid_axes(like)
        channel = None if self.channel_axis is None else self.channel_axis % like.ndim
        return GeneralVariation.of(
            weight, self.isotropic, like, axes, channel, self.has_coupled_channels
        )

    def _differences(self, x: jax.Array) -> list[jax.Array]:
        return forward_differences(x, self.grid_axes(x))

    def apply(self, x: jax.Array) -> jax.Array:
        return jnp.stack(self._differences(x))

    def _terms(self, x: jax.Array, measure: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """A measure of the differences at each pixel, in one pass over the image."""
        if self.isotropic:
            return measure(safe_sqrt(_added(d**2 for d in self._differences(x))))
        return _added(padded(measure(jnp.diff(x, axis=k)), k, 0, 1) for k in self.grid_axes(x))

    def _total(self, x: jax.Array, measure: Callable[[jax.Array], jax.Array]) -> jax.Array:
        return jnp.sum(self._terms(x, measure)) * self.outer.weight

    def local_terms(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> LocalTerms:
        weight = self.outer.weight
        if smooth_abs is None:
            terms = self._terms(x, jnp.abs)
        else:
            kink = HUBER if self.isotropic else smooth_abs
            terms = self._terms(x, lambda r: kink.value(r, weight * smoothing))
        return LocalTerms.forward(terms * weight, self.grid_axes(x), 1)

    def value(self, x: jax.Array) -> jax.Array:
        return self._total(x, jnp.abs)

    def smoothed(self, smoothing: Numeric, smooth_abs: SmoothAbs) -> Smoothed:
        weight = self.outer.weight
        width = weight * smoothing
        smooth_abs = HUBER if self.isotropic else smooth_abs

        def gradient(x: jax.Array) -> jax.Array:
            axes = self.grid_axes(x)
            if self.isotropic:
                differences = self._differences(x)
                floor = jnp.maximum(width**2, jnp.finfo(x.dtype).tiny)
                squares = jnp.maximum(_added(d**2 for d in differences), floor)
                gain = jax.lax.optimization_barrier(weight * jax.lax.rsqrt(squares))
                flows = [padded(gain * d, k, 1, 0) for d, k in zip(differences, axes, strict=True)]
            else:
                # The slope at zero is zero, and padding first lets XLA vectorise the slope.
                flows = [
                    smooth_abs.derivative(padded(jnp.diff(x, axis=k), k, 1, 1), width) * weight
                    for k in axes
                ]
            # Unless stored, each flow is computed twice, in a loop that XLA cannot vectorise.
            flows = jax.lax.optimization_barrier(flows)
            return -_added(jnp.diff(flow, axis=k) for flow, k in zip(flows, axes, strict=True))

        return Smoothed(lambda x: self._total(x, lambda r: smooth_abs.value(r, width)), gradient)

    def natural_smoothing(self, displacement: jax.Array) -> jax.Array:
        return smoothing_for(math.sqrt(2) * root_mean_square(displacement), self.outer.weight)

    def rank(self, like: jax.Array) -> Array:
        constants = like.size // math.prod(like.shape[axis] for axis in self.grid_axes(like))
        return count_positive(self.outer.weight, (like.size - constants,))


def in_spacings(positions: np.ndarray) -> np.ndarray:
    """The distance of each position from the first, in units of the median gap."""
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
    gains: list[np.ndarray] | None  # between one difference and the next

    def __init__(
        self, weight: Numeric = 1.0, *, order: int = 1, axis: int = -1, positions: Any = None
    ) -> None:
        self.outer = L1(weight)
        self.order = _inputs.count(order, "order", 0)
        self.axis = axis
        self.gains = None
        if positions is not None:
            places = in_spacings(np.asarray(_inputs.finite(positions, "positions"), float))
            self.gains = [k / (places[k:] - places[:-k]) for k in range(1, self.order + 1)]

    def fitted(self, like: jax.Array) -> Self:
        checked_axes([self.axis], like, "TrendFilter")
        if like.shape[self.axis] < self.order + 2:
            raise ValueError(
                f"TrendFilter of order {self.order} needs {self.order + 2} points or more, but "
                f"got {like.shape[self.axis]}. Lower the order, or choose another axis."
            )
        if self.gains and len(self.gains[0]) + 1 != like.shape[self.axis]:
            raise ValueError(
                f"positions must have length {like.shape[self.axis]}, like the series."
            )
        return self

    def apply(self, x: jax.Array) -> jax.Array:
        if self.gains is None:
            return jnp.diff(x, self.order + 1, self.axis)
        x = jnp.moveaxis(x, self.axis, -1)
        for gain in self.gains:
            x = jnp.diff(x) * gain
        return jnp.moveaxis(jnp.diff(x), -1, self.axis)

    def grid_axes(self, x: jax.Array) -> tuple[int, ...]:
        return (self.axis % x.ndim,)

    def local_terms(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> LocalTerms:
        (axis,) = self.grid_axes(x)
        reach = self.order + 1
        terms = self.outer.local_terms(self.apply(x), smoothing, smooth_abs).values
        return LocalTerms.forward(padded(terms, axis, 0, reach), (axis,), reach)

    def image_displacement(self, displacement: PyTree) -> jax.Array:
        gain = math.sqrt(math.comb(2 * self.order + 2, self.order + 1))
        return jnp.full_like(self.apply(displacement), gain * root_mean_square(displacement))

    def rank(self, like: jax.Array) -> Array:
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
