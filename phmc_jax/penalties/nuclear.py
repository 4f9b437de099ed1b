"""The nuclear norm."""

import jax
import jax.numpy as jnp

from phmc_jax import _inputs
from phmc_jax._trees import Numeric, inner
from phmc_jax.penalties import kinks
from phmc_jax.penalties.base import Penalty
from phmc_jax.penalties.entrywise import count_positive
from phmc_jax.prox.polar import polar_gap, smoothed_polar
from phmc_jax.prox.spectral import compose, singular_values, svt, thin_svd


class NuclearNorm(Penalty):
    """``weight`` times the sum of the singular values. Leading axes are a batch of matrices.

    The force comes from matrix products alone; ``exact_force=True`` takes it from an SVD. Either
    way the value and the prox are exact, and so are the draws.
    """

    static = ("exact_force",)
    is_seminorm = True

    def __init__(self, weight: Numeric = 1.0, *, exact_force: bool = False) -> None:
        self.weight = _inputs.single(_inputs.non_negative(weight, "weight"), "weight")
        self.exact_force = bool(exact_force)

    def check_shape(self, x: jax.Array) -> None:
        if x.ndim < 2:
            raise ValueError(
                f"NuclearNorm needs a matrix, but the position has shape {x.shape}. Reshape it."
            )

    def value(self, x: jax.Array) -> jax.Array:
        return self.weight * jnp.sum(singular_values(x))

    def exact_prox(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        return svt(x, self.weight * smoothing)

    def slope(self, x: jax.Array, smoothing: Numeric, overshoot: bool) -> jax.Array:
        width = self.weight * smoothing
        if not self.exact_force:
            return self.weight * smoothed_polar(x, width)
        left, values, right = thin_svd(x)
        return self.weight * compose(left, kinks.slope(values, width, False), right)

    def values(
        self, x: jax.Array, smoothing: Numeric, overshoot: bool
    ) -> tuple[jax.Array, jax.Array]:
        values = singular_values(x)
        width = jnp.maximum(self.weight * smoothing, jnp.finfo(x.dtype).tiny)
        if self.exact_force:
            rounded = kinks.rounded(values, width, False)
        else:
            rounded = values - width * polar_gap(values / width)
        return self.weight * jnp.sum(values), self.weight * jnp.sum(rounded)

    def cheap_value(self, x: jax.Array, smoothing: Numeric, overshoot: bool) -> jax.Array:
        return inner(x, self.slope(x, smoothing, overshoot))  # Euler's identity for a norm

    def natural_smoothing(self, stride: jax.Array) -> jax.Array:
        return kinks.smoothing_for(kinks.typical(stride), self.weight)

    def rank(self, x: jax.Array) -> Numeric:
        return count_positive(self.weight, x.shape)
