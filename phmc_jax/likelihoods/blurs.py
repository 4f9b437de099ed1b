"""Convolutions: by FFT, or entry by entry for a small kernel that does not wrap round."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.platforms import stored
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import Array, PyTree, static
from phmc_jax.likelihoods.operators import Composition, FastLeastSquares, Footprint, Operator, Shape

_SHORTEST_CHECKED = 16
# Up to this many entries, a kernel costs less directly than by two FFTs, on an image of any size.
_MOST_TAPS = 49
_BOUNDARIES = ("periodic", "reflect", "valid")


class PeriodicBlur(FastLeastSquares):
    """A convolution that wraps round, as its frequency response along the axes that it blurs."""

    real: Array
    imaginary: Array
    reach: Shape = static()

    @classmethod
    def of(cls, kernel: np.ndarray, shape: tuple[int, ...]) -> Self:
        """The blur of arrays of this shape. The kernel's centre is at ``length // 2``."""
        axes = [axis for axis, length in enumerate(kernel.shape) if length > 1]
        padding = [(0, shape[k] - n if n > 1 else 0) for k, n in enumerate(kernel.shape)]
        xp = _inputs.library(kernel)
        centred = xp.roll(xp.pad(kernel, padding), [-(kernel.shape[k] // 2) for k in axes], axes)
        response = xp.fft.rfftn(centred, axes=axes)
        return cls(response.real, response.imag, tuple(length // 2 for length in kernel.shape))

    @property
    def axes(self) -> list[int]:
        """The axes that are blurred."""
        return [axis for axis, length in enumerate(self.real.shape) if length > 1]

    @property
    def convolved_axes(self) -> tuple[int, ...]:
        return tuple(self.axes)

    def hashed_with(self, observed: Array) -> tuple:
        # The format hashes a blur together with two arrays that follow from it.
        response = np.asarray(self.real) + 1j * np.asarray(self.imaginary)
        spectrum = response.conj() * np.fft.rfftn(observed, axes=self.axes)
        back = np.fft.irfftn(spectrum, [observed.shape[axis] for axis in self.axes], self.axes)
        return back, self.imaginary, np.abs(response) ** 2, self.real

    def check(self, observed: Array) -> None:
        observed = on_host(observed)
        response = np.asarray(self.real) + 1j * np.asarray(self.imaginary)
        kernel = np.fft.irfftn(response, [observed.shape[k] for k in self.axes], self.axes)
        for axis in self.axes:
            others = tuple(k for k in range(observed.ndim) if k != axis)
            jumps = np.sqrt(np.mean((observed - np.roll(observed, 1, axis)) ** 2, others))
            # A blur spreads the jump at the seam over its neighbours, in the kernel's proportions.
            *_, second, first = np.sort(np.abs(kernel.sum(others)))
            if len(jumps) >= _SHORTEST_CHECKED and jumps[0] * second > 2 * first * jumps[1:].max():
                _inputs.warn(
                    f"The model does not fit: its blur wraps round, but along axis {axis} the data "
                    "jump from one edge to the other, so the result will ring badly. Pass "
                    "boundary='valid', which suits a photograph."
                )
                return

    def _synthesise(self, spectrum: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        return jnp.fft.irfftn(spectrum, [shape[axis] for axis in self.axes], self.axes)

    def footprint(self, shape: Shape) -> Footprint:
        return Footprint(self.reach, self.reach, (1,) * len(shape), wraps=True)

    @property
    def is_periodic(self) -> bool:
        return True

    def apply(self, signal: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(signal):
            return jax.lax.complex(self.apply(signal.real), self.apply(signal.imag))
        response = jax.lax.complex(self.real, self.imaginary)
        return self._synthesise(response * jnp.fft.rfftn(signal, axes=self.axes), signal.shape)

    def pull_back(self, values: jax.Array, like: PyTree) -> jax.Array:
        return self.replace(imaginary=-self.imaginary).apply(values)

    def least_squares(self, observed: Array) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]]:
        # The gradient takes two real transforms this way, and four by autodiff.
        response = jax.lax.complex(self.real, self.imaginary)
        spectrum = jnp.fft.rfftn(observed, axes=self.axes)

        def value_and_gradient(signal: jax.Array) -> tuple[jax.Array, jax.Array]:
            residual = response * jnp.fft.rfftn(signal, axes=self.axes) - spectrum
            value = jnp.sum(self._synthesise(residual, signal.shape) ** 2) / 2
            return value, self._synthesise(response.conj() * residual, signal.shape)

        return value_and_gradient


@jax.jit  # A fit applies it dozens of times, and it is slow to trace.
def _correlated(signal: jax.Array, kernel: Array) -> jax.Array:
    """The kernel's inner product with each window that lies within the signal."""
    shape = np.subtract(signal.shape, kernel.shape) + 1
    corners = list(np.ndindex(kernel.shape))
    return stored(lambda: sum(kernel[k] * jax.lax.slice(signal, k, shape + k) for k in corners))


class _ValidBlur(Operator):
    """The outputs that see nothing beyond the edges."""

    blur: PeriodicBlur
    lengths: Shape = static()  # of the kernel
    padded: Shape = static()  # with zeros, to lengths whose transform is quick
    taps: Array | None  # the kernel itself, if it is small

    @classmethod
    def of(cls, kernel: np.ndarray, shape: Shape) -> Self:
        from scipy.fft import next_fast_len

        pairs = zip(shape, kernel.shape, strict=True)
        padded = tuple(next_fast_len(n, real=True) if k > 1 else n for n, k in pairs)
        # A traced kernel may be differentiated, which the FFT does for all its entries at once.
        is_direct = kernel.size <= _MOST_TAPS and _inputs.is_concrete(kernel)
        return cls(
            PeriodicBlur.of(kernel, padded), kernel.shape, padded, kernel if is_direct else None
        )

    def as_hashed(self) -> Self:
        """A checkpoint identifies it by the frequency response alone."""
        return self.replace(taps=None)

    def _margins(self, shape: Shape) -> list[tuple[int, int]]:
        sides = zip(shape, self.lengths, self.padded, strict=True)
        return [((k - 1) // 2, whole - n + k // 2) for n, k, whole in sides]

    def apply(self, signal: jax.Array) -> jax.Array:
        if self.taps is not None:
            return _correlated(signal, jnp.flip(self.taps))
        zeros = [(0, whole - n) for whole, n in zip(self.padded, signal.shape, strict=True)]
        blurred = self.blur.apply(jnp.pad(signal, zeros))
        margins = self._margins(signal.shape)
        return blurred[tuple(slice(low, -high or None) for low, high in margins)]

    def pull_back(self, values: jax.Array, like: PyTree) -> jax.Array:
        if self.taps is not None:
            return _correlated(jnp.pad(values, [(k - 1, k - 1) for k in self.lengths]), self.taps)
        spread = self.blur.pull_back(jnp.pad(values, self._margins(like.shape)), None)
        return spread[tuple(map(slice, like.shape))]

    def footprint(self, shape: Shape) -> Footprint:
        return Footprint.pointwise(len(shape))._replace(ahead=tuple(k - 1 for k in self.lengths))


class _Mirror(Operator):
    """Extends the signal by its mirror image."""

    margins: tuple[tuple[int, int], ...] = static()

    def apply(self, signal: jax.Array) -> jax.Array:
        return jnp.pad(signal, self.margins, "symmetric")


class _ReflectedBlur(Composition):
    """A valid blur of the mirrored signal."""

    inner: _Mirror

    def fitted(self, shape: Shape) -> Self:
        return self

    def footprint(self, shape: Shape) -> Footprint:
        reach = tuple(map(max, self.inner.margins))
        return Footprint(reach, reach, (1,) * len(shape))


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
        if not is_known:
            return
        size = np.abs(self.kernel)
        middle = tuple(length // 2 for length in self.kernel.shape)
        if max(size.shape) >= 5 and size.argmax() == 0 and size[middle] < size.max() / 2:
            _inputs.warn(
                f"kernel has its peak at its first entry, but its centre is at {list(middle)}, "
                "so the image will be shifted. Centre it with numpy.fft.fftshift, or pad it."
            )

    def skipping(self, axis: int, ndim: int) -> Self:
        is_spatial = axis < self.kernel.ndim < ndim
        expand = _inputs.library(self.kernel).expand_dims
        return self.replace(kernel=expand(self.kernel, axis)) if is_spatial else self

    def _aligned(self, shape: Shape) -> np.ndarray:
        if self.kernel.ndim > len(shape):
            raise ValueError(
                f"kernel has shape {self.kernel.shape}, with more axes than the image, {shape}."
            )
        return self.kernel[(..., *[None] * (len(shape) - self.kernel.ndim))]

    def input_shape(self, output_shape: Shape) -> Shape:
        lengths = self._aligned(output_shape).shape
        self._check_fits(output_shape)
        is_valid = self.boundary == "valid"
        return tuple(n + is_valid * (k - 1) for n, k in zip(output_shape, lengths, strict=True))

    def _check_fits(self, shape: Shape) -> None:
        if np.greater(self._aligned(shape).shape, shape).any():
            raise ValueError(
                f"kernel has shape {self.kernel.shape}, which is larger than the image, {shape}. "
                "Crop the kernel, or check that the two are not swapped."
            )

    def fitted(self, shape: Shape) -> Operator:
        self._check_fits(shape)
        kernel = self._aligned(shape)
        if self.boundary == "periodic":
            return PeriodicBlur.of(kernel, shape)
        if self.boundary == "valid":
            return _ValidBlur.of(kernel, shape)
        mirror = _Mirror(tuple(((k - 1) // 2, k // 2) for k in kernel.shape))
        extended = tuple(n + k - 1 for n, k in zip(shape, kernel.shape, strict=True))
        return _ReflectedBlur(_ValidBlur.of(kernel, extended), mirror)

    def apply(self, signal: jax.Array) -> jax.Array:
        return self.fitted(signal.shape).apply(signal)
