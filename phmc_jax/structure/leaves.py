"""Which terms of a penalty see which leaves of the position."""

import jax
import numpy as np

from phmc_jax._core.trees import PyTree, size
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


def free_mask(penalty: Term, like: PyTree) -> np.ndarray:
    """For each entry of the flattened position, whether no term of the penalty sees it."""
    pairs = zip(*map(jax.tree.leaves, (like, terms_on_leaves(penalty, like))), strict=True)
    return np.concatenate([np.full(size(leaf), not terms) for leaf, terms in pairs])
