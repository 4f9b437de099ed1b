"""Sums over chains, and Welford's running mean and variance, which subtracts no large sums."""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.trees import Numeric

# On a CPU, XLA reduces a short axis many times more slowly than it adds the slices.
_MOST_ADDED = 8


def sum_of_rows(batch: Any) -> Any:
    """The sum along the leading axis of an array of NumPy's or JAX's."""
    if len(batch) > _MOST_ADDED:
        return batch.sum(0)
    return functools.reduce(operator.add, (batch[row] for row in range(len(batch))))


def sum_along(array: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """The sum along these axes, which may be as short as those of an image's colours."""
    if not 0 < math.prod(array.shape[axis] for axis in axes) <= _MOST_ADDED:
        return array.sum(axes)
    array = jnp.moveaxis(array, axes, range(len(axes)))
    return functools.reduce(operator.add, (array[k] for k in np.ndindex(array.shape[: len(axes)])))


def welford(mean: Numeric, batch: Any, count: Numeric) -> tuple[Any, Any, Any]:
    """Add a batch of NumPy's or JAX's, whose leading axis counts values, to a running mean.

    ``count`` includes the batch. Returns the new mean, and the batch's deviations from the old
    mean and from the new. The sum of squared deviations grows by the sum of their products.
    """
    before = batch - mean
    shift = sum_of_rows(before) / count
    return mean + shift, before, before - shift
