"""Sums over chains, and Welford's running mean and variance, which subtracts no large sums."""

import functools
import math
import operator
from typing import Any

import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric

# On a CPU, XLA reduces a short axis many times more slowly than it adds the slices.
_MOST_ADDED = 8


def sum_along(array: Any, axes: tuple[int, ...] = (0,)) -> Any:
    """The sum of an array of NumPy's or JAX's along axes that may be as short as a few chains."""
    if not 0 < math.prod(array.shape[axis] for axis in axes) <= _MOST_ADDED:
        return array.sum(axes)
    array = _inputs.library(array).moveaxis(array, axes, range(len(axes)))
    return functools.reduce(operator.add, (array[k] for k in np.ndindex(array.shape[: len(axes)])))


def welford(mean: Numeric, batch: Any, count: Numeric) -> tuple[Any, Any, Any]:
    """Add a batch of NumPy's or JAX's, whose leading axis counts values, to a running mean.

    ``count`` includes the batch. Returns the new mean, and the batch's deviations from the old
    mean and from the new. The sum of squared deviations grows by the sum of their products.
    """
    before = batch - mean
    shift = sum_along(before) / count
    return mean + shift, before, before - shift
