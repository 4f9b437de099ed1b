"""Matrices, images and signals under Gaussian noise.

The position is an array shaped like the data. With ``noise=None`` it is
``{"x": array, "log_noise": number}``. A ``weight`` of None is sampled. Integer data keep their
values, so for a uint8 image ``noise`` is in grey levels.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._trees import Numeric, PyTree
from phmc_jax.models import tables
from phmc_jax.models.model import Model, gaussian, noise_argument, noisy, spread, weighted
from phmc_jax.penalties import NonNegative, NuclearNorm, Penalty, TotalVariation, TrendFilter
from phmc_jax.target import Target


def _unpack(position: PyTree) -> tuple[jax.Array, jax.Array | None]:
    return (
        (position["x"], position["log_noise"]) if isinstance(position, dict) else (position, None)
    )


def _denoising(position: PyTree, observed: jax.Array, noise: Numeric) -> jax.Array:
    x, log_noise = _unpack(position)
    return noisy(gaussian, x - observed, x.size, noise, log_noise)


def _masked(position: PyTree, observed: jax.Array, noise: Numeric, seen: jax.Array) -> jax.Array:
    x, log_noise = _unpack(position)
    return noisy(gaussian, seen * (x - observed), jnp.sum(seen), noise, log_noise)


def _filter(x: jax.Array, response: jax.Array) -> jax.Array:
    axes = [axis for axis in range(x.ndim) if response.shape[axis] > 1]
    return jnp.fft.irfftn(response * jnp.fft.rfftn(x, axes=axes), [x.shape[k] for k in axes], axes)


@jax.custom_jvp
def _misfit(x: jax.Array, observed: jax.Array, blur: dict[str, jax.Array]) -> jax.Array:
    """``|blur(x) − observed|² / 2``."""
    return jnp.sum((_filter(x, blur["real"] + 1j * blur["imaginary"]) - observed) ** 2) / 2


@_misfit.defjvp
def _misfit_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """The gradient in x takes two real transforms this way, and four by autodiff."""
    x, _, blur = primals
    gradient = _filter(x, blur["power"]) - blur["back_projection"]
    return _misfit(*primals), jnp.sum(gradient * tangents[0])


def _deblurring(position: PyTree, observed: jax.Array, noise: Numeric, blur: dict) -> jax.Array:
    x, log_noise = _unpack(position)
    misfit, unit = _misfit(x, observed, blur), jnp.ones((), x.dtype)
    return noisy(lambda inverse_sd: misfit * inverse_sd**2, unit, x.size, noise, log_noise)


def _model(
    f: Callable[..., jax.Array],
    data: tuple[Any, ...],
    build: Callable[[Numeric], Penalty],
    weight: Numeric | None,
    noise: Numeric | None,
    start: np.ndarray,
    nonnegative: bool = False,
) -> Model:
    penalty = weighted(build, weight, spread(start) / 100)
    penalty.matched(start)
    level = noise_argument(noise, start)
    if nonnegative:
        penalty, start = penalty + NonNegative(), np.maximum(start, 0)
    args = (data[0], level, *data[1:])
    if noise is not None:
        return Model(Target(f, penalty, args), start)
    position = {"x": start, "log_noise": float(np.log(level))}
    return Model(Target(f, {"x": penalty, "log_noise": None}, args), position)


def _with_holes(observed: Any, mask: Any) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    values, seen = tables.masked(observed, mask)
    return (values, seen.astype(float)), np.where(seen, values, values[seen].mean())


def _total_variation(
    image: np.ndarray, isotropic: bool, channel_axis: int | None
) -> Callable[[Numeric], Penalty]:
    if channel_axis is None and image.ndim == 3 and image.shape[-1] in (3, 4):
        raise ValueError(
            f"An array of shape {image.shape} looks like a colour image. Pass channel_axis=-1; "
            "or, if it is a volume, move its short axis to the front."
        )
    return lambda weight: TotalVariation(weight, isotropic, channel_axis=channel_axis)


def low_rank_denoising(observed: Any, *, weight: Numeric | None, noise: Numeric | None) -> Model:
    """A matrix seen with noise of sd ``noise``, under a nuclear-norm prior."""
    values = tables.numbers(observed, "observed")
    return _model(_denoising, (values,), NuclearNorm, weight, noise, values)


def matrix_completion(
    observed: Any, mask: Any = None, *, weight: Numeric | None, noise: Numeric | None
) -> Model:
    """`low_rank_denoising` of the entries where ``mask`` is true; by default, those not NaN."""
    data, start = _with_holes(observed, mask)
    return _model(_masked, data, NuclearNorm, weight, noise, start)


def tv_denoising(
    observed: Any,
    *,
    weight: Numeric | None,
    noise: Numeric | None,
    isotropic: bool = False,
    channel_axis: int | None = None,
    nonnegative: bool = False,
) -> Model:
    """An image seen with noise of sd ``noise``, under a total-variation prior."""
    values = tables.numbers(observed, "observed")
    build = _total_variation(values, isotropic, channel_axis)
    return _model(_denoising, (values,), build, weight, noise, values, nonnegative)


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
    """`tv_denoising` of the pixels where ``mask`` is true; by default, those not NaN."""
    data, start = _with_holes(observed, mask)
    build = _total_variation(start, isotropic, channel_axis)
    return _model(_masked, data, build, weight, noise, start, nonnegative)


def tv_deblurring(
    observed: Any,
    kernel: Any,
    *,
    weight: Numeric | None,
    noise: Numeric | None,
    isotropic: bool = False,
    channel_axis: int | None = None,
    nonnegative: bool = False,
) -> Model:
    """`tv_denoising` of an image convolved with ``kernel``, wrapping round at the edges.

    The kernel is used as given, and its centre is at index ``length // 2`` of each axis.
    """
    values, kernel = tables.numbers(observed, "observed"), tables.numbers(kernel, "kernel")
    build = _total_variation(values, isotropic, channel_axis)
    if channel_axis is not None and kernel.ndim == values.ndim - 1:
        kernel = np.expand_dims(kernel, channel_axis)
    fits = kernel.ndim == values.ndim and all(np.less_equal(kernel.shape, values.shape))
    if not fits or kernel.size == 1 or abs(kernel.sum()) <= 1e-9 * np.abs(kernel).sum():
        raise ValueError(
            f"kernel has shape {kernel.shape} and sum {kernel.sum():.3g}. It needs several "
            f"entries, a sum that is not zero, and to fit inside the image, {values.shape}."
        )
    axes = [axis for axis, length in enumerate(kernel.shape) if length > 1]
    lengths = [values.shape[axis] for axis in axes]
    padding = [(0, values.shape[k] - n if n > 1 else 0) for k, n in enumerate(kernel.shape)]
    centred = np.roll(np.pad(kernel, padding), [-(kernel.shape[k] // 2) for k in axes], axes)
    response = np.fft.rfftn(centred, axes=axes)
    spectrum = response.conj() * np.fft.rfftn(values, axes=axes)
    blur = {
        "real": response.real,
        "imaginary": response.imag,
        "power": np.abs(response) ** 2,
        "back_projection": np.fft.irfftn(spectrum, lengths, axes),
    }
    start = values / kernel.sum()
    return _model(_deblurring, (values, blur), build, weight, noise, start, nonnegative)


def trend_filtering(
    observed: Any, *, weight: Numeric | None, noise: Numeric | None, order: int = 1
) -> Model:
    """An evenly spaced series seen with noise, under a prior of piecewise polynomials."""
    values = tables.vector(tables.numbers(observed, "observed"), "observed")
    return _model(
        _denoising,
        (values,),
        lambda weight: TrendFilter(weight, order=order),
        weight,
        noise,
        values,
    )
