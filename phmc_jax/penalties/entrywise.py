"""Penalties on single entries."""

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._trees import Numeric
from phmc_jax.penalties import kinks
from phmc_jax.penalties.base import Penalty
from phmc_jax.prox import soft_threshold


def count_positive(weight: Numeric, shape: tuple[int, ...]) -> Numeric:
    """How many entries of an array of this shape carry weight; concrete if the weight is."""
    library = np if _inputs.is_concrete(weight) else jnp
    return library.sum(library.broadcast_to(library.asarray(weight) > 0, shape))


class L1(Penalty):
    """``Σ weight · |x − center|``. Both may be arrays; a zero weight leaves an entry free.

    >>> float(L1(1.0, center=2.0).prox(5.0, 1.0))
    4.0
    """

    separable = True
    is_seminorm = True

    def __init__(self, weight: Numeric = 1.0, *, center: Numeric | None = None) -> None:
        self.weight = _inputs.non_negative(weight, "weight")
        self.center = None if center is None else _inputs.finite(center, "center")

    def _offset(self, x: jax.Array) -> jax.Array:
        return x if self.center is None else x - self.center

    def check_shape(self, x: jax.Array) -> None:
        _inputs.broadcasts_to(self.weight, x.shape, "weight")
        _inputs.broadcasts_to(self.center, x.shape, "center")

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.weight * jnp.abs(self._offset(x)))

    def exact_prox(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        shrunk = soft_threshold(self._offset(x), self.weight * smoothing)
        return shrunk if self.center is None else shrunk + self.center

    def slope(self, x: jax.Array, smoothing: Numeric, overshoot: bool) -> jax.Array:
        return self.weight * kinks.slope(self._offset(x), self.weight * smoothing, overshoot)

    def values(
        self, x: jax.Array, smoothing: Numeric, overshoot: bool
    ) -> tuple[jax.Array, jax.Array]:
        rounded = kinks.rounded(self._offset(x), self.weight * smoothing, overshoot)
        return self.value(x), jnp.sum(self.weight * rounded)

    def natural_smoothing(self, stride: jax.Array) -> jax.Array:
        return kinks.smoothing_for(stride, self.weight)

    def rank(self, x: jax.Array) -> Numeric:
        return count_positive(self.weight, x.shape)


class ElasticNet(Penalty):
    """``Σ l1 · |x| + l2 · x² / 2``. The force keeps the smooth part exact."""

    separable = True

    def __init__(self, l1: Numeric, l2: Numeric) -> None:
        self.lasso = L1(_inputs.non_negative(l1, "l1"))
        self.l2 = _inputs.non_negative(l2, "l2")

    def check_shape(self, x: jax.Array) -> None:
        _inputs.broadcasts_to(self.lasso.weight, x.shape, "l1")
        _inputs.broadcasts_to(self.l2, x.shape, "l2")

    def _ridge(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.l2 * x**2) / 2

    def value(self, x: jax.Array) -> jax.Array:
        return self.lasso.value(x) + self._ridge(x)

    def exact_prox(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        return self.lasso.exact_prox(x, smoothing) / (1 + smoothing * self.l2)

    def slope(self, x: jax.Array, smoothing: Numeric, overshoot: bool) -> jax.Array:
        return self.lasso.slope(x, smoothing, overshoot) + self.l2 * x

    def values(
        self, x: jax.Array, smoothing: Numeric, overshoot: bool
    ) -> tuple[jax.Array, jax.Array]:
        return self.value(x), self.lasso.values(x, smoothing, overshoot)[1] + self._ridge(x)

    def natural_smoothing(self, stride: jax.Array) -> jax.Array:
        return self.lasso.natural_smoothing(stride)
