"""Coarse pixels, k-space, and complex numbers as pairs of real ones."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._shards import on_host
from phmc_jax._trees import Array, PyTree, static
from phmc_jax.likelihoods.operators import Footprint, Operator, Shape, as_indicator


class Downsample(Operator):
    """The mean over each block of pixels.

    Args:
        factor: The side of a block along the first two axes, or one for each leading axis.

    Example:
        >>> Downsample(2)([1.0, 3.0, 4.0, 8.0]).tolist()
        [2.0, 6.0]
    """

    factors: Shape = static()

    def __init__(self, factor: int | Sequence[int]) -> None:
        given: Any = factor if np.ndim(factor) else [factor] * 2
        self.factors = tuple(_inputs.count(each, "factor") for each in given)

    def skipping(self, axis: int, ndim: int) -> Self:
        is_spatial = axis < len(self.factors) < ndim
        return (
            self.replace(factors=(*self.factors[:axis], 1, *self.factors[axis:]))
            if is_spatial
            else self
        )

    def _sides(self, shape: Shape) -> Shape:
        return (*self.factors, *[1] * len(shape))[: len(shape)]

    def input_shape(self, output_shape: Shape) -> Shape:
        return tuple(np.multiply(output_shape, self._sides(output_shape)).tolist())

    def fitted(self, shape: Shape) -> Self:
        if np.remainder(shape, self._sides(shape)).any():
            raise ValueError(
                f"Blocks of {self.factors} do not divide shape {shape}. Crop the image."
            )
        return self

    def apply(self, signal: jax.Array) -> jax.Array:
        for axis, side in enumerate(self._sides(signal.shape)):
            shape = (*signal.shape[:axis], -1, side, *signal.shape[axis + 1 :])
            signal = jnp.mean(signal.reshape(shape), axis + 1)
        return signal

    def footprint(self, shape: Shape) -> Footprint:
        sides = self._sides(shape)
        return Footprint((0,) * len(shape), tuple(side - 1 for side in sides), sides)


class Fourier(Operator):
    """The unitary Fourier transform where ``mask`` is true, and zero elsewhere, as in MRI.

    Args:
        mask: Shaped like the image.
        sensitivities: A map for each coil, along a leading axis, which the data then have too.
        centered: Put frequency zero and the image's origin in the middle, with ``fftshift``, as
            scanners do. By default they are first, as in ``numpy.fft.fftn``.

    Example:
        >>> Fourier([True, False, False, False])([1.0, 1.0, 1.0, 1.0]).real.tolist()
        [2.0, 0.0, 0.0, 0.0]
    """

    seen: Array
    coils: Array | None  # their real and imaginary parts
    centered: bool = static()

    def __init__(self, mask: Any, sensitivities: Any = None, *, centered: bool = False) -> None:
        self.seen = as_indicator(mask)
        self.coils = None
        self.centered = bool(centered)
        if sensitivities is not None:
            xp = _inputs.library(sensitivities)
            maps = xp.asarray(_inputs.as_array(sensitivities, "sensitivities"))
            if maps.shape[1:] != self.seen.shape:
                raise ValueError(
                    f"sensitivities has shape {maps.shape}. It needs the coils first, and then "
                    f"the shape of the mask, {self.seen.shape}."
                )
            self.coils = xp.asarray(
                _inputs.finite(xp.stack([maps.real, maps.imag]), "sensitivities")
            )

    def input_shape(self, output_shape: Shape) -> Shape:
        return self.seen.shape

    def fitted(self, shape: Shape) -> Self:
        if shape != self.seen.shape:
            raise ValueError(f"mask has shape {self.seen.shape}. Give it the image's, {shape}.")
        return self

    def check(self, observed: Array) -> None:
        # An image has most of its power at low frequencies, which here are put in the middle.
        power = np.sum(np.abs(on_host(observed).reshape(-1, *self.seen.shape)) ** 2, 0)
        power = power if self.centered else np.fft.fftshift(power)
        low = np.ix_(*(np.abs(np.arange(n) - n // 2) <= n // 8 for n in power.shape))
        if power.size >= 64 and np.fft.ifftshift(power)[low].sum() > max(
            power.sum() / 2, 10 * power[low].sum()
        ):
            _inputs.warn(
                "The data have most of their power where Fourier expects the highest frequencies. "
                f"Pass centered={not self.centered}."
            )

    def apply(self, signal: jax.Array) -> jax.Array:
        axes = tuple(range(-self.seen.ndim, 0))
        if self.coils is not None:
            signal = signal * (self.coils[0] + 1j * self.coils[1])
        signal = jnp.fft.ifftshift(signal, axes) if self.centered else signal
        spectrum = jnp.fft.fftn(signal, axes=axes, norm="ortho")
        return (jnp.fft.fftshift(spectrum, axes) if self.centered else spectrum) * self.seen

    @property
    def is_periodic(self) -> bool:
        return True

    @property
    def observed_entries(self) -> Array:
        return self.seen

    def unmasked(self) -> Self:
        return self.replace(seen=np.ones(self.seen.shape))


class InParts(Operator):
    """An operator whose complex output, and perhaps input, has its two parts on a leading axis."""

    inner: Operator
    takes_parts: bool = static()

    def apply(self, signal: jax.Array) -> jax.Array:
        image = self.inner.apply(jax.lax.complex(*signal) if self.takes_parts else signal)
        return jnp.stack([image.real, image.imag])

    def pull_back(self, values: jax.Array, like: PyTree) -> jax.Array:
        like = jax.lax.complex(*like) if self.takes_parts else like
        back = self.inner.pull_back(jax.lax.complex(values[0], -values[1]), like)
        return jnp.stack([back.real, -back.imag]) if self.takes_parts else back

    def check(self, observed: Array) -> None:
        if self.observed_entries is not None:  # k-space
            self.inner.check(np.hypot(*on_host(observed)))

    @property
    def is_periodic(self) -> bool:
        return self.inner.is_periodic

    @property
    def observed_entries(self) -> Array | None:
        return self.inner.observed_entries

    def unmasked(self) -> Self:
        return self.replace(inner=self.inner.unmasked())
