"""The quadratic terms of the Gaussian approximation, as functions of the flattened signal.

The data's term is f to second order. Each penalty is replaced by a Gaussian prior of the same
scale, ``|R(x)|² / 2``, whose *residual* R is an affine map. The approximation only steers the
sampler, so it may be crude. θ is the vector of the hyperparameters' logarithms, and the *signal*
is the rest of the position.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric, PyTree, flatten, random_signs, size, unflatten
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.penalties.approximation import is_guessed, prior_residual
from phmc_jax.penalties.unknown_weight import fixed_part, unknown_weights
from phmc_jax.structure.bounds_map import BoundsMap, bounds_map_of
from phmc_jax.structure.hyperparameters import hyperparameters_of
from phmc_jax.structure.hyperparameters.base import DATA_TERM, Hyperparameters
from phmc_jax.structure.probes import VectorMap
from phmc_jax.target import Target

# The mean may lie this many standard deviations beyond a bound that the signal has not reached.
_MOST_OVERSHOOT = 10
_NUM_PROBES = 8


class Quadratic(NamedTuple):
    """One term of the energy to second order, around the point where it was expanded."""

    value: jax.Array
    negative_gradient: jax.Array
    hessian: VectorMap
    # From a seed, a vector whose covariance is the Hessian; None if that takes a factorisation.
    noise: Callable[[Numeric], jax.Array] | None


def _held_by(
    bounds: BoundsMap, signal: jax.Array, data: Quadratic, penalties: list[Quadratic]
) -> Quadratic:
    """The data's term, with its gradient capped on each entry that presses against a bound.

    Otherwise the mean could lie millions of standard deviations beyond a bound, and the whitened
    coordinates of the points inside would be so large that rounding would bias the draws. Other
    entries are left alone, since a blur's inverse would magnify any change to a single one.
    """
    of_penalties = sum(term.negative_gradient for term in penalties)
    net = data.negative_gradient + of_penalties
    room = jnp.inf if bounds.upper is None else bounds.upper - signal
    gap = jnp.where(net < 0, signal - bounds.lower, room)

    def product(signs: jax.Array) -> jax.Array:
        return data.hessian(signs) + sum(term.hessian(signs) for term in penalties)

    # This is about the length of each row of the Hessian. With one probe, neighbours could cancel.
    probes = random_signs(0, (_NUM_PROBES, len(signal)), signal.dtype)
    curvature = jnp.mean(jnp.abs(jax.lax.map(product, probes)), 0)
    curvature = jnp.where(curvature > 0, curvature, 1)
    most = gap * curvature + _MOST_OVERSHOOT * jnp.sqrt(curvature)
    held = jnp.sign(net) * jnp.where(gap > 0, most, 0) - of_penalties
    return data._replace(negative_gradient=jnp.where(abs(net) > most, held, data.negative_gradient))


class Approximation(NamedTuple):
    """A target, the shapes of its position, and the hyperparameters that θ stands for."""

    target: Target
    like: PyTree
    hyperparameters: Hyperparameters

    @classmethod
    def of(cls, target: Target, like: PyTree) -> "Approximation":
        """The approximation of a prepared target, with all the hyperparameters that it has."""
        return cls(target.replace(output=None), like, hyperparameters_of(target, like))

    @property
    def is_complete(self) -> bool:
        """False if a penalty of unknown weight has a null space that its Gaussian would miss."""
        return not any(
            is_guessed(each.norm)
            and _inputs.is_concrete(each.known_rank)
            and each.known_rank != size(x)
            for each, x in unknown_weights(self.target.penalty, self.like)
        )

    @property
    def signal(self) -> PyTree:
        """The shapes of the position without its hyperparameters."""
        return self.hyperparameters.signal_of(self.like)

    @property
    def may_have_funnel(self) -> bool:
        """Whether the signal may hold scales of its own, as with a user's f of several leaves."""
        vouching = (*self.target.args, *self.hyperparameters.members)
        if any(getattr(each, "has_no_funnel", False) for each in vouching):
            return False
        return self.target.likelihood is None and len(jax.tree.leaves(self.signal)) > 1

    def position(self, signal: jax.Array, theta: jax.Array) -> PyTree:
        """The position that the flattened signal and θ make up."""
        return self.hyperparameters.position_of(unflatten(signal, self.signal), theta)

    def residual_trees(self, signal: jax.Array, theta: jax.Array) -> list[PyTree]:
        """R(x) for the fixed penalties, and for each penalty of unknown weight."""
        x = self.position(signal, theta)
        penalty = self.target.penalty
        found = [prior_residual(fixed_part(penalty, x), x)]
        for index, (weighted, piece) in enumerate(unknown_weights(penalty, x)):
            residual = prior_residual(weighted.norm, piece)
            found.append(optax.tree.scale(jnp.exp(theta[index] / weighted.norm.degree), residual))
        return optax.tree.cast(found, signal.dtype)

    def residuals(self, signal: jax.Array, theta: jax.Array) -> list[jax.Array]:
        """`residual_trees`, each flattened to one vector, which may be empty."""
        return [flatten([signal[:0], tree]) for tree in self.residual_trees(signal, theta)]

    def energy(self, signal: jax.Array, theta: jax.Array) -> jax.Array:
        """The exact f, plus the Gaussian priors that stand in for the penalties."""
        of_priors = jnp.sum(flatten(self.residuals(signal, theta)) ** 2) / 2
        return self.target.smooth(self.position(signal, theta)) + of_priors

    def _data_term(self, signal: jax.Array, theta: jax.Array) -> Quadratic:
        def flat(tree: PyTree) -> jax.Array:
            return flatten(self.hyperparameters.signal_of(tree))

        x = self.position(signal, theta)
        hessian = self.target.curvature_function(x)
        # Only a hyperparameter that multiplies this term needs its value.
        scaling = [each for each in self.hyperparameters.members if each.term == DATA_TERM]
        value = scaling[0].term_value(self.target, x) if scaling else jnp.zeros((), signal.dtype)
        f: Target | Likelihood = self.target
        if (likelihood := self.target.likelihood) is not None and likelihood.family.has_kinks:
            leverage = jnp.minimum(size(self.signal) / likelihood.num_observations, 1)
            f = likelihood.replace(family=likelihood.family.approximated(leverage))
        gradient = flat(f.gradient_function()(x))

        def product(vector: jax.Array) -> jax.Array:
            # U may be finite where its curvature is not, as |x|^1.5 is at zero.
            curved = flat(hessian(self.position(vector, 0 * theta)))
            return curved if likelihood is not None else jnp.where(jnp.isfinite(curved), curved, 0)

        return Quadratic(value, -gradient, product, None)

    def _penalty_term(self, index: int, signal: jax.Array, theta: jax.Array) -> Quadratic:
        residual, forward = jax.linearize(lambda v: self.residuals(v, theta)[index], signal)
        transposed = jax.linear_transpose(forward, signal)
        return Quadratic(
            value=jnp.sum(residual**2) / 2,
            negative_gradient=-transposed(residual)[0],
            hessian=lambda v: transposed(forward(v))[0],
            noise=lambda seed: transposed(random_signs(seed, residual.shape, residual.dtype))[0],
        )

    def terms(self, signal: jax.Array, theta: jax.Array) -> list[Quadratic]:
        """The terms of the data, of the fixed penalties, and of each one of unknown weight."""
        return self._with_penalties(self._data_term(signal, theta), signal, theta)

    def mean_terms(self, signals: jax.Array, theta: jax.Array) -> list[Quadratic]:
        """`terms` at the mean of these rows, with the derivatives of f averaged over them."""

        def mean(read: Callable[[Quadratic], jax.Array]) -> jax.Array:
            return jnp.mean(jax.lax.map(lambda x: read(self._data_term(x, theta)), signals), 0)

        data = Quadratic(
            value=mean(lambda term: term.value),
            negative_gradient=mean(lambda term: term.negative_gradient),
            hessian=lambda v: mean(lambda term: term.hessian(v)),
            noise=None,
        )
        return self._with_penalties(data, jnp.mean(signals, 0), theta)

    def _with_penalties(
        self, data: Quadratic, signal: jax.Array, theta: jax.Array
    ) -> list[Quadratic]:
        indices = range(self.hyperparameters.num_weights + 1)
        penalties = [self._penalty_term(index, signal, theta) for index in indices]
        if (bounds := bounds_map_of(*self)) is not None:
            data = _held_by(bounds, signal, data, penalties)
        return [data, *penalties]
