"""Constraints in general, and bounds on single entries, from which trajectories reflect."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.inputs import is_concrete
from phmc_jax._core.trees import Numeric, PyTree, flatten
from phmc_jax.penalties.core import Term, contains


class Bounds(NamedTuple):
    """The bounds of one leaf of the position. A side that has no bound is None."""

    lower: Numeric | None = None
    upper: Numeric | None = None

    @property
    def exist(self) -> bool:
        """Whether there is a bound on either side."""
        return self.lower is not None or self.upper is not None

    @property
    def filled(self) -> tuple[Numeric, Numeric]:
        """The two sides, with −∞ or ∞ in place of None."""
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    @classmethod
    def joined(cls, bounds: list["Bounds"], leaves: list[Any]) -> "Bounds":
        """Join the bounds of some leaves into the bounds of their flattened vector."""

        def side(k: int) -> jax.Array | None:
            if all(each[k] is None for each in bounds):
                return None
            pairs = zip(leaves, bounds, strict=True)
            return flatten([jnp.full_like(leaf, each.filled[k]) for leaf, each in pairs])

        return cls(side(0), side(1))

    def check(self) -> None:
        """Refuse bounds that no point meets."""
        low, high = map(np.asarray, self.filled)
        if np.isnan(low).any() or np.isnan(high).any():
            raise ValueError("lower or upper holds NaN. Use None or ±inf where there is no bound.")
        if (low > high).any():
            raise ValueError("lower is greater than upper. Swap them, or correct the bound.")
        if np.isinf(np.where(low == high, low, 0)).any():
            raise ValueError("lower and upper are the same infinity. Correct the sign of one.")

    @property
    def pin_an_entry(self) -> bool:
        """Whether the bounds are concrete and equal for some entry, which then cannot move."""
        return is_concrete(self) and bool(np.any(np.equal(*self.filled)))


class Constraint(Term):
    """A term that is zero inside a set and infinite outside."""


class Bounded(Term):
    """A term that may bound single entries."""

    @abc.abstractmethod
    def bounds(self, like: PyTree) -> list[Bounds]:
        """Return the bounds of each leaf, in the order of ``jax.tree.leaves``."""


def bounds_of(term: Term, like: PyTree) -> list[Bounds]:
    """`Bounded.bounds`, for any term."""
    return (
        term.bounds(like) if isinstance(term, Bounded) else [Bounds()] * len(jax.tree.leaves(like))
    )


def has_bounds(term: Term, like: PyTree) -> bool:
    """Whether any leaf is bounded."""
    return any(each.exist for each in bounds_of(term, like))


def is_constrained(term: Term) -> bool:
    """Whether the term holds a constraint, and so is infinite somewhere."""
    return contains(term, Constraint)
