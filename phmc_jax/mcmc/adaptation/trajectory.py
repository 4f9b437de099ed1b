"""The adapter of a trajectory: its step size, smoothing, length and mass, pooled over chains."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import (
    Array,
    Numeric,
    PyTree,
    dtype_of,
    flatten,
    size,
    static,
    total,
    unflatten,
)
from phmc_jax.mcmc.adaptation import controls as control
from phmc_jax.mcmc.adaptation import settling, slow_direction
from phmc_jax.mcmc.adaptation.constrained_mass import estimator_for
from phmc_jax.mcmc.adaptation.controls import Controls, Steering
from phmc_jax.mcmc.adaptation.mass import MassEstimator, Moments, accumulate
from phmc_jax.mcmc.adaptation.slow_direction import SlowDirection
from phmc_jax.mcmc.adaptation.widths import follow_kinks, no_widths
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

    steering: Steering
    failures: jax.Array  # how many proposals in a row each chain has all but surely rejected
    moments: Moments  # of the current window
    relative_variance: jax.Array  # of each entry in the last window, over its squared scale
    slow: SlowDirection
    settling: settling.Settling | None


class TrajectoryAdapter(Adapter):
    """Tunes a `Hamiltonian` move around whatever the user has fixed."""

    estimator: MassEstimator | None = None  # by default it is chosen to suit the target
    # Whether the default estimator must be diagonal.
    is_diagonal: bool = static(default=False, kw_only=True)

    def describe(self) -> str:
        return "a trajectory with one Metropolis test"

    def _estimator(self, context: Context, like: PyTree) -> MassEstimator:
        return self.estimator or estimator_for(context, like, self.is_diagonal)

    def _follow(
        self, move: Hamiltonian, slow: SlowDirection, positions: jax.Array
    ) -> SlowDirection:
        """Add one draw to the sums from which `_renew` finds the least trajectory length."""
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
        blank = Hamiltonian(settings.method_name, 1.0, 1.0, 1.0, None, mass)
        move = at_controls(context, blank.replace(kink_widths=no_widths(context, like)), controls)
        return _at_fixed_step(settings, move, controls), TrajectoryState(
            steering=Steering.at(controls),
            failures=jnp.zeros(context.num_chains, jnp.int32),
            moments=moments,
            relative_variance=jnp.ones(size(like), zero.dtype),
            slow=slow_direction.no_direction(context.num_chains, flatten(like)),
            settling=settling.begin(context.num_chains, flatten(like)),
        )

    def resumed(self, move: Hamiltonian, state: TrajectoryState) -> TrajectoryState:
        return state._replace(steering=state.steering.resumed(move))

    def has_settled(self, state: TrajectoryState) -> Array | bool:
        return state.settling is not None and state.settling.has_settled

    def update(
        self, context: Context, move: Hamiltonian, state: PyTree, seen: Observation, stage: Stage
    ) -> tuple[Hamiltonian, TrajectoryState]:
        white = _momenta(move.mass, seen.report, 0.5)
        forgiven = control.arrival_tolerance(jnp.sum(white**2, 1) / 2, white.shape[1])
        if context.settings.target_acceptance is None and not context.settings.method.force.is_zero:
            state = state._replace(steering=state.steering.after_divergences(seen.report, stage))
        aims = state.steering.cautious(control.aims_of(context.settings))
        return self._learn(context, move, state, seen, stage, aims, forgiven)

    def _learn(
        self,
        context: Context,
        move: Hamiltonian,
        state: TrajectoryState,
        seen: Observation,
        stage: Stage,
        aims: control.Aims,
        forgiven: jax.Array,
    ) -> tuple[Hamiltonian, TrajectoryState]:
        """`update`, given the error in each test of each chain that the tuning should overlook."""
        lenient = stage._replace(tolerance=stage.tolerance + forgiven)
        settings = context.settings
        proposals = seen.report
        positions = _rows(seen.after.position)
        energy = seen.after.energy
        estimator = self._estimator(context, move.mass.scale)
        observed = jax.vmap(lambda tree: estimator.observed(move.mass, tree))
        batch = jnp.stack([observed(seen.after.position), observed(seen.after.force)], 1)
        moments = accumulate(state.moments, batch)
        travel = _travel(move.mass, state.relative_variance, moments, proposals)
        num_steps = move.trajectory_length / move.step_size
        adapted = control.update_controls(
            state.steering.controls, proposals, travel, num_steps, lenient, aims
        )
        # The Metropolis test overlooks none of that error, so it can still hold a chain back.
        adapted, failures = control.free_stuck_chains(
            adapted, state.failures, proposals, stage, aims.step
        )
        steering = state.steering.advanced(
            adapted,
            proposals,
            lenient,
            lambda controls: _limited(settings, controls, state.slow.length, stage.max_steps),
        )
        move = at_controls(context, move, steering.controls)
        if move.kink_widths is not None:
            ends = seen.after.position, _one_step_on(move, seen)
            move = follow_kinks(context, move, ends, 1, steering.controls, stage)
        if settings.step_size is not None:
            final = _at_fixed_step(settings, move, steering.controls)
            move = optax.tree.where(stage.is_last, final, move)
        return move, state._replace(
            steering=steering,
            settling=settling.observe(state.settling, positions, energy.f + energy.g, stage),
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
        before = state.steering.controls
        moments = state.moments
        mass = self._estimator(context, old.scale).estimate(old, moments, stage.is_early)

        def half_log_ratio(top: jax.Array, bottom: jax.Array, otherwise: Numeric) -> jax.Array:
            change = (jnp.log(top) - jnp.log(bottom)) / 2
            return jnp.where(jnp.isfinite(change), change, otherwise)

        old_forces, old_spread = _variances(old, moments)
        forces, spread = _variances(mass, moments)
        rescaling = jnp.mean(jnp.log(flatten(old.scale) / flatten(mass.scale)))
        # The step follows the typical force, and the length the typical spread.
        controls = before._replace(
            step=before.step + half_log_ratio(old_forces, forces, rescaling),
            length=before.length + half_log_ratio(jnp.mean(spread), jnp.mean(old_spread), 0),
        )
        relative = spread / jnp.mean(spread)
        slow = self._renew(context, state.slow, old, mass, relative)
        if control.aims_of(context.settings).length_bears_gap:
            slow = slow._replace(length=0 * slow.length)
        most_steps = 3 * jnp.exp(before.length - before.step)
        controls = _limited(context.settings, controls, slow.length, most_steps)
        change = (controls.length - controls.step) - (before.length - before.step)
        has_enough = moments.products is None or moments.total >= _DRAWS_AN_ENTRY * size(old.scale)
        is_trusted = has_enough & (state.steering.caution == 0)
        return at_controls(context, move.replace(mass=mass), controls), state._replace(
            settling=settling.close_window(state.settling, state.slow, change, is_trusted),
            steering=state.steering._replace(controls=controls),
            moments=optax.tree.zeros_like(moments),
            relative_variance=jnp.where(jnp.isfinite(relative), relative, 1),
            slow=slow,
        )


def _momenta(mass: Mass, proposals: Proposal, exponent: float) -> jax.Array:
    """Each chain's last momentum, times a power of C: ½ whitens it, and 1 gives the velocity."""
    return _rows(jax.vmap(lambda p: mass.correlation.power(p, exponent))(proposals.momentum))


def _one_step_on(move: Hamiltonian, seen: Observation) -> PyTree:
    """Each chain's coordinates after a drift along its last momentum, set to its usual length."""
    white = _momenta(move.mass, seen.report, 0.5)
    velocity = _momenta(move.mass, seen.report, 1) / jnp.sqrt(jnp.mean(white**2, 1, keepdims=True))
    moved = _rows(seen.after.position) + move.step_size * flatten(move.mass.scale) * velocity
    return jax.vmap(lambda row: unflatten(row, move.mass.scale))(moved)


def _travel(mass: Mass, weights: Array, moments: Moments, proposals: Proposal) -> control.Travel:
    """How far each trajectory got. The ``weights`` are largest on the slow entries."""
    scale = flatten(mass.scale)
    moved = _rows(proposals.displacement) / scale
    jumps = jnp.sum(weights * moved**2, 1)
    spread = 2 * jnp.sum(weights * moments.leading(len(scale)).variance[0] / scale**2)
    return control.Travel(
        decorrelation=jnp.where((moments.total >= 4) & (spread > 0), jumps / spread, jnp.nan),
        turned_back=jnp.sum(weights * moved * _momenta(mass, proposals, 1), 1) < 0,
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


def _limited(
    settings: Settings, controls: Controls, shortest: Numeric, max_steps: Numeric
) -> Controls:
    """The controls within the limits on the length, and on a step size that the user has fixed.

    A fixed step size means nothing before the mass is known, so until then it is a ceiling.
    """
    if settings.step_size is not None:
        fixed = jnp.log(settings.step_size).astype(controls.step.dtype)
        controls = controls._replace(
            step=jnp.minimum(controls.step, fixed) if settings.mass is None else fixed
        )
    return control.limit_length(controls, shortest, max_steps)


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
    """The move with the settings that the controls stand for.

    Each term's smoothing is exp(``controls.width``) times its *natural* one, which rounds its kink
    over the distance of one leapfrog step. So the smoothings follow the step size and the mass.
    """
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
        width=controls.width if is_tuned else None,
    )
