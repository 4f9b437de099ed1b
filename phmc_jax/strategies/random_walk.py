"""The Metropolis–Hastings test of a proposal that is not a trajectory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from phmc_jax._core.platforms import select
from phmc_jax._core.trees import Numeric, PyTree
from phmc_jax.mcmc.potential import Energy


def metropolis(
    energy_of: Callable[[PyTree], Energy],
    state: tuple[PyTree, Energy],
    proposed: PyTree,
    other_error: Numeric,
    threshold: jax.Array,
) -> tuple[tuple[PyTree, Energy], jax.Array]:
    """Accept or reject a proposal. One whose energy is not finite is rejected.

    Args:
        energy_of: The exact energy of a value.
        state: The current value, and its energy.
        proposed: The value that is proposed in its place.
        other_error: Minus the logarithm of all else in the acceptance ratio, such as the ratio of
            the proposal's densities, or a Jacobian determinant.
        threshold: A standard exponential number, which is −log u for a uniform u.

    Returns:
        The next state, whose energy has no smoothed part, and the probability of acceptance.
    """
    value, old = state
    new = energy_of(proposed)
    error = (new.f - old.f) + (new.g - old.g) + other_error
    error = jnp.where(jnp.isfinite(error), error, jnp.inf)
    choices = ((proposed, Energy(new.f, new.g, None)), (value, Energy(old.f, old.g, None)))
    return select(error < threshold, *choices), jnp.exp(-jnp.maximum(error, 0))
