"""The Gaussian prior that approximates a penalty, from which preconditioners are built.

The approximation is ``exp(−|R(x)|² / 2)``, for an affine function R that we call the *prior
residual*. It only steers the sampler, so it may be crude.

Its scale follows one rule. Under the prior exp(−h) of a seminorm h, the mean of h is the rank of h.
R is scaled so that h has that same mean under the Gaussian. For ``weight · |x|`` the rule gives
R(x) = 0.8 · weight · x.
"""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import PyTree, flatten, inner, probe, size, unflatten
from phmc_jax.penalties.bounds import Constraint
from phmc_jax.penalties.core import Composite, Term, descendants

# The mean of |z| for a standard normal z.
MEAN_ABSOLUTE = 0.8


class Approximated(Term):
    """A term that knows its Gaussian approximation."""

    @abc.abstractmethod
    def prior_residual(self, x: PyTree) -> PyTree:
        """Return R(x), as any pytree of arrays."""


class OnGrid(Term):
    """A term on the differences between neighbours in a regular grid.

    A cosine basis makes its Gaussian approximation diagonal, or nearly so.
    """

    @abc.abstractmethod
    def grid_axes(self, x: jax.Array) -> tuple[int, ...]:
        """Return the axes of x along which entries are neighbours, counted from zero."""


def prior_residual(term: Term, x: PyTree) -> PyTree:
    """Return R(x) for any term.

    A constraint has none. For a term that offers none, we guess a multiple of x, from the term's
    value along one irregular direction.
    """
    if isinstance(term, Approximated):
        return term.prior_residual(x)
    if isinstance(term, Composite):
        return [prior_residual(child, piece) for child, piece in term.pieces(x)]
    if isinstance(term, Constraint):
        return ()
    direction = probe(x)
    gain = term.value(direction) / jnp.sqrt(size(x) * inner(direction, direction))
    return optax.tree.scale(jnp.where(jnp.isfinite(gain), gain, 0), x)


def flat_prior_residual(term: Term, like: PyTree) -> Callable[[jax.Array], jax.Array]:
    """Return R as a function from the flattened position to one vector, which may be empty."""
    return lambda v: flatten([v[:0], prior_residual(term, unflatten(v, like))])


def is_guessed(term: Term) -> bool:
    """Whether `prior_residual` has to guess for any part of the term."""
    return any(not isinstance(t, Approximated | Composite | Constraint) for t in descendants(term))
