"""Sums over chains, and Welford's running mean and variance, which subtracts no large sums."""

import functools
import operator
from typing import Any

from phmc_jax._core.trees import Numeric

# On a CPU, XLA reduces a short leading axis many times more slowly than it adds the rows.
_MOST_ADDED = 8


def sum_of_rows(batch: Any) -> Any:
    """The sum along the leading axis of an array of NumPy's or JAX's."""
    if len(batch) > _MOST_ADDED:
        return batch.sum(0)
    return functools.reduce(operator.add, (batch[row] for row in range(len(batch))))


def welford(mean: Numeric, batch: Any, count: Numeric) -> tuple[Any, Any, Any]:
    """Add a batch of NumPy's or JAX's, whose leading axis counts values, to a running mean.

    ``count`` includes the batch. Returns the new mean, and the batch's deviations from the old
    mean and from the new. The sum of squared deviations grows by the sum of their products.
    """
    before = batch - mean
    shift = sum_of_rows(before) / count
    return mean + shift, before, before - shift
