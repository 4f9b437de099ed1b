"""R-hat and the effective sample size of Vehtari et al. (2021), for many entries at once.

They equal ArviZ's, which goes an entry at a time and takes longer over an image than sampling does.
"""

import functools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

ESS_METHODS = ("bulk", "tail", "mean", "sd")
_MIN_DRAWS = 4
_BLOCK_NUMBERS = 2**18  # what fits a core's cache
_MAX_THREADS = 8

_MANY_CHAINS = 32
_LONG = 200  # draws


def is_many_and_short(num_chains: int, num_draws: int) -> bool:
    """Whether the run draws its strength from the number of its chains, and not their length."""
    return num_chains >= _MANY_CHAINS and num_draws < _LONG


def still_by_chance(num_chains: int, num_draws: int) -> float:
    """How many sound chains may have rejected every proposal."""
    is_short = is_many_and_short(num_chains, 2 * num_draws)
    return num_chains * max(0.01, 0.6 ** (num_draws - 1)) if is_short else 0


def _ess(values: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence, for values with axes (entry, half chain, draw)."""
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

    last = max(math.ceil((length - 4) / 2), 0)
    even = correlation[:, : 2 * last + 1 : 2]
    pairs = even + correlation[:, 1 : 2 * last + 2 : 2]
    is_end = (pairs <= 0) | (np.arange(last + 1) == last)
    end = is_end.argmax(1)
    rows = np.arange(len(values))
    kept = np.where(np.arange(last + 1) < end[:, None], np.minimum.accumulate(pairs, 1), 0)
    rest = np.where((even[rows, end] > 0) | (pairs[rows, end] >= 0), even[rows, end], 0)
    count = num_chains * length
    time = np.maximum(2 * kept.sum(1) + rest - 1, 1 / np.log10(count))
    return np.where(total[:, 0] > 0, count / time, count)


def _rhat(values: np.ndarray) -> np.ndarray:
    length = values.shape[2]
    within = values.var(2, ddof=1).mean(1, dtype=float)
    return np.sqrt(values.mean(2, dtype=float).var(1, ddof=1) / within + (length - 1) / length)


@functools.lru_cache(2)
def _scores(count: int) -> np.ndarray:
    """The normal score of each rank and half rank."""
    from scipy import special

    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)).astype("f4")


def _argsort(rows: np.ndarray) -> np.ndarray:
    """NumPy sorts integers three times as fast, so float32 is packed with its index into them."""
    if rows.dtype != np.float32:
        return np.argsort(rows)
    bits = rows.view(np.int32)
    keys = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).astype(np.int64) << 32
    return np.sort(keys | np.arange(rows.shape[1])) & 0xFFFFFFFF


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Ties share their mean rank."""
    flat = values.reshape(len(values), -1)
    count = flat.shape[1]
    order = (_argsort(flat) + count * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order]
    is_first = np.append(True, ordered[1:] != ordered[:-1])
    is_first[::count] = True
    firsts = np.flatnonzero(is_first)
    lengths = np.diff(firsts, append=flat.size)
    scores = np.empty(flat.size, np.float32)
    scores[order] = np.repeat(_scores(count)[2 * (firsts % count) + lengths - 1], lengths)
    return scores.reshape(values.shape)


def quantiles(ordered: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """The quantiles of sorted rows, with axes (level, row). NumPy sorts quicker than it selects."""
    places = np.array(levels) * (ordered.shape[1] - 1)
    low, high = (ordered[:, end(places).astype(int)].astype(float) for end in (np.floor, np.ceil))
    return (low + (high - low) * (places % 1)).T


class _Block:
    """Draws with axes (entry, chain, draw), and what several figures share."""

    def __init__(self, draws: np.ndarray) -> None:
        self.draws = draws
        half = draws.shape[2] // 2
        self.halves = np.concatenate([draws[..., :half], draws[..., draws.shape[2] - half :]], 1)

    @functools.cached_property
    def scores(self) -> np.ndarray:
        return _normal_scores(self.halves)

    @functools.cached_property
    def ordered(self) -> np.ndarray:
        return np.sort(self.draws.reshape(len(self.draws), -1))

    @functools.cached_property
    def standardised(self) -> np.ndarray:
        """So that float32 serves, whatever the units."""
        centred = self.halves - self.draws.mean((1, 2), float, keepdims=True)
        return (centred / np.abs(centred).max((1, 2), keepdims=True)).astype(np.float32)

    def rhat(self) -> np.ndarray:
        if self.draws.shape[1] == 1:  # split once more, to have chains to compare
            return _Block(self.halves).rhat()
        is_whole = self.draws.shape[2] % 2 == 0
        ordered = self.ordered if is_whole else np.sort(self.halves.reshape(len(self.draws), -1))
        folded = np.abs(self.halves - quantiles(ordered, [0.5]).reshape(-1, 1, 1))
        return np.fmax(_rhat(self.scores), _rhat(_normal_scores(folded.astype(ordered.dtype))))

    def figure(self, name: str | float) -> np.ndarray:
        if isinstance(name, float):
            return quantiles(self.ordered, [name])[0]
        if name == "tail":
            ends = quantiles(self.ordered, [0.05, 0.95])[..., None, None]
            found = np.minimum(*(_ess((self.halves <= end).astype(np.float32)) for end in ends))
        elif name == "rhat":
            found = self.rhat()
        else:
            found = _ess(
                self.scores if name == "bulk" else self.standardised ** (1 + (name == "sd"))
            )
        num_still = (self.draws == self.draws[..., :1]).all(2).sum(1)
        moves = num_still <= still_by_chance(*self.draws.shape[1:])
        return np.where(moves & np.isfinite(self.ordered[:, [0, -1]]).all(1), found, np.nan)


def figures(draws: np.ndarray, names: Sequence[str | float]) -> np.ndarray:
    """The named figures ("rhat", an ESS or a quantile) of draws with axes (chain, draw, ...).

    The first two are NaN where the chains are too short, or more never moved than chance explains.
    """
    flat = np.asarray(draws).reshape(*draws.shape[:2], math.prod(draws.shape[2:]))
    width = max(_BLOCK_NUMBERS // math.prod(flat.shape[:2]), 1)
    dtype = np.promote_types(flat.dtype, np.float32)
    is_short = flat.shape[1] < _MIN_DRAWS * (2 if len(flat) == 1 and "rhat" in names else 1)

    def of_block(start: int) -> list[np.ndarray]:
        block = _Block(
            np.ascontiguousarray(np.moveaxis(flat[..., start : start + width], 2, 0), dtype)
        )
        nothing = np.full(len(block.draws), np.nan)
        with np.errstate(invalid="ignore", divide="ignore"):
            return [nothing if is_short and isinstance(n, str) else block.figure(n) for n in names]

    with ThreadPoolExecutor(_MAX_THREADS) as pool:
        parts = list(pool.map(of_block, range(0, flat.shape[2], width)))
    found = np.concatenate([np.empty((len(names), 0)), *parts], 1)
    return found.reshape(len(names), *draws.shape[2:])


def ess(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """The effective sample size of each entry."""
    if method not in ESS_METHODS:
        raise ValueError(f"method must be 'bulk', 'tail', 'mean' or 'sd', but got {method!r}.")
    return figures(draws, [method])[0, ...]


def rhat(draws: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat of each entry."""
    return figures(draws, ["rhat"])[0, ...]
