"""A Gaussian prior under which neighbours are alike."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Numeric, static
from phmc_jax.penalties.approximation import Approximated, OnGrid
from phmc_jax.penalties.composed import LinearComposition
from phmc_jax.penalties.differences import spatial_axes
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.locality import Local, LocalTerms
from phmc_jax.penalties.seminorms import count_positive
from phmc_jax.penalties.smoothing import Smoothable, Smoothed
from phmc_jax.penalties.splitting import Separable
from phmc_jax.penalties.variations import forward_differences, padded


class _Squares(Separable, Smoothable, Approximated):
    precision: Numeric

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(x**2) * self.precision / 2

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        return x / (1 + smoothing * self.precision)

    def smoothed(self, smoothing: Numeric, smooth_abs: SmoothAbs) -> Smoothed:
        return Smoothed(self.value, lambda x: x * self.precision)

    def natural_smoothing(self, displacement: jax.Array) -> jax.Array:
        return jnp.mean(displacement**2)

    def prior_residual(self, x: jax.Array) -> jax.Array:
        return x * jnp.sqrt(self.precision)


class GaussianSmoothness(LinearComposition, OnGrid, Local):
    """``precision · Σ differences² / 2``, an intrinsic Gaussian Markov random field.

    Inside `UnknownWeight`, the weight that is sampled is the precision.

    Args:
        precision: One number.
        order: 1 for differences between neighbours, or 2 for the Laplacian with mirrored edges.
        axes, channel_axis: As in `TotalVariation`.

    Example:
        >>> float(GaussianSmoothness(2.0)([0.0, 1.0, 3.0]))
        5.0
    """

    outer: _Squares
    order: int = static()
    axes: tuple[int, ...] | None = static()
    channel_axis: int | None = static()

    def __init__(
        self,
        precision: Numeric = 1.0,
        *,
        order: int = 1,
        axes: int | Sequence[int] | None = None,
        channel_axis: int | None = None,
    ) -> None:
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, but got {order!r}.")
        self.outer = _Squares(_inputs.positive_number(precision, "precision"))
        self.order = int(order)
        self.axes = None if axes is None else tuple(np.atleast_1d(axes).tolist())
        self.channel_axis = channel_axis

    @property
    def degree(self) -> int:
        return 2

    def grid_axes(self, x: jax.Array) -> tuple[int, ...]:
        return spatial_axes(x, self.axes, self.channel_axis, "GaussianSmoothness")

    def apply(self, x: jax.Array) -> jax.Array:
        axes = self.grid_axes(x)
        if self.order == 1:
            return jnp.stack(forward_differences(x, axes))
        second = [jnp.diff(padded(jnp.diff(x, axis=k), k, 1, 1), axis=k) for k in axes]
        return sum(second[1:], second[0])[None]

    def prior_residual(self, x: jax.Array) -> jax.Array:
        return self.outer.prior_residual(self.apply(x))

    def local_terms(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> LocalTerms:
        values = jnp.sum(self.prior_residual(x) ** 2, 0) / 2
        terms = LocalTerms.forward(values, self.grid_axes(x), 1)
        return terms if self.order == 1 else terms._replace(back=terms.ahead)

    def rank(self, like: jax.Array) -> Array:
        constants = like.size // math.prod(like.shape[axis] for axis in self.grid_axes(like))
        return count_positive(self.outer.precision, (like.size - constants,))
