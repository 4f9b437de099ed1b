"""Seminorms, which are the penalties whose weight may be unknown.

Here a seminorm is a term h with h(m + c·v) = |c|·h(m + v) about a centre m. Its *null space* is
the set of directions in which it is constant, and its *rank* is the dimension of the position less
that of the null space. Over the other directions ∫ exp(−α·h) is proportional to α^(−rank), so the
prior of x has a known normalising constant for every weight α.
"""

import abc

import jax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Numeric, PyTree
from phmc_jax.penalties.approximation import Approximated
from phmc_jax.penalties.core import Term, descendants
from phmc_jax.penalties.kinks import root_mean_square, smoothing_for
from phmc_jax.penalties.smoothing import Smoothable
from phmc_jax.penalties.splitting import Proximable


class Seminorm(Term):
    """A term that is a seminorm, provided that any terms inside it are.

    One whose centre may be other than the origin keeps it in a field called ``center``.
    """

    # A class whose instances may or may not be seminorms makes this a field.
    is_homogeneous = True

    @abc.abstractmethod
    def rank(self, like: PyTree) -> Array | int | None:
        """Return the rank, or None if it is not known."""


class GlobalNorm(Proximable, Smoothable, Seminorm, Approximated):
    """One weight times a norm that ties all entries together, so that one smoothing serves all."""

    weight: Numeric

    def natural_smoothing(self, displacement: jax.Array) -> jax.Array:
        return smoothing_for(root_mean_square(displacement), self.weight)

    def rank(self, like: jax.Array) -> Array:
        return count_positive(self.weight, like.shape)


def is_seminorm(term: Term) -> bool:
    """Whether the term and all that it is made of are seminorms."""
    return all(isinstance(each, Seminorm) and each.is_homogeneous for each in descendants(term))


def is_centred_at_zero(term: Term) -> bool:
    """Whether no seminorm in the term was given a centre."""
    seminorms = (each for each in descendants(term) if isinstance(each, Seminorm))
    return all(getattr(each, "center", None) is None for each in seminorms)


def rank(term: Term, like: PyTree) -> Array | int | None:
    """`Seminorm.rank`, for any term."""
    return term.rank(like) if isinstance(term, Seminorm) else None


def count_positive(weight: Numeric, shape: tuple[int, ...]) -> Array:
    """Count the positive weights, after broadcasting to this shape. NumPy counts concrete ones."""
    xp = _inputs.library(weight)
    return xp.sum(xp.broadcast_to(xp.asarray(weight) > 0, shape))
