"""Metropolis steps that rescale a classifier's coefficients, with their weight integrated out.

Where classes can be separated the likelihood is nearly flat along the ray through the coefficients,
and they grow as their weight falls. No Gaussian approximation at one point shows this. Each step
proposes x → c + eˢ·(x − c) for a normal s, about a centre c that the step leaves as it is.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core.noise import draw_numbers
from phmc_jax._core.trees import PyTree, dtype_of, size, unflatten
from phmc_jax.mcmc.potential import Energy
from phmc_jax.strategies.random_walk import metropolis
from phmc_jax.strategies.whitening.separation import TemperedWhitening
from phmc_jax.target import Target

# The standard deviation of s in each step: one for a flat likelihood, and one for a likelihood
# that a few rows constrain.
_SPREADS = (0.7, 0.2)
# With the level held, only the weight's own prior limits a rescaling, to a few powers of e.
_SPREADS_ABOUT_LEVEL = (2.0, 0.5) * 4


def _walk(
    key: jax.Array,
    target: Target,
    state: tuple[PyTree, Energy],
    centre_of: Callable[[PyTree], PyTree],
    dimension: int,
    spreads: tuple[float, ...],
) -> tuple[PyTree, Energy]:
    """One step for each spread. x − c has this dimension, so the Jacobian is e^(s · dimension)."""
    x = state[0]
    normal, thresholds = draw_numbers(key, len(spreads), len(spreads), dtype_of(x))

    def energy_of(x: PyTree) -> Energy:
        return optax.tree.cast(
            Energy(target.smooth(x), target.penalty.value(x), None), normal.dtype
        )

    def step(state: tuple, drawn: tuple[jax.Array, jax.Array]) -> tuple:
        s, threshold = drawn
        centre = centre_of(state[0])
        proposed = optax.tree.add_scale(centre, jnp.exp(s), optax.tree.sub(state[0], centre))
        proposed = optax.tree.cast_like(proposed, x)
        return metropolis(energy_of, state, proposed, -dimension * s, threshold)

    shifts = jnp.array(spreads, normal.dtype) * normal
    return jax.lax.scan(step, state, (shifts, thresholds))[0]


def rescaled(key: jax.Array, target: Target, x: PyTree, f: jax.Array) -> tuple[PyTree, Energy]:
    """Rescale x about the origin, which keeps each row's likeliest class. ``f`` is f(x)."""
    state = (x, Energy(f, target.penalty.value(x).astype(f.dtype), None))
    return _walk(key, target, state, optax.tree.zeros_like, size(x), _SPREADS)


def rescaled_about_level(
    key: jax.Array, target: Target, whitening: TemperedWhitening, state: tuple[PyTree, Energy]
) -> tuple[PyTree, Energy]:
    """Rescale the coefficients, and hold each *level*, such as the predictor at the mean row.

    The levels' prior stops `rescaled` short once the coefficients are large, and a chain that
    has wandered to a small weight would then stay there long.
    """
    free = np.array(whitening.free, int)

    def centre_of(x: PyTree) -> PyTree:
        return unflatten(jnp.zeros(size(x), dtype_of(x)).at[free].set(whitening.levels(x)), x)

    return _walk(key, target, state, centre_of, size(state[0]) - len(free), _SPREADS_ABOUT_LEVEL)
