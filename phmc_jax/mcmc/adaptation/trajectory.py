"""The adapter of a trajectory: its step size, smoothing, length and mass, pooled over chains."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import Array, Numeric, PyTree, dtype_of, flatten, size, total
from phmc_jax.mcmc.adaptation import controls as control
from phmc_jax.mcmc.adaptation import settling, slow_direction
from phmc_jax.mcmc.adaptation.constrained_mass import estimator_for
from phmc_jax.mcmc.adaptation.controls import Controls
from phmc_jax.mcmc.adaptation.mass import MassEstimator, Moments, accumulate
from phmc_jax.mcmc.adaptation.slow_direction import SlowDirection
from phmc_jax.mcmc.hamiltonian import Hamiltonian
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.metropolis import Proposal
from phmc_jax.mcmc.move import Adapter, Context, Observation, Stage
from phmc_jax.mcmc.rough import with_smooth_f
from phmc_jax.mcmc.settings import Settings

# With fewer draws in a window, a longer one would still improve a dense mass.
_DRAWS_AN_ENTRY = 5
_rows = jax.vmap(flatten)


class TrajectoryState(NamedTuple):
    """What the adapter remembers between iterations."""

    controls: Controls
    average: Controls  # over the last iterations, which gives the final values
    jump: jax.Array  # the next change of the log step size, while that is being searched for
    failures: jax.Array  # how many proposals in a row each chain has all but surely rejected
    moments: Moments  # of the current window
    relative_variance: jax.Array  # of each entry in the last window, over its squared scale
    slow: SlowDirection
    caution: jax.Array  # how often divergences have halved the rate of rejection that is aimed at
    settling: settling.Settling | None


class TrajectoryAdapter(Adapter):
    """Tunes a `Hamiltonian` move around whatever the user has fixed."""

    estimator: MassEstimator | None = None  # by default it is chosen to suit the target

    def describe(self) -> str:
        return "a trajectory with one Metropolis test"

    def _estimator(self, context: Context, like: PyTree) -> MassEstimator:
        return self.estimator or estimator_for(context, like)

    def _blank_move(self, context: Context, mass: Mass) -> Hamiltonian:
        return Hamiltonian(context.settings.method_name, 1.0, 1.0, 1.0, None, mass)

    def _aims(self, settings: Settings) -> control.Aims:
        return control.aims_of(settings)

    def _follow(
        self, move: Hamiltonian, slow: SlowDirection, positions: jax.Array
    ) -> SlowDirection:
        return slow_direction.follow(slow, positions)

    def _renew(
        self, context: Context, slow: SlowDirection, old: Mass, mass: Mass, relative: jax.Array
    ) -> SlowDirection:
        return slow_direction.renew(slow, mass, context.transform.num_hyperparameters, relative)

    def init(self, context: Context, like: PyTree) -> tuple[Hamiltonian, TrajectoryState]:
        settings = context.settings
        zero = jnp.zeros((), dtype_of(like))
        mass, moments = self._estimator(context, like).initial(like)
        step = (
            zero if settings.step_size is None else jnp.log(settings.step_size).astype(zero.dtype)
        )
        controls = Controls(step=step, width=zero - 0.5, length=step + math.log(4))
        move = at_controls(context, self._blank_move(context, mass), controls)
        return _at_fixed_step(settings, move, controls), TrajectoryState(
            controls=controls,
            average=controls,
            jump=zero + math.log(10),
            failures=jnp.zeros(context.num_chains, jnp.int32),
            moments=moments,
            relative_variance=jnp.ones(size(like), zero.dtype),
            slow=slow_direction.no_direction(context.num_chains, flatten(like)),
            caution=zero,
            settling=settling.begin(context.num_chains, flatten(like)),
        )

    def has_settled(self, state: TrajectoryState) -> Array | bool:
        return state.settling is not None and state.settling.has_settled

    def update(
        self, context: Context, move: Hamiltonian, state: PyTree, seen: Observation, stage: Stage
    ) -> tuple[Hamiltonian, TrajectoryState]:
        white = _rows(jax.vmap(lambda p: move.mass.correlation.power(p, 0.5))(seen.report.momentum))
        forgiven = control.arrival_tolerance(jnp.sum(white**2, 1) / 2, white.shape[1])
        if context.settings.target_acceptance is None and not context.settings.method.force.is_zero:
            caution = control.update_caution(state.caution, seen.report, stage)
            state = state._replace(caution=caution)
        return self._learn(context, move, state, seen, stage, forgiven)

    def _learn(
        self,
        context: Context,
        move: Hamiltonian,
        state: TrajectoryState,
        seen: Observation,
        stage: Stage,
        forgiven: jax.Array,
    ) -> tuple[Hamiltonian, TrajectoryState]:
        """`update`, given the error in each test of each chain that the tuning should overlook."""
        lenient = stage._replace(tolerance=stage.tolerance + forgiven)
        settings = context.settings
        proposals = seen.report
        aims = self._aims(settings)
        aims = aims._replace(step=1 - (1 - aims.step) * 2**-state.caution)
        positions = _rows(seen.after.position)
        energy = seen.after.energy
        estimator = self._estimator(context, move.mass.scale)
        observed = jax.vmap(lambda tree: estimator.observed(move.mass, tree))
        batch = jnp.stack([observed(seen.after.position), observed(seen.after.force)], 1)
        moments = accumulate(state.moments, batch)
        travel = _travel(move.mass, state.relative_variance, moments, proposals)
        num_steps = move.trajectory_length / move.step_size
        adapted = control.update_controls(
            state.controls, proposals, travel, num_steps, lenient, aims
        )
        # The Metropolis test overlooks none of that error, so it can still hold a chain back.
        adapted, failures = control.free_stuck_chains(
            adapted, state.failures, proposals, stage, aims.step
        )
        searched, jump = control.search_step(
            state.controls, state.jump, proposals, lenient.tolerance
        )
        controls = _within_fixed(settings, optax.tree.where(stage.searches, searched, adapted))
        controls = control.limit_length(controls, state.slow.length, stage.max_steps)
        average = optax.incremental_update(controls, state.average, stage.averaging)
        controls = optax.tree.where(stage.is_last, average, controls)
        move = at_controls(context, move, controls)
        if settings.step_size is not None:
            move = optax.tree.where(stage.is_last, _at_fixed_step(settings, move, controls), move)
        return move, state._replace(
            controls=controls,
            average=average,
            settling=settling.observe(state.settling, positions, energy.f + energy.g, stage),
            jump=jnp.where(stage.searches, jump, state.jump),
            failures=jnp.where(stage.searches, 0, failures),
            moments=jax.tree.map(lambda sums: jnp.where(stage.searches, 0, sums), moments),
            slow=optax.tree.where(
                stage.searches, state.slow, self._follow(move, state.slow, positions)
            ),
        )

    def close_window(
        self, context: Context, move: Hamiltonian, state: PyTree, stage: Stage
    ) -> tuple[Hamiltonian, TrajectoryState]:
        """Renew the mass, carry the step and the length over to it, and start the next window."""
        old = move.mass
        moments = state.moments
        mass = self._estimator(context, old.scale).estimate(old, moments, stage.is_early)

        def half_log_ratio(top: jax.Array, bottom: jax.Array, otherwise: Numeric) -> jax.Array:
            change = (jnp.log(top) - jnp.log(bottom)) / 2
            return jnp.where(jnp.isfinite(change), change, otherwise)

        old_forces, old_spread = _variances(old, moments)
        forces, spread = _variances(mass, moments)
        rescaling = jnp.mean(jnp.log(flatten(old.scale) / flatten(mass.scale)))
        controls = state.controls._replace(
            step=state.controls.step + half_log_ratio(old_forces, forces, rescaling),
            length=state.controls.length
            + half_log_ratio(jnp.mean(spread), jnp.mean(old_spread), 0),
        )
        relative = spread / jnp.mean(spread)
        slow = self._renew(context, state.slow, old, mass, relative)
        if control.aims_of(context.settings).length_bears_gap:
            slow = slow._replace(length=0 * slow.length)
        most_steps = 3 * jnp.exp(state.controls.length - state.controls.step)
        controls = control.limit_length(
            _within_fixed(context.settings, controls), slow.length, most_steps
        )
        change = (controls.length - controls.step) - (state.controls.length - state.controls.step)
        has_enough = moments.products is None or moments.total >= _DRAWS_AN_ENTRY * size(old.scale)
        is_trusted = has_enough & (state.caution == 0)
        return at_controls(context, move.replace(mass=mass), controls), state._replace(
            settling=settling.close_window(state.settling, state.slow, change, is_trusted),
            controls=controls,
            moments=optax.tree.zeros_like(moments),
            relative_variance=jnp.where(jnp.isfinite(relative), relative, 1),
            slow=slow,
        )


def _velocity(mass: Mass, proposals: Proposal) -> jax.Array:
    return _rows(jax.vmap(lambda p: mass.correlation.power(p, 1))(proposals.momentum))


def _travel(mass: Mass, weights: Array, moments: Moments, proposals: Proposal) -> control.Travel:
    """How far each trajectory got. The ``weights`` are largest on the slow entries."""
    scale = flatten(mass.scale)
    moved = _rows(proposals.displacement) / scale
    jumps = jnp.sum(weights * moved**2, 1)
    spread = 2 * jnp.sum(weights * moments.leading(len(scale)).variance[0] / scale**2)
    return control.Travel(
        decorrelation=jnp.where((moments.total >= 4) & (spread > 0), jumps / spread, jnp.nan),
        turned_back=jnp.sum(weights * moved * _velocity(mass, proposals), 1) < 0,
    )


def _variances(mass: Mass, moments: Moments) -> tuple[jax.Array, jax.Array]:
    """The total variance of the forces and each entry's variance, in the units of a mass."""
    scale = flatten(mass.scale)
    matrix = mass.correlation.as_matrix()
    of_positions, of_forces = moments.leading(len(scale)).variance
    if matrix is None or moments.products is None:
        return jnp.sum(of_forces * scale**2), of_positions / scale**2
    forces = jnp.sum(matrix * (moments.products[1] * scale * scale[:, None])) / moments.total
    return forces, of_positions / scale**2 / jnp.diag(matrix)


def _within_fixed(settings: Settings, controls: Controls) -> Controls:
    """A fixed step size means nothing before the mass is known, so until then it is a ceiling."""
    if settings.step_size is None:
        return controls
    fixed = jnp.log(settings.step_size).astype(controls.step.dtype)
    return controls._replace(
        step=jnp.minimum(controls.step, fixed) if settings.mass is None else fixed
    )


def _at_fixed_step(settings: Settings, move: Hamiltonian, controls: Controls) -> Hamiltonian:
    """The same trajectories at the user's step size. If that is too large, the mass shrinks."""
    if settings.step_size is None:
        return move
    step_size = jnp.asarray(settings.step_size, controls.step.dtype)
    share = jnp.exp(controls.step - jnp.log(settings.step_size).astype(step_size.dtype))
    share = jnp.where(share > 0.999, 1, share)
    return move.replace(
        step_size=step_size,
        trajectory_length=move.trajectory_length / share,
        mass=move.mass._replace(scale=optax.tree.scale(share, move.mass.scale)),
    )


def at_controls(context: Context, move: Hamiltonian, controls: Controls) -> Hamiltonian:
    """The move with the settings that the controls stand for."""
    settings = context.settings
    dtype = controls.step.dtype
    step_size = jnp.exp(controls.step)
    length = (
        jnp.exp(controls.length) if settings.num_steps is None else settings.num_steps * step_size
    )
    target = with_smooth_f(context.target)
    force = settings.method.force
    natural = context.transform.natural_smoothing(target, force, move.mass, step_size)
    tiny = jnp.finfo(dtype).tiny ** 0.9
    logs = jax.tree.map(lambda leaf: jnp.log(jnp.clip(leaf, tiny, 1 / tiny)), natural)
    typical = total(logs) / max(size(logs), 1)
    profile = jax.tree.map(lambda leaf: jnp.exp(leaf - typical).astype(dtype), logs)
    is_tuned = settings.smoothing is None
    return move.replace(
        step_size=step_size,
        trajectory_length=jnp.asarray(length, dtype),
        smoothing=jnp.asarray(
            jnp.exp(controls.width + typical) if is_tuned else settings.smoothing, dtype
        ),
        smoothing_profile=profile if is_tuned else optax.tree.ones_like(profile),
    )
