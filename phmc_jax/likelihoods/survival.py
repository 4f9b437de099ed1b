"""Cox's partial likelihood, for times to an event that may be censored."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Numeric
from phmc_jax.likelihoods.families import Family

NOT_BY_ROW = (
    "Cox's partial likelihood compares each row with all others at risk, so no row has a "
    "likelihood of its own to leave out or to simulate from. Use result.to_arviz(), and judge the "
    "model by its predictions for rows that it has not seen."
)


class PartialLikelihood(Family):
    """The predictor is the log hazard ratio, and an observation is 1 for an event and else 0.

    A row with an event has the loss log(mean hazard ratio of the rows at risk then) − predictor.
    The subclasses differ in how they sum over the rows at risk.
    """

    is_by_row = False
    num_at_risk: Array  # at each row's time
    # Efron's (1977) rule for ties: the share of the tied events that is taken to have happened
    # before a row's own. It is zero under Breslow's rule.
    share_gone: Array

    @abc.abstractmethod
    def risk_sums(self, predictor: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Two sums of hazard ratios at each row's time: over all at risk, and over the survivors.

        The survivors are those at risk who have no event at that time.
        """

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        # A shift changes nothing, and this one keeps the widest range from overflowing.
        predictor -= jax.lax.stop_gradient(jnp.max(predictor) + jnp.min(predictor)) / 2
        of_all, of_survivors = self.risk_sums(predictor)
        at_risk = (1 - self.share_gone) * of_all + self.share_gone * of_survivors
        means = jnp.where(observed > 0, at_risk / self.num_at_risk.astype(at_risk.dtype), 1)
        return (jnp.log(means) - predictor) * observed

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Any:
        # The Hessian is dense, so this returns the function that multiplies by it.
        return jax.linearize(jax.grad(lambda v: jnp.sum(self.loss(v, observed, 1.0))), predictor)[1]

    def curved(self, curvature: Any, change: jax.Array) -> jax.Array:
        return curvature(change)

    def mean(self, predictor: jax.Array) -> jax.Array:
        return jnp.exp(predictor)

    def log_constant(self, observed: np.ndarray) -> Numeric:
        raise ValueError(NOT_BY_ROW)

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        raise ValueError(NOT_BY_ROW)


class Cox(PartialLikelihood):
    """All rows are at risk from the start, so sums over them run from the latest time back."""

    order: Array  # of the rows: the latest first, and among ties the censored first
    weights: Array  # in that order
    num_surviving: Array  # how many of those at risk at a row's time have no event then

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
        return cls(
            num_at_risk=num_at_risk.astype(np.int32),
            share_gone=share_gone,
            order=order.astype(np.int32),
            weights=xp.asarray(weights)[order],
            num_surviving=num_surviving.astype(np.int32),
        )

    def risk_sums(self, predictor: jax.Array) -> tuple[jax.Array, jax.Array]:
        sums = jnp.pad(jnp.cumsum(self.weights * jnp.exp(predictor[self.order])), (1, 0))
        return sums[self.num_at_risk], sums[self.num_surviving]


class IntervalCox(PartialLikelihood):
    """Each row is at risk in its own stratum, during its own interval (start, stop].

    With the times of events listed stratum by stratum, a row survives a run of consecutive ones.
    Running sums would have to subtract the rows that are not at risk, and would lose a small risk
    set to rounding. So the list is the leaves of a segment tree: a row adds its hazard ratio to the
    few nodes that cover its run, and a time sums the nodes above it. Node k has the children 2k
    and 2k + 1, and node 0 stays empty.
    """

    weights: Array
    events: Array  # 1 for a row that ends in one
    own_time: Array  # the number of a row's time in the list, if it ends in an event
    # Pairs of a row and a node that covers a part of its run.
    rows: Array
    nodes: Array
    ancestors: Array  # (height, time): the nodes from each time's leaf to the root

    @classmethod
    def of(
        cls, starts: Any, stops: Any, strata: Any, events: Any, weights: Any, is_efron: bool
    ) -> Self:
        """The family for these rows. Only the weights may be traced."""
        ranks = np.unique([starts, stops], return_inverse=True)[1].reshape(2, -1)
        first, last = ranks + strata.astype(np.int64) * (ranks.max() + 1)
        times = np.unique(last[events > 0])
        low, high = np.searchsorted(times, [first, last - (events > 0)], "right")
        own_time = np.where(events > 0, high, 0)
        num_tied = np.bincount(own_time, events)
        changes = [np.bincount(ends, minlength=len(times) + 1) for ends in (low, high)]
        num_at_risk = np.cumsum(changes[0] - changes[1])[:-1] + num_tied
        order = np.lexsort((own_time, events == 0))  # the events first, by time
        place = (np.argsort(order) - (np.cumsum(num_tied) - num_tied)[own_time]) * events

        heights = np.arange((2 * len(times)).bit_length())[:, None]
        # At each height, what is left of a run goes from the node `left` to that before `right`.
        left = -(-(low + len(times)) >> heights)
        right = (high + len(times)) >> heights
        is_used = (np.stack([left, right]) % 2 == 1) & (left < right)
        return cls(
            num_at_risk=num_at_risk[own_time].astype(np.int32),
            share_gone=is_efron * place / num_tied[own_time],
            weights=weights,
            events=events,
            own_time=own_time.astype(np.int32),
            rows=np.nonzero(is_used)[2].astype(np.int32),
            nodes=np.stack([left, right - 1])[is_used].astype(np.int32),
            ancestors=((np.arange(len(times)) + len(times)) >> heights).astype(np.int32),
        )

    def risk_sums(self, predictor: jax.Array) -> tuple[jax.Array, jax.Array]:
        ratios = self.weights * jnp.exp(predictor)
        count = self.ancestors.shape[1]
        tree = jax.ops.segment_sum(ratios[self.rows], self.nodes, 2 * count)
        survivors = jnp.sum(tree[self.ancestors], 0)
        tied = jax.ops.segment_sum(ratios * self.events, self.own_time, count)
        return (survivors + tied)[self.own_time], survivors[self.own_time]
