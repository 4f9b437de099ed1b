"""The signal and the hyperparameters θ from which the fit of a Gaussian approximation begins."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core.trees import (
    dtype_of,
    flatten,
    random_signs,
)
from phmc_jax.structure.approximation import Approximation
from phmc_jax.structure.hyperparameters.base import DATA_TERM


def first_signal(approximation: Approximation) -> jax.Array:
    """The start, or a point nearer the origin if f is lower there.

    A model's random start can lie so far up an exponential that Newton steps never come down.
    """
    target, like, _ = approximation
    signal = flatten(approximation.signal)
    if not approximation.may_have_funnel:
        return signal

    def energy(share: jax.Array) -> jax.Array:
        x = optax.tree.scale(share, like)
        value = target.smooth(x)
        return jnp.where(jnp.isfinite(value + target.penalty.value(x)), value, jnp.inf)

    shares = jnp.array([1, 1 / 4, 1 / 16], signal.dtype)
    return shares[jnp.argmin(jax.lax.map(energy, shares))] * signal


def typical_theta(approximation: Approximation) -> jax.Array:
    """A θ that is typical under its prior."""
    target, like, hyperparameters = approximation
    typical = [each.typical(target, like) for each in hyperparameters.members]
    return jnp.array(typical, dtype_of(like))


def first_theta(approximation: Approximation, signal: jax.Array) -> jax.Array:
    """A θ that makes the penalties weak. From strong ones the fit would shrink x to nothing."""
    hyperparameters = approximation.hyperparameters
    theta = typical_theta(approximation)
    of_priors = np.array([each.term != DATA_TERM for each in hyperparameters.members], bool)
    if not of_priors.any():
        return theta
    signs = random_signs(0, signal.shape, signal.dtype)
    terms = approximation.terms(signal, jnp.where(of_priors, 0, theta))
    curvatures = [jnp.abs(term.hessian(signs)) for term in terms]
    for index in np.flatnonzero(of_priors):
        each = hyperparameters.members[index]
        data = curvatures[DATA_TERM]
        prior = curvatures[each.term]
        balanced = jnp.log(jnp.mean(data, where=prior > 0) / jnp.mean(prior, where=prior > 0))
        # The prior's curvature is at most e⁻⁴ times the data's.
        most = jnp.where(jnp.isfinite(balanced), balanced - 4, jnp.inf)
        theta = theta.at[index].set(jnp.minimum(each.power * theta[index], most) / each.power)
    return theta
