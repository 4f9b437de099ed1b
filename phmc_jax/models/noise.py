"""The noise level of an inverse problem: as the user gives it, or estimated from the data.

Throughout, ``seen`` is positive where a datum was observed, or is None if all were.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric
from phmc_jax.likelihoods.operators import Operator, Shape
from phmc_jax.models import tables
from phmc_jax.models.scales import noise_argument
from phmc_jax.penalties.approximation import OnGrid
from phmc_jax.penalties.core import Term, contains
from phmc_jax.penalties.wavelets import HaarWavelet, Wavelet

_FEWEST_DIFFERENCES = 100


def robust_noise(observed: Any, seen: Any, axes: tuple[int, ...], order: int = 2) -> Any:
    """Estimate the noise's sd from the differences between neighbours, or None if they are few.

    The data are differenced once along each axis, or ``order`` times if there is only one. That
    removes a smooth signal and leaves noise of a known variance. The median of its absolute value,
    which a few edges hardly change, is 0.6745 sds.
    """
    xp = _inputs.library(observed, seen)
    # Whether a difference can be taken is known from the mask, even if the data are traced.
    on_mask = _inputs.library(seen)
    gaps = on_mask.where(True if seen is None else seen > 0, np.zeros(observed.shape), np.nan)
    values = observed + gaps
    for axis in axes if len(axes) > 1 else axes * order:
        values, gaps = xp.diff(values, axis=axis), on_mask.diff(gaps, axis=axis)
    if (np.isfinite(gaps).sum() if on_mask is np else gaps.size) < _FEWEST_DIFFERENCES:
        return None
    variance = 2 ** len(axes) if len(axes) > 1 else math.comb(2 * order, order)
    return xp.nanmedian(abs(values)) / 0.6745 / variance**0.5


def estimated_level(values: np.ndarray, seen: Any, fewest_axes: int) -> Numeric | None:
    """`robust_noise` along all long axes, or None if there are too few or it finds no noise.

    Where too few whole blocks of pixels were seen, pairs of neighbours along one axis serve.
    """
    # An axis as short as that of the colours holds no neighbours.
    axes = tuple(axis for axis, length in enumerate(values.shape) if length > 4)
    if len(axes) < fewest_axes:
        return None
    level = robust_noise(values, seen, axes)
    for axis in axes:
        # A traced mask may turn out to have none of the differences that were tried.
        is_in_doubt = level is None or not _inputs.is_concrete(seen)
        if is_in_doubt and (found := robust_noise(values, seen, (axis,), order=1)) is not None:
            level = found if level is None else jnp.where(jnp.isnan(level), found, level)
    return None if level is None or (_inputs.is_concrete(level) and not level > 0) else level


def shows_picture(operator: Operator, shape: Shape, penalty: Term) -> bool:
    """Whether the data are a blurred or masked copy of an image whose prior ties neighbours.

    A sampled noise level would collapse on such data, since total variation and its like find it
    cheaper to take the noise for detail.
    """
    is_smooth = any(contains(penalty, kind) for kind in (OnGrid, Wavelet, HaarWavelet))
    return is_smooth and (operator.is_periodic or operator.footprint(shape) is not None)


def sd_of_each(sd: Any, name: str, shape: Shape, seen: Any) -> Numeric:
    """A positive number, or an array of this shape. It may hold anything where nothing is seen."""
    sd = _inputs.as_float(np.ma.filled(sd, np.nan) if np.ma.is_masked(sd) else sd, name)
    if np.size(sd) == 1:
        return _inputs.positive_number(sd, name)
    _inputs.broadcasts_to(sd, shape, name)
    xp = _inputs.library(sd, seen)
    is_seen = xp.broadcast_to(True if seen is None else seen > 0, shape)
    sd = tables.refused_where(
        is_seen & ~(xp.isfinite(sd) & (sd > 0)),
        xp.broadcast_to(sd, shape),
        "{name} must be positive and finite, but is {value} at index ({index}). Leave a bad pixel "
        "out with operators.Mask(good) @ operator, or give it an sd.",
        name=name,
    )
    return xp.where(is_seen, sd, xp.max(sd, where=is_seen, initial=0))


def noise_level(noise: Any, values: np.ndarray, seen: Any, has_parts: bool) -> Numeric:
    """The level or map that is given, the "robust" estimate, or for None the median of its prior.

    With ``has_parts``, the leading axis of the values holds their real and imaginary parts.
    """
    if noise is None:
        weights = None if seen is None else (seen > 0) * np.ones(values.shape)
        return noise_argument(None, values, weights)
    if not isinstance(noise, str):
        found = sd_of_each(noise, "noise", values.shape[has_parts:], seen)
        return found + np.zeros(values.shape) if np.ndim(found) else found
    if has_parts or (level := estimated_level(values, seen, fewest_axes=1)) is None:
        raise ValueError(
            "noise='robust' needs a hundred or more real data on a grid, of which most differ from "
            "their neighbours. Pass a number, or None to sample the level."
        )
    return level
