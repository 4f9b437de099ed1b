"""What the ready models share: the result type, the prior on the weight, and the noise level."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._trees import Numeric, PyTree
from phmc_jax.penalties import Penalty, UnknownWeight
from phmc_jax.target import Target


class Model(NamedTuple):
    """A target and a start, so that ``sample(key, *model)`` works."""

    target: Target
    initial_position: PyTree


def weighted(build: Callable[[Numeric], Penalty], weight: Numeric | None, unit: float) -> Penalty:
    """The penalty at this weight. If it is None, α is exponential with mean ``1 / unit``."""
    return UnknownWeight(build(1.0), rate=unit) if weight is None else build(weight)


def spread(values: np.ndarray) -> float:
    """The scale of the data, which sets the units of default priors."""
    return float(np.std(values)) or float(np.abs(values).max()) or 1.0


def noise_argument(noise: Numeric | None, observed: np.ndarray) -> Any:
    """The known noise level, or else the median of its prior."""
    if noise is None:
        return spread(observed) / 3
    return _inputs.single(_inputs.positive(noise, "noise"), "noise")


def noisy(
    loss: Callable[[jax.Array], jax.Array],
    residual: jax.Array,
    count: Numeric,
    noise: Numeric,
    log_noise: jax.Array | None,
) -> jax.Array:
    """Minus the log-likelihood of ``count`` residuals, with the prior of an unknown level.

    That prior is ``log_noise ~ Normal(log noise, 1.5²)``.
    """
    if log_noise is None:
        return jnp.sum(loss(residual * (1 / noise)))
    prior = ((log_noise - jnp.log(noise)) / 1.5) ** 2 / 2
    return jnp.sum(loss(residual * jnp.exp(-log_noise))) + count * log_noise + prior


def gaussian(standardised: jax.Array) -> jax.Array:
    """The Gaussian loss."""
    return standardised**2 / 2
