"""A penalty's linear constraints as dense matrices, and the scale that they give each entry.

Solvers have absolute tolerances, while the user's entries may have any units. So whatever solves
these constraints first divides each entry by the unit that `ranges_of` finds for it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Array, PyTree, dtype_of, flatten, size, unflatten
from phmc_jax.penalties.constraints import ROUNDING
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.equalities import check_size, equalities_of
from phmc_jax.penalties.polytope import polytope_of

# Rounds of propagation. A bound on one entry reaches another through this many constraints at most.
_ROUNDS = 8
# By the convention of linear programming, a bound of this size stands for none.
_INFINITE = 1e20


class LinearSystem(NamedTuple):
    """``normals · x = levels`` and ``lower ≤ rows · x ≤ upper``, for the flattened position."""

    normals: Array
    levels: Array
    rows: Array  # the matrix A of the `Polytope`
    lower: Array
    upper: Array


class Ranges(NamedTuple):
    """What the constraints say about each entry by itself."""

    lower: Array  # the set lies between these two, up to rounding; they may be infinite
    upper: Array
    has_width: Array  # whether both are finite, and differ
    units: Array  # the width, or else the size at which the entry matters to its constraints


inequalities_of = polytope_of


def linear_system(term: Term, like: PyTree) -> LinearSystem:
    """Return the constraints of a fitted term, or refuse them if they are too many to solve."""

    def residuals(x: jax.Array) -> jax.Array:
        found = equalities_of(term, unflatten(x, like))
        return flatten([x[:0], [each.residuals(piece) for each, piece in found]])

    def matrix(function: Callable[[jax.Array], jax.Array], height: int) -> jax.Array:
        return (jax.jacrev if height < len(zeros) else jax.jacfwd)(function)(zeros)

    zeros = jnp.zeros(size(like), dtype_of(like))
    levels = -residuals(zeros)
    apply, lower, upper = polytope_of(term, like)
    check_size(len(levels), len(lower), len(zeros))
    normals = matrix(residuals, len(levels))
    return LinearSystem(normals, levels, matrix(apply, len(lower)), lower, upper)


def _tightened(rows: jax.Array, limits: jax.Array, ends: jax.Array) -> jax.Array:
    """Tighten the lower and upper ``ends`` of each entry once, as a linear program's presolve does.

    In each row of ``rows · x ≤ limits``, an entry's term can be no larger than the limit less the
    least values of the other terms.
    """
    least = jnp.where(rows == 0, 0, rows * jnp.where(rows > 0, ends[0], ends[1]))
    # To sum the other terms we subtract one from the total. That fails for the largest, which may
    # be infinite or swamp the rest, so for that one the rest are summed directly.
    is_largest = jnp.arange(rows.shape[1]) == jnp.argmax(jnp.abs(least), 1)[:, None]

    def of_others(terms: jax.Array) -> jax.Array:
        rest = jnp.sum(terms, 1, where=~is_largest, keepdims=True)
        return jnp.where(is_largest, rest, jnp.sum(terms, 1, keepdims=True) - terms)

    # Rounding inward keeps a range that is really one point from passing for a narrow interval.
    rounding = ROUNDING * jnp.finfo(rows.dtype).eps * of_others(jnp.abs(least))
    implied = (limits[:, None] - of_others(least) - rounding) / rows
    is_usable = jnp.abs(implied) < _INFINITE
    lower = jnp.maximum(
        jnp.max(implied, 0, initial=-jnp.inf, where=is_usable & (rows < 0)), ends[0]
    )
    upper = jnp.minimum(jnp.min(implied, 0, initial=jnp.inf, where=is_usable & (rows > 0)), ends[1])
    return jnp.where(lower <= upper, jnp.stack([lower, upper]), ends)


def _geometric_units(rows: jax.Array, limits: jax.Array, widths: jax.Array) -> jax.Array:
    """Return a unit for each entry: its width, unless that is NaN.

    Each other entry gets the unit that makes the terms of its rows most alike in size. This is
    Curtis and Reid's scaling, with the right-hand sides as a column whose unit is one.
    """
    logs = jnp.log(jnp.abs(jnp.column_stack([rows, jnp.where(limits < _INFINITE, limits, 0)])))
    logs = jnp.where(jnp.isfinite(logs), logs, jnp.nan)
    known = jnp.append(jnp.log(widths), 0)

    def sweep(index: jax.Array, units: jax.Array) -> jax.Array:
        # Units spread out from the known ones. Entries that they never reach then start from one.
        units = jnp.where(index == _ROUNDS, jnp.nan_to_num(units), units)
        of_rows = jnp.nanmean(logs + units, 1, keepdims=True)
        return jnp.where(jnp.isnan(known), jnp.nanmean(of_rows - logs, 0), known)

    return jnp.exp(jnp.nan_to_num(jax.lax.fori_loop(0, 4 * _ROUNDS, sweep, known)[:-1]))


def ranges_of(system: LinearSystem) -> Ranges:
    """Return the range and the unit that the constraints give each entry.

    Rescaling an entry rescales its range and its unit alike, and rescaling a row changes nothing.
    """
    normals, levels, rows, lower, upper = jax.lax.stop_gradient(system)
    rows = jnp.vstack([normals, -normals, rows, -rows])
    limits = jnp.concatenate([levels, -levels, upper, -lower])
    ends = jnp.full(rows.shape[1], jnp.inf, rows.dtype)
    lower, upper = jax.lax.fori_loop(
        0, _ROUNDS, lambda _, ends: _tightened(rows, limits, ends), jnp.stack([-ends, ends])
    )
    has_width = (lower < upper) & jnp.isfinite(upper - lower)
    widths = jnp.where(has_width, upper - lower, jnp.nan)
    return Ranges(lower, upper, has_width, _geometric_units(rows, limits, widths))
