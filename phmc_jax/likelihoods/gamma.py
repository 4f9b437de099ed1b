"""Positive observations whose spread is in proportion to their mean."""

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.trees import Array, Numeric
from phmc_jax.likelihoods.counts import stirling_error
from phmc_jax.likelihoods.families import Family


class Gamma(Family):
    """The predictor is the log mean, and the scale is the sd over the mean: 1/√shape."""

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        excess = jnp.log(observed) - predictor
        shape = jnp.asarray(inverse_scale**2, excess.dtype)
        return shape * (jnp.expm1(excess) - excess) + stirling_error(shape)

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        return inverse_scale**2  # Fisher's information

    def mean(self, predictor: jax.Array) -> jax.Array:
        return jnp.exp(predictor)

    def log_constant(self, observed: np.ndarray) -> Numeric:
        return -np.log(np.sqrt(2 * np.pi) * observed.astype(float))

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        return generator.gamma(1 / scale**2, mean * scale**2)
