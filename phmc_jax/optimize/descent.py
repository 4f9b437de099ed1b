"""FISTA (Beck and Teboulle, 2009), with backtracking and adaptive restart.

It works on u = x / units, in which f has a curvature near one in every entry. See `find_units`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import Numeric, PyTree, inner, largest
from phmc_jax.penalties.splitting import Split
from phmc_jax.prox.dual import DualTerm
from phmc_jax.prox.momentum import Accelerated
from phmc_jax.target import Target

WINDOW = 200  # iterations between two tests of convergence
_MAX_HALVINGS = 100
_STEP_GROWTH = 1.05


class Search(NamedTuple):
    """The state of the descent. Its points are in units."""

    motion: Accelerated
    dual: PyTree  # the last answer of the dual solver, if the prox has no closed form
    dual_iterations: jax.Array  # that the solver takes for each prox
    step: jax.Array
    failed: jax.Array  # whether no step, however short, has lowered U


def in_units(parts: Split, units: PyTree) -> Split:
    """Turn a penalty on x into one on x / units.

    The units must all be equal unless the direct prox acts on each entry alone.
    """

    def direct(u: PyTree, step: Numeric) -> PyTree:
        squares = optax.tree.mul(units, units) if parts.is_entrywise else largest(units) ** 2
        point = parts.direct_prox(optax.tree.mul(u, units), optax.tree.scale(step, squares))
        return optax.tree.div(point, units)

    def rescaled(term: DualTerm) -> DualTerm:
        return term._replace(operator=lambda u: term.operator(optax.tree.mul(u, units)))

    return parts._replace(direct=direct, terms=tuple(map(rescaled, parts.terms)))


def descend(target: Target, parts: Split, units: PyTree, state: Search) -> Search:
    """Run `WINDOW` iterations. ``parts`` is the penalty, as `in_units` returns it."""
    solver = parts.solver(state.motion.point) if parts.terms else None
    in_x = target.gradient_function()
    eps = jnp.finfo(state.step.dtype).eps

    def value_and_gradient(u: PyTree) -> tuple[jax.Array, PyTree]:
        x = optax.tree.mul(u, units)
        return target.smooth(x), optax.tree.mul(in_x(x), units)

    def prox(x: PyTree, step: jax.Array, dual: PyTree) -> tuple[PyTree, PyTree]:
        if solver is None:
            return optax.tree.cast_like(parts.direct_prox(x, step), x), dual
        # The solver starts from its last answer, so a few iterations are usually enough.
        dual = solver.improve(x, step, solver.start(dual), state.dual_iterations).point
        return solver.primal(x, step, dual), dual

    def advance(_: int, state: Search) -> Search:
        lookahead = state.motion.lookahead
        value, gradient = value_and_gradient(lookahead)

        def attempt(trial: tuple[jax.Array, Search]) -> tuple[jax.Array, Search]:
            halvings, _ = trial
            step = state.step * _STEP_GROWTH / 2.0**halvings
            point, dual = prox(optax.tree.add_scale(lookahead, -step, gradient), step, state.dual)
            moved = optax.tree.sub(point, lookahead)
            new_value, new_gradient = value_and_gradient(point)
            allowed = inner(moved, moved) / step
            # The step passes if f curves by at most 1 / step along it. Gradients still resolve that
            # when rounding has swamped the values, so the test on the values is a loose one.
            flat = inner(optax.tree.sub(new_gradient, gradient), moved) <= allowed
            noise = eps**0.5 * jnp.abs(value)
            lower = new_value <= value + inner(gradient, moved) + allowed + noise
            grown = jnp.where(allowed > 0, step, jnp.minimum(step, state.step))
            motion = state.motion.moved_to(point)
            return halvings + 1, Search(motion, dual, state.dual_iterations, grown, ~(flat & lower))

        usable = jnp.isfinite(value) & jnp.isfinite(largest(gradient))
        moved = jax.lax.while_loop(
            lambda trial: usable & trial[1].failed & (trial[0] <= _MAX_HALVINGS),
            attempt,
            (jnp.zeros_like(state.step), state._replace(failed=jnp.asarray(True))),
        )[1]
        # The momentum may have carried the lookahead out of f's domain, so try once without it.
        restarted = state._replace(
            motion=Accelerated.at_rest(state.motion.point), failed=state.motion.age == 0
        )
        return optax.tree.where(moved.failed, restarted, moved)

    return jax.lax.fori_loop(0, WINDOW, advance, state)
