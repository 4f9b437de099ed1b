"""R-hat and the ESS of everything that a run recorded, at a small part of their full cost.

Batch means give a quick estimate for every entry. The entries whose estimates come near a limit are
the *suspects*, and the worst of those get the exact, rank-normalised figures.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from phmc_jax._core.trees import PyTree, named_leaves, size
from phmc_jax.diagnostics import convergence
from phmc_jax.diagnostics.batch_means import batch_diagnostics
from phmc_jax.diagnostics.between_chains import ChainMoments

MAX_RHAT = 1.05
MIN_ESS = 100
_NUM_BATCHES = 25
_QUANTILE_DRAWS = 200  # about so many draws place the 5% and 95% quantiles of the quick tail ESS
# An entry is no suspect if its quick ESS is this many times what is wanted.
_MARGIN = 1.5
_NUM_SUSPECTS = 16
# Stationary chains of n draws and autocorrelation time τ have a squared split R-hat near
# 1 + 2·(τ − 1)/n. Many short ones are allowed this τ.
_LONGEST_TIME = 11


class Screen(NamedTuple):
    """Diagnostics of each recorded entry, and then of each weight. NaN marks a stuck chain."""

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
    """What a run recorded, with axes (chain, draw, ...).

    Its figures are vectors, over the flattened entries of a draw and then the unknown weights.
    """

    layout: PyTree  # the shape of one draw
    draws: PyTree
    stats: dict[str, Any]
    weights: dict[str, Any]
    running: Any  # the `RunningStats` that stand in for the draws, if those are None
    num_superchains: int | None = None

    def collect(
        self, of_draws: Callable[[np.ndarray], ArrayLike], of_running: Any = None
    ) -> np.ndarray:
        """Figures for every entry and weight, joined along their last axis.

        ``of_draws`` gets each stored leaf, with axes (chain, draw, entry). ``of_running`` gets the
        running summaries, if the run kept those in place of its draws.
        """
        leaves = [leaf for leaf in jax.tree.leaves((self.draws, self.weights)) if leaf.size]
        stored = [of_draws(leaf.reshape(*leaf.shape[:2], -1)) for leaf in leaves]
        return np.concatenate(
            stored if self.running is None else [of_running(self.running), *stored], -1
        )

    def figures(self, names: Sequence[str | float]) -> np.ndarray:
        """`convergence.figures` for every entry and weight."""
        return self.collect(lambda x: convergence.figures(x, names), lambda r: r.figures(names))

    @property
    def max_rhat(self) -> float:
        """The highest split R-hat that passes."""
        num_chains, num_draws = self.stats["lp"].shape
        if not convergence.is_many_and_short(num_chains, num_draws):
            return MAX_RHAT
        return max(MAX_RHAT, (1 + 2 * (_LONGEST_TIME - 1) / num_draws) ** 0.5)

    @functools.cached_property
    def moments(self) -> ChainMoments:
        """Each chain's moments of every entry and weight, and last of the log density."""
        found = self.collect(ChainMoments.of, lambda running: running.chain_moments)
        of_lp = np.array(ChainMoments.of(self.stats["lp"][..., None]))
        return ChainMoments(*np.append(found, of_lp, -1))

    def entry_name(self, index: int) -> str:
        """The name of an entry, a weight, or the log density."""
        return entry_name(self.layout, index, (*self.weights, "lp"))


def _quick(draws: np.ndarray) -> np.ndarray:
    """The fields of a `Screen` by batch means, for draws with axes (chain, draw, entry)."""
    num_batches = min(draws.shape[1], _NUM_BATCHES)
    batch_size = draws.shape[1] // num_batches
    draws = draws[:, : num_batches * batch_size]

    def batch_means(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), num_batches, batch_size, -1).mean(2, dtype=float)

    def of_indicator(is_beyond: np.ndarray) -> np.ndarray:
        """The ESS of the share of the draws that lie beyond a quantile."""
        means = batch_means(is_beyond)
        variance = np.broadcast_to(means.mean((0, 1)) * (1 - means.mean((0, 1))), means[:, 0].shape)
        return np.nan_to_num(batch_diagnostics(means, variance, batch_size)[1], nan=np.inf)

    values = draws.astype(float)
    rhat, ess = batch_diagnostics(batch_means(values), (values - values[:, :1]).var(1), batch_size)
    some = values[:, :: max(len(values) * values.shape[1] // _QUANTILE_DRAWS, 1)]
    low, high = np.quantile(some, [0.05, 0.95], axis=(0, 1))
    return np.stack([rhat, ess, np.minimum(of_indicator(draws <= low), of_indicator(draws > high))])


def screen(evidence: Evidence, wanted: float = MIN_ESS, count: int = _NUM_SUSPECTS) -> Screen:
    """Figures that can be trusted to say whether a run passes, and to name its worst entry.

    In each leaf they are exact for the ``count`` worst suspects by each figure. Lesser suspects are
    reported as perfect, so that a rough estimate never causes a warning.
    """
    names = ["rhat", "bulk", "tail"]

    def of_draws(draws: np.ndarray) -> np.ndarray:
        found = convergence.by_entries(_quick, draws)
        rhat, ess, tail = found
        is_low = np.fmin(ess, tail) < _MARGIN * wanted
        if (suspects := np.flatnonzero(is_low | (rhat > (1 + MAX_RHAT) / 2))).size:
            worst = np.unique(
                [suspects[np.argsort(s[suspects])[:count]] for s in (-rhat, ess, tail)]
            )
            found[:, suspects] = [[1], [np.inf], [np.inf]]
            found[:, worst] = convergence.figures(draws[..., worst], names)
        return found

    return Screen(*evidence.collect(of_draws, lambda running: running.figures(names)))


def has_reached(evidence: Evidence, min_ess: float) -> bool:
    """Whether every entry and weight has this ESS, in its bulk and its tails, and a good R-hat."""
    # First look at the few entries that are likeliest to fail, which is usually enough to know.
    # Then look at all whose quick ESS is not several times what is wanted.
    ample = 2 * max(min_ess, MIN_ESS)
    for wanted, count in ((np.inf, _NUM_SUSPECTS), (ample, size(evidence.layout))):
        rhat, ess, tail = screen(evidence, wanted, count)
        if not np.all((np.minimum(ess, tail) >= min_ess) & (rhat <= evidence.max_rhat)):
            return False
    return True
