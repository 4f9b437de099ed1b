"""A first image for an inverse problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import inner, largest
from phmc_jax.likelihoods.operators import Operator
from phmc_jax.prox.conjugate import conjugate_gradients, ratio
from phmc_jax.target import cast_floats

# Stopping this early keeps the noise out of the start.
_START_ITERATIONS = 8
# A link is inverted from the best of these values, by so many damped Newton steps.
_FIRST_VALUES = np.outer([1, -1], 10.0 ** np.arange(-9, 9.5, 0.5)).ravel()
_NEWTON_STEPS = 40


def _back_projection(operator: Operator, data: jax.Array, like: jax.Array) -> jax.Array:
    """Conjugate gradients on the squared misfit, from the constant image that fits best."""

    def curve(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        image = operator.apply(direction)
        return operator.pull_back(image, like), inner(image, image)

    level = operator.apply(jnp.ones_like(like))
    x = jnp.full_like(like, ratio(inner(level, data), inner(level, level)))
    residual = operator.pull_back(data - operator.apply(x), like)
    # What is left after convergence is rounding, which would run off along the null space.
    floor = jnp.finfo(like.dtype).eps ** 0.5 * largest(operator.pull_back(data, like))
    return conjugate_gradients(curve, x, residual, lambda r: largest(r) > floor, _START_ITERATIONS)


def back_projected(
    operator: Operator, signal: Any, like: np.ndarray, is_positive: bool
) -> np.ndarray:
    """An image that the operator maps to about this signal."""
    # A checkpoint holds a hash of the start, so other compiler options would refuse stored runs.
    found = Compiled(_back_projection)(*cast_floats((operator, signal), like.dtype), like)
    xp = _inputs.library(found)
    start = xp.asarray(found, float)
    floor = abs(start).mean() / 20
    return xp.maximum(start, xp.where(floor > 0, floor, 1)) if is_positive else start


@Compiled
def unlinked(link: Callable, wanted: jax.Array) -> jax.Array:
    """What the link maps to these values. Those beyond its range stay within that of the others."""

    def better(best: tuple, trial: jax.Array) -> tuple:
        miss = jnp.abs(link(trial) - wanted)
        return jax.tree.map(
            lambda new, old: jnp.where(miss < best[1], new, old), (trial, miss), best
        )

    def search(best: tuple, value: jax.Array) -> tuple[tuple, None]:
        return better(best, jnp.full_like(wanted, value)), None

    def newton(_: int, state: tuple) -> tuple:
        best, share = state
        value, pull_back = jax.vjp(link, best[0])
        step = (wanted - value) / pull_back(jnp.ones_like(value))[0]
        found = better(best, best[0] + share * step)
        return found, jnp.where(found[1] < best[1], 1, share / 4)

    nothing = (jnp.zeros_like(wanted), jnp.full_like(wanted, jnp.inf))
    first, _ = jax.lax.scan(search, nothing, jnp.asarray(_FIRST_VALUES, wanted.dtype))
    (found, miss), _ = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (first, jnp.ones_like(wanted)))
    is_met = miss <= 1e-4 * jnp.abs(wanted)
    low = jnp.min(found, where=is_met, initial=jnp.inf)
    high = jnp.max(found, where=is_met, initial=-jnp.inf)
    return jnp.where(jnp.any(is_met), jnp.clip(found, low, high), found)
