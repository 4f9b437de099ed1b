"""The unknown noise level of a ready model."""

from typing import Self

import jax
import jax.numpy as jnp

from phmc_jax._core.noise import draw_numbers
from phmc_jax._core.trees import Numeric, PyTree
from phmc_jax.likelihoods.families import Family
from phmc_jax.likelihoods.likelihood import LOG_NOISE, Likelihood
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.unknown_weight import draw_gamma
from phmc_jax.structure.hyperparameters.base import Hyperparameter, with_each
from phmc_jax.target import Target


def _likelihood(target: Target) -> Likelihood:
    assert target.likelihood is not None
    return target.likelihood


class NoiseLevel(Hyperparameter):
    """The scale σ of the errors, which multiplies the data's term by 1/σ²."""

    description = "noise level"
    leaf = LOG_NOISE
    power = -2

    def found_in(self, target: Target, like: PyTree) -> list[Self]:
        return [] if target.likelihood is None else super().found_in(target, like)

    def typical(self, target: Target, like: PyTree) -> Numeric:
        return jnp.log(jnp.asarray(_likelihood(target).noise))

    def energy(self, target: Target, like: PyTree, theta: jax.Array) -> jax.Array:
        return _likelihood(target).noise_terms(theta)

    def term_value(self, target: Target, position: PyTree) -> jax.Array:
        return _likelihood(target).misfit(position)

    def count(self, target: Target, like: PyTree) -> Numeric:
        return _likelihood(target).num_observations

    def smoothed_at(self, penalty: Term, theta: jax.Array) -> Term:
        # Errors with a kink are among the penalties. A kink of fixed width would be far too wide
        # at a small noise level, and the Metropolis test would keep the chains away from there.
        return with_each(Family, lambda family: family.smoothed_at(jnp.exp(theta)), penalty)

    def has_draw(self, target: Target) -> bool:
        return _likelihood(target).family.is_quadratic

    def draw(self, key: jax.Array, target: Target, position: PyTree) -> jax.Array:
        """An independence Metropolis step, for Gaussian errors.

        Under a flat prior on log σ, 1/σ² would have a Gamma distribution given the signal. That
        is the proposal, so only the ratio of the true prior's densities enters the test.
        """
        likelihood = _likelihood(target)
        old = position[LOG_NOISE]
        gamma = draw_gamma(key, jnp.asarray(likelihood.num_observations, old.dtype) / 2)
        new = old + jnp.log(likelihood.misfit(position) / gamma) / 2
        (threshold,) = draw_numbers(jax.random.fold_in(key, 1), 0, 1, old.dtype)[1]
        rise = likelihood.noise_prior(new) - likelihood.noise_prior(old)
        return jnp.where(rise < threshold, new, old)
