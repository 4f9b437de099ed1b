"""Singular value thresholding, with derivatives that survive tied and zero singular values."""

import jax
import jax.numpy as jnp

from phmc_jax._core.flags import lenient
from phmc_jax._core.inputs import as_float, broadcasts_to, non_negative
from phmc_jax._core.platforms import full_precision, product
from phmc_jax._core.trees import Numeric
from phmc_jax.prox.matrix_functions import root_of_power


def _finite_part(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Replace each matrix that is not finite by zeros, since LAPACK may never return from it.

    Also returns what to add to the singular values: NaN for such a matrix, and zero for the others.
    """
    usable = jnp.all(jnp.isfinite(matrix), axis=(-2, -1))
    poison = jnp.where(usable, jnp.zeros((), matrix.dtype), jnp.nan)
    return jnp.where(usable[..., None, None], matrix, 0), poison[..., None]


def singular_values(matrix: jax.Array) -> jax.Array:
    """Singular values; NaN for a matrix that is not finite."""
    matrix, poison = _finite_part(matrix)
    return jnp.linalg.svd(matrix, full_matrices=False, compute_uv=False) + poison


def thin_svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """U, s and Vᵀ; s is NaN for a matrix that is not finite."""
    matrix, poison = _finite_part(matrix)
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, values + poison, right


def compose(left: jax.Array, values: jax.Array, right: jax.Array) -> jax.Array:
    """``U · diag(values) · Vᵀ``."""
    return product(left * values[..., None, :], right)


@jax.custom_jvp
def _svt(matrix: jax.Array, threshold: jax.Array) -> jax.Array:
    """`svt`, for matrices with at least as many rows as columns."""
    left, values, right = thin_svd(matrix)
    return compose(left, jnp.maximum(values - threshold, 0), right)


def _by_gram(matrix: jax.Array, threshold: jax.Array) -> jax.Array:
    """`_svt` as X − τ · X · max(XᵀX, τ²)^(−½), for the threshold τ.

    Forming XᵀX loses half the digits, but this form has derivatives of every order at ties.
    """
    threshold = threshold[..., None]
    matrix = _finite_part(matrix)[0]
    unit = jnp.maximum(jnp.max(jnp.abs(matrix), (-2, -1), keepdims=True), threshold)
    unit = jax.lax.stop_gradient(jnp.where(unit > 0, unit, 1))
    with full_precision():
        gram = (matrix / unit).mT @ (matrix / unit)
        resolved = (
            10
            * jnp.finfo(matrix.dtype).eps
            * jnp.sum((matrix / unit) ** 2, (-2, -1), keepdims=True)
        )
        floor = jnp.maximum((threshold / unit) ** 2, jax.lax.stop_gradient(resolved))
        floor = jnp.where(floor > 0, floor, 1) * jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
        # The larger of two matrices that commute is (A + B + |A − B|) / 2.
        root = root_of_power((gram + floor + root_of_power(gram - floor, 2)) / 2, 1)
        return matrix - threshold * ((matrix / unit) @ jnp.linalg.inv(root))


@_svt.defjvp
@lenient
def _svt_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The derivative of a function F of the singular values, from its divided differences.

    In the bases U and V, the symmetric part of a change is scaled by (Fᵢ − Fⱼ) / (sᵢ − sⱼ), and the
    skew part by (Fᵢ + Fⱼ) / (sᵢ + sⱼ). The part outside the span of U is scaled by Fⱼ / sⱼ. A
    quotient of 0/0 is replaced by its limit.
    """
    matrix, threshold = jax.lax.stop_gradient(primals)
    matrix_dot, threshold_dot = tangents
    left, values, right = thin_svd(matrix)
    shrunk = jnp.maximum(values - threshold, 0)
    kept = (values > threshold) | (threshold == 0)

    def ratio(top: jax.Array, bottom: jax.Array, limit: jax.Array) -> jax.Array:
        return jnp.where(bottom == 0, limit, top / jnp.where(bottom == 0, 1, bottom))

    def pairs(vector: jax.Array, sign: int) -> jax.Array:
        return vector[..., :, None] + sign * vector[..., None, :]

    both = kept[..., :, None] & kept[..., None, :]
    symmetric = jnp.where(both, 1, ratio(pairs(shrunk, -1), pairs(values, -1), both))
    skew = ratio(pairs(shrunk, 1), pairs(values, 1), both)
    with full_precision():
        rotated = matrix_dot @ right.mT
        core = left.mT @ rotated
        inside = left @ (symmetric * (core + core.mT) + skew * (core - core.mT)) / 2
        outside = (rotated - left @ core) * ratio(shrunk, values, kept)[..., None, :]
        tangent = (inside + outside) @ right
    tangent -= compose(left, (values > threshold) * threshold_dot, right)
    # The tangent above treats the SVD as a constant, so it has no derivative of its own. The next
    # two are equal, but only the first has one. Adding their difference supplies it.
    live, frozen = (jax.jvp(_by_gram, at, tangents)[1] for at in (primals, (matrix, threshold)))
    return _svt(*primals), tangent + (live - frozen)


@jax.custom_jvp
def exact_polar(matrix: jax.Array, width: jax.Array) -> jax.Array:
    """``U · min(s / width, 1) · Vᵀ``, the gradient of the Moreau envelope of the nuclear norm."""
    left, values, right = thin_svd(matrix)
    unit = jnp.maximum(width, jnp.finfo(matrix.dtype).tiny)
    return compose(left, jnp.minimum(values / unit, 1), right)


@exact_polar.defjvp
@lenient
def _exact_polar_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    tangent = jax.jvp(lambda x, width: (x - svt(x, width)) / width, primals, tangents)[1]
    return exact_polar(*primals), tangent


@lenient
def svt(matrix: Numeric, threshold: Numeric) -> jax.Array:
    """The prox of the nuclear norm: ``U · max(s − threshold, 0) · Vᵀ``.

    Args:
        matrix: Of shape (..., m, n). Leading axes are a batch.
        threshold: One number, or one for each matrix.

    Returns:
        An array shaped like ``matrix``.

    Example:
        >>> svt([[3.0, 0.0], [0.0, 0.5]], 1.0).tolist()
        [[2.0, 0.0], [0.0, 0.0]]
    """
    matrix = jnp.asarray(as_float(matrix, "matrix"))
    if matrix.ndim < 2:
        raise ValueError(f"svt needs a matrix, but got shape {matrix.shape}. Reshape it first.")
    threshold = non_negative(threshold, "threshold")
    broadcasts_to(threshold, matrix.shape[:-2], "threshold")
    threshold = jnp.asarray(threshold, matrix.dtype)[..., None]
    if matrix.shape[-2] < matrix.shape[-1]:
        return _svt(matrix.mT, threshold).mT
    return _svt(matrix, threshold)
