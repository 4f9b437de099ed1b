"""Recognise a posterior whose mass is infinite."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.platforms import map_chains
from phmc_jax._core.trees import PyTree, largest, pick, size
from phmc_jax.target import Target

# The multiples of a position at which U is compared.
_NEAR = 1e5
_FAR = 1e9
# Allows for rounding, in the power at which the density falls.
_SLACK = 0.05


def _powers(target: Target, positions: PyTree) -> jax.Array:
    """For each chain, the p for which the density falls as r^(−p) far along its ray."""

    def power(x: PyTree) -> jax.Array:
        # A chain that has already run off must not overflow.
        x = optax.tree.scale(jnp.minimum(1, _NEAR / largest(x)), x)
        near, far = jax.lax.map(lambda t: target(optax.tree.scale(t, x)), jnp.array([_NEAR, _FAR]))
        # The origin defines no ray.
        return jnp.where(largest(x) > 0, (far - near) / np.log(_FAR / _NEAR), jnp.nan)

    return map_chains(power, positions)


def is_improper(target: Target, positions: PyTree) -> bool:
    """Whether the density falls no faster than r^(−d) along the ray through any chain's position.

    A random position has a whole cone of such rays around it, and that cone has infinite mass.
    """
    if not target.is_safe_anywhere:
        return False
    powers = np.asarray(Compiled(_powers, light=True)(target.replace(output=None), positions))
    return bool(np.any(np.isfinite(powers) & (powers <= size(pick(positions, 0)) + _SLACK)))
