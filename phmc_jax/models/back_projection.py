"""The start of an inverse problem: a rough least-squares image that meets the constraints."""

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import inner, largest
from phmc_jax.likelihoods.detectors import Linked
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.operators import Operator
from phmc_jax.models.building import inside
from phmc_jax.models.links import unlinked
from phmc_jax.penalties import NonNegative
from phmc_jax.penalties.core import Term, contains
from phmc_jax.prox.conjugate import conjugate_gradients, ratio
from phmc_jax.target import cast_floats

# Stopping conjugate gradients this early keeps the noise out of the start.
_START_ITERATIONS = 8


@Compiled
def _back_projection(operator: Operator, data: jax.Array, like: jax.Array) -> jax.Array:
    """Conjugate gradients on |A·x − data|², from the constant image that fits best."""

    def curve(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        image = operator.apply(direction)
        return operator.pull_back(image, like), inner(image, image)

    level = operator.apply(jnp.ones_like(like))
    x = jnp.full_like(like, ratio(inner(level, data), inner(level, level)))
    residual = operator.pull_back(data - operator.apply(x), like)
    # What is left after convergence is rounding, which would run off along the null space.
    floor = jnp.finfo(like.dtype).eps ** 0.5 * largest(operator.pull_back(data, like))
    return conjugate_gradients(curve, x, residual, lambda r: largest(r) > floor, _START_ITERATIONS)


def first_image(likelihood: Likelihood, penalty: Term, like: np.ndarray) -> np.ndarray:
    """An image that the operator maps to about the data, less any background and link."""
    family = likelihood.family
    signal = likelihood.observed - (0 if likelihood.offset is None else likelihood.offset)
    is_positive = likelihood.noise is None  # as the mean of photon counts must be
    if isinstance(family, Linked):
        signal -= family.background
        signal = _inputs.library(signal).maximum(signal, 0.5) if is_positive else signal
        signal = unlinked(*cast_floats((family.link, signal), like.dtype))
        # On a bound at zero, a link such as the square root has no slope.
        is_positive = contains(penalty, NonNegative)
    signal = signal * (1 if likelihood.weights is None else likelihood.weights)
    found = _back_projection(*cast_floats((likelihood.operator, signal), like.dtype), like)
    xp = _inputs.library(found)
    image = xp.asarray(found, float)
    floor = abs(image).mean() / 20
    return inside(
        penalty, xp.maximum(image, xp.where(floor > 0, floor, 1)) if is_positive else image
    )
