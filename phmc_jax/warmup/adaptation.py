"""The one adaptation that `sample`, `warm_up` and the NumPyro kernel all drive."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax import _inputs
from phmc_jax._trees import (
    Array,
    Node,
    Numeric,
    PyTree,
    chain_count,
    dtype_of,
    flatten,
    pick,
    size,
    total,
)
from phmc_jax.charts.chart import Chart
from phmc_jax.kernels.chains import Chunk, Plan, Shared
from phmc_jax.kernels.executor import Executor
from phmc_jax.kernels.kinked import kinks_in_penalty
from phmc_jax.kernels.landscapes import landscape_for
from phmc_jax.kernels.masses import Mass
from phmc_jax.kernels.metropolis import Proposal
from phmc_jax.kernels.potential import Point
from phmc_jax.kernels.streams import Stream
from phmc_jax.kernels.tuning import Tuning
from phmc_jax.penalties.polytope import has_slanted_walls
from phmc_jax.penalties.walls import has_walls, is_constrained
from phmc_jax.target import Target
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
    MAX_COUPLED,
    DiagonalEstimator,
    FixedMass,
    MassEstimator,
    Moments,
    accumulate,
    estimator_for,
)
from phmc_jax.warmup.schedule import SEARCH_ITERATIONS, Stage, build_schedule
from phmc_jax.warmup.settings import Settings
from phmc_jax.warmup.slow_direction import (
    SlowDirection,
    follow,
    follow_waves,
    no_direction,
    renew,
    renew_waves,
)
from phmc_jax.warmup.start import Start, find_start
from phmc_jax.warmup.walled_mass import MAX_BOUNDED, WalledEstimator

_MANY_ENTRIES = 2**18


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


class Adaptation(Node):
    """Tunes a sampler for a prepared target: `init`, then `iterate` through `schedule`."""

    target: Target
    settings: Settings

    def default_length(self, like: PyTree) -> int:
        """Of warm-up. Thousands of tiles show the step and the length within a few iterations."""
        is_quick = self.settings.structure.periods is not None and size(like) >= _MANY_ENTRIES
        return self.settings.method.num_warmup // (3 if is_quick else 1)

    def schedule(self, like: PyTree, num_warmup: int | None, counts_search: bool = False) -> Stage:
        """Every stage of warm-up: a search for the step, then ``num_warmup`` iterations."""
        settings = self.settings
        if num_warmup is None:
            num_warmup = self.default_length(like)
        num_warmup = _inputs.count(num_warmup, "num_warmup", 0)
        searches = settings.step_size is None or (
            settings.mass is None and num_warmup >= 2 * SEARCH_ITERATIONS
        )
        if searches and counts_search and (num_warmup := num_warmup - SEARCH_ITERATIONS) < 0:
            raise ValueError(
                f"num_warmup must be {SEARCH_ITERATIONS} or more, unless step_size is given."
            )
        return build_schedule(num_warmup, size(like), searches)

    def start(self, positions: PyTree, stream: Stream) -> Start:
        """Where warm-up begins, given the starts that the user chose."""
        return find_start(self.target, self.settings, positions, stream.chains)

    def init(self, start: Start) -> AdaptationState:
        """The state before the first iteration."""
        positions, chart = start.positions, start.chart
        like = pick(positions, 0)
        zero = jnp.zeros((), dtype_of(like))
        like = like if chart is None else jnp.zeros(chart.dimension, zero.dtype)
        mass, moments = self.estimator(like, chart).initial(like)
        step = zero if self.settings.step_size is None else jnp.log(self.settings.step_size)
        step = step.astype(zero.dtype)
        controls = Controls(step=step, width=zero - 0.5, length=step + math.log(4))
        return AdaptationState(
            tuning=self.settled(self.tuning(controls, mass, chart, start.periods), controls),
            controls=controls,
            average=controls,
            jump=zero + math.log(10),
            failures=jnp.zeros(chain_count(positions), jnp.int32),
            moments=moments,
            relative_variance=jnp.ones(size(like), zero.dtype),
            slow=no_direction(chain_count(positions), flatten(like)),
        )

    def iterate(
        self,
        state: AdaptationState,
        positions: PyTree,
        stream: Stream,
        index: Array,
        stage: Stage,
        executor: Executor,
    ) -> tuple[AdaptationState, Chunk]:
        """Make one transition of every chain, and learn from it."""
        one = np.array(1, np.int32)
        plan = Plan(
            stream.shared,
            index,
            one,
            one,
            stage.tolerance,
            stage.one_step_probability,
            stage.adapts,
        )
        chunk = executor.restart(Shared(self.target, state.tuning, plan), positions, stream.chains)
        assert chunk.proposals is not None
        before = positions if chunk.proposals.start is None else chunk.proposals.start
        seen = Observation(before, chunk.points, chunk.proposals._replace(start=None))
        state = _when(stage.adapts, lambda s: executor.pooled(observe, s, self, seen, stage), state)
        renew = functools.partial(executor.pooled, close_window, is_rare=True)
        return _when(stage.closes_window, lambda s: renew(s, self, stage), state), chunk

    def estimator(
        self, like: PyTree, chart: Chart | None, is_early: Array | bool = False
    ) -> MassEstimator:
        """Of the mass."""
        if self.settings.mass is not None:
            return FixedMass(self.settings.mass)
        target, dimension = self.target.replace(derivative=None), size(like)
        cost, is_slanted = 2 * size((target, chart)), has_slanted_walls(target.penalty)
        # Forces under a fixed smoothing may miss the kinks, as all forces miss walls.
        misses = is_constrained(target.penalty) or self.settings.smoothing is not None
        common = (not self.settings.method.force.is_zero, misses, is_early)
        if chart is not None or not (is_slanted or has_walls(target.penalty, like)):
            return estimator_for(dimension, *common, force_cost=cost)
        # Without forces, f may have no derivative to model the mass with.
        if common[0] and 1 < dimension <= (MAX_COUPLED if is_slanted else MAX_BOUNDED):
            return WalledEstimator(*common, self.target, cost)
        return DiagonalEstimator(*common)

    def pinned(self, controls: Controls) -> Controls:
        """The controls, within what the user holds fixed.

        A step means nothing before the mass is known, so until then it is only a ceiling.
        """
        if self.settings.step_size is None:
            return controls
        fixed = jnp.log(self.settings.step_size).astype(controls.step.dtype)
        is_ceiling = self.settings.mass is None
        return controls._replace(step=jnp.minimum(controls.step, fixed) if is_ceiling else fixed)

    def settled(self, tuning: Tuning, controls: Controls) -> Tuning:
        """The same trajectories at the user's step. If that is too large, the mass gives way."""
        if self.settings.step_size is None:
            return tuning
        step_size = jnp.asarray(self.settings.step_size, controls.step.dtype)
        share = jnp.exp(controls.step - jnp.log(self.settings.step_size).astype(step_size.dtype))
        share = jnp.where(share > 0.999, 1, share)
        return tuning.replace(
            step_size=step_size,
            trajectory_length=tuning.trajectory_length / share,
            mass=tuning.mass._replace(scale=optax.tree.scale(share, tuning.mass.scale)),
        )

    def tuning(
        self, controls: Controls, mass: Mass, chart: Chart | None, periods: tuple[int, ...] | None
    ) -> Tuning:
        """The settings that the controls stand for."""
        settings, dtype = self.settings, controls.step.dtype

        def choose(fixed: Numeric | None, tuned: jax.Array) -> jax.Array:
            return jnp.asarray(tuned if fixed is None else fixed, dtype)

        step_size, length = jnp.exp(controls.step), jnp.exp(controls.length)
        if settings.num_steps is not None:
            length = choose(settings.num_steps * step_size, length)
        landscape = landscape_for(settings.method.force, None, chart)
        natural = landscape.natural_smoothing(kinks_in_penalty(self.target), mass, step_size)
        tiny = jnp.finfo(dtype).tiny ** 0.9
        logs = jax.tree.map(lambda leaf: jnp.log(jnp.clip(leaf, tiny, 1 / tiny)), natural)
        typical = total(logs) / max(size(logs), 1)
        profile = jax.tree.map(lambda leaf: jnp.exp(leaf - typical).astype(dtype), logs)
        if settings.smoothing is not None:
            profile = optax.tree.ones_like(profile)
        smoothing = choose(settings.smoothing, jnp.exp(controls.width + typical))
        return Tuning(
            step_size, smoothing, length, profile, mass, settings.method_name, chart, periods
        )


def _when(
    condition: Array, update: Callable[[AdaptationState], AdaptationState], state: AdaptationState
) -> AdaptationState:
    if _inputs.is_concrete(condition):
        return update(state) if condition else state
    return jax.lax.cond(condition, update, lambda state: state, state)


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
    state: AdaptationState, adaptation: Adaptation, seen: Observation, stage: Stage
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
    kinetic = jnp.sum(velocity * rows(proposals.momentum), 1) / 2
    forgiven = tiles.arrival_tolerance if tiles else arrival_tolerance(kinetic, velocity.shape[1])
    stage = stage._replace(tolerance=tolerance + forgiven)
    adapted = update_controls(state.controls, proposals, travel, num_steps, stage, aims)
    adapted, failures = free_stuck_chains(adapted, state.failures, proposals, stage, aims.step)
    if tiles:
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


def close_window(state: AdaptationState, adaptation: Adaptation, stage: Stage) -> AdaptationState:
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
