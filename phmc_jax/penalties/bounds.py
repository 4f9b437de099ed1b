"""Constraints, and the bounds among them that trajectories reflect from."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.inputs import is_concrete
from phmc_jax._core.trees import Numeric, PyTree, flatten
from phmc_jax.penalties.core import Term, descendants


class Bounds(NamedTuple):
    """The bounds of one leaf; None where there is none."""

    lower: Numeric | None = None
    upper: Numeric | None = None

    @property
    def exist(self) -> bool:
        """Whether there is a bound on either side."""
        return self.lower is not None or self.upper is not None

    @classmethod
    def joined(cls, bounds: list["Bounds"], leaves: list[Any]) -> "Bounds":
        """The bounds of the leaves as one vector. It is infinite where a leaf has none."""

        def side(values: list[Numeric | None], absent: float) -> jax.Array | None:
            if all(value is None for value in values):
                return None
            pairs = zip(leaves, values, strict=True)
            return flatten([jnp.full_like(x, absent if v is None else v) for x, v in pairs])

        lowers, uppers = map(list, zip(*bounds, strict=True))
        return cls(side(lowers, -np.inf), side(uppers, np.inf))

    def check(self) -> None:
        """Refuse bounds that no point meets."""
        low = np.asarray(-np.inf if self.lower is None else self.lower)
        high = np.asarray(np.inf if self.upper is None else self.upper)
        if np.isnan(low).any() or np.isnan(high).any():
            raise ValueError("lower or upper holds NaN. Use None or ±inf where there is no bound.")
        if (low > high).any():
            raise ValueError("lower is greater than upper. Swap them, or correct the bound.")
        if np.isinf(np.where(low == high, low, 0)).any():
            raise ValueError("lower and upper are the same infinity. Correct the sign of one.")

    @property
    def pin_an_entry(self) -> bool:
        """Whether the two are known to be equal anywhere."""
        are_known = self.lower is not None and self.upper is not None and is_concrete(self)
        return are_known and bool(np.any(np.asarray(self.lower) == np.asarray(self.upper)))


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
