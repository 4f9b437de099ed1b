"""The leapfrog integrator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import Numeric, PyTree
from phmc_jax.mcmc.drifts import Drift, drift_for
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.potential import Potential


class Phase(NamedTuple):
    """A point of phase space, and the force there."""

    position: PyTree
    momentum: PyTree  # times the scale of the mass
    force: PyTree
    bounces: Numeric = 0  # on the way there


def leapfrog(
    potential: Potential,
    mass: Mass,
    start: Phase,
    step_size: Numeric,
    num_steps: Numeric,
    freezes: bool = False,
    drift: Drift | None = None,
) -> Phase:
    """Integrate Hamilton's equations, at one force evaluation a step.

    With ``freezes``, an entry of scale zero stays put, even if its neighbours blow up.
    """
    drift = drift or drift_for(potential, mass, step_size)
    displacement = optax.tree.scale(step_size, mass.scale)

    def kick(phase: Phase, share: Numeric) -> PyTree:
        scaled = jax.tree.map(lambda s, force: share * s * force, displacement, phase.force)
        momentum = optax.tree.sub(phase.momentum, mass.correlation.momentum_of(scaled))
        if freezes:
            return jax.tree.map(lambda p, s: jnp.where(s > 0, p, 0), momentum, displacement)
        return momentum

    def step(index: jax.Array, phase: Phase) -> Phase:
        momentum = kick(phase, jnp.where(index == 0, 0.5, 1.0))
        x, momentum, bounces = drift(phase.position, momentum)
        return Phase(x, momentum, potential.force(x), phase.bounces + bounces)

    # With a Python integer this loop is a scan; with a traced one, a while loop.
    with jax.named_scope("leapfrog"):
        end = jax.lax.fori_loop(0, num_steps, step, start._replace(bounces=jnp.int32(0)))
    return end._replace(momentum=kick(end, 0.5))
