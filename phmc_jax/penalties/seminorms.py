"""Seminorms: the penalties whose weight may be unknown."""

import abc

import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Numeric, PyTree
from phmc_jax.penalties.core import Term, descendants


class Seminorm(Term):
    """A term that scales with the distance from its centre."""

    @property
    def is_homogeneous(self) -> bool:
        """Whether h(c·x) = |c|·h(x), which for a composite depends on its parts."""
        return True

    @property
    def has_centre(self) -> bool:
        """Whether the term itself measures from a point that may not be the origin."""
        return False

    @abc.abstractmethod
    def rank(self, like: PyTree) -> Array | int | None:
        """The dimension of the position less that of the null space, if known."""


def is_seminorm(term: Term) -> bool:
    """Whether the term scales with the distance from its centre."""
    return isinstance(term, Seminorm) and term.is_homogeneous


def is_centred_at_zero(term: Term) -> bool:
    """Whether a seminorm scales with x itself."""
    return not any(isinstance(each, Seminorm) and each.has_centre for each in descendants(term))


def rank(term: Term, like: PyTree) -> Array | int | None:
    """`Seminorm.rank`, for any term."""
    return term.rank(like) if isinstance(term, Seminorm) else None


def count_positive(weight: Numeric, shape: tuple[int, ...]) -> Array:
    """How many entries of an array of this shape carry weight; concrete if the weight is."""
    library = np if _inputs.is_concrete(weight) else jnp
    return library.sum(library.broadcast_to(library.asarray(weight) > 0, shape))
