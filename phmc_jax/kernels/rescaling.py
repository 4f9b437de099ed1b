"""A move along the ray through the position, for classes that can be separated.

The likelihood is then nearly flat along that ray, and the coefficients grow as their weight falls.
No Gaussian surrogate sees this, since its curvature is from one point.
"""

import jax
import jax.numpy as jnp
import optax

from phmc_jax._platforms import select
from phmc_jax._trees import PyTree, dtype_of, size
from phmc_jax.kernels.metropolis import draw_both
from phmc_jax.likelihoods.counts import Bernoulli, Multinomial
from phmc_jax.target import Target

# Of the logarithm of the factor: for a flat likelihood, and for one that a few rows hold.
_WIDTHS = (0.7, 0.2)


def may_separate(target: Target) -> bool:
    """Whether the likelihood is of classes."""
    return isinstance(getattr(target.likelihood, "family", None), Bernoulli | Multinomial)


def rescale(key: jax.Array, target: Target, x: PyTree) -> PyTree:
    """Metropolis steps, with the unknown weights integrated out. Draw those afresh afterwards."""
    normal, uniform = draw_both(key, len(_WIDTHS), len(_WIDTHS), dtype_of(x))

    def with_energy(x: PyTree) -> tuple:
        return x, target.smooth(x), target.penalty.value(x)

    state = with_energy(x)
    for index, width in enumerate(_WIDTHS):
        shift = width * normal[index]
        proposal = with_energy(optax.tree.scale(jnp.exp(shift), state[0]))
        error = (proposal[1] - state[1]) + (proposal[2] - state[2]) - size(x) * shift
        state = select(error < -jnp.log1p(-uniform[index]), proposal, state)
    return state[0]
