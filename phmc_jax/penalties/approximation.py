"""The Gaussian prior that approximates a penalty. It only steers the sampler, so it may be crude.

Under the prior exp(−h), h is about its rank. The approximation ``exp(−|R(x)|² / 2)``, with R
affine, is scaled so that its draws have that same h.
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
        """R(x)."""


class OnGrid(Term):
    """A term that treats all points of a grid alike, so that a cosine basis suits it."""

    @abc.abstractmethod
    def grid_axes(self, x: jax.Array) -> tuple[int, ...]:
        """The axes of the grid, counted from zero."""


def prior_residual(term: Term, x: PyTree) -> PyTree:
    """R(x) for any term. One that does not know it is taken to be alike in all directions."""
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
    """`prior_residual`, from a flattened position to one vector, which may be empty."""
    return lambda v: flatten([v[:0], prior_residual(term, unflatten(v, like))])


def is_guessed(term: Term) -> bool:
    """Whether any part of the term does not know its Gaussian approximation."""
    return any(not isinstance(t, Approximated | Composite | Constraint) for t in descendants(term))
