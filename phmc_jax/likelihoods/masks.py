"""Operators that leave some outputs unobserved."""

from typing import Any, Self

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array
from phmc_jax.likelihoods.operators import Identity, Operator, Shape


class Masking(Operator):
    """An operator that ends by setting to zero the outputs that were not observed."""

    seen: Array  # one where an output was observed, and zero elsewhere

    def __init__(self, mask: Any) -> None:
        values = _inputs.library(mask).asarray(_inputs.finite(mask, "mask"))
        if _inputs.is_concrete(values) and len(np.unique(values[values != 0])) != 1:
            raise ValueError("mask must be true where there are data, and false elsewhere.")
        # A traced mask cannot be refused, so a second nonzero value becomes NaN.
        is_other = (values != 0) & (values != values.ravel()[abs(values).argmax()])
        self.seen = _inputs.nan_where(is_other, (values != 0).astype(float))

    @property
    def observed_entries(self) -> Array:
        return self.seen

    def unmasked(self) -> Self:
        return self.replace(seen=np.ones(self.seen.shape, self.seen.dtype))


class Mask(Masking, Identity):
    """Keeps the pixels that were seen, and gives zero at the others.

    Args:
        mask: True where a pixel was seen. It is shaped like the image, or like one channel of it.

    Example:
        >>> Mask([True, False])([3.0, 4.0]).tolist()
        [3.0, 0.0]
    """

    def skipping(self, axis: int, ndim: int) -> Self:
        is_one_channel = self.seen.ndim == ndim - 1 and axis < ndim - 1
        expand = _inputs.library(self.seen).expand_dims
        return self.replace(seen=expand(self.seen, axis)) if is_one_channel else self

    def fitted(self, shape: Shape) -> Self:
        seen = self.seen[..., None] if self.seen.shape == shape[:-1] else self.seen
        one_channel = [(*shape[:k], 1, *shape[k + 1 :]) for k in range(len(shape))]
        if seen.shape != shape and seen.shape not in one_channel:
            raise ValueError(
                f"mask has shape {self.seen.shape}, but is applied to shape {shape}. Give it "
                "one entry for each pixel."
            )
        return self.replace(seen=seen)

    def apply(self, signal: jax.Array) -> jax.Array:
        return signal * self.seen
