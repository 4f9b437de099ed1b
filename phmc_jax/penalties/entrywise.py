"""Penalties that are a sum over single entries."""

import jax
import jax.numpy as jnp

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Numeric
from phmc_jax.penalties.approximation import MEAN_ABSOLUTE, Approximated
from phmc_jax.penalties.base import Penalty
from phmc_jax.penalties.kinks import SmoothAbs, smoothing_for, weighted_abs
from phmc_jax.penalties.locality import Local, LocalTerms
from phmc_jax.penalties.seminorms import Seminorm, count_positive
from phmc_jax.penalties.smoothing import Additive
from phmc_jax.penalties.splitting import Separable
from phmc_jax.prox import soft_threshold


class _Entrywise(Penalty, Separable, Additive, Approximated, Local):
    """A penalty with one contribution for each entry, which depends on that entry alone."""

    def local_terms(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> LocalTerms:
        return LocalTerms.pointwise(self.contributions(x, smoothing, smooth_abs))


class L1(_Entrywise, Seminorm):
    """``Σ weight · |x − center|``, the Laplace prior.

    Args:
        weight: A number, or an array that fits x. A zero leaves its entry free.
        center: A number, or an array that fits x; zero by default.

    Example:
        >>> float(L1(1.0, center=2.0).prox(5.0, 1.0))
        4.0
    """

    entrywise_fields = ("weight", "center")
    weight: Numeric
    center: Numeric | None

    def __init__(self, weight: Numeric = 1.0, *, center: Numeric | None = None) -> None:
        self.weight = _inputs.non_negative(weight, "weight")
        self.center = None if center is None else _inputs.finite(center, "center")

    def _offset(self, x: jax.Array) -> jax.Array:
        return x if self.center is None else x - self.center

    def contributions(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> jax.Array:
        return weighted_abs(self._offset(x), self.weight, smoothing, smooth_abs)

    def gradient(self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs) -> jax.Array:
        return smooth_abs.derivative(self._offset(x), self.weight * smoothing) * self.weight

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        shrunk = soft_threshold(self._offset(x), self.weight * smoothing)
        return shrunk if self.center is None else shrunk + self.center

    def natural_smoothing(self, displacement: jax.Array) -> jax.Array:
        return smoothing_for(displacement, self.weight)

    def rank(self, like: jax.Array) -> Array:
        return count_positive(self.weight, like.shape)

    def prior_residual(self, x: jax.Array) -> jax.Array:
        return self._offset(x) * (MEAN_ABSOLUTE * self.weight)


class ElasticNet(_Entrywise):
    """``Σ l1 · |x| + l2 · x² / 2``. The force smooths the first part, and keeps the second exact.

    Args:
        l1: A number, or an array that fits x.
        l2: Likewise.

    Example:
        >>> float(ElasticNet(1.0, 4.0)([1.0, -2.0]))
        13.0
    """

    entrywise_fields = ("l1", "l2")
    l1: Numeric
    l2: Numeric

    def __init__(self, l1: Numeric, l2: Numeric) -> None:
        self.l1 = _inputs.non_negative(l1, "l1")
        self.l2 = _inputs.non_negative(l2, "l2")

    def contributions(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> jax.Array:
        return weighted_abs(x, self.l1, smoothing, smooth_abs) + self.l2 * x**2 / 2

    def gradient(self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs) -> jax.Array:
        return self.l1 * smooth_abs.derivative(x, self.l1 * smoothing) + self.l2 * x

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        return soft_threshold(x, self.l1 * smoothing) / (1 + smoothing * self.l2)

    def natural_smoothing(self, displacement: jax.Array) -> jax.Array:
        return smoothing_for(displacement, self.l1)

    def prior_residual(self, x: jax.Array) -> list[jax.Array]:
        return [x * (MEAN_ABSOLUTE * self.l1), x * jnp.sqrt(self.l2)]
