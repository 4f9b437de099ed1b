"""The truth of a piece, by importance sampling in plain NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

_ROUNDS = (20_000,) * 8 + (400_000,)
_FEWEST_EFFECTIVE = 3000


class Piece(NamedTuple):
    """A model as a user would state it, and the same posterior written out again.

    ``density`` takes free coordinates, one in each row and with a column for each point. It returns
    their log density, and the leaves of a draw and the weights there, with the points last.
    """

    model: tuple
    dimension: int
    density: Callable


def weighted_draws(piece, generator):
    """Draws of each leaf from a t distribution that is fitted in rounds, and their weights."""
    mean, covariance = np.zeros(piece.dimension), np.eye(piece.dimension)
    for count in _ROUNDS:
        proposal = stats.multivariate_t(mean, covariance, 4, seed=generator)
        points = proposal.rvs(count).reshape(count, -1)
        with np.errstate(all="ignore"):
            logs, leaves = piece.density(points.T)
        logs = np.where(np.isfinite(logs), logs - proposal.logpdf(points), -np.inf)
        weights = special.softmax(logs)
        # A few weights may hold all the mass at first, so the fit uses flatter ones.
        flatter = special.softmax(logs * (1 if weights @ weights < 1e-2 else 0.3))
        mean, covariance = flatter @ points, np.atleast_2d(np.cov(points.T, aweights=flatter))
    assert 1 / (weights @ weights) > _FEWEST_EFFECTIVE, "the importance weights are too uneven"
    return leaves, weights


def quantiles(values, weights, levels):
    """Some values, the probability up to each, and the standard error of that."""
    order = np.argsort(values)
    edges = values[order][np.searchsorted(np.cumsum(weights[order]), levels)]
    is_below = values <= edges[:, None]
    shares = is_below @ weights
    return edges, shares, np.sqrt((is_below - shares[:, None]) ** 2 @ weights**2)
