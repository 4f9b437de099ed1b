"""Metropolis steps that rescale a classifier's coefficients, with their weight integrated out.

Where classes can be separated the likelihood is nearly flat along the ray through the coefficients,
and they grow as their weight falls. No Gaussian approximation at one point shows this.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.noise import draw_numbers
from phmc_jax._core.platforms import select
from phmc_jax._core.trees import PyTree, dtype_of, size
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.target import Target

# Standard deviations of the logarithm of a rescaling: for a flat likelihood, and for one that a
# few rows constrain.
_SPREADS = (0.7, 0.2)
# With the level held, only the weight's own prior limits a rescaling, to a few powers of e.
_SPREADS_ABOUT_LEVEL = (2.0, 0.5) * 4


def _walk(
    key: jax.Array,
    target: Target,
    x: PyTree,
    scale: Callable[[jax.Array, PyTree], PyTree],
    num_scaled: int,
    spreads: tuple[float, ...],
) -> PyTree:
    """A random walk in log c, where ``scale(c, x)`` has the Jacobian determinant c^num_scaled."""
    normal, thresholds = draw_numbers(key, len(spreads), len(spreads), dtype_of(x))

    def with_energy(x: PyTree) -> tuple:
        return x, target.smooth(x), target.penalty.value(x)

    def step(state: tuple, drawn: tuple[jax.Array, jax.Array]) -> tuple[tuple, None]:
        shift, threshold = drawn
        proposal = with_energy(scale(jnp.exp(shift), state[0]))
        error = (proposal[1] - state[1]) + (proposal[2] - state[2]) - num_scaled * shift
        return select(error < threshold, proposal, state), None

    shifts = jnp.array(spreads, normal.dtype) * normal
    state, _ = jax.lax.scan(step, with_energy(x), (shifts, thresholds), unroll=len(_SPREADS))
    return state[0]


def rescaled(key: jax.Array, target: Target, x: PyTree) -> PyTree:
    """Rescale all of x, which changes no row's likeliest class."""
    return _walk(key, target, x, optax.tree.scale, size(x), _SPREADS)


def rescaled_about_level(key: jax.Array, target: Target, x: dict[str, jax.Array]) -> PyTree:
    """Rescale the coefficients of a design, and hold the predictor at its mean row.

    The prior of that level stops `rescaled` short once the coefficients are large, and a chain that
    has wandered to a small weight would then stay there long.
    """
    design = getattr(target.likelihood, "operator", None)
    assert isinstance(design, Design)

    def scale(factor: jax.Array, x: dict[str, jax.Array]) -> PyTree:
        intercept = factor * x["intercept"] + (1 - factor) * design.level(x)
        return optax.tree.cast_like(x | {"beta": factor * x["beta"], "intercept": intercept}, x)

    return _walk(key, target, x, scale, x["beta"].size, _SPREADS_ABOUT_LEVEL)
