"""Means and standard deviations of the data, which give the default priors their units.

Every function takes concrete or traced values, and computes in NumPy if they are concrete.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.platforms import full_precision
from phmc_jax._core.trees import Numeric
from phmc_jax.penalties import Penalty, UnknownWeight


def as_number(value: Any) -> Numeric:
    """A Python float, which takes the floating type of whatever it meets. A tracer is kept."""
    return float(value) if _inputs.is_concrete(value) else value


def log_of(level: Numeric) -> Numeric:
    """The logarithm of one number."""
    return as_number(_inputs.library(level).log(level))


def spread(values: np.ndarray, weights: Any = None) -> Numeric:
    """The weighted sd of all entries. If they are equal it is their size, or 1 if they are zero."""
    xp = _inputs.library(values, weights)
    counted = values if weights is None else xp.where(weights > 0, values, np.nan)
    highest = xp.nanmax(counted)
    variance = xp.average((values - xp.average(values, weights=weights)) ** 2, weights=weights)
    of_constant = xp.where(highest != 0, highest**2, 1)
    return as_number(xp.sqrt(xp.where(highest == xp.nanmin(counted), of_constant, variance)))


def noise_argument(noise: Numeric | None, observed: np.ndarray, weights: Any = None) -> Any:
    """The known noise level, or else the median of its prior: a third of the data's sd."""
    if noise is None:
        return spread(observed, weights) / 3
    return _inputs.positive_number(noise, "noise")


def weighted(build: Callable[[Numeric], Penalty], weight: Numeric | None, rate: Numeric) -> Penalty:
    """The penalty ``build(weight)``. A weight of None has an exponential prior of this rate."""
    return UnknownWeight(build(1.0), rate=rate) if weight is None else build(weight)


def as_host_matrix(X: Any) -> Any:
    """A concrete matrix for NumPy to multiply: a sparse one of JAX's becomes SciPy's."""
    if not _inputs.is_sparse(X):
        return X
    from scipy.sparse import csr_array

    return csr_array((np.asarray(X.data, float), np.asarray(X.indices).T), X.shape)


def column_moments(X: Any, weights: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and sd of each column of a dense or sparse matrix.

    The sd of a constant column is exactly zero, whatever the rounding errors.
    """
    xp = _inputs.library(X, weights)
    shares = xp.full(X.shape[0], 1 / X.shape[0]) if weights is None else weights / weights.sum()
    X = as_host_matrix(X) if xp is np else X
    with full_precision():
        if _inputs.is_sparse(X):
            means = xp.asarray(shares) @ X
            variances = xp.asarray(shares) @ (X * X) - means**2
            rounding = max(8 * np.finfo(means.dtype).eps, 1e-10) * means**2
        else:
            # Traced data may be float32. Measured from one of its own entries, a constant column
            # has no rounding error at all.
            origin = 0 if xp is np else xp.asarray(X)[xp.argmax(shares)]
            means = origin + shares @ (X - origin)
            variances = shares @ (X - means) ** 2
            rounding = (1e-13 * means) ** 2
    return means, xp.sqrt(xp.where(variances > rounding, variances, 0))
