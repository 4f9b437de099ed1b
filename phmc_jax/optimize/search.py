"""The search for a mode: when to rescale the descent, and when to stop it.

FISTA runs in *windows* of a fixed number of iterations. Before each, the units of the entries are
renewed if the curvature has changed, and after each, convergence is tested.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import Numeric, PyTree, dtype_of, flatten, inner, largest
from phmc_jax.optimize.descent import WINDOW, Search, descend, in_units
from phmc_jax.optimize.newton import newton, onto_kinks
from phmc_jax.optimize.units import CONTRAST, contrast, find_units
from phmc_jax.penalties.base import Zero
from phmc_jax.penalties.bounds import Constraint, is_constrained
from phmc_jax.penalties.core import replace_each
from phmc_jax.penalties.splitting import Split, has_closed_form, pushed_inside, split
from phmc_jax.prox.dual import DualTerm
from phmc_jax.prox.momentum import Accelerated
from phmc_jax.target import Target

# An entry's tolerance is relative to its own size, or to the largest entry's up to so many units.
_LARGEST_SHARED = 100
# After so many windows without a fall of U, whatever still moves is taken for rounding.
_PATIENCE = 5
# FISTA that has not converged after this many iterations gets a new start from Newton's method.
_FIRST_TRY = 2000
# Iterations of the dual solver for each prox. They grow whenever U rises for want of them.
_FEWEST_DUAL = 25
_MOST_DUAL = 400


class MapResult(NamedTuple):
    """What `find_map` found."""

    position: PyTree
    value: jax.Array
    converged: jax.Array
    num_iterations: jax.Array


class _Progress(NamedTuple):
    search: Search
    units: PyTree
    anchor: PyTree  # the position at the last fall of U
    num_idle: jax.Array  # windows since then
    settled: jax.Array
    num_iterations: jax.Array


def _rescaled(target: Target, state: _Progress) -> _Progress:
    """Restart the descent in new units, if the entries' curvatures do not suit the old ones."""
    search = state.search
    old = state.units
    ratio = optax.tree.div(old, find_units(target, optax.tree.mul(search.motion.point, old)))
    motion = Accelerated.at_rest(optax.tree.mul(search.motion.point, ratio))
    moved = search._replace(motion=motion, step=jnp.ones_like(search.step))
    fresh = state._replace(search=moved, units=optax.tree.div(old, ratio))
    return optax.tree.where(contrast(ratio) > CONTRAST**2, fresh, state)


def _fall(target: Target, before: PyTree, after: PyTree) -> jax.Array:
    """How far U fell between two positions, as a multiple of its rounding error.

    The change of f comes from its gradients, by the trapezoid rule, which keeps more digits than a
    difference of its values. Constraints are left out, since an inexact prox may break them.
    """
    gradient = target.gradient_function()
    g = replace_each(target.penalty, Constraint, lambda _: Zero()).value
    slope = optax.tree.add(gradient(before), gradient(after))
    fall = inner(slope, optax.tree.sub(before, after)) / 2 + (g(before) - g(after))
    precision = jnp.finfo(fall.dtype)
    return fall / (
        precision.eps * (jnp.abs(target.smooth(after)) + jnp.abs(g(after))) + precision.tiny
    )


def _window(target: Target, parts: Split, tolerance: Numeric | None, state: _Progress) -> _Progress:
    """Descend for one window of iterations, and judge whether the descent has settled."""
    eps = float(jnp.finfo(dtype_of(state.units)).eps)
    state = _rescaled(target, state) if parts.is_entrywise else state
    before = state.search
    units = state.units
    after = descend(target, in_units(parts, units), units, before)
    old = before.motion.point
    sizes = jnp.abs(flatten(after.motion.point))
    moved = flatten(after.motion.point) - flatten(old)
    x = optax.tree.mul(after.motion.point, units)
    # First test: no entry has moved by more than a small share of its size. At a mode of zero,
    # rounding comes from the gradient step that the prox undoes, so that step counts as a size.
    stride = after.step * largest(optax.tree.mul(target.gradient_function()(x), units))
    extent = jnp.maximum(jnp.max(sizes), stride)
    scale = jnp.maximum(sizes, jnp.minimum(extent, _LARGEST_SHARED))
    share = max(16 * eps, 1e-10) if tolerance is None else tolerance
    is_still = jnp.all(jnp.abs(moved) <= share * scale)
    # Second test, with the default tolerance: for several windows in a row, the entries have moved
    # little and U has changed only by a few times its rounding.
    fall = _fall(target, state.anchor, x)
    is_idle = (fall <= 4) & (fall >= -32)
    is_idle &= (largest(moved) <= eps**0.5 * extent) & (tolerance is None)
    num_idle = jnp.where(is_idle, state.num_idle + 1, 0)
    settled = (is_still | (num_idle >= _PATIENCE)) & ~after.failed
    if parts.terms:
        # If U clearly rose, the iterative prox was too inexact. The window is then run again from
        # its start, with four times as many iterations of the dual solver.
        rises = _fall(target, optax.tree.mul(old, units), x) < -32
        rises &= before.dual_iterations < _MOST_DUAL
        again = before._replace(
            motion=Accelerated.at_rest(old), dual_iterations=4 * before.dual_iterations
        )
        after, x = optax.tree.where(
            rises & jnp.isfinite(target(optax.tree.mul(old, units))),
            (again, state.anchor),
            (after, x),
        )
    return _Progress(
        after,
        units,
        optax.tree.where(is_idle, state.anchor, x),
        num_idle,
        settled,
        state.num_iterations + WINDOW,
    )


@Compiled
def _minimise(
    target: Target,
    x: PyTree,
    units: PyTree,
    max_iterations: Numeric,
    tolerance: Numeric | None,
    *,
    is_uneven: bool,
) -> MapResult:
    """Run FISTA from x. ``is_uneven`` says that the units differ and the prox couples entries."""
    parts = split(target.penalty)
    # A prox that couples entries takes one step size for all of them. So either it moves into the
    # dual solver, which allows any units, or all the units are made equal.
    if is_uneven:
        parts = Split(terms=(*parts.terms, DualTerm(lambda x: x, parts.direct_prox)))
    elif not parts.is_entrywise:
        units = optax.tree.full_like(units, largest(units))
    no = jnp.asarray(False)
    start = Search(
        motion=Accelerated.at_rest(optax.tree.div(x, units)),
        dual=parts.solver(x).zeros if parts.terms else (),
        dual_iterations=jnp.asarray(_FEWEST_DUAL),
        step=jnp.ones((), dtype_of(x)),
        failed=no,
    )
    last = jax.lax.while_loop(
        lambda c: ~c.settled & ~c.search.failed & (c.num_iterations < max_iterations),
        functools.partial(_window, target, parts, tolerance),
        _Progress(start, units, x, jnp.asarray(0), no, jnp.asarray(0)),
    )
    point = last.search.motion.point
    in_x = functools.partial(optax.tree.mul, last.units)
    # The dual solver meets a constraint only in the limit, so its answer is moved inside.
    if parts.terms and is_constrained(target.penalty):
        scaled = in_units(parts, last.units)
        point = pushed_inside(scaled, lambda u: target.penalty.value(in_x(u)), point)
    mode = in_x(point)
    if is_uneven:
        mode = optax.tree.cast_like(split(target.penalty).direct_prox(mode, 0.0), x)
    # Without convergence the last iterate may lie above the start.
    mode = optax.tree.where(~last.settled & (target(x) < target(mode)), x, mode)
    value = target.smooth(mode) + target.penalty.value(mode)
    return MapResult(mode, value, last.settled & jnp.isfinite(value), last.num_iterations)


@Compiled
def _first_units(target: Target, x: PyTree) -> tuple[PyTree, jax.Array]:
    """The units at the start, and whether they differ enough to matter."""
    units = find_units(target, x)
    return units, contrast(units) > CONTRAST**2


def _either(
    condition: Any, if_true: Callable[[], MapResult], if_false: Callable[[], MapResult]
) -> MapResult:
    """Like ``lax.cond``, but a condition that is known compiles only its own branch."""
    if _inputs.is_concrete(condition):
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def search_from(target: Target, x: PyTree, limit: int, share: Numeric | None) -> MapResult:
    """Run FISTA, and if that is slow to converge, run it again from Newton's answer."""
    units, has_contrast = _first_units(target, x)
    is_uneven = not split(target.penalty).is_entrywise and has_contrast

    def descended(x: PyTree, limit: int) -> MapResult:
        solve = functools.partial(_minimise, target, x, units, limit, share)
        return _either(is_uneven, lambda: solve(is_uneven=True), lambda: solve(is_uneven=False))

    def restarted() -> MapResult:
        second = descended(Compiled(newton)(target, first.position, units), limit - _FIRST_TRY)
        position = Compiled(onto_kinks, light=True)(target, second.position, units)
        count = first.num_iterations + second.num_iterations
        return second._replace(position=position, num_iterations=count)

    # Newton's method needs the derivative of the penalty's force, which is cheap if entrywise.
    if (
        limit <= _FIRST_TRY
        or not has_closed_form(target.penalty)
        or not split(target.penalty).is_entrywise
    ):
        return descended(x, limit)
    first = descended(x, _FIRST_TRY)
    return _either(first.converged, lambda: first, restarted)
