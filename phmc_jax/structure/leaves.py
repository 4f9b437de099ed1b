"""Which terms of a penalty see which leaves of the position."""

import jax

from phmc_jax._core.trees import PyTree
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.unknown_weight import terms_by_leaf


class Terms(tuple[Term, ...]):
    """The terms that see one leaf. As a subclass of tuple it counts as one leaf of a pytree."""


def terms_on_leaves(penalty: Term, like: PyTree) -> PyTree:
    """A tree like the position, which holds at each leaf the `Terms` that see it."""
    leaves, structure = jax.tree.flatten(like)
    numbers = range(len(leaves))
    found = terms_by_leaf(penalty, jax.tree.unflatten(structure, numbers))
    by_leaf = (Terms(term for term, seen in found if seen == number) for number in numbers)
    return jax.tree.unflatten(structure, by_leaf)
