"""Diagnostics that compare many chains with each other, however short each of them is.

A *superchain* is a group of consecutive chains that began at one point (Margossian et al., 2024).
"""

from typing import NamedTuple

import numpy as np

from phmc_jax.diagnostics.convergence import by_entries

# A chain is outlying if it keeps this many typical standard deviations from the others.
_FAR = 4
# Such chains must lie beyond a gap that the others' tail leaves with a chance under exp(−_GAP).
_GAP = 4
_MAD_TO_SD = 1.4826
# Margossian et al. (2024) accept a nested R-hat up to here.
MAX_NESTED_RHAT = 1.01
_FALSE_ALARMS = 1e-3  # the chance that a test fails a sound run, over all entries together
_SMALLEST_DRIFT = 0.1  # in standard deviations


class ChainMoments(NamedTuple):
    """The mean and the variance of each entry in each chain, with axes (chain, entry)."""

    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray) -> "ChainMoments":
        """From draws with axes (chain, draw, entry)."""
        ddof = int(draws.shape[1] > 1)
        return cls(*by_entries(lambda x: (x.mean(1, float), x.var(1, float, ddof=ddof)), draws))

    def _variance_parts(self, num_superchains: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The variance between superchains, between the chains of one, and within chains."""
        means = self.means.reshape(num_superchains, len(self.means) // num_superchains, -1)
        between_chains = means.var(1, ddof=int(means.shape[1] > 1)).mean(0)
        return means.mean(1).var(0, ddof=1), between_chains, self.variances.mean(0)

    @np.errstate(invalid="ignore", divide="ignore")
    def nested_rhat(self, num_superchains: int) -> np.ndarray:
        """The nested R-hat of Margossian et al. (2024)."""
        between, *within = self._variance_parts(num_superchains)
        return np.sqrt(1 + between / sum(within))

    def remember_starts(self, num_superchains: int) -> np.ndarray:
        """Whether each entry's nested R-hat is too high, and an F-test rules out chance."""
        from scipy import stats

        is_high = self.nested_rhat(num_superchains) > MAX_NESTED_RHAT
        num_chains, num_entries = self.means.shape
        if num_chains == num_superchains:
            return np.zeros_like(is_high)  # it is then the plain R-hat, which is judged as such
        between, between_chains, _ = self._variance_parts(num_superchains)
        freedom = (num_superchains - 1, num_chains - num_superchains)
        limit = stats.f.isf(_FALSE_ALARMS / num_entries, *freedom)
        return is_high & (between * num_chains / num_superchains > limit * between_chains)

    @np.errstate(invalid="ignore", divide="ignore")
    def outlying(self) -> np.ndarray:
        """Whether each chain keeps far from most others, with axes (chain, entry).

        Among many short chains some are always far out in a heavy tail, with others all along the
        way. So those that count lie beyond a gap, a range of distances which no chain visits.
        """
        distances = np.abs(self.means - np.median(self.means, 0))
        between = _MAD_TO_SD * np.median(distances, 0)
        typical = np.sqrt(np.median(self.variances, 0) + between**2)
        sds, order = np.sqrt(self.variances), np.argsort(distances, 0)
        # A chain is taken to cover the distances within one of its own sds from its mean's.
        nearest, farthest = (
            np.take_along_axis(distances + sign * sds, order, 0) for sign in (-1, 1)
        )
        # Row j is the gap between the j + 1 innermost chains and all the others.
        inner = np.maximum.accumulate(farthest, 0)[:-1]
        outer = np.minimum.accumulate(nearest[::-1], 0)[-2::-1]
        num_inside = np.arange(1, len(order))
        low, high = (np.sort(farthest, 0)[(p * num_inside).astype(int)] for p in (0.8, 0.95))
        # In a tail ∝ x^(−1/γ), the log ratio across a gap with k beyond it is exponential with
        # mean γ / k. Two quantiles of the inner chains give γ.
        width = num_inside[::-1, None] * np.log(outer / inner)
        is_gap = width > _GAP * np.log(high / low) / np.log(4)
        is_gap &= (outer > _FAR * typical) & (typical > 0)
        return distances - sds >= np.min(outer, 0, where=is_gap, initial=np.inf)


def drifts(draws: np.ndarray) -> np.ndarray:
    """How many standard deviations each entry's mean or spread moves between the chains' halves.

    It is zero where that is small, or where a t-test over the chains puts it down to chance. The
    draws have axes (chain, draw, entry).
    """
    from scipy import stats

    num_chains, num_draws, num_entries = draws.shape
    half = num_draws // 2

    def changes(some: np.ndarray) -> np.ndarray:
        centred = some - np.median(some[:, half], 0)
        values = np.stack([centred, np.abs(centred)], 2)
        return values[:, -half:].mean(1, dtype=float) - values[:, :half].mean(1, dtype=float)

    each = by_entries(changes, draws)  # (chain, mean or spread, entry)
    shift = np.abs(each.mean(0))
    chance = stats.t.isf(_FALSE_ALARMS / 4 / num_entries, num_chains - 1) / np.sqrt(num_chains)
    sd = draws[:, -1].std(0, dtype=float)
    counts = (shift > chance * each.std(0, ddof=1)) & (shift > _SMALLEST_DRIFT * sd)
    return np.where(counts, shift / np.where(sd > 0, sd, 1), 0).max(0)
