"""The geometry of a plane of equalities, in pure JAX: units, a basis, and an interior point.

In float32 an entry keeps its digits only if it is measured in a unit near its own spread. The
basis is orthonormal in such units, so it also serves as a diagonal preconditioner.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_solve, solve_triangular

from phmc_jax._core.trees import Array, Numeric, PyTree, flatten, unflatten
from phmc_jax.penalties.base import Zero
from phmc_jax.penalties.bounds import Constraint
from phmc_jax.penalties.constraints import Box
from phmc_jax.penalties.core import Term, rewrite
from phmc_jax.penalties.linear_system import Ranges
from phmc_jax.target import Target

# A normal density falls by this much in its logarithm over this many standard deviations.
_DROP, _SDS = 8, 4
_FAR_LOWER = 1e3  # zero replaces the start if U is this much lower there, for each entry
_MOST_PROBED = 1024  # entries, each of which costs two evaluations of U for each bisection
_BISECTIONS = 11
_MARGIN = 0.1  # the distance from a wall that an interior point aims at, in units
_MOST_NEWTON_STEPS = 100


def centre_and_units(target: Target, like: PyTree, ranges: Ranges) -> tuple[jax.Array, jax.Array]:
    """A flat point to measure from, and each entry's rough spread if no equality tied it.

    The point is the start ``like``, unless U is far lower at zero: positions keep only the digits
    of their distance from it. A spread comes from the entry's range, and from how far the entry can
    move before U has risen by `_DROP`, as in slice sampling. That needs no derivative, and a point
    far from the mode makes it too large, never too small.
    """

    def without_walls(term: Term, _: PyTree) -> Term:
        return Zero() if isinstance(term, Constraint) and not isinstance(term, Box) else term

    def energy(x: jax.Array) -> jax.Array:
        return target.smooth(unflatten(x, like)) + penalty.value(unflatten(x, like))

    def log_reach(entry: jax.Array) -> jax.Array:
        def bisect(turn: jax.Array, guess: jax.Array) -> jax.Array:
            moves = jnp.exp2(guess) * jnp.array([-1, 1], x.dtype)
            energies = jax.vmap(lambda move: energy(x.at[entry].add(move)))(moves)
            return guess + jnp.where(jnp.any(energies <= level), top, -top) / 2 ** (turn + 1)

        return jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.zeros((), x.dtype))

    target, start = jax.lax.stop_gradient((target, flatten(like)))
    x, zero = (jnp.clip(each, ranges.lower, ranges.upper) for each in (start, 0))
    unprobed = jnp.where(ranges.has_width, ranges.units / _SDS, 1)
    if not target.is_safe_anywhere:
        return x, unprobed
    penalty = rewrite(target.penalty, like, without_walls)
    x = jnp.where(energy(zero) + _FAR_LOWER * len(x) < energy(x), zero, x)
    if len(x) > _MOST_PROBED:
        return x, unprobed
    level = energy(x) + _DROP
    top = jnp.asarray(jnp.finfo(x.dtype).maxexp / 2 - 4, x.dtype)  # a square stays finite
    logs = jax.lax.map(log_reach, jnp.arange(len(x)))
    reach = jnp.where(jnp.abs(logs) < top - 1, jnp.exp2(logs), ranges.units)
    reach = jnp.where(ranges.has_width, jnp.minimum(reach, ranges.units), reach)
    return x, jnp.where(jnp.isfinite(level), reach / _SDS, unprobed)


class NullSpace(NamedTuple):
    """The directions v with ``matrix · v = 0``. The fields are those of a `Plane`."""

    normals: jax.Array
    reflector: jax.Array
    free: jax.Array
    solve: Callable[[jax.Array], jax.Array]  # from r to a v with ``matrix · v = r``


def null_space(matrix: Array, preference: Numeric) -> NullSpace:
    """The null space of independent rows. Entries of a higher ``preference`` become pivots first.

    Gaussian elimination writes one entry for each row, its pivot, as −T times the free entries.
    Unlike a QR factorisation of the rows, it keeps the digits of small coefficients. The basis is
    the polar factor of [I; −T], and its pivots are −T times its free entries to rounding.
    """
    count, dimension = matrix.shape
    lengths = jnp.max(jnp.abs(matrix), 1, keepdims=True)
    factors, _, order = jax.lax.linalg.lu((matrix / lengths * preference).T)
    pivots, free = order[:count], jnp.sort(order[count:])

    def on_pivots(right: Array) -> jax.Array:
        unpermuted = (factors[:count], jnp.arange(count, dtype=order.dtype))
        gains = jnp.broadcast_to(preference, (dimension,))[pivots, None]
        return gains * lu_solve(unpermuted, right / lengths, trans=1)

    def solve(right: jax.Array) -> jax.Array:
        return jnp.zeros(dimension, right.dtype).at[pivots].set(on_pivots(right[:, None])[:, 0])

    slopes = on_pivots(matrix[:, free])
    left, values, _ = jnp.linalg.svd(jax.lax.stop_gradient(slopes), full_matrices=False)
    secants = jnp.hypot(1, values)
    of_free = slopes.T @ left / (secants * (1 + secants)) @ left.T
    zeros = jnp.zeros_like(matrix.T)
    reflector = (
        zeros.at[free]
        .set(of_free)
        .at[pivots]
        .set(jnp.eye(count, dtype=matrix.dtype) - slopes @ of_free)
    )
    return NullSpace(zeros.at[free].set(slopes.T), reflector, free, solve)


def interior_point(
    x: jax.Array,
    slack_at: Callable[[jax.Array], jax.Array],
    rates: jax.Array,
    moved: Callable[[jax.Array, jax.Array], Array],
) -> jax.Array:
    """A point near x whose every slack is positive, or NaN if none is found.

    ``moved(x, z)`` lowers the slacks by ``rates · z``. This is Newton's method on the logarithmic
    barrier from an infeasible start: each slack has a positive stand-in, and the steps close the
    gaps between the two. It stops as soon as the point is inside, and not at the barrier's centre.
    """

    def is_outside(state: tuple) -> jax.Array:
        x, stand_in, _ = state
        return ~jnp.all(slack_at(x) > stand_in / 2, where=is_wall)

    def newton_step(state: tuple) -> tuple:
        x, stand_in, count = state
        gaps = jnp.where(is_wall, slack_at(x) - stand_in, 0)
        # Only directions that some wall sees are taken, and a ridge keeps the step short in them.
        seen, triangle = jnp.linalg.qr(rates.T)
        reach = jnp.max(-gaps / lengths, initial=1, where=lengths > 0)
        ridge = jnp.eye(len(triangle), dtype=x.dtype) / reach
        q, r = jnp.linalg.qr(jnp.vstack([triangle.T / stand_in[:, None], ridge]))
        direction = seen @ solve_triangular(r, (gaps / stand_in - 1) @ q[: len(gaps)])
        change = gaps - rates @ direction
        share = 1 / jnp.max(-change / (0.9 * stand_in), initial=1)
        return moved(x, share * direction), stand_in + share * change, count + 1

    lengths = jnp.linalg.norm(rates, axis=1)
    is_wall = jnp.isfinite(slack := slack_at(x))
    stand_in = jnp.where(is_wall, jnp.maximum(jnp.abs(slack), _MARGIN * lengths), jnp.inf)
    end = jax.lax.while_loop(
        lambda state: is_outside(state) & (state[2] < _MOST_NEWTON_STEPS),
        newton_step,
        (x, stand_in, 0),
    )
    return jnp.where(jnp.all(slack_at(end[0]) > 0), end[0], jnp.nan)
