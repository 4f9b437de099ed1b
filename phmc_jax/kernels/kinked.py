"""A likelihood with kinks is smoothed, and its smoothing tuned, as if it were a penalty."""

import jax
import jax.numpy as jnp

from phmc_jax._trees import Numeric, PyTree, dtype_of, probe, size
from phmc_jax.likelihoods.families import Kinked
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.locality import terms_of_likelihood
from phmc_jax.penalties.base import Sum
from phmc_jax.penalties.kinks import Rounding
from phmc_jax.penalties.locality import Local, LocalTerms
from phmc_jax.penalties.smoothing import Smoothable, Smoothed
from phmc_jax.target import Target


class _Fit(Smoothable, Local):
    """All of f."""

    takes_trees = True
    likelihood: Likelihood
    noise: Numeric  # known, or typical

    def _rounded(self, smoothing: Numeric, rounding: Rounding | None) -> Likelihood:
        if rounding is None:
            return self.likelihood
        return self.likelihood.rounded(rounding, smoothing / self.noise)

    def value(self, x: PyTree) -> jax.Array:
        return self.likelihood(x)

    def smoothed(self, smoothing: Numeric, rounding: Rounding) -> Smoothed:
        rounded = self._rounded(smoothing, rounding)
        return Smoothed(rounded, rounded.gradient_function())

    def natural_smoothing(self, displacement: PyTree) -> jax.Array:
        change = jax.tree.map(jnp.multiply, displacement, probe(displacement))
        moved = jnp.sqrt(3 * jnp.mean(self.likelihood.linear_part(change) ** 2))
        # Coupled entries move the predictor less than that, and no further than the data allow.
        share = jnp.minimum(size(displacement) / self.likelihood.num_observations, 1)
        return (jnp.minimum(moved, self.noise * share**0.5) * self.noise).astype(moved.dtype)

    def local_terms(self, x: PyTree, smoothing: PyTree, rounding: Rounding | None) -> LocalTerms:
        return terms_of_likelihood(self._rounded(smoothing, rounding), x)


def _nothing(x: PyTree, *_: PyTree) -> jax.Array:
    return jnp.zeros((), dtype_of(x))


def kinks_in_penalty(target: Target) -> Target:
    """The same U, with a smooth f."""
    likelihood = target.likelihood
    if likelihood is None or not isinstance(likelihood.family, Kinked):
        return target
    assert likelihood.noise is not None
    penalty = Sum(target.penalty, _Fit(likelihood, likelihood.noise))
    return target.replace(f=jax.tree_util.Partial(_nothing), penalty=penalty)
