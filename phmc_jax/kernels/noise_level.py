"""A move of the level of Gaussian noise, given the signal."""

import jax
import jax.numpy as jnp

from phmc_jax._trees import PyTree
from phmc_jax.kernels.streams import substream
from phmc_jax.likelihoods.likelihood import LOG_NOISE, log_noise_of
from phmc_jax.penalties.unknown_weight import draw_gamma
from phmc_jax.target import Target


def draw_noise_level(key: jax.Array, target: Target, position: PyTree) -> PyTree:
    """But for its prior 1/σ² is a Gamma variable, so propose from that, and test on the prior."""
    if (old := log_noise_of(position)) is None or (likelihood := target.likelihood) is None:
        return position
    shape = jnp.asarray(likelihood.num_observations, old.dtype) / 2
    new = old + jnp.log(likelihood.misfit(position) / draw_gamma(key, shape)) / 2
    allowance = -jnp.log1p(-jax.random.uniform(substream(key, 255), (2,), old.dtype)[0])
    is_accepted = likelihood.noise_prior(new) - likelihood.noise_prior(old) < allowance
    return position | {LOG_NOISE: jnp.where(is_accepted, new, old)}
