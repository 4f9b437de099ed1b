"""Ready models of matrices and images under Gaussian noise.

The position is an array shaped like the data. With ``noise=None`` it is
``{"x": array, "log_noise": number}``. A ``weight`` of None is sampled. Integer data keep their
values, so for a uint8 image ``noise`` is in grey levels.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Numeric
from phmc_jax.likelihoods.blurs import Blur
from phmc_jax.likelihoods.families import Gaussian
from phmc_jax.likelihoods.likelihood import LOG_NOISE, Likelihood
from phmc_jax.likelihoods.masks import Mask
from phmc_jax.likelihoods.operators import Identity, Operator
from phmc_jax.likelihoods.predictors import WithLevel
from phmc_jax.models import tables
from phmc_jax.models.building import assembled, keeps_shards
from phmc_jax.models.model import Model
from phmc_jax.models.scales import log_of, noise_argument, spread, weighted
from phmc_jax.models.trends import check_spacing
from phmc_jax.penalties import NonNegative, NuclearNorm, Penalty, TotalVariation

# A function from a weight to the penalty of that weight.
Build = Callable[[Numeric], Penalty]


class Data(NamedTuple):
    """What was observed, through which operator, and a rough guess of the signal."""

    observed: np.ndarray
    operator: Operator
    start: np.ndarray


def _gaussian(observed: Array, noise: Numeric, operator: Operator) -> Likelihood:
    return Likelihood(Gaussian(), operator, observed, noise)


def gaussian_model(
    data: Data,
    build: Build,
    weight: Numeric | None,
    noise: Numeric | None = None,
    nonnegative: bool = False,
    others: dict[str, Numeric] | None = None,
    **fields: Any,
) -> Model:
    """The model of data with Gaussian noise, under the penalty ``build(weight)``.

    ``others`` and ``fields`` are as in `building.assembled`.
    """
    observed, operator, start = data
    penalty = weighted(build, weight, spread(start) / 100)
    level = noise_argument(noise, start)
    if nonnegative:
        penalty = penalty + NonNegative()
        start = _inputs.library(start).maximum(start, 0)
    others = (others or {}) | ({LOG_NOISE: log_of(level)} if noise is None else {})
    return assembled(_gaussian, (observed, level, operator), penalty, start, others, **fields)


def _with_holes(observed: Any, mask: Any) -> Data:
    """Data with missing entries, which hold zero in the data and the others' mean in the start."""
    tables.refuse_traced((observed, mask), "observed and mask")
    tables.check_aligned(observed=observed, mask=mask)
    values = tables.numbers(observed, "observed", missing_allowed=True)
    seen = ~np.isnan(values) if mask is None else tables.numbers(mask, "mask")
    if not seen.any():
        raise ValueError("No entry is observed. mask must be true where there are data.")
    seen = np.broadcast_to(Mask(seen).fitted(values.shape).seen > 0, values.shape)
    if np.isnan(values[seen]).any():
        raise ValueError("observed holds NaN where mask is true. Leave those out of the mask.")
    return Data(np.where(seen, values, 0), Mask(seen), np.where(seen, values, values[seen].mean()))


def _labels_of_matrix(table: Any) -> dict[str, Any]:
    """The fields of a target that give its draws the labels of this table, if it has any."""
    axes = table.axes if hasattr(table, "iloc") and table.ndim == 2 else []
    if all(list(labels) == list(range(len(labels))) for labels in axes):
        return {}
    names = ("row", "column")
    return {"dims": (("x", names),), "coords": tuple(zip(names, map(tuple, axes), strict=True))}


def refuse_colour(shape: tuple[int, ...]) -> None:
    """Refuse what looks like a colour image, under a total variation that has no channel axis."""
    if len(shape) == 3 and shape[-1] in (3, 4):
        raise ValueError(
            f"An array of shape {shape} looks like a colour image. Pass channel_axis=-1; "
            "or, if it is a volume, move its short axis to the front."
        )


def _total_variation(image: np.ndarray, isotropic: bool, channel_axis: int | None) -> Build:
    if channel_axis is None:
        refuse_colour(image.shape)
    return functools.partial(TotalVariation, isotropic=isotropic, channel_axis=channel_axis)


@keeps_shards
def low_rank_denoising(observed: Any, *, weight: Numeric | None, noise: Numeric | None) -> Model:
    """``observed ~ Normal(x, noise²)``, under the prior ``exp(−weight · Σ singular values of x)``.

    Args:
        observed: A matrix.
        weight: One number, or None to sample it.
        noise: The standard deviation of the noise, or None to sample it.

    Returns:
        A `Model`, whose position is shaped like ``observed``.

    Example:
        >>> low_rank_denoising(np.eye(3), weight=1.0, noise=0.1).initial_position.shape
        (3, 3)
    """
    values = tables.numbers(observed, "observed")
    data = Data(values, Identity(), values)
    return gaussian_model(data, NuclearNorm, weight, noise, **_labels_of_matrix(observed))


@keeps_shards
def matrix_completion(
    observed: Any,
    mask: Any = None,
    *,
    weight: Numeric | None,
    noise: Numeric | None,
    intercept: bool = False,
) -> Model:
    """`low_rank_denoising` of a matrix of which some entries are missing.

    Args:
        observed: A matrix.
        mask: True where an entry was observed; by default, where it is not NaN.
        weight, noise: As in `low_rank_denoising`.
        intercept: Add a free mean level, as ratings need. The matrix is then the leaf ``x`` plus
            the leaf ``intercept``, which `Model.predict` adds up.

    Returns:
        A `Model`, whose position is the whole matrix.

    Example:
        >>> matrix_completion([[1.0, np.nan], [-2.0, 1.0]], weight=1.0, noise=0.1)[1].tolist()
        [[1.0, 0.0], [-2.0, 1.0]]
    """
    data = _with_holes(observed, mask)
    others: dict[str, Numeric] = {"intercept": float(data.start.mean())} if intercept else {}
    if intercept:
        data = Data(data.observed, WithLevel(data.operator), data.start - others["intercept"])
    return gaussian_model(
        data, NuclearNorm, weight, noise, others=others, **_labels_of_matrix(observed)
    )


@keeps_shards
def tv_denoising(
    observed: Any,
    *,
    weight: Numeric | None,
    noise: Numeric | None,
    isotropic: bool = False,
    channel_axis: int | None = None,
    nonnegative: bool = False,
) -> Model:
    """``observed ~ Normal(x, noise²)``, under the prior ``exp(−weight · total variation of x)``.

    Args:
        observed: A signal, an image or a volume.
        weight: One number, or None to sample it.
        noise: The standard deviation of the noise, or None to sample it.
        isotropic, channel_axis: As in `penalties.TotalVariation`.
        nonnegative: Keep every pixel at zero or above.

    Returns:
        A `Model`, whose position is shaped like ``observed``.

    Example:
        >>> sorted(tv_denoising(np.eye(8), weight=None, noise=None).initial_position)
        ['log_noise', 'x']
    """
    values = tables.numbers(observed, "observed")
    if values.ndim == 1:
        check_spacing(observed, "observed")
    build = _total_variation(values, isotropic, channel_axis)
    return gaussian_model(Data(values, Identity(), values), build, weight, noise, nonnegative)


@keeps_shards
def tv_inpainting(
    observed: Any,
    mask: Any = None,
    *,
    weight: Numeric | None,
    noise: Numeric | None,
    isotropic: bool = False,
    channel_axis: int | None = None,
    nonnegative: bool = False,
) -> Model:
    """`tv_denoising` of an image of which some pixels are missing.

    Args:
        observed: A signal, an image or a volume.
        mask: True where a pixel was observed; by default, where it is not NaN.
        weight, noise, isotropic, channel_axis, nonnegative: As in `tv_denoising`.

    Returns:
        A `Model`, whose position is the whole image.

    Example:
        >>> tv_inpainting([1.0, np.nan, 3.0], weight=1.0, noise=0.1).initial_position.tolist()
        [1.0, 2.0, 3.0]
    """
    data = _with_holes(observed, mask)
    build = _total_variation(data.start, isotropic, channel_axis)
    return gaussian_model(data, build, weight, noise, nonnegative)


@keeps_shards
def tv_deblurring(
    observed: Any,
    kernel: Any,
    *,
    weight: Numeric | None,
    noise: Numeric | None,
    isotropic: bool = False,
    channel_axis: int | None = None,
    nonnegative: bool = False,
    boundary: str = "periodic",
) -> Model:
    """`tv_denoising` of an image convolved with ``kernel``.

    Args:
        observed: The blurred signal, image or volume.
        kernel: It is used as given, and its centre is at index ``length // 2`` of each axis.
        weight, noise, isotropic, channel_axis, nonnegative: As in `tv_denoising`.
        boundary: As in `operators.Blur`. A photograph needs "valid".

    Returns:
        A `Model`, whose position is the sharp image.

    Example:
        >>> tv_deblurring(np.eye(8), np.ones((3, 3)) / 9, weight=1.0, noise=0.1)[1].shape
        (8, 8)
    """
    values = tables.numbers(observed, "observed")
    kernel = tables.numbers(kernel, "kernel")
    build = _total_variation(values, isotropic, channel_axis)
    if channel_axis is not None and kernel.ndim == values.ndim - 1:
        kernel = np.expand_dims(kernel, channel_axis)
    fits = kernel.ndim == values.ndim and all(np.less_equal(kernel.shape, values.shape))
    if not fits or kernel.size == 1 or abs(kernel.sum()) <= 1e-9 * np.abs(kernel).sum():
        raise ValueError(
            f"kernel has shape {kernel.shape} and sum {kernel.sum():.3g}. It needs several "
            f"entries, a sum that is not zero, and to fit inside the image, {values.shape}."
        )
    # Under a "valid" blur the sharp image is larger than the data, by the kernel's reach.
    margins = [((k - 1) // 2, k // 2) if boundary == "valid" else (0, 0) for k in kernel.shape]
    start = np.pad(values, margins, "edge") / kernel.sum()
    data = Data(values, Blur(kernel, boundary).fitted(start.shape), start)
    return gaussian_model(data, build, weight, noise, nonnegative)
