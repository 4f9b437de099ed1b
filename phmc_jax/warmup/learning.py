"""What warm-up remembers, and how a transition and the end of a window change it."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._trees import (
    Numeric,
    PyTree,
    flatten,
    pick,
)
from phmc_jax.kernels.masses import Mass
from phmc_jax.kernels.metropolis import Proposal
from phmc_jax.kernels.potential import Point
from phmc_jax.kernels.tuning import Tuning
from phmc_jax.warmup.controls import (
    Controls,
    Travel,
    arrival_tolerance,
    free_stuck_chains,
    limit_length,
    search_step,
    update_controls,
)
from phmc_jax.warmup.hard_tiles import report_tiles, shrink_scale, shrink_step, without_hopeless
from phmc_jax.warmup.mass import (
    Moments,
    accumulate,
)
from phmc_jax.warmup.schedule import Stage
from phmc_jax.warmup.slow_direction import (
    SlowDirection,
    follow,
    follow_waves,
    renew,
    renew_waves,
)

if TYPE_CHECKING:
    from phmc_jax.warmup.adaptation import Adaptation


class AdaptationState(NamedTuple):
    """Everything that warm-up remembers, besides the chains' positions."""

    tuning: Tuning
    controls: Controls
    average: Controls
    jump: jax.Array  # of the search for the step size
    failures: jax.Array  # each chain's run of hopeless proposals
    moments: Moments
    relative_variance: jax.Array  # each entry's in the last window, over its squared scale
    slow: SlowDirection


class Observation(NamedTuple):
    """One transition of every chain."""

    before: PyTree
    after: Point
    proposals: Proposal


def _travel(
    state: AdaptationState, moments: Moments, seen: Observation, velocity: jax.Array
) -> Travel:
    """How far each trajectory got, with most weight on the slow entries."""
    mass, rows, weights = state.tuning.mass, jax.vmap(flatten), state.relative_variance
    scale = flatten(mass.scale)
    moved = (rows(seen.proposals.position) - rows(seen.before)) / scale
    jumps = jnp.sum(weights * moved**2, 1)
    of_positions, _ = moments.variance
    spread = 2 * jnp.sum(weights * of_positions / scale**2)
    return Travel(
        decorrelation=jnp.where((moments.total >= 4) & (spread > 0), jumps / spread, jnp.nan),
        turned_back=jnp.sum(weights * moved * velocity, 1) < 0,
    )


def observe(
    state: AdaptationState, adaptation: "Adaptation", seen: Observation, stage: Stage
) -> AdaptationState:
    """Learn from one transition of every chain."""
    # Slots beyond the number of chains only fill up a device.
    seen, rows = pick(seen, slice(len(state.failures))), jax.vmap(flatten)
    proposals, aims, mass = seen.proposals, adaptation.settings.aims, state.tuning.mass
    batch = jnp.stack([rows(seen.after.position), rows(seen.after.force)])
    moments = accumulate(state.moments, batch)
    num_steps = state.tuning.trajectory_length / state.tuning.step_size
    tolerance, tiles = stage.tolerance / state.tuning.num_tiles, None
    if state.tuning.periods is not None:
        tiles = report_tiles(proposals, state.tuning.periods, tolerance)
        seen = seen._replace(proposals=without_hopeless(proposals, seen.before, tiles))
    velocity = rows(jax.vmap(lambda p: mass.coupling.power(p, 1))(seen.proposals.momentum))
    travel = _travel(state, moments, seen, velocity)
    if tiles is None:
        kinetic = jnp.sum(velocity * rows(proposals.momentum), 1) / 2
        forgiven = arrival_tolerance(kinetic, velocity.shape[1])
    else:
        forgiven = tiles.arrival_tolerance
    stage = stage._replace(tolerance=tolerance + forgiven)
    adapted = update_controls(state.controls, proposals, travel, num_steps, stage, aims)
    adapted, failures = free_stuck_chains(adapted, state.failures, proposals, stage, aims.step)
    if tiles is not None:
        adapted = shrink_step(adapted, proposals, tiles, stage)
        mass = shrink_scale(mass, tiles, stage)
    searched, jump = search_step(state.controls, state.jump, proposals, stage.tolerance)
    controls = adaptation.pinned(optax.tree.where(stage.searches, searched, adapted))
    controls = limit_length(controls, state.slow.length, stage.max_steps)
    average = optax.incremental_update(controls, state.average, stage.averaging)
    controls = optax.tree.where(stage.is_last, average, controls)
    tuning = adaptation.tuning(controls, mass, state.tuning.chart, state.tuning.periods)
    if adaptation.settings.step_size is not None:
        tuning = optax.tree.where(stage.is_last, adaptation.settled(tuning, controls), tuning)
    if state.tuning.periods is None:
        slow = follow(state.slow, batch[0])
    else:
        slow = follow_waves(state.slow, batch[0], mass, state.tuning.periods)
    return state._replace(
        tuning=tuning,
        controls=controls,
        average=average,
        jump=jnp.where(stage.searches, jump, state.jump),
        failures=jnp.where(stage.searches, 0, failures),
        moments=jax.tree.map(lambda sums: jnp.where(stage.searches, 0, sums), moments),
        slow=optax.tree.where(stage.searches, state.slow, slow),
    )


def _extents(mass: Mass, moments: Moments) -> tuple[jax.Array, jax.Array]:
    """Under a mass: the forces' total variance, and each position's relative variance."""
    scale, (spread, stiffness) = flatten(mass.scale), moments.variance
    matrix = mass.coupling.as_matrix()
    if matrix is None or moments.products is None:
        return jnp.sum(stiffness * scale**2), spread / scale**2
    _, of_forces = moments.products
    forces = jnp.sum(matrix * (of_forces * scale * scale[:, None])) / moments.total
    return forces, spread / scale**2 / jnp.diag(matrix)


def close_window(state: AdaptationState, adaptation: "Adaptation", stage: Stage) -> AdaptationState:
    """Renew the mass, carry the step and the length over to it, and start the next window."""
    old, chart, moments = state.tuning.mass, state.tuning.chart, state.moments
    mass = adaptation.estimator(old.scale, chart, stage.is_early).estimate(old, moments)

    def half_log_ratio(top: jax.Array, bottom: jax.Array, otherwise: Numeric) -> jax.Array:
        change = (jnp.log(top) - jnp.log(bottom)) / 2
        return jnp.where(jnp.isfinite(change), change, otherwise)

    (old_forces, old_spread), (forces, spread) = _extents(old, moments), _extents(mass, moments)
    rescaling = jnp.mean(jnp.log(flatten(old.scale) / flatten(mass.scale)))
    controls = state.controls._replace(
        step=state.controls.step + half_log_ratio(old_forces, forces, rescaling),
        length=state.controls.length + half_log_ratio(jnp.mean(spread), jnp.mean(old_spread), 0),
    )
    steps_so_far = jnp.exp(state.controls.length - state.controls.step)
    relative = spread / jnp.mean(spread)
    if state.tuning.periods is None:
        slow = renew(state.slow, mass, 0 if chart is None else len(chart.logs), relative)
    else:
        slow = renew_waves(state.slow, old, mass)
    if adaptation.settings.aims.length_bears_gap:
        slow = slow._replace(length=0 * slow.length)
    controls = limit_length(adaptation.pinned(controls), slow.length, 3 * steps_so_far)
    return state._replace(
        tuning=adaptation.tuning(controls, mass, chart, state.tuning.periods),
        controls=controls,
        moments=optax.tree.zeros_like(moments),
        relative_variance=jnp.where(jnp.isfinite(relative), relative, 1),
        slow=slow,
    )
