"""Convolutions: by FFT, or as a direct sum for a small kernel that does not wrap round."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.platforms import stored
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import Array, PyTree, static
from phmc_jax.likelihoods.operators import Composition, Footprint, Operator, Shape

# Along a shorter axis there are too few neighbours to judge whether the data wrap round.
_SHORTEST_CHECKED = 16
# Up to this many entries, a kernel costs less directly than by two FFTs, on an image of any size.
_MOST_TAPS = 49
_BOUNDARIES = ("periodic", "reflect", "valid")


class PeriodicBlur(Operator):
    """A convolution that wraps round, held as the real FFT of its kernel.

    That has length one along the axes that are not blurred. Its two parts are stored apart, so
    that they take the floating type of the run as any real data do.
    """

    real: Array
    imaginary: Array
    reach: Shape = static()  # how far the kernel extends from its centre, along each axis
    is_periodic = True

    @classmethod
    def of(cls, kernel: np.ndarray, shape: Shape) -> Self:
        """The blur of arrays of this shape. The kernel's centre is at ``length // 2``."""
        axes = [axis for axis, length in enumerate(kernel.shape) if length > 1]
        padding = [(0, shape[k] - n if n > 1 else 0) for k, n in enumerate(kernel.shape)]
        xp = _inputs.library(kernel)
        centred = xp.roll(xp.pad(kernel, padding), [-(kernel.shape[k] // 2) for k in axes], axes)
        response = xp.fft.rfftn(centred, axes=axes)
        return cls(response.real, response.imag, tuple(length // 2 for length in kernel.shape))

    @property
    def convolved_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, length in enumerate(self.real.shape) if length > 1)

    def check(self, observed: Array) -> None:
        observed = on_host(observed)
        axes = self.convolved_axes
        response = np.asarray(self.real) + 1j * np.asarray(self.imaginary)
        kernel = np.fft.irfftn(response, [observed.shape[k] for k in axes], axes)
        for axis in axes:
            others = tuple(k for k in range(observed.ndim) if k != axis)
            # The rms step between neighbouring lines. The first is that from edge to edge.
            jumps = np.sqrt(np.mean((observed - np.roll(observed, 1, axis)) ** 2, others))
            # A blur that wraps would spread that step over its neighbours in the kernel's own
            # proportions, so it could exceed the next largest only by the ratio first / second.
            *_, second, first = np.sort(np.abs(kernel.sum(others)))
            if len(jumps) >= _SHORTEST_CHECKED and jumps[0] * second > 2 * first * jumps[1:].max():
                _inputs.warn(
                    f"The model does not fit: its blur wraps round, but along axis {axis} the data "
                    "jump from one edge to the other, so the result will ring badly. Pass "
                    "boundary='valid', which suits a photograph."
                )
                return

    def footprint(self, shape: Shape) -> Footprint:
        return Footprint(self.reach, self.reach, (1,) * len(shape), wraps=True)

    def _spectrum(self, signal: Array) -> jax.Array:
        return jnp.fft.rfftn(signal, axes=self.convolved_axes)

    def _from_spectrum(self, spectrum: jax.Array, shape: Shape) -> jax.Array:
        return jnp.fft.irfftn(
            spectrum, [shape[k] for k in self.convolved_axes], self.convolved_axes
        )

    def apply(self, signal: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(signal):
            return jax.lax.complex(self.apply(signal.real), self.apply(signal.imag))
        response = jax.lax.complex(self.real, self.imaginary)
        return self._from_spectrum(response * self._spectrum(signal), signal.shape)

    def pull_back(self, values: jax.Array, like: PyTree) -> jax.Array:
        return self.replace(imaginary=-self.imaginary).apply(values)

    def squares_gradient(self, observed: Array) -> Callable[[jax.Array], jax.Array]:
        # The residual stays in Fourier space, so this takes two transforms in place of four.
        response = jax.lax.complex(self.real, self.imaginary)
        data = self._spectrum(observed)
        return lambda signal: self._from_spectrum(
            response.conj() * (response * self._spectrum(signal) - data), signal.shape
        )


@jax.jit  # It is slow to trace, and a warm-up's programs apply it dozens of times.
def _correlated(signal: jax.Array, kernel: Array) -> jax.Array:
    """The kernel's inner product with each window that lies within the signal."""
    shape = np.subtract(signal.shape, kernel.shape) + 1
    corners = list(np.ndindex(kernel.shape))
    return stored(lambda: sum(kernel[k] * jax.lax.slice(signal, k, shape + k) for k in corners))


class _DirectBlur(Operator):
    """A "valid" convolution, as a sum of shifted copies of the signal."""

    kernel: Array

    def apply(self, signal: jax.Array) -> jax.Array:
        return _correlated(signal, jnp.flip(self.kernel))

    def pull_back(self, values: jax.Array, like: PyTree) -> jax.Array:
        margins = [(length - 1, length - 1) for length in self.kernel.shape]
        return _correlated(jnp.pad(values, margins), self.kernel)


class _Pad(Operator):
    """Extends each axis by so many entries before and after: zeros, or the mirror image.

    A negative margin of zeros crops the signal.
    """

    margins: tuple[tuple[int, int], ...] = static()
    mirrors: bool = static(default=False)

    def apply(self, signal: jax.Array) -> jax.Array:
        if self.mirrors:
            return jnp.pad(signal, self.margins, "symmetric")
        return jax.lax.pad(signal, signal.dtype.type(0), [(*ends, 0) for ends in self.margins])


class _PaddedBlur(Composition):
    """A blur after a `_Pad`. The whole has a footprint, although its steps have none."""

    reach: Footprint = static()

    def footprint(self, shape: Shape) -> Footprint:
        return self.reach


def _valid_blur(kernel: np.ndarray, shape: Shape) -> _PaddedBlur:
    """The convolution that keeps only the outputs whose window lies within the signal."""
    from scipy.fft import next_fast_len

    reach = Footprint((0,) * len(shape), tuple(k - 1 for k in kernel.shape), (1,) * len(shape))
    # A traced kernel may be differentiated, which the FFT does for all its entries at once.
    if kernel.size <= _MOST_TAPS and _inputs.is_concrete(kernel):
        return _PaddedBlur(_DirectBlur(kernel), _Pad(((0, 0),) * len(shape)), reach)
    # Pad to lengths whose FFT is quick, blur periodically, and crop whatever has wrapped round.
    sides = list(zip(shape, kernel.shape, strict=True))
    extra = [next_fast_len(n, real=True) - n if k > 1 else 0 for n, k in sides]
    ends = zip(kernel.shape, extra, strict=True)
    crop = _Pad(tuple((-((k - 1) // 2), -(k // 2) - more) for k, more in ends))
    blur = PeriodicBlur.of(kernel, tuple(np.add(shape, extra)))
    return _PaddedBlur(crop @ blur, _Pad(tuple((0, more) for more in extra)), reach)


class Blur(Operator):
    """A convolution along the leading axes. Any others, such as colour, are blurred alike.

    Args:
        kernel: It is used as given, and its centre is at index ``length // 2`` of each axis.
        boundary: "periodic" wraps round, and "reflect" mirrors the image at its edges. "valid"
            assumes nothing, and so suits a photograph: the image is then larger than the data by
            the kernel's length less one.

    Example:
        >>> [round(float(v), 3) for v in Blur([0.5, 0.5], boundary="valid")([0.0, 2.0, 4.0])]
        [1.0, 3.0]
    """

    kernel: np.ndarray
    boundary: str = static()

    def __init__(self, kernel: Any, boundary: str = "periodic") -> None:
        if boundary not in _BOUNDARIES:
            raise ValueError(f"boundary must be one of {_BOUNDARIES}, but got {boundary!r}.")
        is_known = _inputs.is_concrete(kernel := _inputs.finite(kernel, "kernel"))
        self.kernel = np.asarray(kernel, float) if is_known else kernel
        self.boundary = boundary
        if self.kernel.size < 2 or (is_known and not self.kernel.any()):
            raise ValueError("kernel needs several entries, and not only zeros.")
        size = abs(self.kernel)
        middle = tuple(length // 2 for length in size.shape)
        is_checked = is_known and max(size.shape) >= 5
        if is_checked and size.argmax() == 0 and size[middle] < size.max() / 2:
            _inputs.warn(
                f"kernel has its peak at its first entry, but its centre is at {list(middle)}, "
                "so the image will be shifted. Centre it with numpy.fft.fftshift, or pad it."
            )

    def skipping(self, axis: int, ndim: int) -> Self:
        is_spatial = axis < self.kernel.ndim < ndim
        expand = _inputs.library(self.kernel).expand_dims
        return self.replace(kernel=expand(self.kernel, axis)) if is_spatial else self

    def _aligned(self, shape: Shape) -> np.ndarray:
        """The kernel, with as many axes as an image of this shape, within which it must fit."""
        if self.kernel.ndim > len(shape):
            raise ValueError(
                f"kernel has shape {self.kernel.shape}, with more axes than the image, {shape}."
            )
        if np.greater(self.kernel.shape, shape[: self.kernel.ndim]).any():
            raise ValueError(
                f"kernel has shape {self.kernel.shape}, which is larger than the image, {shape}. "
                "Crop the kernel, or check that the two are not swapped."
            )
        return self.kernel[(..., *[None] * (len(shape) - self.kernel.ndim))]

    def _widened(self, shape: Shape) -> Shape:
        """The shape of the signal whose "valid" convolution has this shape."""
        return tuple(n + k - 1 for n, k in zip(shape, self._aligned(shape).shape, strict=True))

    def input_shape(self, output_shape: Shape) -> Shape:
        widened = self._widened(output_shape)
        return widened if self.boundary == "valid" else output_shape

    def fitted(self, shape: Shape) -> Operator:
        kernel = self._aligned(shape)
        if self.boundary == "periodic":
            return PeriodicBlur.of(kernel, shape)
        if self.boundary == "valid":
            return _valid_blur(kernel, shape)
        mirror = _Pad(tuple(((k - 1) // 2, k // 2) for k in kernel.shape), mirrors=True)
        half = tuple(k // 2 for k in kernel.shape)
        reach = Footprint(half, half, (1,) * len(shape))
        return _PaddedBlur(_valid_blur(kernel, self._widened(shape)), mirror, reach)
