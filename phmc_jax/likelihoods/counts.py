"""Families of counts and of classes. Each loss is zero where the fit is perfect.

That keeps a large constant, which float32 could not hold, out of the energy.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.trees import Array, Numeric
from phmc_jax.likelihoods.families import Family
from phmc_jax.likelihoods.likelihood import signal_in


@jax.custom_jvp
def softplus(x: jax.Array) -> jax.Array:
    """log(1 + eˣ), with a quicker derivative than JAX's own."""
    return jax.nn.softplus(x)


@softplus.defjvp
def _softplus_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple:
    """The sigmoid costs one exponential; the derivative of logaddexp, two and a logarithm."""
    return softplus(*primals), jax.nn.sigmoid(*primals) * tangents[0]


class Bernoulli(Family):
    """Zeros and ones, whose predictor is the log odds."""

    may_separate = True
    is_classifier = True

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        return softplus((1 - 2 * observed) * predictor)

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        return jax.nn.sigmoid(predictor) * jax.nn.sigmoid(-predictor)

    def mean(self, predictor: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(predictor)

    def cumulant(self, predictor: jax.Array) -> jax.Array:
        return softplus(predictor)

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        return generator.binomial(1, mean)


class Binomial(Bernoulli):
    """The number of successes in ``trials``. Its `mean` is the probability of a success."""

    is_classifier = False
    trials: Array

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        def part(count: Array, sign: int) -> jax.Array:
            share = jnp.where(count > 0, count / jnp.maximum(self.trials, 1), 1)
            return (softplus(sign * predictor) + jnp.log(share)) * count

        return part(observed, -1) + part(self.trials - observed, 1)

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        return self.trials * super().curvature(predictor, observed, inverse_scale)

    def cumulant(self, predictor: jax.Array) -> jax.Array:
        return softplus(predictor) * self.trials

    def log_constant(self, observed: np.ndarray) -> Numeric:
        from scipy import stats

        return stats.binom.logpmf(observed, self.trials, observed / np.maximum(self.trials, 1))

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        return generator.binomial(np.asarray(self.trials, int), mean)


class Categorical(Family):
    """An observation is the index of a class, and `mean` gives each class's probability."""

    may_separate = True

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        uniform = generator.uniform(size=(*mean.shape[:-1], 1))
        return np.sum(np.cumsum(mean, -1)[..., :-1] < uniform, -1)


class Multinomial(Categorical):
    """Unordered classes. The predictor has a last axis of classes, over which a softmax runs."""

    is_classifier = True

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        is_own = observed[..., None] == jnp.arange(predictor.shape[-1], dtype=predictor.dtype)
        return -jnp.sum(jnp.where(is_own, jax.nn.log_softmax(predictor), 0), -1)

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        return jax.nn.softmax(predictor)

    def curved(self, curvature: Numeric, change: jax.Array) -> jax.Array:
        # The Hessian is diag(p) − p·pᵀ, for the probabilities p that `curvature` returned.
        return (change - jnp.sum(curvature * change, -1, keepdims=True)) * curvature

    def mean(self, predictor: jax.Array) -> jax.Array:
        return jax.nn.softmax(predictor)

    def cumulant(self, predictor: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(predictor, -1)


class Poisson(Family):
    """Counts, whose predictor is the logarithm of their mean."""

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        excess = predictor - jnp.log(jnp.maximum(observed, 1))
        return jnp.where(observed > 0, observed * (jnp.expm1(excess) - excess), jnp.exp(excess))

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        return jnp.exp(predictor)

    def mean(self, predictor: jax.Array) -> jax.Array:
        return jnp.exp(predictor)

    def cumulant(self, predictor: jax.Array) -> jax.Array:
        return jnp.exp(predictor)

    def log_constant(self, observed: np.ndarray) -> Numeric:
        from scipy import stats

        return stats.poisson.logpmf(observed, observed)

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        return generator.poisson(np.clip(mean, 0, 1e18))


class Photons(Poisson):
    """Poisson counts, whose predictor is their mean itself.

    The slope of the loss has no bound as the mean nears zero. With a ``smoothing``, which is for a
    force, the loss continues below `joint` as a parabola, of curvature 1 / smoothing.
    """

    _: dataclasses.KW_ONLY
    smoothing: Numeric | None = None

    def joint(self, observed: Array) -> jax.Array:
        """The mean at which the curvature, observed / mean², reaches 1 / smoothing."""
        return jnp.sqrt(self.smoothing * jnp.maximum(observed, 1))  # type: ignore[operator]

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        if self.smoothing is None:
            ratio = jnp.where(observed > 0, predictor / jnp.maximum(observed, 1), 1)
            return jnp.where(observed > 0, observed * (ratio - 1 - jnp.log(ratio)), predictor)
        joint = self.joint(observed)
        shortfall = jnp.maximum(1 - predictor / joint, 0)
        parabola = shortfall * (observed - joint + observed * shortfall / 2)
        return Photons().loss(jnp.maximum(predictor, joint), observed, inverse_scale) + parabola

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        return 1 / jnp.maximum(predictor, 0.5)

    def mean(self, predictor: jax.Array) -> jax.Array:
        return predictor

    def needs_smoothing(self, is_pointwise: bool) -> bool:
        # A mean that is a sum over many pixels hardly ever comes near zero.
        return is_pointwise

    def smoothed(self, smoothing: Numeric, smooth_abs: Any, noise: Any) -> Family:
        return self.replace(smoothing=smoothing)

    def natural_smoothing(self, likelihood: Any, displacement: jax.Array) -> jax.Array:
        return signal_in(displacement) ** 2


def stirling_error(z: jax.Array) -> jax.Array:
    """log Γ(z) less Stirling's approximation, with no cancellation for a large z."""
    small = jnp.minimum(z, 8)
    large = jnp.maximum(z, 8)
    direct = (
        jax.lax.lgamma(small)
        - (small - 0.5) * jnp.log(small)
        + small
        - np.log(2 * np.pi).item() / 2
    )
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * large**2)) / large**2) / large**2) / large
    return jnp.where(z < 8, direct, series)


class NegativeBinomial(Poisson):
    """Counts of variance ``mean + scale · mean²``, whose predictor is the log of their mean.

    The loss writes each log Γ as Stirling's approximation plus `stirling_error`, so that it keeps
    its digits for large counts, and as the distribution nears Poisson's.
    """

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        mean = jnp.exp(predictor)
        size = jnp.asarray(inverse_scale)
        shortfall = (observed - mean) / (size + mean)
        log_ratio = jnp.where(
            shortfall > -0.5,
            jnp.log1p(jnp.maximum(shortfall, -0.5)),
            jnp.log((size + observed) / (size + mean)),
        )
        # The terms are grouped so that no two of the size of the counts cancel.
        count = jnp.maximum(observed, 1)
        excess = -shortfall * size / count
        log_share = jnp.where(
            excess > -0.5,
            jnp.log1p(jnp.maximum(excess, -0.5)),
            log_ratio + predictor - jnp.log(count),
        )
        fit = size * log_ratio + observed * log_share
        errors = stirling_error(size + observed) - stirling_error(size)
        return jnp.log1p(observed / size) / 2 - errors - fit

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        return 1 / (jnp.exp(-predictor) + 1 / inverse_scale)

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        return super().simulate(generator, generator.gamma(1 / scale, mean * scale), scale)
