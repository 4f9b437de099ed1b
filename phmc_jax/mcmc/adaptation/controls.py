"""Stochastic approximation of the step size, the smoothing and the trajectory length.

The energy error of a trajectory has two parts: the leapfrog's integration error, and the change in
the gap between g and its smoothed form. No step size cures the second, so the step size is tuned
on the first, and the smoothing on the second.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Numeric
from phmc_jax.mcmc.hamiltonian import JITTER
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
_STEP_RANGE = (math.log(1e-17), math.log(1e17))


class Controls(NamedTuple):
    """The logarithms of the step size, the smoothing over its natural value, and the length."""

    step: jax.Array
    width: jax.Array
    length: jax.Array


class Travel(NamedTuple):
    """The signs of whether each chain's trajectory was long enough."""

    decorrelation: jax.Array  # one minus the correlation of its ends; NaN while unknown
    turned_back: jax.Array  # whether it ended on its way back toward its start


class Aims(NamedTuple):
    """The acceptance rates to reach."""

    step: Numeric
    smoothing: Numeric
    step_bears_gap: bool  # whether the step answers for the whole error, or the leapfrog's alone
    length_bears_gap: bool  # whether the length answers for the gap of a smoothing that is fixed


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


def _by_tile(values: Numeric) -> jax.Array:
    """Give the axes (chain, tile) to one value for all, for each chain, or for each tile."""
    return jnp.reshape(values, (len(jnp.atleast_1d(values)), -1))


def acceptance(error: jax.Array, tolerance: Numeric) -> jax.Array:
    """The chance that each test is passed, with axes (chain, tile)."""
    excess = jnp.maximum(_by_tile(error) - _by_tile(tolerance), 0)
    return jnp.where(jnp.isnan(excess), 0, jnp.exp(-excess))


def arrival_tolerance(kinetic: jax.Array, dimension: int) -> jax.Array:
    """The error to forgive a chain that falls from far away, since errors grow with U."""
    excess = kinetic - dimension - _FALLING
    return jnp.where(jnp.isfinite(excess), _FORGIVEN_SHARE * jnp.maximum(excess, 0), 0)


def search_step(
    controls: Controls, jump: jax.Array, proposals: Proposal, tolerance: Numeric
) -> tuple[Controls, jax.Array]:
    """Move the step by powers of ten, and by half as much after each change of direction."""
    assert proposals.integration_error is not None
    # From the edge of a set, a step of any size may end outside.
    error = jnp.abs(
        jnp.where(jnp.isposinf(proposals.error), proposals.integration_error, proposals.error)
    )
    direction = jnp.where(jnp.mean(acceptance(error, tolerance)) > 0.5, 1, -1)
    jump = jnp.where(jump * direction < 0, -jump / 2, jump)
    step = jnp.clip(controls.step + jump, *_STEP_RANGE)
    return Controls(step, controls.width, step), jump


def update_controls(
    controls: Controls,
    proposals: Proposal,
    travel: Travel,
    num_steps: Numeric,
    stage: Stage,
    aims: Aims,
) -> Controls:
    """Make one Robbins–Monro step toward each of the three aims."""
    assert proposals.integration_error is not None
    broken = _by_tile(jnp.isnan(proposals.error))
    integration = jnp.where(broken, 0, acceptance(proposals.integration_error, stage.tolerance))
    smoothing = acceptance(jnp.abs(proposals.error - proposals.integration_error), stage.tolerance)
    accepted = acceptance(proposals.error, stage.tolerance) if aims.step_bears_gap else integration

    # A long trajectory that runs into NaN would do so at any step size: it needs to be shorter.
    step_weight = jnp.where(broken, jnp.minimum(2 / num_steps, 1), 1)
    step = controls.step + stage.gain * jnp.mean(step_weight * (accepted - aims.step))
    # The gap at the end of a failed trajectory says nothing about the smoothing.
    width = controls.width + stage.gain * jnp.mean(integration * (smoothing - aims.smoothing))
    shortfall = jnp.nan_to_num(DECORRELATION - jnp.minimum(travel.decorrelation, 3))
    # Against a bound or inside one of several modes no length decorrelates. Half of all long
    # trajectories then end on their way back, and must outweigh the other half.
    length_error = jnp.where(travel.turned_back, -1 - jnp.maximum(shortfall, 0), shortfall)
    length_error = _by_tile(length_error)
    if aims.length_bears_gap:
        # The gap's error levels off with length, so shorten only if it rejects nearly all.
        length_error = smoothing * length_error - (1 - smoothing) / 8
    length = controls.length + stage.gain * jnp.mean(jnp.where(broken, -1, length_error))
    if aims.length_bears_gap:
        step = jnp.minimum(step, length)
    return Controls(jnp.clip(step, *_STEP_RANGE), jnp.clip(width, *_WIDTH_RANGE), length)


def update_caution(caution: jax.Array, proposals: Proposal, stage: Stage) -> jax.Array:
    """Aim at half the rejections, and so at a smaller step, after an iteration that diverged.

    It counts only once the chains have arrived and the step suits the mass. A NaN does not count,
    since it often marks an undeclared bound, which a step of any size runs into.
    """
    assert proposals.integration_error is not None
    error = jnp.minimum(proposals.integration_error, proposals.error)
    blew_up = error > DIVERGENCE
    counts = ~stage.is_early & (stage.tolerance == 0) & ~stage.searches & (stage.gain < _CALM_GAIN)
    return jnp.minimum(caution + (counts & jnp.any(blew_up)), _MOST_CAUTION)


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
