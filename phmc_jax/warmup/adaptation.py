"""The one adaptation that `sample`, `warm_up` and the NumPyro kernel all drive."""

import functools
import math
from collections.abc import Callable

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
from phmc_jax.kernels.streams import Stream
from phmc_jax.kernels.tuning import Tuning
from phmc_jax.penalties.polytope import has_slanted_walls
from phmc_jax.penalties.walls import has_walls, is_constrained
from phmc_jax.target import Target
from phmc_jax.warmup.controls import (
    Controls,
)
from phmc_jax.warmup.learning import AdaptationState, Observation, close_window, observe
from phmc_jax.warmup.mass import (
    MAX_COUPLED,
    DiagonalEstimator,
    FixedMass,
    MassEstimator,
    estimator_for,
)
from phmc_jax.warmup.schedule import SEARCH_ITERATIONS, Stage, build_schedule
from phmc_jax.warmup.settings import Settings
from phmc_jax.warmup.slow_direction import (
    no_direction,
)
from phmc_jax.warmup.start import Start, find_start
from phmc_jax.warmup.walled_mass import MAX_BOUNDED, WalledEstimator

_MANY_ENTRIES = 2**18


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
