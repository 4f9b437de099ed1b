"""A likelihood that is not smooth is smoothed, and its smoothing tuned, as if it were a penalty."""

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Numeric, PyTree, dtype_of
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.penalties.base import Sum
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.locality import Local, LocalTerms
from phmc_jax.penalties.smoothing import Smoothable, Smoothed
from phmc_jax.structure.locality import terms_of_likelihood
from phmc_jax.target import Target


class _AsPenalty(Smoothable, Local):
    """A likelihood with kinks, such as a quantile loss, behind the interface of a penalty."""

    takes_trees = True
    likelihood: Likelihood

    def value(self, x: PyTree) -> jax.Array:
        return self.likelihood(x)

    def smoothed(self, smoothing: Numeric, smooth_abs: SmoothAbs) -> Smoothed:
        smooth = self.likelihood.smoothed(smoothing, smooth_abs)
        return Smoothed(smooth, smooth.gradient_function())

    def natural_smoothing(self, displacement: PyTree) -> jax.Array:
        return self.likelihood.family.natural_smoothing(self.likelihood, displacement)

    def local_terms(self, x: PyTree, smoothing: PyTree, smooth_abs: SmoothAbs | None) -> LocalTerms:
        if smooth_abs is None:
            return terms_of_likelihood(self.likelihood, x)
        return terms_of_likelihood(self.likelihood.smoothed(smoothing, smooth_abs), x)


def _nothing(x: PyTree, *_: PyTree) -> jax.Array:
    """An f that is zero everywhere."""
    return jnp.zeros((), dtype_of(x))


def without_f(target: Target) -> Target:
    """The target of the penalty alone."""
    return target.replace(f=jax.tree_util.Partial(_nothing))


def with_smooth_f(target: Target) -> Target:
    """The same U, with a likelihood that has kinks moved from f into the penalty."""
    if (likelihood := target.likelihood) is None or not likelihood.needs_smoothing:
        return target
    return without_f(target).replace(penalty=Sum(target.penalty, _AsPenalty(likelihood)))
