"""The nuclear norm."""

from typing import Self

import jax
import jax.numpy as jnp

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.platforms import by_platform
from phmc_jax._core.trees import Numeric, inner, static
from phmc_jax.penalties.base import Penalty
from phmc_jax.penalties.kinks import HUBER, SmoothAbs
from phmc_jax.penalties.seminorms import GlobalNorm
from phmc_jax.penalties.smoothing import Smoothed
from phmc_jax.prox.polar import (
    norm_by_products,
    smoothed_norm,
    smoothed_norm_by_products,
    smoothed_polar,
)
from phmc_jax.prox.spectral import exact_polar, singular_values, svt


class NuclearNorm(Penalty, GlobalNorm):
    """``weight`` times the sum of the singular values. Leading axes are a batch of matrices.

    Args:
        weight: One number.
        exact_force: Take the force from an SVD, and not from matrix products alone. Either way
            the value and the prox are exact, and so are the draws.

    Example:
        >>> float(NuclearNorm(2.0)([[3.0, 0.0], [0.0, -1.0]]))
        8.0
    """

    exact_force: bool = static()

    def __init__(self, weight: Numeric = 1.0, *, exact_force: bool = False) -> None:
        self.weight = _inputs.single(_inputs.non_negative(weight, "weight"), "weight")
        self.exact_force = bool(exact_force)

    def fitted(self, like: jax.Array) -> Self:
        if like.ndim < 2:
            raise ValueError(
                f"NuclearNorm needs a matrix, but the position has shape {like.shape}. Reshape it."
            )
        return self

    def value(self, x: jax.Array) -> jax.Array:
        # A GPU would factorise one chain's matrix at a time, and make its host wait for each.
        norm = by_platform(
            cpu=lambda: jnp.sum(singular_values(x)), accelerator=lambda: norm_by_products(x)
        )
        return norm * self.weight

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        return svt(x, self.weight * smoothing)

    def smoothed(self, smoothing: Numeric, smooth_abs: SmoothAbs) -> Smoothed:
        width = self.weight * smoothing

        def value(x: jax.Array) -> jax.Array:
            unit = jnp.maximum(jnp.asarray(width, x.dtype), jnp.finfo(x.dtype).tiny)
            if self.exact_force:
                return jnp.sum(HUBER.value(singular_values(x), unit)) * self.weight
            norm = by_platform(
                cpu=lambda: smoothed_norm(singular_values(x), unit),
                accelerator=lambda: smoothed_norm_by_products(x, unit),
            )
            return norm * self.weight

        def gradient(x: jax.Array) -> jax.Array:
            polar = exact_polar if self.exact_force else smoothed_polar
            return polar(x, jnp.asarray(width, x.dtype)) * self.weight

        # By Euler's identity a norm equals ⟨x, gradient⟩, which estimates the value with no SVD.
        return Smoothed(value, gradient, estimate=lambda x: inner(x, gradient(x)))

    def prior_residual(self, x: jax.Array) -> jax.Array:
        short, long = sorted(x.shape[-2:])
        # About the mean singular value of a standard normal matrix of this shape.
        typical = long**0.5 * (1 - 0.15 * short / long)
        return x * (typical / long * self.weight)
