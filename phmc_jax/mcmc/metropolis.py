"""One transition: a trajectory, then the Metropolis test on the exact energy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.noise import draw_numbers
from phmc_jax._core.platforms import choose
from phmc_jax._core.trees import Numeric, PyTree, dtype_of, flatten, inner, size, total, unflatten
from phmc_jax.mcmc.drifts import Drift
from phmc_jax.mcmc.leapfrog import Phase, leapfrog
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.potential import Point, Potential
from phmc_jax.mcmc.streams import substream

DIVERGENCE = 1000


class Info(NamedTuple):
    """What happened in one transition."""

    acceptance_rate: jax.Array
    is_accepted: jax.Array
    diverging: jax.Array
    energy: jax.Array
    lp: jax.Array
    n_steps: jax.Array

    @property
    def is_divergent(self) -> jax.Array:
        """BlackJAX's name for ``diverging``."""
        return self.diverging

    @property
    def num_integration_steps(self) -> jax.Array:
        """BlackJAX's name for ``n_steps``."""
        return self.n_steps


class Proposal(NamedTuple):
    """What warm-up learns from a trajectory, accepted or not. Each tile has its own errors."""

    displacement: PyTree  # from the start of the trajectory to its end
    momentum: PyTree  # at its end, scaled as the leapfrog carries it
    error: jax.Array  # of the energy
    integration_error: jax.Array | None  # the part of that which is not due to the smoothing
    offsets: jax.Array | None = None  # of the grid of tiles, along each axis


class Transition(NamedTuple):
    """Where a chain stands afterwards, and how it got there."""

    point: Point
    info: Info
    proposal: Proposal


class Noise(NamedTuple):
    """All the randomness of a transition."""

    white: PyTree  # shaped like the position
    threshold: jax.Array  # −log u for a uniform u: the largest energy error that is accepted
    momentum: PyTree = None  # ``white``, with the covariance that a mass asks for

    def under(self, mass: Mass) -> "Noise":
        """The same noise, with its momentum under this mass."""
        if self.momentum is not None:
            return self
        return self._replace(momentum=mass.correlation.power(self.white, -0.5))


def draw_noise(key: jax.Array, like: PyTree, is_sharded: bool = False) -> Noise:
    """Draw it in one call to the generator, or leaf by leaf if the leaves are sharded."""
    if not is_sharded:
        normal, exponential = draw_numbers(key, size(like), 1, dtype_of(like))
        return Noise(unflatten(normal, like), exponential[0])
    leaves, structure = jax.tree.flatten(like)
    white = [jax.random.normal(substream(key, k), x.shape, x.dtype) for k, x in enumerate(leaves)]
    threshold = jax.random.exponential(substream(key, len(leaves)), (), dtype_of(like))
    return Noise(jax.tree.unflatten(structure, white), threshold)


def kinetic_change(before: PyTree, after: PyTree) -> jax.Array:
    """The change of |z|² / 2, summed entry by entry so that large totals never cancel."""
    return total(jax.tree.map(lambda old, new: (new - old) * (new + old) / 2, before, after))


def transition(
    potential: Potential,
    mass: Mass,
    start: Point,
    noise: Noise,
    step_size: Numeric,
    num_steps: Numeric,
    tolerance: Numeric = 0.0,
    drift: Drift | None = None,
) -> Transition:
    """Propose and test. ``tolerance`` forgives that much error, and is for warm-up alone."""
    white, threshold, first = noise.under(mass)
    phase = Phase(start.position, first, start.force)
    x, momentum, force, bounces = leapfrog(
        potential, mass, phase, step_size, num_steps, drift=drift
    )
    old = start.energy
    new = potential.energy(x)
    if potential.is_polytope:
        # A start may lie outside by its rounding, but no draw.
        slack = potential.polytope(x).slack(flatten(x))
        new = new._replace(g=jnp.where(jnp.any(slack < 0), jnp.inf, new.g))
    if old.smoothed is None:
        new = new._replace(smoothed=None)

    kinetic = kinetic_change(white, mass.correlation.power(momentum, 0.5))
    shared = kinetic + (new.f - old.f)
    error = shared + (new.g - old.g)
    # Ending outside a set is an ordinary rejection, as is any long jump of a random walk.
    broken = jnp.isnan(error) | jnp.isneginf(error) | ~jnp.isfinite(kinetic)
    too_large = (error > DIVERGENCE) & ~jnp.isposinf(new.g) & (not potential.is_flat)
    if potential.has_steep_walls:
        # So is ending just beyond such a wall. An unstable trajectory shows in its momentum.
        too_large &= kinetic > DIVERGENCE
    accepted = ~broken & (error < threshold + tolerance)
    accepted, point = choose(accepted, (True, Point(x, force, new)), (False, start))
    potential_energy = point.energy.f + point.energy.g
    info = Info(
        acceptance_rate=jnp.where(broken, 0, jnp.exp(-jnp.maximum(error, 0))),
        is_accepted=accepted,
        diverging=broken | too_large,
        energy=potential_energy + inner(white, white) / 2 + jnp.where(accepted, kinetic, 0),
        lp=-potential_energy,
        n_steps=jnp.asarray(num_steps, jnp.int32),
    )
    integration_error = None
    if new.smoothed is not None and old.smoothed is not None:
        # Bounces cost time but no energy, so warm-up is told of them as if they did.
        excess = jnp.maximum(jnp.asarray(bounces, error.dtype) / (size(x) + 1) / num_steps - 1, 0)
        integration_error = shared + (new.smoothed - old.smoothed) + excess
        error = error + excess
    displacement = jax.tree.map(jnp.subtract, x, start.position)
    proposal = Proposal(
        displacement, momentum, jnp.where(broken, jnp.nan, error), integration_error
    )
    return Transition(point, info, proposal)


def trajectory_steps(
    uniform: jax.Array, mean_steps: Numeric, jitter: Numeric, one_step_probability: Numeric
) -> jax.Array:
    """One step with the given probability; otherwise within ``±jitter`` of the mean."""
    rest = (uniform - one_step_probability) / (1 - one_step_probability)
    steps = jnp.round(mean_steps * (1 + jitter * (2 * rest - 1)))
    # A tuning that is not finite must not make an endless loop.
    return jnp.where((rest >= 0) & (steps >= 1) & jnp.isfinite(steps), steps, 1).astype(jnp.int32)
