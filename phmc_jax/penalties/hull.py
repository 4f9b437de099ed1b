"""The affine hull of the linear constraints: the smallest plane that holds all feasible points.

Inequalities can imply an equality, as x ≥ 0, y ≥ 0 and x + y ≤ 0 do. The chains can move only in
coordinates of the hull, so such equalities must be found.

Here the *plane* is the set of the equalities that are known so far, and a *wall* is one inequality.
The *room* is the greatest distance from all walls that a point of the plane can have, and a linear
program finds it. If it is zero, the dual solution names walls that are *tight*: they can hold only
as equalities. Those join the plane, and the program is solved again. If it is negative, no point is
feasible.

All of this runs on the host, in float64 and in the units of `linear_system.ranges_of`. ``eps`` is
the precision of the position's type, and so that of the user's numbers.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.core import eval_context

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import PyTree, dtype_of, size
from phmc_jax.penalties.bounds import bounds_of
from phmc_jax.penalties.constraints import ROUNDING
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.equalities import (
    MOST_ENTRIES,
    OWN_ROUNDING,
    balanced,
    has_equalities,
    independent_rows,
)
from phmc_jax.penalties.linear_system import LinearSystem, Ranges, linear_system, ranges_of
from phmc_jax.penalties.polytope import has_linear_constraints, slack_of

_LARGE_SHARE = 0.01  # of the largest term in a sum of slacks; see `_tight_walls`
_RESOLVED = 1e-4  # the least room that is safely above the solver's absolute tolerance of 1e-7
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
    is_moving: np.ndarray  # for each entry, whether it takes more than one value on the plane


class _Rows(NamedTuple):
    """Equalities ``matrix · x = limits``, or inequalities ``matrix · x ≤ limits``."""

    matrix: np.ndarray
    limits: np.ndarray

    def normalised(self) -> "_Rows":
        """Scale each row to length one, so that its slack is a distance."""
        lengths = np.linalg.norm(self.matrix, axis=1)
        lengths = np.where(lengths > 0, lengths, 1)
        return _Rows(self.matrix / lengths[:, None], self.limits / lengths)

    def only(self, index: np.ndarray) -> "_Rows":
        return _Rows(self.matrix[index], self.limits[index])

    def slack(self, x: np.ndarray) -> np.ndarray:
        return self.limits - self.matrix @ x


def _independent(plane: _Rows, eps: float) -> tuple[_Rows, np.ndarray]:
    """Drop the equalities that follow from the others, and refuse any that contradict them.

    Also returns a right inverse of those that are kept, which no choice of units makes ill-posed.
    """
    kept = plane.only(independent_rows(plane.matrix, eps))
    scaled, rows, columns = balanced(kept.matrix)
    basis, triangle = np.linalg.qr(scaled.T)
    inverse = columns[:, None] * np.linalg.solve(triangle, basis.T).T * rows
    point = inverse @ kept.limits
    # A row is a combination of the kept ones, and has the rounding of those alone.
    terms = np.abs(plane.matrix @ inverse) @ (np.abs(kept.matrix) @ np.abs(point))
    own = OWN_ROUNDING * np.abs(plane.matrix) @ columns * np.linalg.norm(point / columns)
    if (wrong := np.abs(plane.slack(point)) > 4 * ROUNDING * eps * terms + own).any():
        raise ValueError(
            f"The equalities have no solution: row {np.argmax(wrong)} contradicts the others, or "
            "the bounds. Check its sign and its right-hand side."
        )
    return kept, inverse


def _most_room(plane: _Rows, walls: _Rows) -> tuple[np.ndarray, float, np.ndarray]:
    """Return the point of the plane that is farthest inside the walls, the room, and the duals.

    The point is the Chebyshev centre. The room is capped at one. Where it is too small for the
    solver to tell from zero, we magnify the set around the point and solve again.
    """
    from scipy import optimize, sparse

    point, scale = np.zeros(walls.matrix.shape[1]), 1.0
    limits = np.concatenate([walls.limits, plane.limits])
    while True:
        found = optimize.linprog(
            np.append(np.zeros_like(point), -1),
            sparse.csr_array(np.pad(walls.matrix, [(0, 0), (0, 1)], constant_values=1)),
            walls.slack(point) / scale,
            sparse.csr_array(np.pad(plane.matrix, [(0, 0), (0, 1)])),
            plane.slack(point) / scale,
            bounds=[(None, None)] * len(point) + [(None, 1)],
        )
        if not found.success:
            raise ValueError(f"No point was found that meets the constraints: {found.message}")
        point = point + scale * found.x[:-1]
        duals = -np.concatenate([found.ineqlin.marginals, found.eqlin.marginals])
        duals[np.abs(duals) < OWN_ROUNDING * np.abs(duals).max()] = 0
        room = duals @ limits if duals.any() else scale  # the two programs have the same optimum
        room *= abs(room) > OWN_ROUNDING * (np.abs(duals) @ np.abs(limits))
        if not 0 < abs(room) < _RESOLVED * scale:
            return point, room, duals[: len(walls.limits)]
        scale = abs(room)


def _cheapest(
    plane: _Rows, walls: _Rows, start: np.ndarray, costs: np.ndarray, scale: float
) -> np.ndarray | None:
    """Return the feasible point that costs least to reach from the start, or None if none is found.

    ``costs`` has the price of raising each entry by one, followed by that of lowering each. The
    solver works in multiples of ``scale``.
    """
    from scipy import optimize, sparse

    def both_ways(rows: _Rows) -> tuple:
        matrix = sparse.csr_array(rows.matrix)
        return sparse.hstack([matrix, -matrix], "csr"), rows.slack(start) / scale

    found = optimize.linprog(costs, *both_ways(walls), *both_ways(plane))
    return start + scale * np.subtract(*np.split(found.x, 2)) if found.success else None


def _tight_walls(
    plane: _Rows, inverse: np.ndarray, walls: _Rows, guess: np.ndarray, eps: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """Return a point of the plane, the room, and some tight walls, allowing for rounding.

    - If the room is positive, the point is inside, and no wall is returned. It is infinite if the
      ``guess``, a point of the plane, is so far inside that no program had to be solved.
    - If it is zero, the walls are some whose slack is nowhere more than rounding.
    - If it is negative, no point is feasible, and the walls are those that conflict.

    ``inverse`` is a right inverse of the plane's matrix.
    """
    # Rounding moves a wall, and the plane. At x it changes the slack by slopes · |x| + offsets.
    gains = np.abs(walls.matrix @ inverse)
    slopes, offsets = (
        2 * eps * (np.abs(own) + gains @ np.abs(of_plane))
        for own, of_plane in zip(walls, plane, strict=True)
    )
    if np.all(walls.slack(guess) > slopes @ np.abs(guess) + offsets + _RESOLVED):
        return guess, np.inf, np.zeros(0, int)
    point, room, duals = _most_room(plane, walls)
    rounding = slopes @ np.abs(point) + offsets
    if room < -duals @ rounding:
        return point, room, np.flatnonzero(duals > 0)
    if room <= 0:
        # At every feasible point the slacks, weighted by the duals, sum to no more than rounding.
        # That proves a wall tight only if its own term is a fair share of the sum.
        terms = duals * rounding
        return point, 0, np.flatnonzero((duals > 0) & (terms >= _LARGE_SHARE * terms.max()))
    # Rounding can also open a thin wedge where the exact set has no volume. A wall of such a wedge
    # is tight if its slack stays within rounding wherever we go, which a program maximises.
    suspects = np.flatnonzero(walls.slack(point) <= rounding)
    for row in suspects[np.argsort(-duals[suspects])]:
        costs = np.append(slopes[row] + walls.matrix[row], slopes[row] - walls.matrix[row])
        best = _cheapest(plane, walls, 0 * point, costs, room)
        if best is not None and walls.slack(best)[row] <= slopes[row] @ np.abs(best) + offsets[row]:
            return point, 0, np.array([row])
    return point, room, suspects[:0]


def _search(stated: _Rows, walls: _Rows, start: np.ndarray, units: np.ndarray, eps: float) -> Hull:
    """Return the hull of the stated equalities and the walls, with a point inside near the start.

    The walls are the lower sides of all rows of the polytope, followed by their upper sides.
    """
    from scipy.linalg import lstsq

    plane, inverse = _independent(stated, eps)
    inside = (
        start + lstsq(plane.matrix / units, plane.slack(start), lapack_driver="gelsy")[0] / units
    )
    is_open = np.isfinite(walls.limits) & (walls.matrix.any(1) | (walls.limits < 0))
    is_tight = np.zeros_like(is_open)
    while (index := np.flatnonzero(is_open & ~is_tight)).size:
        others, guess = walls.only(index), inside + inverse @ plane.slack(inside)
        inside, room, found = _tight_walls(plane, inverse, others, guess, eps)
        if 0 < room < np.inf:
            # Take the point nearest to the start that keeps half the room from each wall. Under a
            # loose bound that would be far away, so half of one in the user's units is enough.
            margins = np.minimum(room, np.linalg.norm(others.matrix / units, axis=1)) / 2
            shrunk = others._replace(limits=others.limits - margins)
            nearest = _cheapest(plane, shrunk, start, np.ones(2 * len(start)), room)
            inside = inside if nearest is None else nearest
        if room > 0:
            break
        if room < 0:
            raise ValueError(
                f"The constraints are empty: no point meets rows "
                f"{np.unique(index[found] % (len(is_open) // 2))[:8].tolist()} at once"
                f"{', with the equalities' if len(stated.limits) else ''}, counting any bounds "
                "after the inequalities. Check their signs."
            )
        is_tight[index[found]] = True
        joined = map(np.concatenate, zip(stated, walls.only(is_tight), strict=True))
        plane, inverse = _independent(_Rows(*joined), eps)
        inside = start
    inside = inside + inverse @ plane.slack(inside)
    # An entry can move if it is not zero in random directions that were projected onto the plane.
    columns = balanced(plane.matrix)[2][:, None]
    along = columns * np.random.default_rng(0).normal(size=(len(start), 2))
    for _ in range(2):  # the second projection removes the rounding of the first
        along -= inverse @ (plane.matrix @ along)
    is_moving = np.abs(along / columns).max(1) > OWN_ROUNDING
    return Hull(*plane, inside, np.logical_or(*is_tight.reshape(2, -1)), is_moving)


def _measured(term: Term, like: PyTree) -> tuple[LinearSystem, Ranges]:
    """Return the constraints as matrices and the ranges of the entries, from one program."""
    return (system := linear_system(term, like)), ranges_of(system)


def affine_hull(term: Term, x: PyTree) -> Hull | None:
    """Return the hull of concrete constraints; None if they have volume, or are too large to tell.

    Constraints that no point meets are refused. ``x`` is concrete, and need not meet them.
    """
    is_flat = has_equalities(term) or any(each.pin_an_entry for each in bounds_of(term, x))
    if not (is_flat or has_linear_constraints(term)):
        return None
    with eval_context():
        slack = np.zeros(1) if is_flat else np.asarray(slack_of(term, x))
        if not is_flat and ((slack > 0).all() or slack.size * size(x) > MOST_ENTRIES):
            return None
        measured = Compiled(_measured, quick=True)(term, x)
    system, ranges = jax.tree.map(lambda each: np.asarray(each, float), measured)
    units = ranges.units
    start = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])
    walls = _Rows(
        np.vstack([-system.rows, system.rows]) * units,
        np.concatenate([-system.lower, system.upper]),
    ).normalised()
    hull = _search(
        _Rows(system.normals * units, system.levels).normalised(),
        walls,
        np.clip(np.nan_to_num(start), ranges.lower, ranges.upper) / units,
        units,
        float(np.finfo(dtype_of(x)).eps),
    )
    inside = hull.inside * units
    # An entry that is held on a bound must not round to just beyond it, nor to just short.
    for row in np.flatnonzero(hull.is_tight & (np.count_nonzero(system.rows, axis=1) == 1)):
        (entry,) = np.flatnonzero(system.rows[row])
        ends = np.array([system.lower[row], system.upper[row]]) / system.rows[row, entry]
        inside[entry], hull.is_moving[entry] = ends[np.argmin(np.abs(ends - inside[entry]))], False
    return hull._replace(normals=hull.normals / units, inside=inside) if len(hull.levels) else None


def check_has_volume(term: Term, x: PyTree) -> None:
    """Refuse inequalities that imply an equality, under which a fixed kernel cannot move."""
    if (hull := affine_hull(term, x)) is not None:
        rows = np.flatnonzero(hull.is_tight)[:8].tolist()
        raise ValueError(NO_VOLUME.format(f"rows {rows} together make an equality"))
