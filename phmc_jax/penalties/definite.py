"""Symmetric positive-definite matrices: a linear equality, and a cone within its plane."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.platforms import product
from phmc_jax._core.trees import Numeric, PyTree, static
from phmc_jax.penalties.base import Sum
from phmc_jax.penalties.constraints import ROUNDING, ProjectedSet, indicator
from phmc_jax.penalties.equalities import Equality
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.smoothing import Smoothed
from phmc_jax.penalties.splitting import Split, split


class Symmetric(Equality):
    """The last two axes hold symmetric matrices."""

    def fitted(self, like: jax.Array) -> Self:
        if like.ndim < 2 or like.shape[-1] != like.shape[-2]:
            raise ValueError(
                f"PositiveDefinite needs a square matrix, but the position has shape {like.shape}. "
                "Keep the whole matrix in the position, and start it at the identity."
            )
        return self

    def residuals(self, x: jax.Array) -> jax.Array:
        return (x - x.mT)[(..., *np.tril_indices(x.shape[-1], -1))].ravel()

    def gains(self, like: jax.Array) -> Numeric:
        return 2

    def count(self, like: Any) -> int:
        return like.size // like.shape[-1] * (like.shape[-1] - 1) // 2

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        return (x + x.mT) / 2


class Definite(ProjectedSet):
    """Among symmetric matrices, those that have a Cholesky factor."""

    takes_trees = False
    # Whether a force pushes trajectories back. In coordinates that cover the cone, none leaves it.
    pushes: bool = static(default=True)

    def smoothed(self, smoothing: Numeric, smooth_abs: SmoothAbs) -> Smoothed:
        if self.pushes:
            return super().smoothed(smoothing, smooth_abs)
        return Smoothed(self.value, jnp.zeros_like)

    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        return super().natural_smoothing(displacement) if self.pushes else ()

    def value(self, x: jax.Array) -> jax.Array:
        factor = jnp.linalg.cholesky(jax.lax.stop_gradient(x))
        return indicator(jnp.all(jnp.linalg.diagonal(factor) > 0), x)

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        """The set is open, so eigenvalues are raised to just above their rounding, not to zero."""
        values, vectors = jnp.linalg.eigh(x)
        largest = jnp.max(jnp.abs(values), -1, keepdims=True)
        floor = ROUNDING * jnp.finfo(x.dtype).eps * jnp.where(largest > 0, largest, 1)
        x = x + product(vectors * jnp.maximum(floor - values, 0)[..., None, :], vectors.mT)
        return (x + x.mT) / 2


class PositiveDefinite(Sum):
    """The array is a symmetric positive-definite matrix, such as a precision or a covariance.

    The density exp(−U) is that of the entries on and below the diagonal. Leading axes are a batch.
    The chains move a Cholesky factor, so f is only ever given such a matrix. A start that is not
    symmetric is averaged with its transpose, and if it is not definite the identity replaces it.

    An `UnknownWeight` of a norm of the whole matrix keeps its prior. If the norm leaves out the
    diagonal, give it a ``rank`` that counts each pair of entries once: n(n − 1) / 2.

    Example:
        >>> g = PositiveDefinite()
        >>> float(g([[2.0, 1.0], [1.0, 2.0]])), float(g([[1.0, 2.0], [2.0, 1.0]]))
        (0.0, inf)
    """

    def __init__(self) -> None:
        super().__init__(Symmetric(), Definite())

    def split(self) -> Split:
        """The projection onto the cone is symmetric already."""
        return split(self.parts[1])
