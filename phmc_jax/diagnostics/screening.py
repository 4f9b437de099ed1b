"""R-hat and the ESS of everything recorded: a quick estimate, made exact where it is doubtful."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from phmc_jax._core.trees import PyTree, named_leaves, size
from phmc_jax.diagnostics import convergence
from phmc_jax.diagnostics.batch_means import batch_diagnostics
from phmc_jax.diagnostics.between_chains import ChainMoments

MAX_RHAT = 1.05
MIN_ESS = 100
_NUM_BATCHES = 25
_BLOCK = 256
_QUANTILE_DRAWS = 200
# The quick ESS is taken at its word if it is this many times what is wanted.
_MARGIN = 1.5
_NUM_SUSPECTS = 16
# Stationary chains of n draws and autocorrelation time τ have a squared split R-hat near
# 1 + 2·(τ − 1)/n. Many short ones are allowed this τ.
_LONGEST_TIME = 11


class Screen(NamedTuple):
    """Quick diagnostics of each recorded entry and then each weight. NaN marks a stuck chain."""

    rhat: np.ndarray
    ess: np.ndarray
    tail_ess: np.ndarray  # infinite without stored draws


def entry_name(layout: PyTree, index: int, weights: tuple[str, ...] = ()) -> str:
    """Such as ``beta[3]``, from an index into the flattened leaves and the weights."""
    for name, leaf in named_leaves(layout).items():
        shape = np.shape(leaf)
        if index < (count := np.prod(shape, dtype=int)):
            return f"{name}{list(map(int, np.unravel_index(index, shape))) if shape else ''}"
        index -= count
    return weights[index]


@dataclasses.dataclass
class Evidence:
    """What a run recorded, with axes (chain, draw, ...). Entries come before weights."""

    layout: PyTree  # the shape of one draw
    draws: PyTree
    stats: dict[str, Any]
    weights: dict[str, Any]
    running: Any  # the running summaries that stand in for the draws, if those are None
    num_superchains: int | None = None

    @property
    def leaves(self) -> list[np.ndarray]:
        """The stored draws and the weights, with axes (chain, draw, entry)."""
        leaves = jax.tree.leaves((self.draws, self.weights))
        return [leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves if leaf.size]

    @property
    def num_unstored(self) -> int:
        """How many entries come before those of `leaves`."""
        return 0 if self.running is None else size(self.layout)

    @property
    def max_rhat(self) -> float:
        """The highest split R-hat that passes."""
        num_chains, num_draws = self.stats["lp"].shape
        if not convergence.is_many_and_short(num_chains, num_draws):
            return MAX_RHAT
        return max(MAX_RHAT, (1 + 2 * (_LONGEST_TIME - 1) / num_draws) ** 0.5)

    @functools.cached_property
    def moments(self) -> ChainMoments:
        """Those of each entry, each weight, and then the log density."""
        parts = [ChainMoments.of(leaf) for leaf in (*self.leaves, self.stats["lp"])]
        parts = parts if self.running is None else [self.running.chain_moments, *parts]
        return ChainMoments(*np.concatenate(parts, 2))

    def entry_name(self, index: int) -> str:
        """The name of an entry, a weight, or the log density."""
        return entry_name(self.layout, index, (*self.weights, "lp"))


def _quick(draws: np.ndarray) -> np.ndarray:
    """The fields of a `Screen`, for draws of shape (chain, draw, entry)."""
    num_batches = min(draws.shape[1], _NUM_BATCHES)
    batch_size = draws.shape[1] // num_batches
    draws = draws[:, : num_batches * batch_size]

    def batch_means(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), num_batches, batch_size, -1).mean(2, dtype=float)

    def of_indicator(is_beyond: np.ndarray) -> np.ndarray:
        means = batch_means(is_beyond)
        variance = np.broadcast_to(means.mean((0, 1)) * (1 - means.mean((0, 1))), means[:, 0].shape)
        return np.nan_to_num(batch_diagnostics(means, variance, batch_size)[1], nan=np.inf)

    values = draws.astype(float)
    rhat, ess = batch_diagnostics(batch_means(values), (values - values[:, :1]).var(1), batch_size)
    some = values[:, :: max(len(values) * values.shape[1] // _QUANTILE_DRAWS, 1)]
    low, high = np.quantile(some, [0.05, 0.95], axis=(0, 1))
    return np.stack([rhat, ess, np.minimum(of_indicator(draws <= low), of_indicator(draws > high))])


def _quick_screen(draws: np.ndarray) -> Screen:
    blocks = [_quick(draws[..., i : i + _BLOCK]) for i in range(0, draws.shape[2], _BLOCK)]
    return Screen(*np.concatenate(blocks, 1))


def _verified(draws: np.ndarray, quick: Screen, wanted: float, count: int) -> Screen:
    """Exact figures for the ``count`` worst suspects. Lesser suspects count as sound."""
    rhat, ess, tail = (figure.copy() for figure in quick)
    is_low = ess < _MARGIN * wanted
    is_tail_low = tail < _MARGIN * wanted
    suspects = np.flatnonzero((rhat > (1 + MAX_RHAT) / 2) | is_low | is_tail_low)
    if suspects.size:
        worst = np.unique([suspects[np.argsort(s[suspects])[:count]] for s in (-rhat, ess, tail)])
        rhat[suspects] = 1
        ess[suspects] = np.inf
        tail[suspects] = np.inf
        exact = convergence.figures(draws[..., worst], ["rhat", "bulk", "tail"])
        rhat[worst], ess[worst], tail[worst] = exact
    return Screen(rhat, ess, tail)


def _joined(evidence: Evidence, parts: list[Screen]) -> Screen:
    if evidence.running is not None:
        rhat, ess = evidence.running.diagnostics()
        parts = [Screen(rhat, ess, np.full_like(ess, np.inf)), *parts]
    return Screen(*np.concatenate(parts, 1))


def screen(evidence: Evidence) -> Screen:
    """Sure of the worst figures only where they come near `MAX_RHAT` or `MIN_ESS`."""
    parts = [_verified(x, _quick_screen(x), MIN_ESS, _NUM_SUSPECTS) for x in evidence.leaves]
    return _joined(evidence, parts)


def has_reached(evidence: Evidence, min_ess: float) -> bool:
    """Whether every entry and weight has this ESS, in its bulk and its tails, and a good R-hat."""

    def passes(found: Screen) -> bool:
        ess = np.minimum(found.ess, found.tail_ess)
        return bool(np.all(ess >= min_ess) and np.all(found.rhat <= evidence.max_rhat))

    leaves = evidence.leaves
    quick = [_quick_screen(leaf) for leaf in leaves]
    # First the few that are likeliest to fail, which is usually enough to know.
    # Then all whose quick ESS is not several times what is wanted.
    ample = 2 * max(min_ess, MIN_ESS)
    for wanted, count in ((np.inf, _NUM_SUSPECTS), (ample, size(evidence.layout))):
        parts = [_verified(*pair, wanted, count) for pair in zip(leaves, quick, strict=True)]
        if not passes(_joined(evidence, parts)):
            return False
    return True
