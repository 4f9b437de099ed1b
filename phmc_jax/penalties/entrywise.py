"""Penalties on single entries."""

from typing import Self

import jax
import jax.numpy as jnp

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Numeric
from phmc_jax.penalties.approximation import MEAN_ABSOLUTE, Approximated
from phmc_jax.penalties.base import Penalty
from phmc_jax.penalties.kinks import SmoothAbs, smoothing_for
from phmc_jax.penalties.locality import Local, LocalTerms
from phmc_jax.penalties.seminorms import Seminorm, count_positive
from phmc_jax.penalties.smoothing import Smoothable, Smoothed
from phmc_jax.penalties.splitting import Separable
from phmc_jax.prox import soft_threshold


class L1(Penalty, Separable, Smoothable, Seminorm, Approximated, Local):
    """``Σ weight · |x − center|``, the Laplace prior.

    Args:
        weight: A number, or an array that fits x. A zero leaves its entry free.
        center: A number, or an array that fits x; zero by default.

    Example:
        >>> float(L1(1.0, center=2.0).prox(5.0, 1.0))
        4.0
    """

    weight: Numeric
    center: Numeric | None

    def __init__(self, weight: Numeric = 1.0, *, center: Numeric | None = None) -> None:
        self.weight = _inputs.non_negative(weight, "weight")
        self.center = None if center is None else _inputs.finite(center, "center")

    def _offset(self, x: jax.Array) -> jax.Array:
        return x if self.center is None else x - self.center

    def fitted(self, like: jax.Array) -> Self:
        _inputs.broadcasts_to(self.weight, like.shape, "weight")
        _inputs.broadcasts_to(self.center, like.shape, "center")
        return self

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.weight * jnp.abs(self._offset(x)))

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        shrunk = soft_threshold(self._offset(x), self.weight * smoothing)
        return shrunk if self.center is None else shrunk + self.center

    def smoothed(self, smoothing: Numeric, smooth_abs: SmoothAbs) -> Smoothed:
        width = self.weight * smoothing
        return Smoothed(
            lambda x: jnp.sum(self.weight * smooth_abs.value(self._offset(x), width)),
            lambda x: self.weight * smooth_abs.derivative(self._offset(x), width),
        )

    def natural_smoothing(self, displacement: jax.Array) -> jax.Array:
        return smoothing_for(displacement, self.weight)

    def local_terms(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> LocalTerms:
        if smooth_abs is None:
            return LocalTerms.pointwise(self.weight * jnp.abs(self._offset(x)))
        return LocalTerms.pointwise(
            self.weight * smooth_abs.value(self._offset(x), self.weight * smoothing)
        )

    def rank(self, like: jax.Array) -> Array:
        return count_positive(self.weight, like.shape)

    @property
    def has_centre(self) -> bool:
        return self.center is not None

    def prior_residual(self, x: jax.Array) -> jax.Array:
        return self._offset(x) * (MEAN_ABSOLUTE * self.weight)


class ElasticNet(Penalty, Separable, Smoothable, Approximated, Local):
    """``Σ l1 · |x| + l2 · x² / 2``. The force keeps the smooth part exact.

    Args:
        l1: A number, or an array that fits x.
        l2: Likewise.

    Example:
        >>> float(ElasticNet(1.0, 4.0)([1.0, -2.0]))
        13.0
    """

    lasso: L1
    l2: Numeric

    def __init__(self, l1: Numeric, l2: Numeric) -> None:
        self.lasso = L1(_inputs.non_negative(l1, "l1"))
        self.l2 = _inputs.non_negative(l2, "l2")

    def fitted(self, like: jax.Array) -> Self:
        _inputs.broadcasts_to(self.lasso.weight, like.shape, "l1")
        _inputs.broadcasts_to(self.l2, like.shape, "l2")
        return self

    def _ridge(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.l2 * x**2) / 2

    def value(self, x: jax.Array) -> jax.Array:
        return self.lasso.value(x) + self._ridge(x)

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        return self.lasso.proximal_point(x, smoothing) / (1 + smoothing * self.l2)

    def smoothed(self, smoothing: Numeric, smooth_abs: SmoothAbs) -> Smoothed:
        lasso = self.lasso.smoothed(smoothing, smooth_abs)
        return Smoothed(
            lambda x: lasso.value(x) + self._ridge(x), lambda x: lasso.gradient(x) + self.l2 * x
        )

    def natural_smoothing(self, displacement: jax.Array) -> jax.Array:
        return self.lasso.natural_smoothing(displacement)

    def local_terms(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> LocalTerms:
        ridge = LocalTerms.pointwise(self.l2 * x**2 / 2)
        return self.lasso.local_terms(x, smoothing, smooth_abs).plus(ridge)

    def prior_residual(self, x: jax.Array) -> list[jax.Array]:
        return [self.lasso.prior_residual(x), x * jnp.sqrt(self.l2)]
