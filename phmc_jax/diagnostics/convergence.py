"""R-hat and the effective sample size of Vehtari et al. (2021), for many entries at once.

They equal ArviZ's, which goes an entry at a time and takes longer over an image than sampling does.
An *entry* is one number of a draw, such as a pixel or a coefficient.
"""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike

_MIN_DRAWS = 4
_BLOCK_NUMBERS = 2**18  # what fits a core's cache
_MAX_THREADS = 8

# A run with at least so many chains, of fewer than so many draws, is judged by other limits.
_MANY_CHAINS = 32
_LONG = 200  # draws


def is_many_and_short(num_chains: int, num_draws: int) -> bool:
    """Whether the run's ESS comes from the number of its chains rather than their length."""
    return num_chains >= _MANY_CHAINS and num_draws < _LONG


def still_by_chance(num_chains: int, num_draws: int) -> float:
    """How many of the chains may have rejected every proposal by chance alone."""
    is_short = is_many_and_short(num_chains, 2 * num_draws)
    return num_chains * max(0.01, 0.6 ** (num_draws - 1)) if is_short else 0


def by_entries(function: Callable[..., ArrayLike], *arrays: np.ndarray) -> np.ndarray:
    """Apply a function to blocks of entries in threads, and join its answers.

    The entries lie along the last axis of the arrays and of each answer. A block fits a core's
    cache, so no copy of all the draws is ever made. Dividing by zero gives NaN without a warning.
    """
    width = max(_BLOCK_NUMBERS // max(math.prod(arrays[0].shape[:-1]), 1), 1)

    @np.errstate(invalid="ignore", divide="ignore")
    def of_block(start: int) -> ArrayLike:
        return function(*(array[..., start : start + width] for array in arrays))

    with ThreadPoolExecutor(_MAX_THREADS) as pool:
        return np.concatenate(list(pool.map(of_block, range(0, arrays[0].shape[-1], width))), -1)


def _ess(values: np.ndarray) -> np.ndarray:
    """The ESS of the mean of values with axes (entry, half chain, draw)."""
    from scipy import fft

    _, num_chains, length = values.shape
    means = values.mean(2, dtype=float)
    centred = (values - means[..., None].astype(values.dtype)).astype(np.float32, copy=False)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(centred, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(1, dtype=float)
    covariance = fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + means.var(1, ddof=1, keepdims=True)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1

    # Geyer's initial monotone sequence: sum the autocorrelations in pairs of lags, keep those sums
    # from rising, and stop before the first that is not positive.
    last = max(math.ceil((length - 4) / 2), 0)
    even = correlation[:, : 2 * last + 1 : 2]
    pairs = even + correlation[:, 1 : 2 * last + 2 : 2]
    is_end = (pairs <= 0) | (np.arange(last + 1) == last)
    end = is_end.argmax(1)
    kept = np.where(np.arange(last + 1) < end[:, None], np.minimum.accumulate(pairs, 1), 0)
    rest = np.where((even > 0) | (pairs >= 0), even, 0)[np.arange(len(values)), end]
    count = num_chains * length
    time = np.maximum(2 * kept.sum(1) + rest - 1, 1 / np.log10(count))
    return np.where(total[:, 0] > 0, count / time, count)


def _rhat(values: np.ndarray) -> np.ndarray:
    """The classical R-hat of values with axes (entry, half chain, draw)."""
    length = values.shape[2]
    within = values.var(2, ddof=1).mean(1, dtype=float)
    return np.sqrt(values.mean(2, dtype=float).var(1, ddof=1) / within + (length - 1) / length)


@functools.lru_cache(2)
def _score_table(count: int) -> np.ndarray:
    """The normal score of each of the ranks 1, 1.5, 2, ... among so many values."""
    from scipy import special

    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)).astype("f4")


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Replace each value by the normal quantile of its rank among those of its entry.

    Ties share their mean rank. ``scipy.stats.rankdata`` would take several times as long.
    """
    count = values[0].size
    order = np.argsort(values.reshape(-1, count)) + count * np.arange(len(values))[:, None]
    ordered = values.ravel()[order]
    # Where each run of equal values begins, in the rows laid end to end, and how long it is.
    firsts = np.flatnonzero(np.diff(ordered, prepend=ordered[:, :1] * np.nan) != 0)
    lengths = np.diff(firsts, append=values.size)
    scores = np.empty(values.size, np.float32)
    scores[order.ravel()] = np.repeat(
        _score_table(count)[2 * (firsts % count) + lengths - 1], lengths
    )
    return scores.reshape(values.shape)


def _quantiles(ordered: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """The quantiles of sorted rows, with axes (level, row). NumPy sorts quicker than it selects."""
    places = np.array(levels) * (ordered.shape[1] - 1)
    low, high = (ordered[:, end(places).astype(int)].astype(float) for end in (np.floor, np.ceil))
    return (low + (high - low) * (places % 1)).T


class _Block:
    """Draws with axes (entry, chain, draw), and the work that several figures share."""

    def __init__(self, draws: np.ndarray) -> None:
        self.draws = draws
        self.ordered = np.sort(draws.reshape(len(draws), -1))
        half = draws.shape[2] // 2
        self.halves = np.concatenate([draws[..., :half], draws[..., draws.shape[2] - half :]], 1)

    @functools.cached_property
    def scores(self) -> np.ndarray:
        return _normal_scores(self.halves)

    def rhat(self) -> np.ndarray:
        """The larger of the R-hats of the values' ranks and of their distances from the median."""
        if self.draws.shape[1] == 1:  # split once more, to have chains to compare
            return _Block(self.halves).rhat()
        median = _quantiles(np.sort(self.halves.reshape(len(self.draws), -1)), [0.5])
        folded = np.abs(self.halves - median.reshape(-1, 1, 1)).astype(self.draws.dtype)
        return np.fmax(_rhat(self.scores), _rhat(_normal_scores(folded)))

    def ess(self, method: str) -> np.ndarray:
        if method == "bulk":
            return _ess(self.scores)
        if method == "tail":
            ends = _quantiles(self.ordered, [0.05, 0.95])[..., None, None]
            return np.minimum(*(_ess((self.halves <= end).astype(np.float32)) for end in ends))
        centred = self.halves - self.draws.mean((1, 2), float, keepdims=True)
        centred /= np.abs(centred).max((1, 2), keepdims=True)  # so float32 serves in any units
        return _ess(centred**2 if method == "sd" else centred)

    def figure(self, name: str | float) -> np.ndarray:
        if isinstance(name, float):
            return _quantiles(self.ordered, [name])[0]
        _, num_chains, num_draws = self.draws.shape
        if num_draws < _MIN_DRAWS * (2 if (name, num_chains) == ("rhat", 1) else 1):
            return np.full(len(self.draws), np.nan)
        num_still = (self.draws == self.draws[..., :1]).all(2).sum(1)
        is_judged = num_still <= still_by_chance(num_chains, num_draws)
        is_judged &= np.isfinite(self.ordered[:, [0, -1]]).all(1)
        return np.where(is_judged, self.rhat() if name == "rhat" else self.ess(name), np.nan)


def figures(draws: np.ndarray, names: Sequence[str | float]) -> np.ndarray:
    """Figures of draws with axes (chain, draw, ...). The answer has axes (name, ...).

    A name is "rhat", the method of an ESS, or the level of a quantile. R-hat and the ESS are NaN
    if the chains are too short, or if more of them never moved than chance explains.
    """

    def of_block(some: np.ndarray) -> list[np.ndarray]:
        dtype = np.promote_types(some.dtype, np.float32)
        block = _Block(np.ascontiguousarray(np.moveaxis(some, 2, 0), dtype))
        return [block.figure(name) for name in names]

    found = by_entries(of_block, np.asarray(draws).reshape(*draws.shape[:2], -1))
    return found.reshape(len(names), *draws.shape[2:])


def ess(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """The effective sample size of each entry: "bulk", "tail", "mean" or "sd"."""
    return figures(draws, [method])[0, ...]


def rhat(draws: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat of each entry."""
    return figures(draws, ["rhat"])[0, ...]


def autocorrelation(draws: np.ndarray, max_lag: int) -> np.ndarray:
    """Of draws with axes (chain, draw, entry), averaged over chains, with axes (lag, entry)."""
    length = draws.shape[1]
    spectrum = np.fft.rfft(draws - draws.mean(1, float, keepdims=True), 2 * length, 1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, : min(max_lag + 1, length)]
    return np.mean(covariance / covariance[:, :1], 0)
