"""Warn, after a run, if a ready model does not suit its data."""

import math
from typing import Any

import jax
import numpy as np

from phmc_jax._core.inputs import is_concrete, library, warn
from phmc_jax._core.trees import pick, shapes_of
from phmc_jax.likelihoods.likelihood import LOG_NOISE, Likelihood
from phmc_jax.likelihoods.operators import Mask
from phmc_jax.penalties import NuclearNorm
from phmc_jax.penalties.approximation import OnGrid
from phmc_jax.penalties.core import descendants
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target

# A sampled noise level has collapsed if it is this many times below a robust estimate.
_COLLAPSE = 4
_FEWEST_DIFFERENCES = 100
# Under separation the coefficients have a tail like 1/r, whose 99th percentile is 50 medians.
_HEAVY_TAIL = 10
_PRESSED = 2.8  # a standard normal score, which the prior passes once in 200 draws
_SATURATED = 20  # in log odds


def check_mean_level(target: Target, likelihood: Likelihood, result: Result) -> None:
    """The nuclear norm shrinks a matrix's mean level like all else, most of all in its holes."""
    has_nuclear_norm = any(isinstance(term, NuclearNorm) for term in descendants(target.penalty))
    if not (has_nuclear_norm and isinstance(likelihood.operator, Mask)):
        return
    is_seen = np.broadcast_to(likelihood.operator.seen > 0, likelihood.observed.shape)
    if is_seen.all():
        return
    # The last positions alone are noisy, so they serve only if the draws are of something else.
    x = jax.tree.map(lambda leaf: leaf[None], result.mean)
    x = x if shapes_of(pick(x, 0)) == shapes_of(pick(result.positions, 0)) else result.positions
    seen = likelihood.observed[is_seen]
    filled = (x["x"] if isinstance(x, dict) else x)[:, ~is_seen]
    shortfall = np.sign(seen.mean()) * (seen.mean() - filled.mean())
    chance = 3 * seen.std() / np.sqrt(min(seen.size, filled.shape[1]))
    if min(shortfall, abs(seen.mean())) > max(0.75 * seen.std(), chance):
        warn(
            f"The model misses the matrix's mean level: its holes average {filled.mean():.3g}, but "
            f"the data {seen.mean():.3g}. The nuclear norm shrinks toward zero, so subtract the "
            "mean from the data, or use matrix_completion with intercept=True."
        )


def robust_noise(observed: Any, seen: Any, axes: tuple[int, ...], order: int = 2) -> Any:
    """The noise's sd, from the median of the finest differences, which edges hardly change.

    It is None if there are too few of those. Along a single axis they have this ``order``.
    """
    xp = library(observed, seen)
    # Whether a difference can be taken is known from the mask, even if the data are traced.
    gaps = library(seen).where(True if seen is None else seen > 0, np.zeros(observed.shape), np.nan)
    values = observed + gaps
    for axis in axes if len(axes) > 1 else axes * order:
        values, gaps = xp.diff(values, axis=axis), library(gaps).diff(gaps, axis=axis)
    if (np.isfinite(gaps).sum() if is_concrete(gaps) else gaps.size) < _FEWEST_DIFFERENCES:
        return None
    return (
        xp.nanmedian(abs(values))
        / 0.6745
        / (2 ** len(axes) if len(axes) > 1 else math.comb(2 * order, order)) ** 0.5
    )


def check_noise_level(target: Target, likelihood: Likelihood, result: Result) -> None:
    """Warn if the posterior takes the noise for signal, as it may under a prior on differences."""
    grids = [term for term in descendants(target.penalty) if isinstance(term, OnGrid)]
    is_unknown = isinstance(result.positions, dict) and LOG_NOISE in result.positions
    if not (
        grids and is_unknown and likelihood.operator.is_pointwise and likelihood.family.is_quadratic
    ):
        return
    axes = grids[0].grid_axes(likelihood.observed)  # type: ignore[arg-type]
    robust = robust_noise(likelihood.observed, likelihood.operator.observed_entries, axes)
    if robust is None:
        return
    if (sampled := np.exp(np.mean(result.positions[LOG_NOISE]))) < robust / _COLLAPSE:
        warn(
            f"The sampled noise level, {sampled:.2g}, is far below a robust estimate from the "
            f"data, {robust:.2g}: the model takes noise for detail, so its intervals are too "
            f"narrow. Unless the data really are that rough, pass noise={robust:.2g}, which "
            "inverse_problem finds with noise='robust'."
        )


def check_separation(likelihood: Likelihood, result: Result) -> None:
    """Warn if the classes are separable, so that under an unknown weight no mean exists."""
    draws = result.draws
    if not (
        likelihood.family.may_separate
        and result.weights
        and isinstance(draws, dict)
        and "beta" in draws
    ):
        return
    sizes = np.abs(draws["beta"]).reshape(*result.stats["lp"].shape, -1).max(-1)
    largest = pick(draws, np.unravel_index(sizes.argmax(), sizes.shape))
    is_heavy = np.quantile(sizes, 0.99) > _HEAVY_TAIL * np.median(sizes)
    if is_heavy and np.abs(jax.jit(Likelihood.predictor)(likelihood, largest)).max() > _SATURATED:
        warn(
            "The classes show separation: a plane divides them, or nearly, so under an unknown "
            "weight the coefficients have no posterior mean or sd. Read their medians and "
            "intervals, or fix the weight at a number, such as weight=1.0. Give a Horseshoe "
            "a slab, such as slab=2.0."
        )


def check_parameters(likelihood: Likelihood, result: Result) -> None:
    """Warn if the data press a parameter of the operator against an end of its prior."""
    for leaf in getattr(likelihood, "score_leaves", ()):
        if abs(score := np.median(result.positions[leaf])) > _PRESSED:
            warn(
                f"The parameter {leaf.removesuffix('_score')!r} is pressed against the "
                f"{'upper' if score > 0 else 'lower'} end of its prior. Widen that; or, if the end "
                "is a true limit, doubt the operator or the image's prior."
            )
