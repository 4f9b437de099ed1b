"""Ordered classes, under proportional odds."""

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.trees import Array, Numeric, PyTree
from phmc_jax.likelihoods.counts import draw_classes, softplus
from phmc_jax.likelihoods.families import Family

LOG_GAPS = "log_gaps"


class Ordinal(Family):
    """The number of a class, where P(y ≤ k) = sigmoid(threshold k − predictor).

    The first threshold is zero, and the position's leaf ``log_gaps`` gives the steps from there.
    """

    may_separate = True
    leaf = LOG_GAPS
    gaps: Array

    def at(self, position: PyTree) -> "Ordinal":
        return Ordinal(jnp.exp(position[LOG_GAPS]))

    @property
    def thresholds(self) -> jax.Array:
        """One between each two classes."""
        return jnp.pad(jnp.cumsum(self.gaps), (1, 0))

    def _sides(self, predictor: jax.Array, observed: Array) -> tuple[jax.Array, ...]:
        """How far the predictor is below the class, and above it; and each row's class, one-hot."""
        is_own = observed[..., None] == jnp.arange(len(self.gaps) + 2, dtype=predictor.dtype)
        lower = jnp.sum(jnp.where(is_own[..., 1:], self.thresholds, 0), -1)
        upper = jnp.sum(jnp.where(is_own[..., :-1], self.thresholds, 0), -1)
        # Beyond this, the sigmoid of an absent side is zero in any floating type.
        absent = -1e4
        below = jnp.where(is_own[..., 0], absent, lower - predictor)
        return below, jnp.where(is_own[..., -1], absent, predictor - upper), is_own

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        # σ(a) − σ(b) = σ(a)·σ(−b)·(1 − exp(b − a)), in which nothing cancels.
        below, above, is_own = self._sides(predictor, observed)
        widths = jnp.where(is_own[..., 1:-1], jnp.log(-jnp.expm1(-self.gaps)), 0)
        return softplus(below) + softplus(above) - jnp.sum(widths, -1)

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        sides = self._sides(predictor, observed)[:2]
        return sum(jax.nn.sigmoid(side) * jax.nn.sigmoid(-side) for side in sides)

    def mean(self, predictor: jax.Array) -> jax.Array:
        classes = jnp.arange(len(self.gaps) + 2, dtype=predictor.dtype)
        return jnp.exp(-self.loss(predictor[..., None], classes, 1.0))

    def log_constant(self, observed: np.ndarray) -> Numeric:
        return 0.0

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        return draw_classes(generator, mean)
