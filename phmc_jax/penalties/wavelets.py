"""Orthogonal wavelet transforms, and the sparsity priors built on them.

A transform keeps the shape of its input. One *level* splits each axis into a coarse half, which
comes first, and a detail half. The next level does so again to the block that is coarse along all
axes. This is Mallat's pyramid.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric, static
from phmc_jax.penalties.composed import LinearComposition
from phmc_jax.penalties.entrywise import L1
from phmc_jax.penalties.grids import checked_axes

Filters = tuple[tuple[float, ...], ...]  # the low-pass and the high-pass decomposition filter


def _filters(wavelet: str) -> Filters:
    """Look up the filters of a wavelet. Haar's need no import of PyWavelets."""
    if wavelet == "haar":
        return ((0.5**0.5, 0.5**0.5), (-(0.5**0.5), 0.5**0.5))
    import pywt

    families = ("haar", "db", "sym", "coif")
    if wavelet not in [name for family in families for name in pywt.wavelist(family)]:
        raise ValueError(
            f"wavelet must be an orthogonal one, from the families {families}, such as 'db4', "
            f"but got {wavelet!r}."
        )
    return tuple(map(tuple, pywt.Wavelet(wavelet).filter_bank[:2]))


def _halves(x: jax.Array, filters: np.ndarray, axis: int) -> jax.Array:
    """Split one axis into its coarse and its detail coefficients, treating it as periodic.

    Each is a convolution with one filter, at every second entry. The last entry of an odd axis is
    left out of both, and joins the coarse coefficients as it is.
    """
    taps = filters.shape[1]
    half = x.shape[axis] // 2
    paired, spare = jnp.split(x, [2 * half], axis)
    margins = [(taps // 2 - 1,) * 2 if k == axis else (0, 0) for k in range(x.ndim)]
    wrapped = jnp.pad(paired, margins, "wrap")
    pairs = wrapped.reshape(*x.shape[:axis], -1, 2, *x.shape[axis + 1 :])
    phases = jnp.unstack(pairs, axis=axis + 1)
    windows = [
        jax.lax.slice_in_dim(phases[j % 2], j // 2, j // 2 + half, 1, axis) for j in range(taps)
    ]
    coarse, detail = (
        sum(tap * window for tap, window in zip(row[::-1].tolist(), windows, strict=True))
        for row in filters
    )
    return jnp.concatenate([coarse, spare, detail], axis)  # type: ignore[list-item]


def _coarse_block(shape: tuple[int, ...], axes: list[int], levels: int) -> tuple[slice, ...]:
    """Return the index of the coefficients that are still coarse after so many levels."""
    return tuple(slice(-(-n // 2**levels) if k in axes else n) for k, n in enumerate(shape))


def _transform(x: jax.Array, filters: np.ndarray, axes: list[int], levels: int) -> jax.Array:
    """Return the coefficients of so many levels, along these axes."""
    for axis in axes:
        x = _halves(x, filters, axis)
    if levels == 1:
        return x
    coarse = x[_coarse_block(x.shape, axes, 1)]
    return jax.lax.dynamic_update_slice(
        x, _transform(coarse, filters, axes, levels - 1), (0,) * x.ndim
    )


class Wavelet(LinearComposition):
    """``weight · Σ |detail coefficients|`` of an orthogonal wavelet transform, at any size.

    Where a side is even at every level, it is PyWavelets' transform in the mode "periodization".
    Where it is odd, its last entry passes to the next level, which keeps the transform orthogonal.

    Args:
        weight: One number. The coarse coefficients are free.
        wavelet: The name of an orthogonal one in PyWavelets: "haar", "db4", "sym8", "coif2", ...
        levels: Of the transform; by default, as many as the filter's length allows.
        channel_axis: An axis to leave out.

    Example:
        >>> round(float(Wavelet(1.0, "haar", levels=1)([1.0, 1.0, 2.0, 0.0, 9.0])), 3)
        1.414
    """

    orthogonal = True
    weight: Numeric
    filters: Filters = static()
    levels: int | None = static()
    channel_axis: int | None = static()

    def __init__(
        self,
        weight: Numeric = 1.0,
        wavelet: str = "db4",
        *,
        levels: int | None = None,
        channel_axis: int | None = None,
    ) -> None:
        self.filters = _filters(wavelet)
        self.weight = _inputs.single(_inputs.non_negative(weight, "weight"), "weight")
        self.levels = None if levels is None else _inputs.count(levels, "levels")
        self.channel_axis = channel_axis
        self.outer = L1(self.weight)

    def _layout(self, x: jax.Array) -> tuple[list[int], int]:
        """Return the axes to transform and the number of levels, or refuse the shape of x."""
        channel = (
            () if self.channel_axis is None else checked_axes([self.channel_axis], x, "Wavelet")
        )
        axes = [axis for axis in range(x.ndim) if axis not in channel]
        shortest = min((x.shape[axis] for axis in axes), default=1)
        levels = self.levels or max(int(math.log2(shortest / (len(self.filters[0]) - 1))), 1)
        # A volume with a very short side is most likely a colour image.
        if shortest < 2**levels or (shortest < 5 and x.ndim == 3 and not channel):
            raise ValueError(
                f"Wavelet with {levels} levels does not suit shape {x.shape}. Lower levels, or "
                "name an axis of colours with channel_axis=."
            )
        return axes, levels

    def apply(self, x: jax.Array) -> jax.Array:
        return _transform(x, np.array(self.filters), *self._layout(x))

    def fitted(self, like: jax.Array) -> Self:
        is_detail = np.ones(like.shape, bool)
        is_detail[_coarse_block(like.shape, *self._layout(like))] = False
        return self.replace(outer=L1(self.weight * is_detail))


class HaarWavelet(Wavelet):
    """``weight · Σ |detail coefficients|`` of the orthogonal Haar transform over all axes.

    Args:
        weight: One number. The coarse coefficients are free.
        levels: Of the transform. Each side of x must be a multiple of ``2 ** levels``.

    Example:
        >>> round(float(HaarWavelet(1.0, levels=1)([1.0, 1.0, 2.0, 0.0])), 3)
        1.414
    """

    levels: int = static()

    def __init__(self, weight: Numeric = 1.0, *, levels: int = 3) -> None:
        super().__init__(weight, "haar", levels=_inputs.count(levels, "levels"))

    def _layout(self, x: jax.Array) -> tuple[list[int], int]:
        if x.ndim == 0 or any(length % 2**self.levels for length in x.shape):
            raise ValueError(
                f"HaarWavelet with {self.levels} levels needs sides that are multiples of "
                f"{2**self.levels}, but got shape {x.shape}. Crop the image or lower levels."
            )
        return list(range(x.ndim)), self.levels
