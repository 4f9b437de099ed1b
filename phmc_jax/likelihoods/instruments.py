"""Two operators: the binning of pixels, and one that holds complex numbers as real pairs."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import Array, PyTree, static
from phmc_jax.likelihoods.operators import Footprint, Operator, Shape, Wrapper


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
        factors = (*self.factors[:axis], 1, *self.factors[axis:])
        return self.replace(factors=factors) if is_spatial else self

    def _sides(self, shape: Shape) -> Shape:
        """The length of a block along each axis of an image of this shape."""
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


class InParts(Wrapper):
    """A complex operator as a real one, since the sampler works in real numbers only.

    The output has its real and imaginary parts along a leading axis. With ``takes_parts`` the
    signal is complex too, and is laid out in the same way.
    """

    takes_parts: bool = static()

    def apply(self, signal: jax.Array) -> jax.Array:
        image = self.outer.apply(jax.lax.complex(*signal) if self.takes_parts else signal)
        return jnp.stack([image.real, image.imag])

    def pull_back(self, values: jax.Array, like: PyTree) -> jax.Array:
        like = jax.lax.complex(*like) if self.takes_parts else like
        back = self.outer.pull_back(jax.lax.complex(values[0], -values[1]), like)
        return jnp.stack([back.real, -back.imag]) if self.takes_parts else back

    def check(self, observed: Array) -> None:
        # Only the check of k-space, which is always masked, can work from the modulus of the data.
        if self.observed_entries is not None:
            self.outer.check(np.hypot(*on_host(observed)))
