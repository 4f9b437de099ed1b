"""The state of warm-up and its two updates: after each transition, and after each window."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax import _inputs
from phmc_jax._trees import Node, Numeric, PyTree, dtype_of, flatten, size, total, unflatten
from phmc_jax.kernels.chains import Advanced, Tuning
from phmc_jax.kernels.leapfrog import has_walls
from phmc_jax.kernels.metric import Metric, as_metric
from phmc_jax.kernels.metropolis import Point, Proposal
from phmc_jax.kernels.potential import METHODS, check_method
from phmc_jax.target import Target
from phmc_jax.warmup import mass
from phmc_jax.warmup.controls import (
    Controls,
    Reach,
    free_stuck_chains,
    limit_length,
    search_step,
    update_controls,
)
from phmc_jax.warmup.schedule import Stage


class Settings(Node):
    """The method, and whatever the user holds fixed. None means tuned."""

    static = ("method",)

    def __init__(
        self,
        target: Target,
        position: PyTree,
        method: str,
        step_size: Numeric | None,
        smoothing: Numeric | None,
        num_steps: Numeric | None,
        inverse_mass: PyTree,
    ) -> None:
        def number(value: Numeric | None, name: str) -> Numeric | None:
            return None if value is None else _inputs.single(_inputs.positive(value, name), name)

        check_method(method, target)
        if num_steps is not None and _inputs.is_concrete(num_steps):
            num_steps = _inputs.count(num_steps, "num_steps")
            if METHODS[method].single_step and num_steps != 1:
                raise ValueError(f"{method} takes one step. Leave out num_steps, or use p_hmc.")
        self.method = method
        self.step_size = number(step_size, "step_size")
        self.smoothing = number(smoothing, "smoothing")
        self.num_steps = 1.0 if METHODS[method].single_step else number(num_steps, "num_steps")
        self.metric = None
        if inverse_mass is not None:
            walls = has_walls(target.penalty.walls(position))
            self.metric = as_metric(inverse_mass, position, walls)


class Adaptation(NamedTuple):
    """Everything that warm-up remembers, besides the chains' positions."""

    tuning: Tuning
    controls: Controls
    average: Controls
    jump: jax.Array  # of the search for the step size
    failures: jax.Array  # each chain's run of hopeless proposals
    moments: mass.Moments
    emphasis: jax.Array  # each entry's variance in the last window, over its squared scale


def _tuning(target: Target, settings: Settings, controls: Controls, metric: Metric) -> Tuning:
    def choose(fixed: Numeric | None, tuned: jax.Array) -> jax.Array:
        return jnp.asarray(tuned if fixed is None else fixed, controls.step.dtype)

    step_size = choose(settings.step_size, jnp.exp(controls.step))
    length = jnp.exp(controls.length)
    if settings.num_steps is not None:
        length = choose(settings.num_steps * step_size, length)
    stride = optax.tree.scale(step_size, metric.scale)
    if METHODS[settings.method].smooths == "potential":
        natural = jnp.min(flatten(stride)) ** 2
    else:
        natural = target.penalty.natural_smoothing(stride)
    tiny = jnp.finfo(step_size.dtype).tiny ** 0.9
    logs = jax.tree.map(lambda leaf: jnp.log(jnp.clip(leaf, tiny, 1 / tiny)), natural)
    typical = total(logs) / max(size(logs), 1)
    profile = jax.tree.map(lambda leaf: jnp.exp(leaf - typical).astype(step_size.dtype), logs)
    if settings.smoothing is not None:
        profile = optax.tree.ones_like(profile)
    smoothing = choose(settings.smoothing, jnp.exp(controls.width + typical))
    return Tuning(step_size, smoothing, length, profile, metric, settings.method)


def _pinned(settings: Settings, controls: Controls) -> Controls:
    if settings.step_size is None:
        return controls
    return controls._replace(step=jnp.log(settings.step_size).astype(controls.step.dtype))


def begin(target: Target, settings: Settings, positions: PyTree) -> Adaptation:
    """The state before the first iteration of chains that stand at ``positions``."""
    position = jax.tree.map(lambda leaf: leaf[0], positions)
    dtype, dimension = dtype_of(position), size(position)
    tuned = settings.metric is None
    walls = has_walls(target.penalty.walls(position))
    coupled = tuned and not walls and 1 < dimension <= mass.MAX_COUPLED
    coupling = mass.identity_coupling(dimension, dtype) if coupled else None
    metric = settings.metric or Metric(optax.tree.ones_like(position), coupling)
    zero = jnp.zeros((), dtype)
    controls = _pinned(settings, Controls(zero, zero - 0.5, zero))
    controls = controls._replace(length=controls.step + math.log(4))
    return Adaptation(
        _tuning(target, settings, controls, metric),
        controls,
        controls,
        zero + math.log(10),
        jnp.zeros(len(jax.tree.leaves(positions)[0]), jnp.int32),
        mass.empty_moments(dimension, dtype, coupled),
        jnp.ones(dimension, dtype),
    )


def _reach(state: Adaptation, moments: mass.Moments, before: PyTree, proposals: Proposal) -> Reach:
    """How far each trajectory got, with most weight on the slow entries."""
    metric, rows = state.tuning.metric, jax.vmap(flatten)
    scale = flatten(metric.scale)
    moved = (rows(proposals.position) - rows(before)) / scale
    velocity = rows(jax.vmap(metric.couple)(proposals.momentum))
    jumps = jnp.sum(state.emphasis * moved**2, 1)
    spread = 2 * jnp.sum(state.emphasis * moments.variance[0] / scale**2)
    return Reach(
        decorrelation=jnp.where((moments.total >= 4) & (spread > 0), jumps / spread, jnp.nan),
        turned_back=jnp.sum(state.emphasis * moved * velocity, 1) < 0,
    )


def observe(
    target: Target,
    settings: Settings,
    state: Adaptation,
    before: PyTree,
    after: Point,
    proposals: Proposal,
    row: jax.Array,
) -> Adaptation:
    """Learn from one transition of every chain, which took them from ``before`` to ``after``."""
    stage, metric, rows = Stage(*row), state.tuning.metric, jax.vmap(flatten)
    moments = mass.accumulate(state.moments, jnp.stack([rows(after.position), rows(after.force)]))
    reach = _reach(state, moments, before, proposals)
    num_steps = state.tuning.trajectory_length / state.tuning.step_size
    method = METHODS[settings.method]
    adapted = update_controls(state.controls, proposals, reach, num_steps, stage, method)
    adapted, failures = free_stuck_chains(adapted, state.failures, proposals, stage, method)
    searched, jump = search_step(state.controls, state.jump, proposals)
    searching = stage.searching > 0
    controls = _pinned(settings, optax.tree.where(searching, searched, adapted))
    controls = limit_length(controls, stage.max_steps)
    average = optax.incremental_update(controls, state.average, stage.averaging)
    controls = optax.tree.where(stage.is_last > 0, average, controls)
    return Adaptation(
        _tuning(target, settings, controls, metric),
        controls,
        average,
        jnp.where(searching, jump, state.jump),
        jnp.where(searching, 0, failures),
        jax.tree.map(lambda sums: jnp.where(searching, 0, sums), moments),
        state.emphasis,
    )


def _extents(metric: Metric, moments: mass.Moments) -> tuple[jax.Array, jax.Array]:
    """Under a metric: the forces' total variance, and each position's relative variance."""
    scale, (spread, stiffness) = flatten(metric.scale), moments.variance
    if metric.coupling is None or moments.products is None:
        return jnp.sum(stiffness * scale**2), spread / scale**2
    matrix = metric.coupling.matrix
    forces = jnp.sum(matrix * (moments.products[1] * scale * scale[:, None])) / moments.total
    return forces, spread / scale**2 / jnp.diag(matrix)


def close_window(target: Target, settings: Settings, state: Adaptation) -> Adaptation:
    """Renew the mass, carry the step and the length over to it, and start the next window."""
    old = metric = state.tuning.metric
    moments, use_forces = state.moments, METHODS[settings.method].smooths != "nothing"
    if settings.metric is None:
        walled = target.penalty.is_constrained
        scale = mass.estimate_scale(moments, flatten(old.scale), use_forces, walled)
        coupling = old.coupling
        if coupling is not None:
            force_cost = 2 * size(target)
            coupling = jax.lax.cond(
                moments.total > len(scale),
                lambda old: mass.estimate_coupling(moments, scale, old, use_forces, force_cost),
                lambda old: old,
                coupling,
            )
        metric = Metric(unflatten(scale, old.scale), coupling)

    def half_log_ratio(top: jax.Array, bottom: jax.Array, otherwise: Numeric) -> jax.Array:
        change = (jnp.log(top) - jnp.log(bottom)) / 2
        return jnp.where(jnp.isfinite(change), change, otherwise)

    (old_forces, old_spread), (forces, spread) = _extents(old, moments), _extents(metric, moments)
    rescaling = jnp.mean(jnp.log(flatten(old.scale) / flatten(metric.scale)))
    controls = Controls(
        state.controls.step + half_log_ratio(old_forces, forces, rescaling),
        state.controls.width,
        state.controls.length + half_log_ratio(jnp.mean(spread), jnp.mean(old_spread), 0),
    )
    controls = _pinned(settings, controls)
    steps_so_far = jnp.exp(state.controls.length - state.controls.step)
    controls = limit_length(controls, 3 * steps_so_far)
    emphasis = spread / jnp.mean(spread)
    return state._replace(
        tuning=_tuning(target, settings, controls, metric),
        controls=controls,
        moments=optax.tree.zeros_like(moments),
        emphasis=jnp.where(jnp.isfinite(emphasis), emphasis, 1),
    )


def learn(
    target: Target,
    settings: Settings,
    state: Adaptation,
    before: PyTree,
    after: Advanced,
    row: jax.Array,
) -> Adaptation:
    """`observe`, and `close_window` where the schedule's row says so."""
    return jax.lax.cond(
        Stage(*row).closes_window > 0,
        lambda state: close_window(target, settings, state),
        lambda state: state,
        observe(target, settings, state, before, after.points, after.proposals, row),
    )
