"""Coordinates for positive-definite matrices: X = L·Lᵀ, with L = diag(eˢ)·(I + N).

N is strictly lower triangular, and free of the matrix's units. The coordinates are the lower
triangle of N + diag(s), row by row. For n × n matrices the Jacobian determinant is
2ⁿ·Π Lᵢᵢ^(n − i) from L to X, counting i from zero, times Π Lᵢᵢ^(i + 1) from the coordinates to L.
"""

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.platforms import product


def lower_triangle(matrices: jax.Array) -> jax.Array:
    """The entries on and below each diagonal."""
    return matrices[(..., *np.tril_indices(matrices.shape[-1]))]


def mirrored(triangles: jax.Array, side: int) -> jax.Array:
    """The symmetric matrices that have these lower triangles."""
    rows, columns = np.indices((side, side))
    larger = np.maximum(rows, columns)
    return triangles[..., larger * (larger + 1) // 2 + np.minimum(rows, columns)]


def to_matrices(coordinates: jax.Array, side: int) -> tuple[jax.Array, jax.Array]:
    """The matrices, and the logarithm of the Jacobian determinant up to a constant."""
    square = mirrored(coordinates, side)
    logs = jnp.linalg.diagonal(square)
    factor = jnp.exp(logs)[..., None] * (jnp.tril(square, -1) + jnp.eye(side, dtype=logs.dtype))
    matrices = product(factor, factor.mT)
    return (matrices + matrices.mT) / 2, (side + 1) * jnp.sum(logs)


def from_matrices(matrices: jax.Array) -> jax.Array:
    """Undo `to_matrices`. A start that is not positive definite is replaced by the identity."""
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    factor = jnp.linalg.cholesky(matrices)
    is_inside = jnp.all(jnp.linalg.diagonal(factor) > 0, -1)
    factor = jnp.where(is_inside[..., None, None], factor, identity)
    diagonal = jnp.linalg.diagonal(factor)[..., None]
    return lower_triangle(jnp.where(identity > 0, jnp.log(diagonal), factor / diagonal))
