"""`find_map`: when to rescale the descent, and when to stop it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax import _inputs
from phmc_jax._compiling import Compiled
from phmc_jax._flags import lenient
from phmc_jax._meshes import without_explicit_axes
from phmc_jax._trees import Numeric, PyTree, dtype_of, flatten, inner, largest
from phmc_jax.optimize.descent import WINDOW, Search, descend, in_units
from phmc_jax.optimize.units import CONTRAST, contrast, find_units
from phmc_jax.penalties.base import Zero
from phmc_jax.penalties.bounds import Constraint, is_constrained
from phmc_jax.penalties.core import Term, rewrite
from phmc_jax.penalties.kinks import HUBER
from phmc_jax.penalties.splitting import Split, pushed_inside, split
from phmc_jax.prox.dual import DualTerm
from phmc_jax.target import Target, check_setup, explain_bad_start, prepare

# In units: the most that other entries' sizes may add to an entry's own, in its tolerance.
_LARGEST_SHARED = 100
# Windows without a fall of U, after which what still moves is rounding.
_PATIENCE = 5
# In units of the noise level.
_KINK_WIDTHS = (1.0, 0.1, 0.01, 0.001)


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
    num_idle: jax.Array
    settled: jax.Array
    num_iterations: jax.Array


def _parts(target: Target, is_uneven: bool) -> Split:
    """A prox that couples entries knows one unit only, so under uneven ones it joins the dual."""
    parts = split(target.penalty)
    if parts.is_entrywise or not is_uneven:
        return parts
    return Split(terms=(*parts.terms, DualTerm(lambda x: x, parts.direct_prox)))


def _rescaled(target: Target, state: _Progress) -> _Progress:
    """In fresh units, if the curvature has changed its proportions."""
    search, old = state.search, state.units
    ratio = optax.tree.div(old, find_units(target, optax.tree.mul(search.point, old)))
    moved = search._replace(
        point=optax.tree.mul(search.point, ratio),
        velocity=optax.tree.zeros_like(ratio),
        step=jnp.ones_like(search.step),
        age=jnp.zeros_like(search.age),
    )
    fresh = state._replace(search=moved, units=optax.tree.div(old, ratio))
    return optax.tree.where(contrast(ratio) > CONTRAST**2, fresh, state)


def _unconstrained(term: Term, _: PyTree) -> Term:
    return Zero() if isinstance(term, Constraint) else term


def _is_idle(target: Target, before: PyTree, after: PyTree) -> jax.Array:
    """Whether U fell by less than its rounding. The change of f comes from its gradients."""
    gradient, finite = target.gradient_function(), rewrite(target.penalty, after, _unconstrained)
    g = finite.value
    slope = optax.tree.add(gradient(before), gradient(after))
    fall = inner(slope, optax.tree.sub(before, after)) / 2 + (g(before) - g(after))
    rounding = jnp.finfo(fall.dtype).eps * (jnp.abs(target.smooth(after)) + jnp.abs(g(after)))
    # A clear rise means that the prox is still inexact.
    return (fall <= 4 * rounding) & (fall >= -32 * rounding)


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
    dtype, parts = dtype_of(x), _parts(target, is_uneven)
    eps = float(jnp.finfo(dtype).eps)
    if not parts.is_entrywise:
        units = optax.tree.full_like(units, largest(units))

    def window(state: _Progress) -> _Progress:
        state = _rescaled(target, state) if parts.is_entrywise else state
        before, units = state.search, state.units
        after = descend(target, in_units(parts, units), units, before)
        sizes, moved = jnp.abs(flatten(after.point)), flatten(after.point) - flatten(before.point)
        x = optax.tree.mul(after.point, units)
        # At a mode of zero, the rounding is that of the step which the prox undoes.
        stride = after.step * largest(optax.tree.mul(target.gradient_function()(x), units))
        extent = jnp.maximum(jnp.max(sizes), stride)
        scale = jnp.maximum(sizes, jnp.minimum(extent, _LARGEST_SHARED))
        share = max(16 * eps, 1e-10) if tolerance is None else tolerance
        is_still = jnp.all(jnp.abs(moved) <= share * scale)
        is_idle = _is_idle(target, state.anchor, x)
        is_idle &= (largest(moved) <= eps**0.5 * extent) & (tolerance is None)
        num_idle = jnp.where(is_idle, state.num_idle + 1, 0)
        settled = (is_still | (num_idle >= _PATIENCE)) & ~after.failed
        return _Progress(
            after,
            units,
            optax.tree.where(is_idle, state.anchor, x),
            num_idle,
            settled,
            state.num_iterations + WINDOW,
        )

    with jax.default_matmul_precision("highest"):
        dual, zero = parts.solver(x).zeros if parts.terms else (), jnp.zeros((), dtype)
        no, none = jnp.asarray(False), jnp.asarray(0)
        start = Search(optax.tree.div(x, units), optax.tree.zeros_like(x), dual, zero + 1, zero, no)
        last = jax.lax.while_loop(
            lambda c: ~c.settled & ~c.search.failed & (c.num_iterations < max_iterations),
            window,
            _Progress(start, units, x, none, no, none),
        )
        point, in_x = last.search.point, functools.partial(optax.tree.mul, last.units)
        if parts.terms and is_constrained(target.penalty):
            scaled = in_units(parts, last.units)
            point = pushed_inside(scaled, lambda u: target.penalty.value(in_x(u)), point)
        x = in_x(point)
        if is_uneven:  # the dual meets a constraint only in the limit
            x = optax.tree.cast_like(split(target.penalty).direct_prox(x, 0.0), x)
        value = target.smooth(x) + target.penalty.value(x)
    return MapResult(x, value, last.settled & jnp.isfinite(value), last.num_iterations)


@Compiled
def _first_units(target: Target, x: PyTree) -> tuple[PyTree, jax.Array]:
    with jax.default_matmul_precision("highest"):
        units = find_units(target, x)
    return units, contrast(units) > CONTRAST**2


@lenient
@without_explicit_axes
def find_map(
    target: Target,
    initial_position: PyTree,
    *,
    max_iterations: int = 50_000,
    tolerance: float | None = None,
) -> MapResult:
    """The mode ``argmin f + g``, by FISTA with backtracking and restart.

    It works inside ``jit`` and ``vmap``. Outside them it warns if it has not converged.

    Args:
        target: With a convex penalty.
        initial_position: An array or a pytree of arrays.
        max_iterations: The most that it may take.
        tolerance: It has converged when 200 iterations move no entry by more than this share of
            its size, or of the largest entry's in units of their curvatures. By default that is
            2e-6 in float32 and 1e-10 in float64, and it also stops once U falls no further.

    Returns:
        ``position``, shaped like the start; U's ``value`` there; ``converged``; and
        ``num_iterations``.

    Example:
        >>> mode = find_map(Target(lambda x: 5000 * (x - 1) ** 2, phmc.penalties.L1(1000.0)), 0.0)
        >>> round(float(mode.position), 5), bool(mode.converged)
        (0.9, True)
    """
    target, x = prepare(target, initial_position, "initial_position")
    if _inputs.is_concrete((target, x, jnp.zeros(()))):
        check_setup(target, x)
    limit = _inputs.count(max_iterations, "max_iterations")
    share = None if tolerance is None else _inputs.positive(tolerance, "tolerance")
    if (likelihood := target.likelihood) is not None and likelihood.family.has_kinks:
        return _through_roundings(target, x, limit, share)
    result = _solve(target, x, limit, share)
    return _checked(result, target, x)


def _through_roundings(target: Target, x: PyTree, limit: int, share: Numeric | None) -> MapResult:
    """A likelihood with kinks is rounded ever more narrowly, each time from the last mode."""
    likelihood, start, count = target.likelihood, x, jnp.asarray(0)
    assert likelihood is not None and likelihood.noise is not None
    for level in _KINK_WIDTHS:
        width = jnp.asarray(level / likelihood.inverse_scale(x), dtype_of(x))
        rounded = target.replace(
            f=likelihood.smoothed(width * likelihood.noise, HUBER), args=(), output=None
        )
        result = _solve(rounded, x, limit, share)
        x, count = result.position, count + result.num_iterations
    return _checked(result._replace(value=target(x), num_iterations=count), target, start)


def _solve(target: Target, x: PyTree, limit: int, share: Numeric | None) -> MapResult:
    is_entrywise, (units, is_uneven) = split(target.penalty).is_entrywise, _first_units(target, x)
    solve = functools.partial(_minimise, target, x, units, limit, share)
    if is_entrywise or _inputs.is_concrete(is_uneven):
        result = solve(is_uneven=not is_entrywise and bool(is_uneven))
    else:
        result = jax.lax.cond(
            is_uneven, lambda: solve(is_uneven=True), lambda: solve(is_uneven=False)
        )
    return result


def _checked(result: MapResult, target: Target, x: PyTree) -> MapResult:
    if _inputs.is_concrete(result) and not result.converged:
        if not jnp.isfinite(largest(jax.value_and_grad(target.smooth)(x))):
            raise ValueError(explain_bad_start(target, x, x))
        _inputs.warn(
            f"find_map has not converged after {result.num_iterations} iterations. Raise "
            "max_iterations, or check that U has a minimum."
        )
    return result
