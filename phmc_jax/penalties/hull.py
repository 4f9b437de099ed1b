"""The smallest plane that holds all points which meet the linear constraints: their affine hull.

A linear program pushes a point as far from all inequalities as it can. If that is no distance, its
dual solution names inequalities that can only hold as equalities, and it is run again with those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context

from phmc_jax._compiling import Compiled
from phmc_jax._trees import PyTree, dtype_of, flatten, size, unflatten
from phmc_jax.penalties.bounds import bounds_of, has_bounds
from phmc_jax.penalties.constraints import ROUNDING
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.equalities import equalities_of, has_equalities, independent_rows
from phmc_jax.penalties.polytope import Polytope, has_linear_constraints, polytope_of, slack_of

_MOST_ENTRIES = 2**25  # of the constraints as one dense matrix
_SOLVER_ERROR = 1e-9
NO_VOLUME = (
    "The constraints have no volume: {}. Use sample, or warm_up and then kernel, which move within "
    "the set."
)


class Hull(NamedTuple):
    """The plane ``normals · x = levels``, in float64."""

    normals: np.ndarray  # with independent rows
    levels: np.ndarray
    inside: np.ndarray  # a point on it that meets every other inequality with room to spare
    is_tight: np.ndarray  # for each row of the `Polytope`, whether it holds as an equality


def all_residuals(term: Term, like: PyTree, x: jax.Array) -> jax.Array:
    """Those of every stated equality, at the flattened position."""
    found = equalities_of(term, unflatten(x, like))
    return flatten([x[:0], [each.residuals(piece) for each, piece in found]])


def inequalities_of(term: Term, like: PyTree) -> Polytope:
    """The term's polytope, which may have no rows."""
    if has_linear_constraints(term) or has_bounds(term, like):
        return polytope_of(term, like)
    nothing = jnp.zeros(0, dtype_of(like))
    return Polytope(lambda x: x[:0], nothing, nothing)


def _dense_form(term: Term, like: PyTree) -> tuple[jax.Array, ...]:
    zeros = jnp.zeros_like(flatten(like))
    apply, lower, upper = inequalities_of(term, like)
    normals = jax.jacrev(all_residuals, 2)(term, like, zeros)
    return normals, -all_residuals(term, like, zeros), jax.jacrev(apply)(zeros), lower, upper


def _num_entries(term: Term, like: PyTree) -> int:
    def rows(term: Term, x: PyTree) -> tuple:
        return all_residuals(term, x, flatten(x)), inequalities_of(term, x).lower

    return size(jax.eval_shape(rows, term, like)) * size(like)


def _normalised(matrix: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.linalg.norm(matrix, axis=1)
    lengths = np.where(lengths > 0, lengths, 1)
    return matrix / lengths[:, None], levels / lengths


def _independent(normals: np.ndarray, levels: np.ndarray, eps: float) -> tuple[np.ndarray, ...]:
    """Drop the equalities that follow from the others, and refuse any that contradict them."""
    kept = independent_rows(normals, eps) if len(normals) else np.zeros(0, int)
    point = np.linalg.lstsq(normals[kept], levels[kept], rcond=None)[0]
    misses = np.abs(normals @ point - levels)
    if (wrong := misses > 4 * ROUNDING * eps * (np.linalg.norm(point) + np.abs(levels))).any():
        raise ValueError(
            f"The equalities have no solution: row {np.argmax(wrong)} contradicts the others, or "
            "the bounds. Check its sign and its right-hand side."
        )
    return normals[kept], levels[kept]


def _nearest_with_room(
    plane: tuple, rows: np.ndarray, limits: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The point that meets the constraints and is nearest to the start, in the L1 norm."""
    from scipy import optimize, sparse

    def both_ways(matrix: np.ndarray) -> sparse.csr_array:
        return sparse.hstack([sparse.csr_array(matrix), sparse.csr_array(-matrix)], "csr")

    normals, levels = plane
    inequalities = (both_ways(rows), limits - rows @ start)
    equalities = (both_ways(normals), levels - normals @ start)
    found = optimize.linprog(np.ones(2 * len(start)), *inequalities, *equalities)
    return start + np.subtract(*np.split(found.x, 2))


def _search(
    plane: tuple, rows: np.ndarray, limits: np.ndarray, start: np.ndarray, eps: float
) -> Hull:
    """The hull of the plane and of ``rows · x ≤ limits``, whose lower sides come first."""
    from scipy import optimize, sparse

    normals, levels = _independent(plane[0], plane[1], eps)
    is_open = np.isfinite(limits) & (rows.any(1) | (limits < 0))
    is_tight = np.zeros(len(rows), bool)
    while (index := np.flatnonzero(is_open & ~is_tight)).size:
        found = optimize.linprog(
            np.append(np.zeros(len(start)), -1),
            sparse.csr_array(np.column_stack([rows[index], np.ones(len(index))])),
            limits[index],
            sparse.csr_array(np.pad(normals, [(0, 0), (0, 1)])),
            levels,
            bounds=[(None, None)] * len(start) + [(None, 1)],
        )
        if not found.success:
            raise ValueError(f"No point was found that meets the constraints: {found.message}")
        point, room = found.x[:-1], found.x[-1]
        duals = np.abs(np.concatenate([found.ineqlin.marginals, found.eqlin.marginals]))
        sizes = np.abs(np.concatenate([limits[index], levels]))
        rounding = 8 * eps * duals @ sizes + _SOLVER_ERROR
        if room > rounding:
            start = _nearest_with_room(
                (normals, levels), rows[index], limits[index] - room / 2, start
            )
            break
        binding = index[duals[: len(index)] > _SOLVER_ERROR]
        if room < -rounding:
            raise ValueError(
                f"The constraints are empty: no point meets rows "
                f"{np.unique(binding % (len(rows) // 2))[:8].tolist()} at once"
                f"{', with the equalities' if len(plane[0]) else ''}, counting any bounds after "
                "the inequalities. Check their signs."
            )
        is_tight[binding] = True
        normals = np.vstack([normals, rows[binding]])
        levels = np.concatenate([levels, rows[binding] @ point])
        normals, levels = _independent(normals, levels, eps)
    return Hull(normals, levels, start, np.logical_or(*is_tight.reshape(2, -1)))


def affine_hull(term: Term, x: PyTree) -> Hull | None:
    """That of concrete constraints; None if they plainly have volume, or are too large to tell.

    It refuses constraints that no point meets. ``x`` is concrete, and need not meet them.
    """
    is_flat = has_equalities(term) or any(each.pin_an_entry for each in bounds_of(term, x))
    if not (is_flat or has_linear_constraints(term)):
        return None
    if _num_entries(term, x) > _MOST_ENTRIES:
        if not is_flat:
            return None
        raise ValueError(
            f"The constraints on {size(x)} entries are too many to solve for their equalities. "
            "Take the entries that they fix out of the position, and solve for them inside f."
        )
    with eval_context():
        if not is_flat and (np.asarray(slack_of(term, x)) > 0).all():
            return None
        form = Compiled(_dense_form, light=True)(term, x)
    normals, levels, matrix, lower, upper = (np.asarray(each, float) for each in form)
    # The solver's tolerances are absolute, so an entry with a narrow range gets its own unit.
    distances = np.abs(np.concatenate([lower, upper, levels]))
    units = np.full(size(x), min(np.max(distances, where=distances < np.inf, initial=0) or 1, 1.0))
    for row in np.flatnonzero((np.count_nonzero(matrix, axis=1) == 1) & (upper > lower)):
        (column,) = np.flatnonzero(matrix[row])
        units[column] = min(units[column], (upper - lower)[row] / abs(matrix[row, column]))
    start = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)]) / units
    rows = _normalised(np.vstack([-matrix, matrix]) * units, np.concatenate([-lower, upper]))
    eps = float(np.finfo(dtype_of(x)).eps)
    hull = _search(_normalised(normals * units, levels), *rows, np.nan_to_num(start), eps)
    if not len(hull.normals):
        return None
    return hull._replace(normals=hull.normals / units, inside=hull.inside * units)


def check_has_volume(term: Term, x: PyTree) -> None:
    """Refuse constraints that a kernel of fixed settings cannot move within."""
    if (hull := affine_hull(term, x)) is not None:
        rows = np.flatnonzero(hull.is_tight)[:8].tolist()
        raise ValueError(NO_VOLUME.format(f"rows {rows} together make an equality"))
