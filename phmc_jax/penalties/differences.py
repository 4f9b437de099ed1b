"""Penalties on differences between neighbours."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._trees import Numeric, PyTree
from phmc_jax.penalties import kinks
from phmc_jax.penalties.base import Penalty
from phmc_jax.penalties.combined import Sum
from phmc_jax.penalties.composed import OnImage
from phmc_jax.penalties.entrywise import L1, count_positive
from phmc_jax.penalties.groups import L2Norm
from phmc_jax.prox.thresholding import safe_sqrt


def _checked_axes(axes: Sequence[int], x: jax.Array, name: str) -> tuple[int, ...]:
    inside = all(-x.ndim <= axis < x.ndim for axis in axes)
    if not axes or not inside or len({axis % x.ndim for axis in axes}) < len(axes):
        raise ValueError(
            f"{name} cannot take differences along axes {tuple(axes)} of a position of shape "
            f"{x.shape}. Name distinct axes that the position has."
        )
    return tuple(axis % x.ndim for axis in axes)


def _added(arrays: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.add, arrays)


def _pad(array: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    return jnp.pad(array, [(before, after) if k == axis else (0, 0) for k in range(array.ndim)])


class TotalVariation(OnImage):
    """``weight`` times the total variation of a signal, an image or a volume.

    Anisotropic: ``Σ |forward differences|``. Isotropic: the sum over pixels of the length of the
    vector of forward differences. No difference crosses an edge. Differences run along ``axes``
    (all by default), less ``channel_axis``, which leaves colour channels uncoupled.

    >>> float(TotalVariation(2.0)([[0.0, 1.0], [0.0, 1.0]]))
    4.0
    """

    static = ("isotropic", "axes", "channel_axis")
    outer: L1 | L2Norm

    def __init__(
        self,
        weight: Numeric = 1.0,
        isotropic: bool = False,
        *,
        axes: int | Sequence[int] | None = None,
        channel_axis: int | None = None,
    ) -> None:
        weight = _inputs.single(_inputs.non_negative(weight, "weight"), "weight")
        self.isotropic, self.channel_axis = bool(isotropic), channel_axis
        self.axes = None if axes is None else tuple(np.atleast_1d(axes).tolist())
        self.outer = L2Norm(weight, axis=0) if isotropic else L1(weight)

    def _axes(self, x: jax.Array) -> tuple[int, ...]:
        axes = _checked_axes(range(x.ndim) if self.axes is None else self.axes, x, "TotalVariation")
        if self.channel_axis is None:
            return axes
        channel = _checked_axes([self.channel_axis], x, "TotalVariation")
        return _checked_axes([axis for axis in axes if axis not in channel], x, "TotalVariation")

    def _differences(self, x: jax.Array) -> list[jax.Array]:
        return [_pad(jnp.diff(x, axis=axis), axis, 0, 1) for axis in self._axes(x)]

    def apply(self, x: jax.Array) -> jax.Array:
        return jnp.stack(self._differences(x))

    def _total(self, x: jax.Array, measure: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """Sum a measure of each difference's length, in one pass over the image."""
        if self.isotropic:
            terms = measure(safe_sqrt(_added(d**2 for d in self._differences(x))))
        else:
            terms = _added(_pad(measure(jnp.diff(x, axis=k)), k, 0, 1) for k in self._axes(x))
        return self.outer.weight * jnp.sum(terms)

    def value(self, x: jax.Array) -> jax.Array:
        return self._total(x, jnp.abs)

    def cheap_value(self, x: jax.Array, smoothing: Numeric, overshoot: bool) -> jax.Array:
        width, overshoot = self.outer.weight * smoothing, overshoot and not self.isotropic
        return self._total(x, lambda length: kinks.rounded(length, width, overshoot))

    def values(
        self, x: jax.Array, smoothing: Numeric, overshoot: bool
    ) -> tuple[jax.Array, jax.Array]:
        return self.value(x), self.cheap_value(x, smoothing, overshoot)

    def natural_smoothing(self, stride: jax.Array) -> jax.Array:
        return kinks.smoothing_for(math.sqrt(2) * kinks.typical(stride), self.outer.weight)

    def slope(self, x: jax.Array, smoothing: Numeric, overshoot: bool) -> jax.Array:
        axes, weight = self._axes(x), self.outer.weight
        if self.isotropic:
            differences = self._differences(x)
            floor = jnp.maximum((weight * smoothing) ** 2, jnp.finfo(x.dtype).tiny)
            gain = weight * jax.lax.rsqrt(jnp.maximum(_added(d**2 for d in differences), floor))
            gain = jax.lax.optimization_barrier(gain)
            flows = [_pad(gain * d, k, 1, 0) for d, k in zip(differences, axes, strict=True)]
        else:
            flows = [
                _pad(self.outer.slope(jnp.diff(x, axis=k), smoothing, overshoot), k, 1, 1)
                for k in axes
            ]
        # Unless they are stored, XLA computes each flow twice in a loop that it cannot vectorise.
        flows = jax.lax.optimization_barrier(flows)
        return -_added(jnp.diff(flow, axis=k) for flow, k in zip(flows, axes, strict=True))

    def rank(self, x: jax.Array) -> Numeric:
        constants = x.size // math.prod(x.shape[axis] for axis in self._axes(x))
        return count_positive(self.outer.weight, (x.size - constants,))


class TrendFilter(OnImage):
    """``weight · Σ |differences of order + 1|``, which favours piecewise polynomials.

    ``order`` is their degree: 0 for steps, 1 for straight pieces. Points are evenly spaced.
    """

    static = ("order", "axis")
    outer: L1

    def __init__(self, weight: Numeric = 1.0, *, order: int = 1, axis: int = -1) -> None:
        self.outer = L1(weight)
        self.order, self.axis = _inputs.count(order, "order", 0), axis

    def check_shape(self, x: jax.Array) -> None:
        _checked_axes([self.axis], x, "TrendFilter")
        if x.shape[self.axis] < self.order + 2:
            raise ValueError(
                f"TrendFilter of order {self.order} needs {self.order + 2} points or more, but "
                f"got {x.shape[self.axis]}. Lower the order, or choose another axis."
            )

    def apply(self, x: jax.Array) -> jax.Array:
        return jnp.diff(x, self.order + 1, self.axis)

    def image_stride(self, stride: PyTree) -> jax.Array:
        gain = math.sqrt(math.comb(2 * self.order + 2, self.order + 1))
        return jnp.full_like(self.apply(stride), gain * kinks.typical(stride))

    def rank(self, x: jax.Array) -> Numeric:
        return self.outer.rank(jax.eval_shape(self.apply, x))


class FusedLasso(Sum):
    """``sparsity · Σ |x| + fusion · Σ |x[i + 1] − x[i]|``, with differences along ``axis``."""

    def __init__(self, sparsity: Numeric, fusion: Numeric, *, axis: int = -1) -> None:
        lasso: Penalty = L1(_inputs.non_negative(sparsity, "sparsity"))
        super().__init__(lasso, TotalVariation(_inputs.non_negative(fusion, "fusion"), axes=axis))
