"""All bounds and linear inequalities of a penalty together, as ``lower ≤ A·x ≤ upper``.

The rows of A are first those of each `BoxSet`, in the order of the penalty's terms. After them
comes a row of the identity for each entry of each leaf that has bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import Array, PyTree, dtype_of, flatten, size, unflatten
from phmc_jax.penalties.bounds import Bounds, bounds_of
from phmc_jax.penalties.constraints import BoxSet
from phmc_jax.penalties.core import Term, contains, find, rewrite


class Polytope(NamedTuple):
    """The set ``lower ≤ A·x ≤ upper``. A side that has no bound is infinite."""

    apply: Callable[[jax.Array], jax.Array]  # A, times the flattened position
    lower: jax.Array
    upper: jax.Array

    def slack(self, x: jax.Array) -> jax.Array:
        """Return how far each row of A·x is inside its nearer bound; negative if it is outside."""
        values = self.apply(x)
        return jnp.minimum(values - self.lower, self.upper - values)


def has_linear_constraints(term: Term) -> bool:
    """Whether the term bounds a linear function of the position, other than single entries."""
    return contains(term, BoxSet)


def polytope_of(term: Term, like: PyTree) -> Polytope:
    """Return the polytope of a fitted term. It has no rows if the term bounds nothing."""

    def rows(x: PyTree) -> list[tuple[jax.Array, Bounds]]:
        """Return A·x in blocks, each with its bounds."""
        linear = [
            (leaf, Bounds(each.lower, each.upper))
            for each, image in find(term, x, BoxSet)
            for leaf in jax.tree.leaves(image)
        ]
        entries = zip(jax.tree.leaves(x), bounds_of(term, like), strict=True)
        return linear + [(leaf, ends) for leaf, ends in entries if ends.exist]

    def side(k: int) -> jax.Array:
        blocks = [jnp.full(v.shape, ends.filled[k], v.dtype) for v, ends in rows(like)]
        return flatten(blocks or jnp.zeros(0, dtype_of(like)))

    def apply(x: jax.Array) -> jax.Array:
        return flatten([values for values, _ in rows(unflatten(x, like))] or x[:0])

    return Polytope(apply, side(0), side(1))


def only_rows(term: Term, like: PyTree, is_kept: Array) -> Term:
    """Return the term with each linear inequality lifted whose row of the polytope is not kept."""
    first = 0  # the row of the polytope at which the next `BoxSet` begins

    def opened(each: Term, x: PyTree) -> Term:
        nonlocal first
        if not isinstance(each, BoxSet):
            return each
        rows = is_kept[first : (first := first + size(x))]
        if not hasattr(x, "shape"):  # one pair of bounds serves several arrays
            return each
        ends = ((each.lower, -jnp.inf), (each.upper, jnp.inf))
        return BoxSet(
            *(None if b is None else jnp.where(rows.reshape(x.shape), b, far) for b, far in ends)
        )

    return rewrite(term, like, opened) if has_linear_constraints(term) else term


@Compiled
def slack_of(term: Term, x: PyTree) -> jax.Array:
    """Return the `Polytope.slack` of a fitted term at x."""
    return polytope_of(term, x).slack(flatten(x))
