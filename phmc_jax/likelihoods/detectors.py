"""How a detector answers the light that falls on it: through a link, or with read noise."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.platforms import stored
from phmc_jax._core.trees import Array, Numeric
from phmc_jax.likelihoods.counts import Photons
from phmc_jax.likelihoods.families import Family

# The likelihood under read noise is a sum over the unseen count of photons. It is cut to so many
# terms, spaced by this share of that count's sd, or by one count if that is more. Together they
# leave a relative error of about 1e-5.
_NUM_TERMS = 24
_SPACING = 0.8


def _deviance(count: Array, mean: jax.Array) -> jax.Array:
    """Minus the Poisson log-likelihood, less its least value.

    Written in the relative excess, it loses no digits to cancellation at large counts.
    """
    size = jnp.maximum(count, 1)
    excess = jnp.where(count > 0, (mean - count) / size, 0)
    is_near = excess > -0.5
    near = jnp.log1p(jnp.where(is_near, excess, 0))
    log_ratio = jnp.where(is_near, near, jnp.log(jnp.where(is_near, 1, mean / size)))
    return jnp.where(count > 0, count * (excess - log_ratio), mean)


def _least_loss(count: jax.Array) -> jax.Array:
    """−log Poisson(count | count), by Stirling's series, which is far quicker than log Γ."""
    t = 1 / jnp.maximum(count, 2)
    series = t * (1 / 12 - t**2 * (1 / 360 - t**2 * (1 / 1260 - t**2 / 1680)))
    return jnp.where(count < 2, count, series - jnp.log(t / (2 * math.pi)) / 2)


class BrightPhotons(Photons):
    """Poisson counts that may run into the millions, as those of a transmission scan do."""

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        return jnp.where(predictor < 0, jnp.inf, _deviance(observed, predictor))


class ReadNoise(Photons):
    """A Poisson count with the predictor as its mean, plus normal noise of sd ``level``."""

    level: Numeric

    def _likely_counts(self, mean: jax.Array, observed: Array) -> tuple[jax.Array, jax.Array]:
        """The counts to sum over, along a new first axis, and their spacing."""
        variance = self.level**2
        # They surround the likeliest count, which is the variance times the w with w + log w = z.
        # Three Newton steps find that w.
        z = jnp.maximum(jnp.log(mean / variance) + observed / variance, -30)
        w = jax.nn.softplus(z)
        for _ in range(3):
            w += (z - w - jnp.log(w)) * (w / (1 + w))
        spacing = jnp.maximum(jnp.floor(_SPACING * jnp.sqrt(variance * w / (1 + w))), 1)
        first = jnp.maximum(jnp.round(variance * w) - (_NUM_TERMS // 2 - 1) * spacing, 0)
        steps = jnp.arange(_NUM_TERMS, dtype=mean.dtype).reshape(-1, *[1] * first.ndim)
        return first + spacing * steps, spacing

    def _loss_and_slope(self, predictor: jax.Array, observed: Array) -> tuple[jax.Array, jax.Array]:
        """The loss, and its derivative, which is 1 − E[count | observed] / mean."""
        mean = jnp.maximum(predictor, jnp.finfo(predictor.dtype).eps ** 2)
        counts, spacing = self._likely_counts(mean, observed)
        losses = _least_loss(counts) + _deviance(counts, mean)
        # Unless these are stored, XLA computes them again for each of the three sums.
        logs = stored(lambda: -losses - ((observed - counts) / self.level) ** 2 / 2)
        peak = jnp.max(logs, 0)
        shares = jnp.exp(logs - peak)
        total = jnp.sum(shares, 0)
        return -peak - jnp.log(total * spacing), jnp.sum(shares * (mean - counts), 0) / total / mean

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        # The loss is written as its tangent at `point`, so that JAX need not differentiate the
        # sum. For a force, that line also continues the loss below a mean where it is still gentle.
        is_exact = self.smoothing is None
        point = predictor if is_exact else jnp.maximum(predictor, self.joint(observed))
        point = jax.lax.stop_gradient(point)
        value, slope = jax.lax.stop_gradient(self._loss_and_slope(point, observed))
        return value + slope * (predictor - point)

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        return 1 / jnp.maximum(predictor + self.level**2, 0.5)

    def log_constant(self, observed: np.ndarray) -> Numeric:
        return -np.log(np.sqrt(2 * np.pi) * np.asarray(self.level, float))

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        return generator.normal(generator.poisson(np.maximum(mean, 0)), self.level)


class Linked(Family):
    """The family ``base``, applied to ``link(predictor) + background`` for a pointwise link."""

    base: Family
    link: Callable[[jax.Array], jax.Array]
    background: Numeric

    def mean(self, predictor: jax.Array) -> jax.Array:
        return self.link(predictor) + self.background

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        return self.base.loss(self.mean(predictor), observed, inverse_scale)

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        mean, pull_back = jax.vjp(self.mean, predictor)
        (slope,) = pull_back(jnp.ones_like(mean))
        return slope * (slope * self.base.curvature(mean, observed, inverse_scale))

    def log_constant(self, observed: np.ndarray) -> Numeric:
        return self.base.log_constant(observed)

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        return self.base.simulate(generator, mean, scale)
