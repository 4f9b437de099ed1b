"""What the sampler needs to know of a hyperparameter.

Each is handled through its logarithm θ, and multiplies one term of the energy by exp(power · θ).
The terms are numbered: first the data, then the fixed penalties, then each of unknown weight.
"""

import abc
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.trees import Array, Node, Numeric, PyTree
from phmc_jax.penalties.bounds import bounds_of
from phmc_jax.penalties.core import Term
from phmc_jax.target import Target

DATA_TERM = 0
FIXED_TERM = 1


class Hyperparameter(Node):
    """An unknown scale. By default it multiplies the data's term, and θ is a leaf of the position.

    It holds no data, and reads what it needs from the target, which may change between calls.
    """

    description: ClassVar[str]  # what messages call it
    leaf: ClassVar[str | None]  # None if U has the hyperparameter integrated out
    power: ClassVar[float]

    @property
    def term(self) -> int:
        """The number of the term that it multiplies."""
        return DATA_TERM

    def found_in(self, target: Target, like: PyTree) -> list[Self]:
        """Every hyperparameter of this kind that a target has. A leaf with bounds is left out."""
        if not isinstance(like, dict) or getattr(like.get(self.leaf), "shape", None) != ():
            return []
        bounds = jax.tree.unflatten(jax.tree.structure(like), bounds_of(target.penalty, like))
        return [] if bounds[self.leaf].exist else [self]

    @abc.abstractmethod
    def typical(self, target: Target, like: PyTree) -> Numeric:
        """A value of θ that is typical under its prior."""

    @abc.abstractmethod
    def energy(self, target: Target, like: PyTree, theta: jax.Array) -> jax.Array:
        """The part of the energy that depends on θ alone: its prior, and normalising constants."""

    @abc.abstractmethod
    def term_value(self, target: Target, position: PyTree) -> jax.Array:
        """The value of the term that it multiplies."""

    @abc.abstractmethod
    def count(self, target: Target, like: PyTree) -> Numeric:
        """The number of observations or entries that inform it, given the position."""

    def smoothed_at(self, penalty: Term, theta: jax.Array) -> Term:
        """The fixed penalties, told that their smoothing was chosen for this value of θ."""
        return penalty

    def has_draw(self, target: Target) -> bool:
        """Whether `draw` is valid for this target."""
        return False

    def draw(self, key: jax.Array, target: Target, position: PyTree) -> jax.Array:
        """A new θ that leaves its distribution given the rest of the position invariant."""
        raise NotImplementedError


class Hyperparameters(Node):
    """A target's hyperparameters, in the order of the vector θ: the weights, then the leaves."""

    members: tuple[Hyperparameter, ...] = ()

    @classmethod
    def of(cls, kinds: Sequence[Hyperparameter], target: Target, like: PyTree) -> Self:
        """All that a target has, of these kinds."""
        found = (each for kind in kinds for each in kind.found_in(target, like))
        # Weights of all kinds stand in the order of their terms.
        return cls(tuple(sorted(found, key=lambda each: np.inf if each.leaf else each.term)))

    def __len__(self) -> int:
        return len(self.members)

    @property
    def leaves(self) -> list[str]:
        """The names of those that are leaves of the position."""
        return [each.leaf for each in self.members if each.leaf is not None]

    @property
    def num_weights(self) -> int:
        """How many are not leaves."""
        return len(self) - len(self.leaves)

    def signal_of(self, position: PyTree) -> PyTree:
        """The signal, which is the position without its hyperparameters."""
        return position | dict.fromkeys(self.leaves) if self.leaves else position

    def position_of(self, signal: PyTree, theta: Array) -> PyTree:
        """Undo `signal_of`."""
        values = {name: theta[index] for index, name in enumerate(self.leaves, self.num_weights)}
        return signal | values if values else signal

    def multipliers(self, offsets: jax.Array) -> jax.Array:
        """The factor by which each term's Gaussian approximation grows when θ moves so far."""
        powers = np.zeros((FIXED_TERM + 1 + self.num_weights, len(self)), offsets.dtype)
        for index, each in enumerate(self.members):
            powers[each.term, index] = each.power
        return jnp.exp(jnp.sum(powers * offsets, 1))
