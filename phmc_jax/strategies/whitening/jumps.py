"""A long jump in the logarithm of an unknown weight, which takes the signal along.

An unknown weight can give the posterior two modes: one in which the signal fits the data, and one
in which the weight is large and the signal all but zero. No trajectory crosses between them. In
non-centred coordinates, though, the signal has about the same distribution at every weight. So a
random-walk Metropolis step in the weight alone, at fixed coordinates of the signal, is accepted
roughly as the marginal likelihood says, however far it goes.
"""

import jax
import jax.numpy as jnp

from phmc_jax._core.noise import draw_numbers
from phmc_jax.mcmc.potential import Energy, Potential
from phmc_jax.strategies.random_walk import metropolis
from phmc_jax.strategies.whitening.transform import Whitening

# Standard deviations of the jump. The modes lie a few powers of e apart if the entries share a
# unit, and as many more as their units differ by.
_NEAR, _FAR = 3.0, 8.0


def jumped(
    key: jax.Array, potential: Potential, whitening: Whitening, old: jax.Array
) -> tuple[jax.Array, Energy]:
    """The coordinates and their energy, after one symmetric proposal and its Metropolis test."""
    count = whitening.num_hyperparameters
    normal, exponential = draw_numbers(key, count, 4, old.dtype)
    uniform = jnp.exp(-exponential[:3])
    num_weights = whitening.hyperparameters.num_weights
    is_chosen = jnp.arange(count) == jnp.floor(uniform[0] * num_weights)
    # A noise level differs between the modes too, so half the proposals also move the others.
    spread = jnp.where(uniform[1] < 0.5, _FAR, _NEAR) / whitening.units
    new = old.at[-count:].add(normal * jnp.where(is_chosen, spread, uniform[2] < 0.5))
    state, _ = metropolis(potential.energy, (old, potential.energy(old)), new, 0, exponential[3])
    return state
