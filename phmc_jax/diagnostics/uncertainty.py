"""What a result says about an image: whether a structure is real, and whether the model fits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.flags import lenient
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, named_leaves, pick
from phmc_jax.diagnostics.images import image_name
from phmc_jax.likelihoods.likelihood import Likelihood, log_noise_of
from phmc_jax.penalties import Horseshoe, TotalGeneralizedVariation
from phmc_jax.penalties.core import contains
from phmc_jax.target import Target, fit

_NUM_REPLICATES = 4  # of the data, simulated for each chain
# A misfit must be beyond chance, and large enough to matter.
_STANDARD_ERRORS = 5
_LARGEST_RATIO = 1.3
_LARGEST_CORRELATION = 0.15


class StructureCheck(NamedTuple):
    """What `check_structure` found."""

    is_supported: bool
    potential: float
    threshold: float
    without: np.ndarray


class ResidualCheck(NamedTuple):
    """What `check_residuals` found."""

    fits: bool
    size_ratio: float
    correlation: float
    residuals: np.ndarray


def _filled(image: np.ndarray, region: np.ndarray) -> np.ndarray:
    """The image with a region filled in from its surroundings, by solving Laplace's equation."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    if region.shape != image.shape[: region.ndim] or region.all() or not region.any():
        raise ValueError(f"The region must be true on a part of the image, of shape {image.shape}.")
    laplacian = sparse.csr_array((1, 1))
    for length in region.shape:
        steps = sparse.eye_array(length - 1, length, k=1) - sparse.eye_array(length - 1, length)
        laplacian = sparse.kronsum(steps.T @ steps, laplacian, "csr")
    inner = region.ravel()
    flat = image.reshape(region.size, -1).copy()
    pull = -laplacian[inner][:, ~inner] @ flat[~inner]
    flat[inner] = spsolve(laplacian[inner][:, inner], pull).reshape(pull.shape)
    return flat.reshape(image.shape)


@lenient
def check_structure(
    target: Target, result: Any, without: Any, *, prob: float = 0.95
) -> StructureCheck:
    """Whether the image without some structure lies outside the highest-density region.

    If it does, the data support the structure (Cai, Pereyra and McEwen, 2018). The test is
    conservative, and more so in a larger image: a "no" does not show that it is absent.

    Args:
        target, result: A run. It needs no stored draws.
        without: The image without the structure. Or a mask of booleans, true on the structure,
            which is then filled in smoothly from the posterior mean around it.
        prob: The probability of the highest-density region.

    Returns:
        ``is_supported``; the image ``without``; its ``potential`` U; and the ``threshold`` of U.

    Example:
        >>> result = phmc.sample(key, target, jnp.zeros((2, 2)))
        >>> check_structure(target, result, np.full((2, 2), -9.0)).is_supported
        True
    """
    like = pick(result.positions, 0)
    without = np.asarray(without)
    if contains(target.penalty, Horseshoe) or contains(target.penalty, TotalGeneralizedVariation):
        raise ValueError(
            "Under a horseshoe or TGV, the potential of one image does not tell whether that image "
            "is plausible. Judge the structure by the interval of its sum over the draws."
        )
    # The position to judge is the posterior mean, with the image replaced.
    leaves = named_leaves(result.mean)
    for name in getattr(target.likelihood, "score_leaves", ()):
        leaves[name] = np.median(result.positions[name])
    is_complex = {"real", "imag", "magnitude"} <= set(leaves)
    name = "x" if is_complex else image_name(result.mean, None)
    image = leaves["real"] + 1j * leaves["imag"] if is_complex else leaves[name]
    without = _filled(image, without) if without.dtype == bool else without
    if without.shape != image.shape:
        raise ValueError(f"without has shape {without.shape}, but the image has {image.shape}.")
    leaves[name] = np.stack([without.real, without.imag]) if is_complex else without
    if any(
        k not in leaves or np.shape(leaves[k]) != v.shape for k, v in named_leaves(like).items()
    ):
        raise ValueError("The result does not record the position. Run without store= or output=.")
    position = jax.tree.unflatten(jax.tree.structure(like), map(leaves.get, named_leaves(like)))
    potential = float(target(position))
    threshold = result.hpd_threshold(prob)
    return StructureCheck(potential > threshold, potential, threshold, without)


def coverage(
    result: Any, truth: Any, *, probs: Sequence[float] = (0.5, 0.8, 0.9, 0.95, 0.99)
) -> dict[float, float]:
    """The share of entries whose credible interval holds a known truth.

    It equals the interval's probability only on average over truths from the prior.

    Args:
        result: From `sample`. It needs no stored draws.
        truth: Shaped like one draw, or like its image. A complex one counts in both its parts.
        probs: The probabilities of the intervals.

    Returns:
        The share for each probability.

    Example:
        >>> coverage(phmc.sample(key, target, jnp.zeros(2)), [0.5, 9.0], probs=[0.9])
        {0.9: 0.5}
    """
    leaves = named_leaves(result.mean)
    truth = _inputs.map_arrays(_inputs.as_array, truth, "truth")
    known = named_leaves(truth)
    if jax.tree_util.all_leaves([truth]) and np.iscomplexobj(truth):
        known = {"real": np.real(truth), "imag": np.imag(truth)}
    elif jax.tree_util.all_leaves([truth]):
        alike = [name for name, leaf in leaves.items() if leaf.shape == np.shape(truth)]
        known = {"magnitude" if "magnitude" in alike else [*alike, "x"][0]: truth}
    if any(name not in leaves or np.shape(v) != leaves[name].shape for name, v in known.items()):
        shapes = {name: leaf.shape for name, leaf in leaves.items()}
        raise ValueError(f"truth must match one or more of the result's leaves, {shapes}.")

    def share(prob: float) -> float:
        lower, upper = map(named_leaves, result.interval(prob))
        holds = [np.ravel((lower[k] <= v) & (v <= upper[k])) for k, v in known.items()]
        return float(np.mean(np.concatenate(holds)))

    return {prob: share(prob) for prob in probs}


def _fitted(likelihood: Likelihood, positions: PyTree) -> tuple[jax.Array, ...]:
    """The mean response and the scale of the noise, at each of these positions."""

    def one(x: PyTree) -> tuple[jax.Array, ...]:
        mean = likelihood.family.mean(likelihood.predictor(x))
        return mean, 1 / jnp.asarray(likelihood.inverse_scale(x))

    return jax.lax.map(one, positions)


def _neighbour_correlation(residuals: np.ndarray, seen: np.ndarray, axis: int) -> float:
    """The correlation of the pairs of neighbours along an axis that were both observed."""
    is_pair = np.delete(seen, 0, axis) & np.delete(seen, -1, axis)
    left, right = (np.delete(residuals, end, axis)[is_pair] for end in (0, -1))
    return left @ right / (np.linalg.norm(left) * np.linalg.norm(right) or 1)


@lenient
def check_residuals(target: Target, result: Any) -> ResidualCheck:
    """Warn unless the residuals look like the noise of the model, in size and in independence.

    It compares them with simulated residuals at the last position of each chain, and so needs no
    stored draws. `sample` calls it for an `inverse_problem`.

    Args:
        target, result: A run of a ready model of an image or a series.

    Returns:
        ``fits``; the root mean square of the residuals over that of the noise, ``size_ratio``;
        the largest ``correlation`` of neighbours; and the first chain's ``residuals``, in sds.

    Example:
        >>> model = phmc.models.tv_denoising(np.eye(4), weight=1.0, noise=0.5)
        >>> check_residuals(model.target, phmc.sample(key, *model)).fits
        True
    """
    positions = pick(result.positions, slice(4))
    generator = np.random.default_rng(0)
    if (likelihood := fit(target, pick(positions, 0))[0].likelihood) is None:
        raise TypeError("Only a ready model has residuals. Use models.inverse_problem.")
    means, scales = on_host(Compiled(_fitted, light=True)(likelihood, positions))
    observed, family, mask = on_host(
        (likelihood.observed, likelihood.family, likelihood.operator.observed_entries)
    )
    if means.shape[1:] != observed.shape:
        raise TypeError("Classes have no residuals. Use the posterior predictive of to_arviz.")
    seen = np.broadcast_to(True if mask is None else mask > 0, observed.shape)
    residuals = []
    simulated_squares = []
    for mean, scale in zip(means, scales, strict=True):
        errors = [family.simulate(generator, mean, scale) - mean for _ in range(_NUM_REPLICATES)]
        # The sd of each observation, which for counts follows their mean.
        if likelihood.noise is None:
            unit = np.sqrt(np.maximum(mean, 0) + 0.5 + getattr(family, "level", 0) ** 2)
        else:
            unit = scale * np.std(np.divide(errors, scale))
        residuals.append(np.where(seen, (observed - mean) / unit, 0))
        simulated_squares.append(np.mean(np.divide(errors, unit) ** 2, where=seen))
    ratio = np.sqrt(np.mean(np.square(residuals), where=seen) / np.mean(simulated_squares))
    by_axis = [
        np.mean([_neighbour_correlation(each, seen, axis) for each in residuals])
        for axis in range(seen.ndim)
    ]
    correlation = max(by_axis, key=np.abs)
    chance = _STANDARD_ERRORS / np.sqrt(seen.sum())
    is_wrong_size = abs(np.log(ratio)) > max(np.log(_LARGEST_RATIO), chance)
    is_patterned = abs(correlation) > max(_LARGEST_CORRELATION, chance * np.sqrt(2))
    if is_wrong_size or is_patterned:
        is_noise_known = likelihood.noise is not None and log_noise_of(positions) is None
        _inputs.warn(
            f"The model does not fit: the residuals are {ratio:.3g} times as large as its noise, "
            f"and neighbouring ones have a correlation of {correlation:.2f}. "
            "Check the operator, its boundary and the family"
            f"{'; or pass noise=None' if is_noise_known else ''}"
            f"{'' if result.weights else '; or lower the weight, or sample it'}."
        )
    return ResidualCheck(
        not (is_wrong_size or is_patterned), float(ratio), float(correlation), residuals[0]
    )
