"""R-hat and the ESS of everything recorded: a quick estimate, made exact where it is doubtful."""

from typing import NamedTuple

import jax
import numpy as np

from phmc_jax._trees import PyTree, named_leaves, size
from phmc_jax.diagnostics import convergence
from phmc_jax.diagnostics.batch_means import batch_diagnostics
from phmc_jax.results.collector import Collector

MAX_RHAT = 1.05
MIN_ESS = 100
_NUM_BATCHES = 25
_BLOCK = 256
_QUANTILE_DRAWS = 200
# The quick ESS is taken at its word if it is this many times what is wanted.
_MARGIN = 1.5
_NUM_SUSPECTS = 16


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


def _flat_leaves(collector: Collector) -> list[np.ndarray]:
    draws, _, weights = collector.between(0, collector.count)
    leaves = jax.tree.leaves((draws, weights))
    return [leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves if leaf.size]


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


def _joined(collector: Collector, parts: list[Screen]) -> Screen:
    if collector.running is not None:
        rhat, ess = collector.running.diagnostics()
        parts = [Screen(rhat, ess, np.full_like(ess, np.inf)), *parts]
    return Screen(*np.concatenate(parts, 1))


def screen(collector: Collector) -> Screen:
    """Sure of the worst figures only where they come near `MAX_RHAT` or `MIN_ESS`."""
    leaves = _flat_leaves(collector)
    return _joined(
        collector, [_verified(x, _quick_screen(x), MIN_ESS, _NUM_SUSPECTS) for x in leaves]
    )


def has_reached(collector: Collector, min_ess: float) -> bool:
    """Whether every entry and weight has this ESS, in its bulk and its tails, and a good R-hat."""

    def passes(found: Screen) -> bool:
        ess = np.minimum(found.ess, found.tail_ess)
        return bool(np.all(ess >= min_ess) and np.all(found.rhat <= MAX_RHAT))

    leaves = _flat_leaves(collector)
    quick = [_quick_screen(leaf) for leaf in leaves]
    # First the few that are likeliest to fail, which is usually enough to know.
    for count in (_NUM_SUSPECTS, size(collector.layout)):
        parts = [_verified(*pair, np.inf, count) for pair in zip(leaves, quick, strict=True)]
        if not passes(_joined(collector, parts)):
            return False
    return True
