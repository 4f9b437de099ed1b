"""Smoothing: the differentiable stand-in for a penalty, whose gradient drives the leapfrog."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import optax

from phmc_jax._core.trees import PyTree, inner, size
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.kinks import HUBER, SmoothAbs
from phmc_jax.penalties.splitting import Proximable


class Smoothed(NamedTuple):
    """A smooth function, up to a constant, and its gradient."""

    value: Callable[[PyTree], jax.Array]
    gradient: Callable[[PyTree], PyTree]
    # Where the value costs more than the gradient: something close to it that does not.
    estimate: Callable[[PyTree], jax.Array] | None = None


class Smoothable(Term):
    """A term with a smoothing of its own. Any other gets the Moreau envelope, from its prox."""

    @abc.abstractmethod
    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        """The smoothed term. The smoothing is one number, or is shaped like `natural_smoothing`."""

    @abc.abstractmethod
    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        """The smoothing that a leapfrog step which moves each entry this far just resolves."""


def moreau_envelope(term: Proximable, smoothing: PyTree) -> Smoothed:
    """``min_y g(y) + |y − x|² / (2 · smoothing)``."""

    def value(x: PyTree) -> jax.Array:
        point = term.proximal_point(x, smoothing)
        moved = optax.tree.sub(x, point)
        return term.value(point) + inner(moved, moved) / (2 * smoothing)

    def gradient(x: PyTree) -> PyTree:
        return optax.tree.scale(1 / smoothing, optax.tree.sub(x, term.proximal_point(x, smoothing)))

    return Smoothed(value, gradient)


def smoothed(term: Term, smoothing: PyTree, smooth_abs: SmoothAbs = HUBER) -> Smoothed:
    """The smooth stand-in for any term."""
    if isinstance(term, Smoothable):
        return term.smoothed(smoothing, smooth_abs)
    assert isinstance(term, Proximable), "a penalty must offer a smoothing or a prox"
    return moreau_envelope(term, smoothing)


def natural_smoothing(term: Term, displacement: PyTree) -> PyTree:
    """`Smoothable.natural_smoothing`, for any term."""
    if isinstance(term, Smoothable):
        return term.natural_smoothing(displacement)
    return 16 * inner(displacement, displacement) / size(displacement)
