"""The leapfrog integrator, with reflection at bounds."""

import jax
import jax.numpy as jnp
import optax

from phmc_jax._trees import Numeric, PyTree
from phmc_jax.kernels.metric import Metric
from phmc_jax.kernels.potential import Potential
from phmc_jax.penalties.base import Walls


def has_walls(walls: list[Walls]) -> bool:
    """Whether any leaf is bounded."""
    return any(bound is not None for pair in walls for bound in pair)


def _fold(x: jax.Array, momentum: jax.Array, walls: Walls) -> tuple[jax.Array, jax.Array]:
    """Mirror x back between its walls, as many times as it takes."""
    if not has_walls([walls]):
        return x, momentum
    nearest = jnp.clip(x, *walls).astype(x.dtype)
    overrun, flipped = x - nearest, x != nearest
    if walls[0] is not None and walls[1] is not None:
        width = walls[1] - walls[0]
        lap = jnp.where(jnp.isfinite(width), jnp.abs(overrun) % (2 * width), jnp.abs(overrun))
        back_again = lap > width
        overrun = jnp.sign(overrun) * jnp.where(back_again, 2 * width - lap, lap)
        flipped &= ~back_again
    folded = jnp.clip(nearest - overrun, *walls).astype(x.dtype)
    return folded, jnp.where(flipped, -momentum, momentum)


def leapfrog(
    potential: Potential,
    metric: Metric,
    start: tuple[PyTree, PyTree, PyTree],
    step_size: Numeric,
    num_steps: Numeric,
) -> tuple[PyTree, PyTree, PyTree]:
    """Advance (position, scaled momentum, force), at one force evaluation a step."""
    stride = optax.tree.scale(step_size, metric.scale)
    structure: PyTree = jax.tree.structure(stride)

    def kick(momentum: PyTree, force: PyTree, share: Numeric) -> PyTree:
        return jax.tree.map(lambda p, s, slope: p - share * s * slope, momentum, stride, force)

    def step(index: Numeric, state: tuple[PyTree, PyTree, PyTree]) -> tuple[PyTree, PyTree, PyTree]:
        x, momentum, force = state
        momentum = kick(momentum, force, jnp.where(index == 0, 0.5, 1.0))
        x = jax.tree.map(lambda x, s, v: x + s * v, x, stride, metric.couple(momentum))
        folded = map(_fold, jax.tree.leaves(x), jax.tree.leaves(momentum), potential.walls)
        x, momentum = map(structure.unflatten, zip(*folded, strict=True))
        return x, momentum, potential.force(x)

    # With a Python integer this loop is a scan; with a traced one, a while loop.
    x, momentum, force = jax.lax.fori_loop(0, num_steps, step, start)
    return x, kick(momentum, force, 0.5), force
