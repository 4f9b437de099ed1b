"""R-hat and ESS from the means of consecutive batches, which is quick and needs no draws.

The variance of the overall mean is estimated from the spread of the batches' means. Nothing is
rank-normalised, so these figures are rougher than those of `convergence`.
"""

import numpy as np

from phmc_jax.diagnostics.convergence import still_by_chance


def batch_diagnostics(
    means: np.ndarray, variances: np.ndarray, batch_size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Split R-hat and the ESS of the mean; NaN where a chain never moved.

    ``means`` has shape (chain, batch, entry) and ``variances``, within chains, (chain, entry).
    Call it through `by_entries`, which lets it divide by zero.
    """
    num_chains, num_batches, num_entries = means.shape
    if num_batches < 4:
        return np.full(num_entries, np.nan), np.full(num_entries, np.nan)
    means = means - means.mean((0, 1), dtype=float)
    half = num_batches // 2
    first = means[:, :half].mean(1)
    second = means[:, -half:].mean(1)
    moves = np.sum(~(variances > 0), 0) <= still_by_chance(num_chains, num_batches * batch_size)
    # The variance within the halves of a chain is its own, less that between the two halves.
    within = np.maximum(np.mean(variances - ((first - second) / 2) ** 2, 0), 0)
    total = np.where(moves, within, np.nan) + np.var(np.concatenate([first, second]), 0, ddof=1)
    # Short batches are still correlated with their neighbours.
    neighbours = np.maximum(np.mean(means[:, 1:] * means[:, :-1], (0, 1)), 0)
    error = (np.mean(means**2, (0, 1)) + 2 * neighbours) / (num_chains * num_batches - 1)
    return np.sqrt(total / within * (1 - 1 / (half * batch_size))), total / error
