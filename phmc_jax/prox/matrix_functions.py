"""Functions of a symmetric matrix whose derivatives of every order survive tied eigenvalues.

Each derivative solves a Sylvester equation, so the eigenvectors are never differentiated.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from phmc_jax._core.flags import lenient
from phmc_jax._core.platforms import product


def _product(left: jax.Array, middle: jax.Array, right: jax.Array) -> jax.Array:
    return product(product(left, middle), right)


def _anticommutator(left: jax.Array, right: jax.Array) -> jax.Array:
    return product(left, right) + product(right, left)


def _spectral(function: Callable[[jax.Array], jax.Array], matrix: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return product(vectors * function(values)[..., None, :], vectors.mT)


def _sylvester(matrix: jax.Array, wanted: jax.Array) -> jax.Array:
    """The Y for which ``matrix · Y + Y · matrix`` is ``wanted``, for a semidefinite matrix."""
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
    sums = values[..., :, None] + values[..., None, :]
    floor = jnp.finfo(matrix.dtype).eps * values[..., -1:, None]
    inverse = jnp.where(sums > floor, 1 / sums, 0)

    def solve(_: Callable, right: jax.Array) -> jax.Array:
        return _product(vectors, inverse * _product(vectors.mT, right, vectors), vectors.mT)

    return jax.lax.custom_linear_solve(
        lambda y: _anticommutator(matrix, y), wanted, solve, symmetric=True
    )


@jax.custom_jvp
def absolute(matrix: jax.Array) -> jax.Array:
    """|A|, whose square is that of A."""
    return _spectral(jnp.abs, matrix)


@absolute.defjvp
@lenient
def _absolute_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple:
    value = absolute(*primals)
    return value, _sylvester(value, _anticommutator(*primals, *tangents))


@jax.custom_jvp
def square_root(matrix: jax.Array) -> jax.Array:
    """The square root of a positive definite matrix."""
    return _spectral(lambda values: jnp.sqrt(jnp.abs(values)), matrix)


@square_root.defjvp
@lenient
def _square_root_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple:
    value = square_root(*primals)
    return value, _sylvester(value, *tangents)
