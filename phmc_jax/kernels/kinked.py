"""A likelihood with kinks is smoothed, and its smoothing tuned, as if it were a penalty.

So is the logarithm of a pixel's Poisson mean, whose force has no bound.
"""

import abc

import jax
import jax.numpy as jnp

from phmc_jax._trees import Numeric, PyTree, dtype_of, probe, size
from phmc_jax.likelihoods.counts import Photons, RoundedPhotons
from phmc_jax.likelihoods.families import Kinked
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.operators import Identity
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

    @abc.abstractmethod
    def rounded(self, smoothing: Numeric, rounding: Rounding) -> Likelihood:
        """The stand-in for f."""

    def value(self, x: PyTree) -> jax.Array:
        return self.likelihood(x)

    def smoothed(self, smoothing: Numeric, rounding: Rounding) -> Smoothed:
        rounded = self.rounded(smoothing, rounding)
        return Smoothed(rounded, rounded.gradient_function())

    def local_terms(self, x: PyTree, smoothing: PyTree, rounding: Rounding | None) -> LocalTerms:
        likelihood = self.likelihood if rounding is None else self.rounded(smoothing, rounding)
        return terms_of_likelihood(likelihood, x)


class _KinkedFit(_Fit):
    noise: Numeric  # known, or typical

    def rounded(self, smoothing: Numeric, rounding: Rounding) -> Likelihood:
        return self.likelihood.rounded(rounding, smoothing / self.noise)

    def natural_smoothing(self, displacement: PyTree) -> jax.Array:
        change = jax.tree.map(jnp.multiply, displacement, probe(displacement))
        moved = jnp.sqrt(3 * jnp.mean(self.likelihood.linear_part(change) ** 2))
        # Coupled entries move the predictor less than that, and no further than the data allow.
        share = jnp.minimum(size(displacement) / self.likelihood.num_observations, 1)
        return (jnp.minimum(moved, self.noise * share**0.5) * self.noise).astype(moved.dtype)


class _PhotonFit(_Fit):
    def rounded(self, smoothing: Numeric, rounding: Rounding) -> Likelihood:
        return self.likelihood.replace(family=RoundedPhotons(smoothing))

    def natural_smoothing(self, displacement: jax.Array) -> jax.Array:
        return displacement**2


def _nothing(x: PyTree, *_: PyTree) -> jax.Array:
    return jnp.zeros((), dtype_of(x))


def _rough_fit(likelihood: Likelihood | None) -> _Fit | None:
    if likelihood is None:
        return None
    if isinstance(likelihood.family, Kinked):
        assert likelihood.noise is not None
        return _KinkedFit(likelihood, likelihood.noise)
    # A mean that sums many pixels hardly ever comes near zero.
    if isinstance(likelihood.family, Photons) and isinstance(likelihood.operator, Identity):
        return _PhotonFit(likelihood)
    return None


def has_rough_likelihood(target: Target) -> bool:
    """Whether f needs smoothing."""
    return _rough_fit(target.likelihood) is not None


def kinks_in_penalty(target: Target) -> Target:
    """The same U, with a smooth f."""
    if (fit := _rough_fit(target.likelihood)) is None:
        return target
    return target.replace(f=jax.tree_util.Partial(_nothing), penalty=Sum(target.penalty, fit))
