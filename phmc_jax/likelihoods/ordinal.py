"""Ordered classes, under proportional odds."""

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Array, Numeric, PyTree
from phmc_jax.likelihoods.counts import Categorical, softplus

LOG_GAPS = "log_gaps"


class Ordinal(Categorical):
    """The index of a class, where P(y ≤ k) = sigmoid(threshold k − predictor).

    The first threshold is zero, and the position's leaf ``log_gaps`` gives the steps from there.
    """

    leaf = LOG_GAPS
    gaps: Array

    def at(self, position: PyTree) -> "Ordinal":
        return Ordinal(jnp.exp(position[LOG_GAPS]))

    def _sides(self, predictor: jax.Array, observed: Array) -> tuple[jax.Array, ...]:
        """Return lower − predictor, predictor − upper, and each row's class, one-hot.

        ``lower`` and ``upper`` are the thresholds on either side of the row's class.
        """
        thresholds = jnp.pad(jnp.cumsum(self.gaps), (1, 0))
        is_own = observed[..., None] == jnp.arange(len(self.gaps) + 2, dtype=predictor.dtype)
        lower = jnp.sum(jnp.where(is_own[..., 1:], thresholds, 0), -1)
        upper = jnp.sum(jnp.where(is_own[..., :-1], thresholds, 0), -1)
        # The outermost classes lack one threshold. The sigmoid of this is zero in any type.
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
