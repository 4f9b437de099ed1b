"""What the sampler needs to know of a hyperparameter.

Each is handled through its logarithm θ. The *signal* is the rest of the position. Given θ, the
signal has a Gaussian approximation whose energy is a sum of quadratic terms, and θ multiplies one
of them by exp(power · θ). The terms are numbered: first the data's, then that of the penalties of
fixed weight, then one for each penalty of unknown weight.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.trees import Array, Node, Numeric, PyTree, dtype_of, size
from phmc_jax.penalties.bounds import bounds_of
from phmc_jax.penalties.core import Term
from phmc_jax.target import Target

DATA_TERM = 0
FIXED_TERM = 1


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def by_path(tree: PyTree) -> dict[str, Any]:
    """The leaves under names such as ``net.log_noise``. Empty if two would share a name."""
    leaves = jax.tree.leaves_with_path(tree)
    named = {_name(path): leaf for path, leaf in leaves}
    return named if len(named) == len(leaves) else {}


def with_leaves(tree: PyTree, values: dict[Any, Any]) -> PyTree:
    """The tree with other values at the names of `by_path`. Either value may be None."""
    return jax.tree.map_with_path(
        lambda path, leaf: values.get(_name(path), leaf), tree, is_leaf=lambda leaf: leaf is None
    )


class Hyperparameter(Node):
    """An unknown scale. By default it multiplies the data's term, and θ is a leaf of the position.

    It holds no data, and reads what it needs from the target, which may change between calls.
    `typical`, `energy`, `term_value` and `count` only steer the fit of the Gaussian approximation,
    so a rough answer costs speed and never exactness.
    """

    description: ClassVar[str]  # what messages call it
    leaf: ClassVar[str | None]  # None if U has the hyperparameter integrated out
    power: ClassVar[float]
    shape: ClassVar[tuple[int, ...]] = ()  # of the leaf, which has one entry

    @property
    def term(self) -> int:
        """The number of the term that it multiplies."""
        return DATA_TERM

    def found_in(self, target: Target, like: PyTree) -> list[Self]:
        """Every hyperparameter of this kind that a target has. A leaf with bounds is left out."""
        leaves = by_path(like)
        if self.leaf not in leaves or np.shape(leaves[self.leaf]) != self.shape:
            return []
        bounds = dict(zip(leaves, bounds_of(target.penalty, like), strict=True))
        return [] if bounds[self.leaf].exist else [self]

    def value_in(self, position: PyTree) -> jax.Array:
        """θ, if it is a leaf of the position."""
        return jnp.reshape(by_path(position)[self.leaf], ())  # type: ignore[index]

    def typical(self, target: Target, like: PyTree) -> Numeric:
        """A value of θ that is typical under its prior. The fit begins there."""
        return 0.0

    def energy(self, target: Target, like: PyTree, theta: jax.Array) -> jax.Array:
        """The part of the energy that depends on θ alone: its prior, and normalising constants."""
        return jnp.zeros_like(theta)

    def term_value(self, target: Target, position: PyTree) -> jax.Array:
        """The value of the data's term. It is asked only of a hyperparameter of that term."""
        return jnp.zeros((), dtype_of(position))

    def count(self, target: Target, like: PyTree) -> Numeric:
        """The number of observations or entries that inform it, given the signal."""
        return 0.0

    def smoothed_at(self, penalty: Term, theta: jax.Array) -> Term:
        """The fixed penalties, told that their smoothing was chosen for this value of θ.

        A penalty whose scale follows θ can then widen or narrow its smoothing to match.
        """
        return penalty

    def has_draw(self, target: Target) -> bool:
        """Whether `draw` is valid for this target."""
        return False

    def draw(self, key: jax.Array, target: Target, position: PyTree) -> jax.Array:
        """A new θ that leaves its distribution given the rest of the position invariant."""
        raise NotImplementedError


def with_each(kind: type, change: Callable[[Any], Any], tree: PyTree) -> PyTree:
    """The tree, with ``change`` applied to each node of this class."""
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )


class Hyperparameters(Node):
    """A target's hyperparameters, in the order of the vector θ: the weights, then the leaves."""

    members: tuple[Hyperparameter, ...] = ()

    def __len__(self) -> int:
        return len(self.members)

    @property
    def leaves(self) -> list[str]:
        """The names of those that are leaves of the position."""
        return [each.leaf for each in self.members if each.leaf is not None]

    @property
    def num_weights(self) -> int:
        """How many are weights of penalties, which are no leaves of the position."""
        return len(self) - len(self.leaves)

    def can_draw(self, target: Target) -> bool:
        """Whether each has a Gibbs update given the signal. A weight always has."""
        return all(each.leaf is None or each.has_draw(target) for each in self.members)

    def signal_of(self, position: PyTree) -> PyTree:
        """The signal, which is the position without its hyperparameters."""
        return with_leaves(position, dict.fromkeys(self.leaves)) if self.leaves else position

    def signal_mask(self, like: PyTree) -> np.ndarray:
        """For each entry of the flattened position, whether it belongs to the signal."""
        leaves = jax.tree.leaves_with_path(like)
        return np.concatenate([np.full(size(x), _name(p) not in self.leaves) for p, x in leaves])

    def position_of(self, signal: PyTree, theta: Array) -> PyTree:
        """Undo `signal_of`."""
        own = enumerate(self.members[self.num_weights :], self.num_weights)
        values = {each.leaf: theta[index].reshape(each.shape) for index, each in own}
        return with_leaves(signal, values) if values else signal

    def multipliers(self, offsets: jax.Array) -> jax.Array:
        """The factor by which each term's Gaussian approximation grows when θ moves so far."""
        powers = np.zeros((FIXED_TERM + 1 + self.num_weights, len(self)), offsets.dtype)
        for index, each in enumerate(self.members):
            powers[each.term, index] = each.power
        return jnp.exp(jnp.sum(powers * offsets, 1))
