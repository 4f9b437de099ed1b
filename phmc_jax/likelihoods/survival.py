"""Cox's partial likelihood, for times to an event that may be censored."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._trees import Array, Numeric
from phmc_jax.likelihoods.families import Family

NOT_BY_ROW = (
    "Cox's partial likelihood compares each row with all others at risk, so no row has a "
    "likelihood of its own to leave out or to simulate from. Use result.to_arviz(), and judge the "
    "model by its predictions for rows that it has not seen."
)


class Cox(Family):
    """The predictor is the log hazard ratio, and an observation is a row's number of events.

    Sums over those at risk are running sums over the rows, taken from the latest time back.
    """

    is_by_row = False
    order: Array  # of the rows: the latest first, and among ties the censored first
    weights: Array  # in that order
    # For each row: how many rows are at risk at its time, and how many of those have no event then.
    num_at_risk: Array
    num_surviving: Array
    # Efron's (1977) share of the tied events that is taken to have happened before a row's own.
    share_gone: Array

    @classmethod
    def of(cls, times: Any, events: Any, weights: Any, is_efron: bool) -> Self:
        """The family for these rows. The arrays may be traced."""
        xp = _inputs.library(times, events, weights)
        order = xp.lexsort((events, -times))
        keys = (-times)[order]
        num_at_risk = xp.searchsorted(keys, -times, "right")
        running = xp.concatenate([xp.zeros(1, int), xp.cumsum(events[order] > 0)])
        num_tied = running[num_at_risk] - running[xp.searchsorted(keys, -times, "left")]
        num_surviving = num_at_risk - num_tied
        place = xp.maximum(xp.argsort(order) - num_surviving, 0)
        share_gone = is_efron * place / xp.maximum(num_tied, 1)
        counts = (each.astype(np.int32) for each in (num_at_risk, num_surviving))
        return cls(order.astype(np.int32), xp.asarray(weights)[order], *counts, share_gone)  # type: ignore[call-arg]

    def risk_sums(self, predictor: jax.Array) -> jax.Array:
        """The sum of the hazard ratios of the latest 0, 1, 2, ... rows."""
        return jnp.pad(jnp.cumsum(self.weights * jnp.exp(predictor[self.order])), (1, 0))

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        # A shift changes nothing, and this one keeps the widest range from overflowing.
        predictor -= jax.lax.stop_gradient(jnp.max(predictor) + jnp.min(predictor)) / 2
        sums = self.risk_sums(predictor)
        at_risk = (1 - self.share_gone) * sums[self.num_at_risk]
        at_risk += self.share_gone * sums[self.num_surviving]
        means = jnp.where(observed > 0, at_risk / self.num_at_risk.astype(at_risk.dtype), 1)
        return (jnp.log(means) - predictor) * observed

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Any:
        return jax.linearize(jax.grad(lambda v: jnp.sum(self.loss(v, observed, 1.0))), predictor)[1]

    def curved(self, curvature: Any, change: jax.Array) -> jax.Array:
        return curvature(change)

    def mean(self, predictor: jax.Array) -> jax.Array:
        return jnp.exp(predictor)

    def log_constant(self, observed: np.ndarray) -> Numeric:
        raise ValueError(NOT_BY_ROW)

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        raise ValueError(NOT_BY_ROW)
