"""Conjugate gradients."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import inner


def ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """``top / bottom``, or zero unless ``bottom`` is positive."""
    return jnp.where(bottom > 0, top / bottom, 0)


def conjugate_gradients(
    curve: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    start: jax.Array,
    residual: jax.Array,
    is_unsolved: Callable[[jax.Array], jax.Array],
    max_iterations: int,
) -> jax.Array:
    """Minimise a quadratic, from a start where its negative gradient is ``residual``.

    ``curve(d)`` returns H·d and dᵀ·H·d, for the Hessian H. JAX's own solver does not serve,
    because it transposes H, which a user's f may not allow, and assumes that H is positive.
    This one stops at the first direction whose curvature is not.
    """

    def improve(state: tuple) -> tuple:
        count, x, residual, direction = state
        curved, curvature = curve(direction)
        length = ratio(inner(residual, direction), curvature)
        left = residual - length * curved
        turn = ratio(inner(left, left), inner(residual, residual))
        count = jnp.where(curvature > 0, count + 1, max_iterations)
        return count, x + length * direction, left, left + turn * direction

    return jax.lax.while_loop(
        lambda state: (state[0] < max_iterations) & is_unsolved(state[2]),
        improve,
        (0, start, residual, residual),
    )[1]
