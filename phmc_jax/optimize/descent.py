"""Accelerated proximal gradient with backtracking and restart, with each entry in its own unit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import Numeric, PyTree, inner, largest
from phmc_jax.penalties.splitting import Split
from phmc_jax.prox.dual import DualTerm
from phmc_jax.prox.momentum import Accelerated
from phmc_jax.target import Target

WINDOW = 200
_MAX_HALVINGS = 100
_STEP_GROWTH = 1.05


class Search(NamedTuple):
    """The state of the descent. Its points are in units."""

    motion: Accelerated
    dual: PyTree
    dual_iterations: jax.Array  # for each prox
    step: jax.Array
    failed: jax.Array


class _Trial(NamedTuple):
    halvings: jax.Array
    succeeded: jax.Array
    step: jax.Array
    point: PyTree
    dual: PyTree


def in_units(parts: Split, units: PyTree) -> Split:
    """A penalty of x, as one of x / units. These may differ only under an entrywise prox."""

    def direct(u: PyTree, step: Numeric) -> PyTree:
        squares = optax.tree.mul(units, units) if parts.is_entrywise else largest(units) ** 2
        point = parts.direct_prox(optax.tree.mul(u, units), optax.tree.scale(step, squares))
        return optax.tree.div(point, units)

    def rescaled(term: DualTerm) -> DualTerm:
        return term._replace(operator=lambda u: term.operator(optax.tree.mul(u, units)))

    return parts._replace(direct=direct, terms=tuple(map(rescaled, parts.terms)))


def descend(target: Target, parts: Split, units: PyTree, state: Search) -> Search:
    """A window of iterations. ``parts`` is the penalty, `in_units`."""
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

    def advance(state: Search) -> Search:
        lookahead = state.motion.lookahead
        value, gradient = value_and_gradient(lookahead)

        def attempt(trial: _Trial) -> _Trial:
            halvings = trial.halvings + 1
            step = state.step * _STEP_GROWTH / 2.0**halvings
            point, dual = prox(optax.tree.add_scale(lookahead, -step, gradient), step, state.dual)
            moved = optax.tree.sub(point, lookahead)
            new_value, new_gradient = value_and_gradient(point)
            allowed = inner(moved, moved) / step
            # Gradients still resolve the curvature when rounding has swamped the values.
            flat = inner(optax.tree.sub(new_gradient, gradient), moved) <= allowed
            noise = eps**0.5 * jnp.abs(value)
            lower = new_value <= value + inner(gradient, moved) + allowed + noise
            grown = jnp.where(allowed > 0, step, jnp.minimum(step, state.step))
            return _Trial(halvings, flat & lower, grown, point, dual)

        usable = jnp.isfinite(value) & jnp.isfinite(largest(gradient))
        no = jnp.asarray(False)
        first = _Trial(-jnp.ones_like(state.step), no, state.step, state.motion.point, state.dual)
        _, found, step, point, dual = jax.lax.while_loop(
            lambda trial: usable & ~trial.succeeded & (trial.halvings < _MAX_HALVINGS),
            attempt,
            first,
        )
        moved = Search(state.motion.moved_to(point), dual, state.dual_iterations, step, ~found)
        restarted = state._replace(
            motion=Accelerated.at_rest(state.motion.point), failed=state.motion.age == 0
        )
        return optax.tree.where(found, moved, restarted)

    return jax.lax.fori_loop(0, WINDOW, lambda _, state: advance(state), state)
