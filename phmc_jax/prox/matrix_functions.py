"""Square roots of symmetric matrices, whose derivatives of every order survive tied eigenvalues.

The derivatives of eigenvectors are infinite at a tie. But if Y² = B, the derivative Y' solves the
Sylvester equation Y·Y' + Y'·Y = B', in which no eigenvector is differentiated.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from phmc_jax._core.flags import lenient
from phmc_jax._core.platforms import product


def _product(left: jax.Array, middle: jax.Array, right: jax.Array) -> jax.Array:
    return product(product(left, middle), right)


def _anticommutator(left: jax.Array, right: jax.Array) -> jax.Array:
    return product(left, right) + product(right, left)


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


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def root_of_power(matrix: jax.Array, power: int) -> jax.Array:
    """The semidefinite square root of A or of A², for a power of 1 or 2. The latter is |A|."""
    values, vectors = jnp.linalg.eigh(matrix)
    return product(vectors * jnp.abs(values)[..., None, :] ** (power / 2), vectors.mT)


@root_of_power.defjvp
@lenient
def _root_of_power_jvp(power: int, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    root = root_of_power(primals[0], power)
    of_power = tangents[0] if power == 1 else _anticommutator(primals[0], tangents[0])
    return root, _sylvester(root, of_power)
