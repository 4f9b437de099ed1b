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
from phmc_jax.penalties.core import descendants
from phmc_jax.target import Target, fit

_NUM_REPLICATES = 4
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
    """Harmonic interpolation of a region, from its surroundings."""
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
        prob: Of the region.

    Returns:
        ``is_supported``; the image ``without``; its ``potential`` U; and the ``threshold`` of U.

    Example:
        >>> result = phmc.sample(key, target, jnp.zeros((2, 2)))
        >>> check_structure(target, result, np.full((2, 2), -9.0)).is_supported
        True
    """
    mean = result.mean
    like = pick(result.positions, 0)
    without = np.asarray(without)
    kinds = {type(term) for term in descendants(target.penalty)}
    if kinds & {Horseshoe, TotalGeneralizedVariation}:
        raise ValueError(
            "Under a horseshoe or TGV, the potential of one image does not tell whether that image "
            "is plausible. Judge the structure by the interval of its sum over the draws."
        )
    leaves = named_leaves(mean)
    for name in getattr(target.likelihood, "score_leaves", ()):
        leaves[name] = np.median(result.positions[name])
    is_complex = {"real", "imag", "magnitude"} <= set(leaves)
    name = "x" if is_complex else image_name(mean, None)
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
        probs: Of the intervals.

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
    def one(x: PyTree) -> tuple[jax.Array, ...]:
        family = likelihood.family
        predictor = likelihood.predictor(x)
        inverse_scale = jnp.asarray(likelihood.inverse_scale(x))
        return family.mean(predictor), 1 / inverse_scale

    return jax.lax.map(one, positions)


def _figures(residuals: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The mean square, and the correlation of neighbours along each axis."""
    square = np.mean(residuals[seen] ** 2)
    figures = []
    for axis in range(residuals.ndim):
        values = np.moveaxis(residuals, axis, 0)
        known = np.moveaxis(seen, axis, 0)
        pairs = known[1:] & known[:-1]
        left = values[1:][pairs]
        right = values[:-1][pairs]
        figures.append(left @ right / (np.linalg.norm(left) * np.linalg.norm(right) or 1))
    return np.array([square, *figures])


@lenient
def check_residuals(target: Target, result: Any) -> ResidualCheck:
    """Warn unless the residuals look like the noise of the model, in size and in independence.

    It compares them with simulated ones where each chain stands, and so needs no stored draws.
    `sample` calls it for an `inverse_problem`.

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
    found = []
    simulated = []
    residuals = []
    for mean, scale in zip(means, scales, strict=True):
        replicates = np.stack(
            [family.simulate(generator, mean, scale) for _ in range(_NUM_REPLICATES)]
        )
        unit = scale * np.std((replicates - mean) / scale)
        if likelihood.noise is None:
            unit = np.sqrt(np.maximum(mean, 0) + 0.5 + getattr(family, "level", 0) ** 2)
        residuals.append(np.where(seen, (observed - mean) / unit, 0))
        found.append(_figures(residuals[-1], seen))
        simulated += [_figures((each - mean) / unit, seen) for each in replicates]
    (square, *neighbours) = np.mean(found, 0)
    expected = np.mean(simulated, 0)[0]
    ratio = np.sqrt(square / expected)
    correlation = max(neighbours, key=abs)
    chance = _STANDARD_ERRORS / np.sqrt(seen.sum())
    is_wrong_size = abs(np.log(ratio)) > max(np.log(_LARGEST_RATIO), chance)
    is_patterned = abs(correlation) > max(_LARGEST_CORRELATION, chance * np.sqrt(2))
    if is_wrong_size or is_patterned:
        mends = ["Check the operator, its boundary and the family"]
        is_noise_known = likelihood.noise is not None and log_noise_of(positions) is None
        mends += ["pass noise=None"] * is_noise_known + ["lower the weight, or sample it"] * (
            not result.weights
        )
        _inputs.warn(
            f"The model does not fit: the residuals are {ratio:.3g} times as large as its noise, "
            f"and neighbouring ones have a correlation of {correlation:.2f}. {'; or '.join(mends)}."
        )
    return ResidualCheck(
        not (is_wrong_size or is_patterned), float(ratio), float(correlation), residuals[0]
    )
