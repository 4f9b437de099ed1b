"""All bounds and linear constraints of a penalty, as ``lower ≤ A·x ≤ upper``."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._compiling import Compiled
from phmc_jax._trees import PyTree, flatten, size, unflatten
from phmc_jax.penalties.bounds import Bounds, bounds_of
from phmc_jax.penalties.constraints import BoxSet
from phmc_jax.penalties.core import Composite, Term, descendants

_MAX_CHECKED_ENTRIES = 2**24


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


@Compiled
def slack_of(term: Term, x: PyTree) -> jax.Array:
    """`Polytope.slack`."""
    return polytope_of(term, x).slack(flatten(x))


@Compiled
def _dense_form(term: Term, x: PyTree) -> tuple[jax.Array, jax.Array]:
    apply, lower, upper = polytope_of(term, x)
    matrix = jax.jacfwd(apply)(flatten(x))
    return jnp.concatenate([-matrix, matrix]), jnp.concatenate([-lower, upper])


def check_polytope(term: Term, x: PyTree) -> None:
    """Refuse constraints that leave no room, by looking for the largest ball between them."""
    if not has_linear_constraints(term):
        return
    slack = np.asarray(slack_of(term, x))
    if (slack > 0).all() or slack.size * size(x) > _MAX_CHECKED_ENTRIES:
        return
    from scipy import optimize, sparse

    matrix, bounds = (np.asarray(each, float) for each in _dense_form(term, x))
    lengths = np.linalg.norm(matrix, axis=1)
    rows = np.flatnonzero(np.isfinite(bounds) & ((lengths > 0) | (bounds < 0)))
    lengths = np.where(lengths > 0, lengths, 1)[rows]
    distances = bounds[rows] / lengths
    unit = min(np.abs(distances).max(initial=0) or 1, 1)
    found = optimize.linprog(
        np.append(np.zeros(size(x)), -1),
        sparse.csr_array(np.column_stack([matrix[rows] / lengths[:, None], np.ones(len(rows))])),
        distances / unit,
        bounds=[(None, None)] * size(x) + [(None, 1)],
    )
    if not found.success or found.x[-1] == 1:
        return
    binds = np.abs(found.ineqlin.marginals) > 1e-9
    rounding = 4 * np.finfo(slack.dtype).eps * np.abs(distances[binds]).max() / unit + 1e-12
    guilty = np.unique(rows[binds] % slack.size)[:8].tolist()
    if found.x[-1] < -rounding:
        raise ValueError(
            f"The constraints are empty: no point meets rows {guilty} at once, counting any bounds "
            "after the inequalities. Check their signs."
        )
    if found.x[-1] <= rounding:
        raise ValueError(
            f"The constraints have no volume: rows {guilty} together make an equality. Solve it "
            "for one entry inside f, and sample the others."
        )
