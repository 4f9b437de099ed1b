"""The differentiable stand-in for a penalty, whose gradient is the force in the leapfrog.

The *smoothing* λ says how much the kinks are rounded. It has the units of x², as in the Moreau
envelope ``min_y g(y) + |y − x|² / (2λ)``. The Metropolis test uses the exact penalty, so the
stand-in affects the speed of the sampler and never its target.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import PyTree, inner, size
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.kinks import HUBER, SmoothAbs
from phmc_jax.penalties.splitting import Proximable


class Smoothed(NamedTuple):
    """A smooth function, known up to a constant, and its gradient."""

    value: Callable[[PyTree], jax.Array]
    gradient: Callable[[PyTree], PyTree]
    # A cheap approximation of the value, where the value itself costs more than the gradient. The
    # force of an `UnknownWeight` needs its norm's value at every leapfrog step.
    estimate: Callable[[PyTree], jax.Array] | None = None


class Smoothable(Term):
    """A term with a stand-in of its own. Any other gets the Moreau envelope, from its prox."""

    @abc.abstractmethod
    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        """Return the stand-in. The smoothing is one number, or shaped like `natural_smoothing`."""

    @abc.abstractmethod
    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        """Return the smoothing at which a kink is about one leapfrog step wide.

        ``displacement`` is how far a step typically moves each entry. Warm-up tunes a multiple of
        the result.
        """


class Additive(Smoothable):
    """A term on one array that is a sum of contributions, one for each entry or group."""

    @abc.abstractmethod
    def contributions(
        self, x: jax.Array, smoothing: PyTree, smooth_abs: SmoothAbs | None
    ) -> jax.Array:
        """Return the smoothed contributions, or the exact ones if ``smooth_abs`` is None."""

    @abc.abstractmethod
    def gradient(self, x: jax.Array, smoothing: PyTree, smooth_abs: SmoothAbs) -> jax.Array:
        """Return the gradient of the sum of the smoothed contributions."""

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.contributions(x, None, None))

    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        return Smoothed(
            lambda x: jnp.sum(self.contributions(x, smoothing, smooth_abs)),
            lambda x: self.gradient(x, smoothing, smooth_abs),
        )


class Forceless(Smoothable):
    """A term that adds nothing to the force, and so has no smoothing to tune.

    Bounds and equalities are such terms: trajectories reflect from the former, and move in
    coordinates that keep the latter.
    """

    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        return Smoothed(self.value, optax.tree.zeros_like)

    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        return ()


def moreau_envelope(term: Proximable, smoothing: PyTree) -> Smoothed:
    """``min_y g(y) + |y − x|² / (2 · smoothing)``, whose gradient is (x − prox) / smoothing."""

    def value(x: PyTree) -> jax.Array:
        point = term.proximal_point(x, smoothing)
        moved = optax.tree.sub(x, point)
        return term.value(point) + inner(moved, moved) / (2 * smoothing)

    def gradient(x: PyTree) -> PyTree:
        return optax.tree.scale(1 / smoothing, optax.tree.sub(x, term.proximal_point(x, smoothing)))

    return Smoothed(value, gradient)


def smoothed(term: Term, smoothing: PyTree, smooth_abs: SmoothAbs = HUBER) -> Smoothed:
    """Return the stand-in for any term: its own if it has one, and else the Moreau envelope."""
    if isinstance(term, Smoothable):
        return term.smoothed(smoothing, smooth_abs)
    assert isinstance(term, Proximable), "a penalty must offer a smoothing or a prox"
    return moreau_envelope(term, smoothing)


def natural_smoothing(term: Term, displacement: PyTree) -> PyTree:
    """`Smoothable.natural_smoothing`, for any term."""
    if isinstance(term, Smoothable):
        return term.natural_smoothing(displacement)
    return envelope_smoothing(displacement)


def envelope_smoothing(displacement: PyTree) -> jax.Array:
    """The natural smoothing of a Moreau envelope.

    Its curvature is at most 1/λ, so a λ of several squared steps is stable whatever the term is.
    """
    return 16 * inner(displacement, displacement) / size(displacement)
