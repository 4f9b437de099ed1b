"""Welford's update of a running mean and variance, which never subtracts two large sums."""

from typing import Any

from phmc_jax._trees import Numeric


def welford(mean: Numeric, batch: Any, count: Numeric) -> tuple[Any, Any, Any]:
    """Add a batch of NumPy's or JAX's, whose leading axis counts values, to a running mean.

    ``count`` includes the batch. Returns the new mean, and the batch's deviations from the old
    mean and from the new. The sum of squared deviations grows by the sum of their products.
    """
    before = batch - mean
    shift = before.sum(0) / count
    return mean + shift, before, before - shift
