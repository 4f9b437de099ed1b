"""The leapfrog integrator, with reflection at bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._trees import Numeric, PyTree
from phmc_jax.kernels.masses import Mass
from phmc_jax.kernels.potential import Potential
from phmc_jax.penalties.walls import Walls


class Phase(NamedTuple):
    """A point of phase space, and the force there."""

    position: PyTree
    momentum: PyTree  # times the scale of the mass
    force: PyTree


def _reflect(x: jax.Array, momentum: jax.Array, walls: Walls) -> tuple[jax.Array, jax.Array]:
    """Mirror x back between its walls, as many times as it takes."""
    if not walls.exist:
        return x, momentum
    nearest = jnp.clip(x, *walls).astype(x.dtype)
    overrun, flipped = x - nearest, x != nearest
    if walls.lower is not None and walls.upper is not None:
        width = walls.upper - walls.lower
        lap = jnp.where(jnp.isfinite(width), jnp.abs(overrun) % (2 * width), jnp.abs(overrun))
        back_again = lap > width
        overrun = jnp.sign(overrun) * jnp.where(back_again, 2 * width - lap, lap)
        flipped &= ~back_again
    folded = jnp.clip(nearest - overrun, *walls).astype(x.dtype)
    return folded, jnp.where(flipped, -momentum, momentum)


def _within_walls(potential: Potential, x: PyTree, momentum: PyTree) -> tuple[PyTree, PyTree]:
    leaves, structure = jax.tree.flatten(x)
    reflected = map(_reflect, leaves, jax.tree.leaves(momentum), potential.walls)
    inside, turned = zip(*reflected, strict=True)
    return jax.tree.unflatten(structure, inside), jax.tree.unflatten(structure, turned)


def leapfrog(
    potential: Potential,
    mass: Mass,
    start: Phase,
    step_size: Numeric,
    num_steps: Numeric,
    freezes: bool = False,
) -> Phase:
    """Integrate Hamilton's equations, at one force evaluation a step.

    With ``freezes``, an entry of scale zero stays put, even if its neighbours blow up.
    """
    displacement = optax.tree.scale(step_size, mass.scale)

    def kick(phase: Phase, share: Numeric) -> PyTree:
        def kicked(p: jax.Array, s: jax.Array, force: jax.Array) -> jax.Array:
            return jnp.where(s > 0, p - share * s * force, 0) if freezes else p - share * s * force

        return jax.tree.map(kicked, phase.momentum, displacement, phase.force)

    def step(index: jax.Array, phase: Phase) -> Phase:
        momentum = kick(phase, jnp.where(index == 0, 0.5, 1.0))
        velocity = mass.coupling.power(momentum, 1)
        x = jax.tree.map(lambda x, s, v: x + s * v, phase.position, displacement, velocity)
        x, momentum = _within_walls(potential, x, momentum)
        return Phase(x, momentum, potential.force(x))

    # With a Python integer this loop is a scan; with a traced one, a while loop.
    with jax.named_scope("leapfrog"):
        end = jax.lax.fori_loop(0, num_steps, step, start)
    return end._replace(momentum=kick(end, 0.5))
