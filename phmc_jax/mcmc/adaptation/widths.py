"""The widths over which the force rounds the kinks that are written into f.

Each entry r of a kink gets a multiple of Δ, the root mean square change of r in one leapfrog step.
Δ is measured at the chains' own positions, so it allows for the mass, the transform, and whatever
f does on the way to r. The multiple is the one that warm-up tunes for the penalty's smoothing.

Rounding must not cost more than it saves. If r has the density ρ at zero, an unrounded |r| adds a
variance of 0.53·ρ·Δ³ to the energy error in each of a trajectory's L steps. Rounded by `Overshoot`
over a width w, it adds 0.26·ρ·w³ once, from the gap at the two ends. So w is kept below
Δ·(L / 5)^⅓, where the second is a tenth of the first.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.kinks.rounding import Widths, arguments
from phmc_jax._core.trees import Numeric, PyTree, pick
from phmc_jax.mcmc.adaptation.controls import Controls
from phmc_jax.mcmc.forces import PenaltyEnvelope
from phmc_jax.mcmc.hamiltonian import Hamiltonian
from phmc_jax.mcmc.move import Context, Stage

_Move = TypeVar("_Move", bound=Hamiltonian)
_MOST_CHAINS = 8
# The weight of an iteration in the running mean is at least this.
_LEAST_WEIGHT = 0.05
# The root mean square of a normal number, over its mean absolute value.
_RMS = math.sqrt(math.pi / 2)


def _arguments(context: Context, coordinates: PyTree) -> Widths:
    target = context.target
    position, _ = context.transform.forward(target, coordinates)
    return arguments(target.f, position, *target.args)  # type: ignore[arg-type]


def no_widths(context: Context, like: PyTree) -> Widths | None:
    """Zeros for each kink of f, or None if there is nothing to round."""
    if not context.target.kinks or not isinstance(context.settings.method.force, PenaltyEnvelope):
        return None
    return optax.tree.zeros_like(jax.eval_shape(lambda z: _arguments(context, z), like))


def follow_kinks(
    context: Context,
    move: _Move,
    ends: tuple[PyTree, PyTree],
    share: Numeric,
    controls: Controls,
    stage: Stage,
) -> _Move:
    """The move, with its widths drawn toward those that one iteration suggests.

    ``ends`` are two coordinates for each chain. A step goes ``share`` of the way between them.
    """
    if move.kink_widths is None or not context.target.kinks:
        return move
    pairs = jax.tree.map(lambda *both: jnp.stack(both), *pick(ends, slice(_MOST_CHAINS)))
    found = jax.vmap(jax.vmap(lambda z: _arguments(context, z)))(pairs)
    most = (move.trajectory_length / move.step_size / 5) ** (1 / 3)
    multiple = _RMS * share * jnp.minimum(jnp.exp(controls.width), most)
    weight = jnp.where(stage.searches, 1, jnp.clip(stage.gain / 2, _LEAST_WEIGHT, 1))

    def updated(old: jax.Array, r: jax.Array) -> jax.Array:
        new = multiple * jnp.abs(r[1] - r[0])
        new = jnp.mean(jnp.where(jnp.isfinite(new), new, old), 0)
        return (old + weight * (new - old)).astype(old.dtype)

    # A tuning that is resumed on another f may have widths for kinks that this one lacks.
    old = move.kink_widths
    new = {key: updated(old[key], found[key]) for key in old if key in found}
    return move.replace(kink_widths=old | new)
