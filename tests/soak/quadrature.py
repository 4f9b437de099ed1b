"""The exact marginals of a case, by forward and backward sums over a grid. It uses no JAX."""

import numpy as np
from scipy import special, stats

from tests.soak.cases import BOUNDS, NOISE, SHAPE

_CELLS = 400
_ERRORS = {"gaussian": stats.norm(), "student_t": stats.t(5), "laplace": stats.laplace()}


def _edges(case):
    lower, upper = np.clip(BOUNDS[case.bounds], -300, 300)
    scale = 0.05 if case.bounds == "hard" else 1.0
    return scale * np.sinh(np.linspace(*np.arcsinh([lower / scale, upper / scale]), _CELLS + 1))


def _log_likelihoods(case, edges, noises):
    """The logarithm of the likelihood's integral over each cell: (entry, noise, cell)."""
    y, middles, log_widths = (
        case.observed[:, None, None],
        (edges[1:] + edges[:-1]) / 2,
        np.log(np.diff(edges)),
    )
    if case.family not in _ERRORS:
        cumulant = (
            np.exp(np.minimum(middles, 30))
            if case.family == "poisson"
            else np.logaddexp(0, middles)
        )
        return y * middles - cumulant + log_widths
    errors, z = _ERRORS[case.family], (edges - y) / noises[:, None]
    at_middles = (
        errors.logpdf((middles - y) / noises[:, None]) - np.log(noises)[:, None] + log_widths
    )
    with np.errstate(divide="ignore"):
        exact = np.log(np.where(z[..., 1:] < 0, np.diff(errors.cdf(z)), -np.diff(errors.sf(z))))
    return np.where(np.isfinite(exact) & (np.diff(z) > 1e-3), exact, at_middles)


def _mean_decay(t):
    return -np.expm1(-t) / t


def _neighbours(edges, weight):
    """The mean of exp(−weight · |a − b|) over each pair of cells."""
    t = weight * np.diff(edges)
    gaps = np.maximum(edges[:-1] - edges[1:, None], edges[:-1, None] - edges[1:])
    means = np.exp(-weight * np.maximum(gaps, 0)) * np.outer(_mean_decay(t), _mean_decay(t))
    np.fill_diagonal(means, np.where(t > 1e-4, 2 * (1 - _mean_decay(t)) / t, 1))
    return means


def _given_weight(case, edges, logs, weight):
    """For each noise level, the log evidence and each entry's distribution over the cells."""
    if case.penalty != "tv":
        nearest = np.minimum(np.abs(edges[1:]), np.abs(edges[:-1]))
        logs = logs - weight * nearest + np.log(_mean_decay(weight * np.diff(edges)))
    peaks = np.maximum(logs.max(-1, keepdims=True), -1e300)  # a noise level may rule out every cell
    own, evidence = np.exp(logs - peaks), peaks.sum(0)[:, 0]
    links = np.ones((_CELLS, _CELLS)) if case.penalty == "l1" else _neighbours(edges, weight)
    forward, backward = np.ones_like(own), np.ones_like(own)
    for k in range(len(own)):
        total = (forward[k] * own[k]).sum(-1, keepdims=True) + 1e-300
        evidence += np.log(total[:, 0])
        if k + 1 < len(own):
            forward[k + 1] = forward[k] * own[k] / total @ links
            message = backward[-k - 1] * own[-k - 1] @ links
            backward[-k - 2] = message / (message.sum(-1, keepdims=True) + 1e-300)
    cells = forward * own * backward
    return evidence, cells / (cells.sum(-1, keepdims=True) + 1e-300)


def _cell_masses(at_middles):
    """The integral over a cell exceeds its middle value by a 24th of the second difference."""
    return at_middles + np.diff(at_middles, 2, prepend=0, append=0) / 24


def marginals(case):
    """For each quantity, in a unit of one, the edges of its cells and its distribution function."""
    edges, of_weight, of_noise = _edges(case), np.linspace(-4.5, 4.5, 151), np.linspace(-8, 6, 281)
    log_weights = (of_weight[1:] + of_weight[:-1]) / 2 if case.has_unknown_weight else np.zeros(1)
    log_noises = (of_noise[1:] + of_noise[:-1]) / 2 if case.has_unknown_noise else np.log([NOISE])
    logs, shown = _log_likelihoods(case, edges, np.exp(log_noises)), [0, case.length // 2, -1]
    found = [
        (e, c[shown]) for e, c in (_given_weight(case, edges, logs, np.exp(a)) for a in log_weights)
    ]
    evidence, cells = map(np.array, zip(*found, strict=True))
    evidence += ((SHAPE + case.rank) * log_weights - SHAPE * np.exp(log_weights))[:, None]
    shares = special.softmax(evidence - ((log_noises - np.log(NOISE)) / 1.5) ** 2 / 2)
    masses = {
        ("x", k): (edges, m)
        for k, m in zip(shown, np.einsum("wn,wknc->kc", shares, cells), strict=True)
    }
    if case.has_unknown_weight:
        masses["weight", None] = np.exp(of_weight), _cell_masses(shares.sum(1))
    if case.has_unknown_noise:
        masses["noise", None] = np.exp(of_noise), _cell_masses(shares.sum(0))
    if case.extra != "none":
        law = stats.expon() if case.extra == "pressed" else stats.uniform()
        masses["u", None] = law.ppf(np.linspace(0, 1, 101)), np.full(100, 0.01)
    return {name: (own[1:], np.cumsum(mass)) for name, (own, mass) in masses.items()}
