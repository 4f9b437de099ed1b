"""Stochastic approximation of the step size, the smoothing and the trajectory length.

The energy error of a trajectory has two parts: the leapfrog's integration error, and the change in
the gap between g and its smoothed form. No step size cures the second, so the step size is tuned
on the first, and the smoothing on the second. Their three logarithms are called the *controls*.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import Numeric
from phmc_jax.mcmc.hamiltonian import JITTER, Hamiltonian
from phmc_jax.mcmc.metropolis import DIVERGENCE, Proposal
from phmc_jax.mcmc.move import Stage
from phmc_jax.mcmc.settings import Settings

SMOOTHING_ACCEPTANCE = 0.75
# The aim for one minus the correlation of a trajectory's ends. It is just short of a quarter orbit,
# beyond which estimates of the mean gain but those of the variance lose. It must stay below one,
# which a trajectory of any length may fail to reach.
DECORRELATION = 0.92
# A chain whose kinetic energy exceeds twice its mean by this much is still falling from its start.
_FALLING = 100
_FORGIVEN_SHARE = 0.1
# Divergences count once the gain has fallen this far, a few iterations after a change of mass.
_CALM_GAIN = 0.3
# No step cures a true funnel, so the rejections aimed at are halved at most this often.
_MOST_CAUTION = 3
_WIDTH_RANGE = (math.log(1e-4), math.log(4.0))
# A smoothed constraint is a spring of stiffness 1/λ, on which a leapfrog step ε is unstable if
# λ < ε²/4. So proposals that end outside the set lower log(λ/ε²) only as far as this.
_STIFFEST_WALL = math.log(0.5)
_STEP_RANGE = (math.log(1e-17), math.log(1e17))


class Controls(NamedTuple):
    """The logarithms of the step size, the smoothing over its natural value, and the length."""

    step: jax.Array
    width: jax.Array
    length: jax.Array


class Travel(NamedTuple):
    """The evidence on whether each chain's trajectory was long enough."""

    decorrelation: jax.Array  # one minus the correlation of its ends; NaN while unknown
    turned_back: jax.Array  # whether it ended on its way back toward its start


class Aims(NamedTuple):
    """The acceptance rates to reach."""

    step: Numeric
    smoothing: Numeric
    # A smoothing that the user has fixed cannot reduce the error from the gap. Then either the
    # step is tuned on the whole error, or the length is shortened to limit that part.
    step_bears_gap: bool
    length_bears_gap: bool


def aims_of(settings: Settings) -> Aims:
    """A setting that is fixed leaves its share of the energy error to those that are tuned."""
    if (aim := settings.target_acceptance) is not None:
        return Aims(aim, aim, step_bears_gap=True, length_bears_gap=False)
    has_gap = settings.smoothing is not None
    has_length = settings.num_steps is None
    return Aims(
        settings.method.target_acceptance,
        SMOOTHING_ACCEPTANCE,
        step_bears_gap=has_gap and not has_length,
        length_bears_gap=has_gap and has_length,
    )


def _by_test(values: Numeric) -> jax.Array:
    """Give the axes (chain, test) to one value for all, for each chain, or for each test."""
    return jnp.reshape(values, (len(jnp.atleast_1d(values)), -1))


def acceptance(error: jax.Array, tolerance: Numeric) -> jax.Array:
    """The chance that each test is passed, with axes (chain, test)."""
    excess = jnp.maximum(_by_test(error) - _by_test(tolerance), 0)
    return jnp.where(jnp.isnan(excess), 0, jnp.exp(-excess))


def arrival_tolerance(kinetic: jax.Array, dimension: int) -> jax.Array:
    """The energy error that the tuning overlooks in a chain that is still falling from its start.

    Such a chain gains much kinetic energy, and its error is large at any step size.
    """
    excess = kinetic - dimension - _FALLING
    return jnp.where(jnp.isfinite(excess), _FORGIVEN_SHARE * jnp.maximum(excess, 0), 0)


class Steering(NamedTuple):
    """The state of the stochastic approximation, which every adapter of a trajectory keeps."""

    controls: Controls
    average: Controls  # over the last iterations, which gives the final values
    jump: jax.Array  # the next change of the log step size, while that is being searched for
    caution: jax.Array  # how often divergences have halved the rate of rejection that is aimed at

    @classmethod
    def at(cls, controls: Controls) -> "Steering":
        """The state before the first iteration."""
        zero = jnp.zeros_like(controls.step)
        return cls(controls, controls, zero + math.log(10), zero)

    def resumed(self, move: Hamiltonian) -> "Steering":
        """The state whose controls are those of a move that was tuned earlier."""
        width = self.controls.width if move.width is None else jnp.asarray(move.width)
        return Steering.at(
            Controls(jnp.log(move.step_size), width, jnp.log(move.trajectory_length))
        )

    def shifted(self, change: jax.Array) -> "Steering":
        """With this much added to the logarithm of the step size."""
        return self._replace(controls=self.controls._replace(step=self.controls.step + change))

    def cautious(self, aims: Aims) -> Aims:
        """The aims, with the rejections halved as often as there is caution."""
        return aims._replace(step=1 - (1 - aims.step) * 2**-self.caution)

    def after_divergences(self, proposals: Proposal, stage: Stage) -> "Steering":
        """With more caution, and so soon a smaller step, if this iteration diverged.

        It counts only once the chains have arrived and the step suits the mass. A NaN does not
        count, since it often marks an undeclared bound, which a step of any size runs into.
        """
        blew_up = jnp.any(jnp.minimum(proposals.integration_error, proposals.error) > DIVERGENCE)  # type: ignore[arg-type]
        is_calm = ~stage.is_early & (stage.tolerance == 0) & (stage.gain < _CALM_GAIN)
        caution = self.caution + (blew_up & is_calm & ~stage.searches)
        return self._replace(caution=jnp.minimum(caution, _MOST_CAUTION))

    def advanced(
        self,
        adapted: Controls,
        proposals: Proposal,
        stage: Stage,
        limit: Callable[[Controls], Controls],
    ) -> "Steering":
        """The state after one iteration, with new controls that have been passed through ``limit``.

        They are ``adapted``, except in the first iterations, which search for the step size's
        order of magnitude. The search moves it by powers of ten, and by half as much after each
        change of direction. The last iteration takes the average (Polyak–Ruppert).
        """
        # From the edge of a set, a step of any size may end outside.
        is_outside = jnp.isposinf(proposals.error)
        error = jnp.abs(jnp.where(is_outside, proposals.integration_error, proposals.error))  # type: ignore[arg-type]
        direction = jnp.where(jnp.mean(acceptance(error, stage.tolerance)) > 0.5, 1, -1)
        jump = jnp.where(stage.searches & (self.jump * direction < 0), -self.jump / 2, self.jump)
        step = jnp.clip(self.controls.step + jump, *_STEP_RANGE)
        searched = Controls(step, self.controls.width, step)
        controls = limit(optax.tree.where(stage.searches, searched, adapted))
        average = optax.incremental_update(controls, self.average, stage.averaging)
        controls = optax.tree.where(stage.is_last, average, controls)
        return Steering(controls, average, jump, self.caution)  # type: ignore[arg-type]


def update_controls(
    controls: Controls,
    proposals: Proposal,
    travel: Travel,
    num_steps: Numeric,
    stage: Stage,
    aims: Aims,
) -> Controls:
    """Make one Robbins–Monro step toward each of the three aims.

    A trajectory is *broken* if its error is NaN.
    """
    assert proposals.integration_error is not None
    broken = _by_test(jnp.isnan(proposals.error))
    integration = jnp.where(broken, 0, acceptance(proposals.integration_error, stage.tolerance))
    smoothing = acceptance(jnp.abs(proposals.error - proposals.integration_error), stage.tolerance)
    accepted = acceptance(proposals.error, stage.tolerance) if aims.step_bears_gap else integration

    # A long trajectory that runs into NaN would do so at any step size: it needs to be shorter.
    step_weight = jnp.where(broken, jnp.minimum(2 / num_steps, 1), 1)
    step = controls.step + stage.gain * jnp.mean(step_weight * (accepted - aims.step))
    # The gap at the end of a failed trajectory says nothing about the smoothing.
    pull = integration * (smoothing - aims.smoothing)
    is_spared = _by_test(jnp.isposinf(proposals.error)) & (controls.width < _STIFFEST_WALL)
    width = controls.width + stage.gain * jnp.mean(jnp.where(is_spared, 0, pull))
    shortfall = jnp.nan_to_num(DECORRELATION - jnp.minimum(travel.decorrelation, 3))
    # Against a bound or inside one of several modes no length decorrelates. Half of all long
    # trajectories then end on their way back, and must outweigh the other half.
    length_error = jnp.where(travel.turned_back, -1 - jnp.maximum(shortfall, 0), shortfall)
    length_error = _by_test(length_error)
    if aims.length_bears_gap:
        # The gap's error levels off with length, so shorten only if it rejects nearly all.
        length_error = smoothing * length_error - (1 - smoothing) / 8
    length = controls.length + stage.gain * jnp.mean(jnp.where(broken, -1, length_error))
    if aims.length_bears_gap:
        step = jnp.minimum(step, length)
    return Controls(jnp.clip(step, *_STEP_RANGE), jnp.clip(width, *_WIDTH_RANGE), length)


def free_stuck_chains(
    controls: Controls,
    failures: jax.Array,
    proposals: Proposal,
    stage: Stage,
    target_acceptance: Numeric,
) -> tuple[Controls, jax.Array]:
    """Shrink the step while any chain keeps failing, which the mean over chains would hide."""
    failures = jnp.where(
        jnp.mean(acceptance(proposals.error, stage.tolerance), 1) < 0.1, failures + 1, 0
    )
    # Chance alone makes so long a run about once in a thousand iterations.
    patience = math.log(1000 * len(failures)) / -jnp.log1p(-(target_acceptance**2))
    is_stuck = jnp.max(failures) > patience
    return controls._replace(step=controls.step - stage.gain * is_stuck), failures


def limit_length(controls: Controls, shortest: Numeric, max_steps: Numeric) -> Controls:
    """Raise the length to ``shortest``, unless a trajectory could then pass ``max_steps``."""
    most = jnp.log(jnp.maximum(max_steps / (1 + JITTER), 1))
    length = jnp.maximum(controls.length, jnp.log(shortest))
    return controls._replace(length=jnp.clip(length, controls.step, controls.step + most))
