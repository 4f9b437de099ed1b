"""Matrices, images and signals under Gaussian noise.

The position is an array shaped like the data. With ``noise=None`` it is
``{"x": array, "log_noise": number}``. A ``weight`` of None is sampled. Integer data keep their
values, so for a uint8 image ``noise`` is in grey levels.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._labels import check_same_order
from phmc_jax._trees import Array, Numeric
from phmc_jax.likelihoods.blurs import Blur
from phmc_jax.likelihoods.families import Gaussian
from phmc_jax.likelihoods.likelihood import LOG_NOISE, FromArguments, Likelihood
from phmc_jax.likelihoods.operators import Identity, Mask, Operator
from phmc_jax.likelihoods.predictors import WithLevel
from phmc_jax.models import tables
from phmc_jax.models.model import Model, keeps_shards, log_of, noise_argument, spread, weighted
from phmc_jax.models.readers import Reader
from phmc_jax.models.trends import Trend
from phmc_jax.penalties import NonNegative, NuclearNorm, Penalty, TotalVariation, TrendFilter
from phmc_jax.penalties.base import matched
from phmc_jax.target import Target


class _Data(NamedTuple):
    """What was observed, through which operator, and a rough guess of the signal."""

    observed: np.ndarray
    operator: Operator
    start: np.ndarray


def _gaussian(observed: Array, noise: Numeric, operator: Operator) -> Likelihood:
    return Likelihood(Gaussian(), operator, observed, noise)


def _model(
    data: _Data,
    build: Callable[[Numeric], Penalty],
    weight: Numeric | None,
    noise: Numeric | None,
    nonnegative: bool = False,
    free: dict[str, Numeric] | None = None,
) -> Model:
    start = data.start
    penalty = weighted(build, weight, spread(start) / 100)
    matched(penalty, start)
    level = noise_argument(noise, start)
    if nonnegative:
        penalty = penalty + NonNegative()
        start = _inputs.library(start).maximum(start, 0)
    f = FromArguments(_gaussian)
    args = (data.observed, level, data.operator)
    free = (free or {}) | ({LOG_NOISE: log_of(level)} if noise is None else {})
    if not free:
        return Model(Target(f, penalty, args).replace(about=Reader()), start)
    target = Target(f, {"x": penalty} | dict.fromkeys(free), args)
    return Model(target.replace(about=Reader()), {"x": start} | free)


def _whole(values: np.ndarray) -> _Data:
    return _Data(values, Identity(), values)


def _with_holes(observed: Any, mask: Any) -> _Data:
    values, seen = tables.masked(observed, mask)
    return _Data(values, Mask(seen.astype(float)), np.where(seen, values, values[seen].mean()))


def _total_variation(
    image: np.ndarray, isotropic: bool, channel_axis: int | None
) -> Callable[[Numeric], Penalty]:
    if channel_axis is None:
        tables.refuse_colour(image.shape)
    return lambda weight: TotalVariation(weight, isotropic, channel_axis=channel_axis)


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
    target, start = _model(_whole(tables.numbers(observed, "observed")), NuclearNorm, weight, noise)
    return Model(target.replace(**tables.labels_of_matrix(observed)), start)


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
    free: dict[str, Numeric] = {}
    if intercept:
        free["intercept"] = level = float(data.start.mean())
        data = _Data(data.observed, WithLevel(data.operator), data.start - level)
    target, start = _model(data, NuclearNorm, weight, noise, free=free)
    return Model(target.replace(**tables.labels_of_matrix(observed)), start)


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
        tables.check_spacing(observed, "observed")
    build = _total_variation(values, isotropic, channel_axis)
    return _model(_whole(values), build, weight, noise, nonnegative)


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
    return _model(data, build, weight, noise, nonnegative)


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
    margins = [((k - 1) // 2, k // 2) if boundary == "valid" else (0, 0) for k in kernel.shape]
    start = np.pad(values, margins, "edge") / kernel.sum()
    data = _Data(values, Blur(kernel, boundary).fitted(start.shape), start)
    return _model(data, build, weight, noise, nonnegative)


def _series(values: np.ndarray, places: np.ndarray, order: int) -> _Data:
    """A series whose start bridges its gaps by straight lines. A traced one may have gaps."""
    if not _inputs.is_concrete(values):
        is_seen = ~jnp.isnan(values)
        # Gaps are sorted to the end, where they repeat the last point that was seen.
        rows = jnp.argsort(~is_seen)
        rows = jnp.where(is_seen[rows], rows, rows[jnp.sum(is_seen) - 1])
        places = (places - places[0]) / np.ptp(places)
        bridged = jnp.interp(places, jnp.asarray(places)[rows], values[rows])
        return _Data(jnp.nan_to_num(values), Mask(is_seen), jnp.where(is_seen, values, bridged))  # type: ignore[arg-type]
    if (seen := ~np.isnan(values)).all():
        return _whole(values)
    if seen.sum() <= order:
        raise ValueError(f"A trend of order {order} needs more than {order} observed points.")
    return _with_holes(values, None)._replace(start=np.interp(places, places[seen], values[seen]))


def trend_filtering(
    observed: Any,
    *,
    weight: Numeric | None,
    noise: Numeric | None,
    order: int = 1,
    positions: Any = None,
) -> Model:
    """``observed ~ Normal(x, noise²)``, under the prior of `penalties.TrendFilter`.

    Args:
        observed: A series. NaN marks a gap, which the trend bridges.
        weight, noise: As in `tv_denoising`.
        order: The degree of the pieces: 0 for steps, 1 for straight lines.
        positions: Increasing numbers or dates, one for each point; by default 0, 1, 2, ...

    Returns:
        A `Model`, whose position is the trend. Its `predict` interpolates and forecasts.

    Example:
        >>> trend_filtering([1.0, 2.0, 4.0, 3.0], weight=1.0, noise=0.5).initial_position.shape
        (4,)
    """
    values = tables.vector(tables.numbers(observed, "observed", missing_allowed=True), "observed")
    check_same_order(
        {"observed": observed, "positions": positions} if hasattr(positions, "iloc") else {}
    )
    if positions is None:
        tables.check_spacing(observed, "observed")
    trend = Trend.of(positions, len(values), order, tables.runs_backward(observed))
    places = None if positions is None else np.array(trend.places)
    data = _series(values, np.array(trend.places), order)
    target, start = _model(
        data, lambda w: TrendFilter(w, order=order, positions=places), weight, noise
    )
    return Model(target.replace(about=trend, **trend.labels), start)
