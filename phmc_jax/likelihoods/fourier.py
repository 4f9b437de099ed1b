"""The Fourier transform of an image, of which only some samples are observed, as in MRI.

The space of frequencies is called k-space there, and a scanner samples it in whole lines.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import Array, static
from phmc_jax.likelihoods.masks import Masking
from phmc_jax.likelihoods.operators import Operator, Shape


def _spread(seen: Array, shape: Shape) -> Array:
    """Broadcast a mask to this shape. A vector lies along the last axis if it fits there."""
    if seen.ndim == 1 and len(shape) > 1 and shape[-1] != len(seen) and len(seen) in shape:
        seen = seen.reshape(-1, *[1] * (len(shape) - 1 - shape.index(len(seen))))
    if seen.ndim > len(shape) or any(
        own not in (1, n) for own, n in zip(seen.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"mask has shape {seen.shape}. Give it the image's, {shape}, or one entry a line."
        )
    return seen if seen.shape == shape else seen + np.zeros(shape)


class Fourier(Masking):
    """The unitary Fourier transform where ``mask`` is true, and zero elsewhere, as in MRI.

    Args:
        mask: Shaped like the image; or a mask of lines, such as ``rows[:, None]``. A vector picks
            along the last axis if it fits there. The data may fill all of k-space, or be packed, as
            ``kspace[mask]`` or the chosen lines alone.
        sensitivities: A map for each coil, along a leading axis, which the data then have too.
        centered: Put frequency zero and the image's origin in the middle, with ``fftshift``, as
            scanners do. By default they are first, as in ``numpy.fft.fftn``.

    Example:
        >>> Fourier([True, False, False, False])([1.0, 1.0, 1.0, 1.0]).real.tolist()
        [2.0, 0.0, 0.0, 0.0]
    """

    coils: Array | None  # the real and the imaginary parts of the sensitivities
    centered: bool = static()
    is_periodic = True

    def __init__(self, mask: Any, sensitivities: Any = None, *, centered: bool = False) -> None:
        super().__init__(mask)
        self.coils = None
        self.centered = bool(centered)
        if sensitivities is not None:
            xp = _inputs.library(sensitivities)
            maps = xp.asarray(_inputs.as_array(sensitivities, "sensitivities"))
            try:
                self.seen = _spread(self.seen, maps.shape[1:])
            except ValueError:
                raise ValueError(
                    f"sensitivities has shape {maps.shape}. It needs the coils first, and then "
                    f"the shape of the mask, {self.seen.shape}."
                ) from None
            self.coils = xp.asarray(
                _inputs.finite(xp.stack([maps.real, maps.imag]), "sensitivities")
            )

    def input_shape(self, output_shape: Shape) -> Shape:
        return self.seen.shape

    def fitted(self, shape: Shape) -> Self:
        # Only a mask of lines is broadcast. If the image had more axes than a mask of samples, it
        # would be unclear which of them to transform.
        is_of_lines = self.coils is None and self.seen.ndim in (1, len(shape))
        if shape != self.seen.shape and not is_of_lines:
            raise ValueError(f"mask has shape {self.seen.shape}. Give it the image's, {shape}.")
        return self.replace(seen=_spread(self.seen, shape))

    def _for_data(self, observed: Array, shape: Shape | None) -> Self:
        """The operator with a full mask. A mask of lines takes its other lengths from the data."""
        seen = self.seen
        if self.coils is not None or observed.ndim < 2 or (seen.ndim > 1 and 1 not in seen.shape):
            return self if shape is None else self.fitted(shape)
        if seen.ndim == 1:
            # Find the axis of the data along which the vector lies. Packed data have one entry
            # there for each line that it picks, and full data one for each of its entries.
            is_packed = _inputs.is_concrete(seen) and int(seen.sum()) in observed.shape
            length = seen.sum() if is_packed else len(seen)
            fitting = [k for k, n in enumerate(observed.shape) if n == length]
            if shape is not None and len(fitting) > 1:
                fitting = [k for k in fitting if shape[k] == len(seen)]
            axis = fitting[-1] if fitting else observed.ndim - 1
            seen = seen.reshape([-1 if k == axis else 1 for k in range(observed.ndim)])
        pairs = zip(seen.shape, observed.shape, strict=False)
        return self.replace(seen=seen).fitted(
            shape or tuple(n if own == 1 else own for own, n in pairs)
        )

    def laid_out(self, observed: Array, shape: Shape | None) -> tuple[Operator, Array]:
        operator = self._for_data(observed, shape)
        seen = operator.seen
        coils = () if self.coils is None else observed.shape[:1]
        given = observed.shape[len(coils) :]
        if not _inputs.is_concrete(seen):
            return operator, observed
        if given == seen.shape != self.seen.shape and _inputs.is_concrete(observed):
            share_zero = np.mean(np.asarray(observed)[..., np.asarray(seen) > 0] == 0)
            if share_zero > np.mean(np.asarray(seen) == 0) / 2 > 0:
                raise ValueError(
                    "The data are zero on much of the lines that mask picks, so those seem to run "
                    "along another axis. Pass mask[:, None] for rows, or mask[None, :] for columns."
                )
        # Packed data are a vector of the samples, or an array of the chosen lines.
        places = np.nonzero(seen)
        forms = ((len(places[0]),), tuple(len(np.unique(each)) for each in places))
        if given == seen.shape or given not in forms or np.prod(given) != len(places[0]):
            return operator, observed
        ranks = np.maximum(np.cumsum(np.ravel(seen) > 0) - 1, 0).reshape(seen.shape)
        unpacked = observed.reshape(*coils, -1)[..., ranks]
        return operator, _inputs.library(observed).where(seen > 0, unpacked, 0)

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
