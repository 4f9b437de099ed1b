"""Warn, after a run, if a ready model does not suit its data."""

import jax
import numpy as np

from phmc_jax._core.inputs import warn
from phmc_jax._core.trees import pick, shapes_of
from phmc_jax.likelihoods.likelihood import LOG_NOISE, Likelihood
from phmc_jax.likelihoods.masks import Mask
from phmc_jax.models.noise import robust_noise
from phmc_jax.penalties import NuclearNorm
from phmc_jax.penalties.approximation import OnGrid
from phmc_jax.penalties.core import Term, contains, descendants
from phmc_jax.run.results.result import Result

# A sampled noise level has collapsed if it is this many times below a robust estimate.
_COLLAPSE = 4
# Under separation the coefficients have a tail like 1/r, whose 99th percentile is 50 times its
# median. A tail counts as heavy from this ratio on.
_HEAVY_TAIL = 10
# Log odds of this size mean that a class is certain.
_SATURATED = 20
# A parameter is pressed against an end of its prior if its median has a normal score beyond this,
# which a draw from the prior has once in 200 times.
_PRESSED = 2.8


def _check_mean_level(likelihood: Likelihood, is_seen: np.ndarray, result: Result) -> None:
    """Warn if a nuclear norm has shrunk a matrix's missing entries far from the data's mean."""
    # The last positions alone are noisy, so they serve only if the draws are of something else.
    x = jax.tree.map(lambda leaf: leaf[None], result.mean)
    x = x if shapes_of(pick(x, 0)) == shapes_of(pick(result.positions, 0)) else result.positions
    seen = likelihood.observed[is_seen]
    filled = (x["x"] if isinstance(x, dict) else x)[:, ~is_seen]
    shortfall = np.sign(seen.mean()) * (seen.mean() - filled.mean())
    by_chance = 3 * seen.std() / np.sqrt(min(seen.size, filled.shape[1]))
    if min(shortfall, abs(seen.mean())) > max(0.75 * seen.std(), by_chance):
        warn(
            f"The model misses the matrix's mean level: its holes average {filled.mean():.3g}, but "
            f"the data {seen.mean():.3g}. The nuclear norm shrinks toward zero, so subtract the "
            "mean from the data, or use matrix_completion with intercept=True."
        )


def _check_noise_level(likelihood: Likelihood, axes: tuple[int, ...], result: Result) -> None:
    """Warn if the posterior takes the noise for signal, as it may under a prior on differences."""
    robust = robust_noise(likelihood.observed, likelihood.operator.observed_entries, axes)
    sampled = np.exp(np.mean(result.positions[LOG_NOISE]))
    if robust is not None and sampled < robust / _COLLAPSE:
        warn(
            f"The sampled noise level, {sampled:.2g}, is far below a robust estimate from the "
            f"data, {robust:.2g}: the model takes noise for detail, so its intervals are too "
            f"narrow. Unless the data really are that rough, pass noise={robust:.2g}, which "
            "inverse_problem finds with noise='robust'."
        )


def _check_separation(likelihood: Likelihood, result: Result) -> None:
    """Warn if the classes are separable, so that under an unknown weight no mean exists."""
    sizes = np.abs(result.draws["beta"]).reshape(*result.stats["lp"].shape, -1).max(-1)
    largest = pick(result.draws, np.unravel_index(sizes.argmax(), sizes.shape))
    is_heavy = np.quantile(sizes, 0.99) > _HEAVY_TAIL * np.median(sizes)
    if is_heavy and np.abs(jax.jit(Likelihood.predictor)(likelihood, largest)).max() > _SATURATED:
        warn(
            "The classes show separation: a plane divides them, or nearly, so under an unknown "
            "weight the coefficients have no posterior mean or sd. Read their medians and "
            "intervals, or fix the weight at a number, such as weight=1.0. Give a Horseshoe "
            "a slab, such as slab=2.0."
        )


def check_model(penalty: Term, likelihood: Likelihood, result: Result) -> None:
    """Make each of the checks that applies to this prior and this likelihood."""
    family, operator = likelihood.family, likelihood.operator
    if isinstance(operator, Mask) and contains(penalty, NuclearNorm):
        is_seen = np.broadcast_to(operator.seen > 0, likelihood.observed.shape)
        if not is_seen.all():
            _check_mean_level(likelihood, is_seen, result)

    grids = [term for term in descendants(penalty) if isinstance(term, OnGrid)]
    is_noise_unknown = isinstance(result.positions, dict) and LOG_NOISE in result.positions
    if grids and is_noise_unknown and operator.is_pointwise and family.is_quadratic:
        _check_noise_level(likelihood, grids[0].grid_axes(likelihood.observed), result)  # type: ignore[arg-type]

    has_coefficients = isinstance(result.draws, dict) and "beta" in result.draws
    if family.may_separate and result.weights and has_coefficients:
        _check_separation(likelihood, result)

    # Each unknown parameter of the operator is sampled as the normal score of its prior.
    for leaf in getattr(likelihood, "score_leaves", ()):
        if abs(score := np.median(result.positions[leaf])) > _PRESSED:
            warn(
                f"The parameter {leaf.removesuffix('_score')!r} is pressed against the "
                f"{'upper' if score > 0 else 'lower'} end of its prior. Widen that; or, if the end "
                "is a true limit, doubt the operator or the image's prior."
            )
