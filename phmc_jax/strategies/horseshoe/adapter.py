"""The adapter of the sweeps under a horseshoe: their steps, and the curvature of f."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import PyTree, flatten, size, static
from phmc_jax.mcmc.adaptation import controls as control
from phmc_jax.mcmc.adaptation.controls import Controls, Steering
from phmc_jax.mcmc.adaptation.trajectory import at_controls
from phmc_jax.mcmc.adaptation.widths import follow_kinks, no_widths
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.move import Adapter, Context, Observation, Stage
from phmc_jax.strategies.horseshoe.coefficients import Coefficients
from phmc_jax.strategies.horseshoe.move import ScaleMixture
from phmc_jax.strategies.horseshoe.shrinkage import gains_of
from phmc_jax.target import Target

# The mass makes the target nearly standard normal, which forgets its start in a quarter orbit.
_QUARTER_ORBIT = math.pi / 2
_RANDOM_WALK_ACCEPTANCE = 0.44  # the best in one dimension
_RANDOM_WALK_RANGE = (1e-4, 5.0)
_MOST_CHAINS = 4  # at whose positions the curvature is taken
# The mean square of a force is the mean curvature. Where it is this many times what f reports,
# the entry is curved by something else, such as a penalty.
_UNREPORTED = 4
# The logarithms of the scales make a random walk, over a range that grows with their number. One
# sweep would leave successive draws much alike.
_FEWEST_SWEEPS = 4
_MOST_SWEEPS = 12
# Two columns are collinear if one explains this share of the other's variance.
_COLLINEAR = 0.8


class ScaleMixtureState(NamedTuple):
    """What the adapter carries from one iteration to the next."""

    steering: Steering
    coordinates: jax.Array  # of a few chains
    squared_force: PyTree  # the running mean of the force's square on each entry


def _transform(context: Context) -> Coefficients:
    assert isinstance(context.transform, Coefficients)
    return context.transform


def _within_settings(context: Context, controls: Controls, stage: Stage | None) -> Controls:
    """The controls with a step that is at most one or the user's, and a quarter orbit's length."""
    fixed = context.settings.step_size
    step = jnp.minimum(controls.step, 0) if fixed is None else jnp.log(fixed) + 0 * controls.step
    # A step of size h turns by the angle asin(h).
    turn = jnp.arcsin(jnp.minimum(jnp.exp(step), 1))
    controls = controls._replace(step=step, length=step + jnp.log(_QUARTER_ORBIT / turn))
    return control.limit_length(
        controls, 0.0, 1 if stage is None else stage.max_steps / _MOST_SWEEPS
    )


def _is_collinear(curvature: jax.Array) -> jax.Array:
    diagonal = jnp.abs(jnp.diag(curvature))
    return jnp.any(jnp.triu(curvature**2 > _COLLINEAR * diagonal * diagonal[:, None], 1))


class ScaleMixtureAdapter(Adapter):
    """Tunes a `ScaleMixture` move."""

    is_dense: bool = static()  # whether the whole matrix of the curvature is kept
    noise_entry: int | None = static()

    def describe(self) -> str:
        return "sweeps of the scales, of swaps, and of a trajectory given the scales"

    def init(self, context: Context, like: jax.Array) -> tuple[ScaleMixture, PyTree]:
        transform = _transform(context)
        sd = flatten(transform.sd)
        zero = jnp.zeros((), like.dtype)
        move = ScaleMixture(
            *(context.settings.method_name, 1.0, 1.0, 1.0, None),
            mass=Mass(jnp.ones_like(like).at[: len(sd)].set(sd)),
            kink_widths=no_widths(context, like),
            curvature=jnp.diag(sd**-2) if self.is_dense else None,
            noise_entry=self.noise_entry,
            log_noise=zero if self.noise_entry is None else transform.start[self.noise_entry],
            random_walk_steps=jnp.full(2 * len(transform.matrices) + 1, 0.3, like.dtype),
            log_stiffness=zero,
            is_collinear=jnp.zeros((), bool),
            num_sweeps=min(max(round(math.log2(len(sd))) + 1, _FEWEST_SWEEPS), _MOST_SWEEPS),
        )
        controls = _within_settings(context, Controls(zero - 1, zero - 0.5, zero), None)
        state = ScaleMixtureState(
            steering=Steering.at(controls),
            coordinates=jnp.zeros((min(context.num_chains, _MOST_CHAINS), len(like)), sd.dtype),
            squared_force=0 * sd,
        )
        return at_controls(context, move, controls), state  # type: ignore[return-value]

    def resumed(self, move: ScaleMixture, state: PyTree) -> PyTree:
        return state._replace(steering=state.steering.resumed(move))

    def update(
        self, context: Context, move: ScaleMixture, state: PyTree, seen: Observation, stage: Stage
    ) -> tuple[ScaleMixture, PyTree]:
        proposals, rates, log_stiffness = seen.report
        steering = state.steering.after_divergences(proposals, stage)
        aims = steering.cautious(control.aims_of(context.settings))._replace(length_bears_gap=False)
        no_travel = control.Travel(jnp.nan * proposals.error, proposals.error != proposals.error)
        adapted = control.update_controls(steering.controls, proposals, no_travel, 1, stage, aims)
        steering = steering.advanced(
            adapted, proposals, stage, lambda controls: _within_settings(context, controls, stage)
        )
        growth = jnp.exp(stage.gain * (jnp.mean(rates, (0, 1)) - _RANDOM_WALK_ACCEPTANCE))
        gain = jnp.where(stage.searches, 1, stage.gain * stage.averaging)
        move = move.replace(
            random_walk_steps=jnp.clip(move.random_walk_steps * growth, *_RANDOM_WALK_RANGE),
            log_stiffness=move.log_stiffness
            + gain * (jnp.mean(log_stiffness) - move.log_stiffness),
        )
        # Successive draws lie √2 standard deviations apart, and a step covers a share of one.
        ends = state.coordinates, seen.after.position[:_MOST_CHAINS]
        move = follow_kinks(context, move, ends, move.step_size / 2**0.5, steering.controls, stage)
        squares = jnp.mean(seen.after.force[:, : size(state.squared_force)] ** 2, 0)
        state = ScaleMixtureState(
            steering=steering,
            coordinates=seen.after.position[:_MOST_CHAINS],
            squared_force=optax.incremental_update(squares, state.squared_force, stage.gain),
        )
        return at_controls(context, move, steering.controls), state  # type: ignore[return-value]

    def _curvature_at(
        self, target: Target, transform: Coefficients, coordinates: jax.Array
    ) -> jax.Array:
        """The curvature of f, as a matrix or as its diagonal, scaled to a noise level of one."""
        position, _ = transform.forward(target, coordinates)
        if self.is_dense:
            identity = jnp.eye(size(position), dtype=coordinates.dtype)
            curvature = jax.lax.map(transform.curvature(target, position), identity, batch_size=64)
            curvature = (curvature + curvature.T) / 2
        else:
            curvature = transform.probed_curvature(target, position)
        if self.noise_entry is None:
            return curvature
        return curvature * jnp.exp(2 * coordinates[self.noise_entry])

    def close_window(
        self, context: Context, move: ScaleMixture, state: PyTree, stage: Stage
    ) -> tuple[ScaleMixture, PyTree]:
        """Take the mean curvature at the positions of a few chains."""
        transform = _transform(context)
        chains = state.coordinates
        count = len(state.squared_force)

        def add(total: jax.Array, coordinates: jax.Array) -> tuple[jax.Array, None]:
            return total + self._curvature_at(context.target, transform, coordinates), None

        zeros = jnp.zeros((count,) * (1 + self.is_dense), chains.dtype)
        log_noise = move.log_noise
        if self.noise_entry is not None:
            log_noise = jnp.mean(chains[:, self.noise_entry])
        curvature = jax.lax.scan(add, zeros, chains)[0] * jnp.exp(-2 * log_noise) / len(chains)
        if move.curvature is not None:
            # A few positions may all be unusual, so the late windows share their estimates.
            earlier = move.curvature * jnp.exp(2 * (move.log_noise - log_noise))
            curvature = jnp.where(stage.is_early, curvature, (curvature + earlier) / 2)
        diagonal = jnp.abs(jnp.diag(curvature) if self.is_dense else curvature)
        is_unreported = state.squared_force > _UNREPORTED * diagonal
        for block in transform.blocks(context.target):
            is_unreported = is_unreported.at[block.span].min(gains_of(block, diagonal) == 0)
        diagonal = jnp.where(is_unreported, state.squared_force, diagonal)
        old = move.mass.scale
        sd = jnp.where(jnp.isfinite(diagonal) & (diagonal > 0), diagonal**-0.5, old[:count])
        move = move.replace(
            mass=Mass(old.at[:count].set(sd)),
            curvature=curvature if self.is_dense else None,
            log_noise=log_noise,
            is_collinear=_is_collinear(curvature) if self.is_dense else move.is_collinear,
        )
        return at_controls(context, move, state.steering.controls), state  # type: ignore[return-value]
