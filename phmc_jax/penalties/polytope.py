"""All bounds and linear constraints of a penalty, as ``lower ≤ A·x ≤ upper``."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import Array, PyTree, flatten, size, unflatten
from phmc_jax.penalties.bounds import Bounds, bounds_of
from phmc_jax.penalties.constraints import BoxSet
from phmc_jax.penalties.core import Composite, Term, descendants, rewrite


class Polytope(NamedTuple):
    """The linear constraints come before the bounds. A side that is absent is infinite."""

    apply: Callable[[jax.Array], jax.Array]  # A, times the flattened position
    lower: jax.Array
    upper: jax.Array

    def slack(self, x: jax.Array) -> jax.Array:
        """The distance of each row to the nearer of its two sides."""
        values = self.apply(x)
        return jnp.minimum(values - self.lower, self.upper - values)


def has_linear_constraints(term: Term) -> bool:
    """Whether it bounds a linear function of the position."""
    return any(isinstance(each, BoxSet) for each in descendants(term))


def _slanted(term: Term, x: PyTree) -> list[tuple[jax.Array, Bounds]]:
    if isinstance(term, BoxSet):
        return [(leaf, Bounds(*term.args)) for leaf in jax.tree.leaves(x)]
    if isinstance(term, Composite) and has_linear_constraints(term):
        return [found for child, piece in term.pieces(x) for found in _slanted(child, piece)]
    return []


def polytope_of(term: Term, like: PyTree) -> Polytope:
    """The polytope of a term that has any bounds or linear constraints."""

    def rows(x: PyTree) -> list[tuple[jax.Array, Bounds]]:
        upright = zip(jax.tree.leaves(x), bounds_of(term, like), strict=True)
        return _slanted(term, x) + [(leaf, ends) for leaf, ends in upright if ends.exist]

    def side(index: int, absent: float) -> jax.Array:
        bounds: list = [
            (v, absent if ends[index] is None else ends[index]) for v, ends in rows(like)
        ]
        return flatten([jnp.full(v.shape, bound, v.dtype) for v, bound in bounds])

    def apply(x: jax.Array) -> jax.Array:
        return flatten([values for values, _ in rows(unflatten(x, like))])

    return Polytope(apply, side(0, -jnp.inf), side(1, jnp.inf))


def only_rows(term: Term, like: PyTree, is_kept: Array) -> Term:
    """The term, whose linear constraints hold only in these rows of its polytope."""
    first = 0

    def opened(each: Term, x: PyTree) -> Term:
        nonlocal first
        if not isinstance(each, BoxSet):
            return each
        rows = is_kept[first : (first := first + size(x))]
        if not hasattr(x, "shape"):  # one pair of bounds serves several arrays
            return each
        ends = zip(each.args, (-jnp.inf, jnp.inf), strict=True)
        args = (
            None if end is None else jnp.where(rows.reshape(x.shape), end, far) for end, far in ends
        )
        return BoxSet(*args)

    return rewrite(term, like, opened) if has_linear_constraints(term) else term


@Compiled
def slack_of(term: Term, x: PyTree) -> jax.Array:
    """`Polytope.slack`."""
    return polytope_of(term, x).slack(flatten(x))
