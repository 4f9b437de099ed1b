"""Constraints, and the bounds among them that trajectories reflect from."""

import abc
from typing import NamedTuple

import jax
import numpy as np

from phmc_jax._trees import Numeric, PyTree
from phmc_jax.penalties.core import Term, descendants


class Bounds(NamedTuple):
    """The bounds of one leaf; None where there is none."""

    lower: Numeric | None = None
    upper: Numeric | None = None

    @property
    def exist(self) -> bool:
        """Whether there is a bound on either side."""
        return self.lower is not None or self.upper is not None

    def check(self) -> None:
        """Refuse bounds that leave no room."""
        low = np.asarray(-np.inf if self.lower is None else self.lower)
        high = np.asarray(np.inf if self.upper is None else self.upper)
        if np.isnan(low).any() or np.isnan(high).any():
            raise ValueError("lower or upper holds NaN. Use None or ±inf where there is no bound.")
        if (low > high).any():
            raise ValueError("lower is greater than upper. Swap them, or correct the bound.")
        if (low == high).any():
            raise ValueError(
                "lower equals upper, so the box has no volume. Take the fixed entries out of the "
                "position and pass them to f as data."
            )


class Constraint(Term):
    """A term that is zero inside a set and infinite outside."""


class Bounded(Term):
    """A term that may bound single entries."""

    @abc.abstractmethod
    def bounds(self, like: PyTree) -> list[Bounds]:
        """The bounds of each leaf."""


def bounds_of(term: Term, like: PyTree) -> list[Bounds]:
    """`Bounded.bounds`, for any term."""
    return (
        term.bounds(like) if isinstance(term, Bounded) else [Bounds()] * len(jax.tree.leaves(like))
    )


def has_bounds(term: Term, like: PyTree) -> bool:
    """Whether any leaf is bounded."""
    return any(each.exist for each in bounds_of(term, like))


def is_constrained(term: Term) -> bool:
    """Whether the term is infinite anywhere."""
    return any(isinstance(each, Constraint) for each in descendants(term))
