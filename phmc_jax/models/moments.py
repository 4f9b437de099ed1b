"""The mean and the sd of each column of a dense, sparse or traced matrix."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.platforms import full_precision
from phmc_jax._core.trees import Array

# Each column that has no effect then counts a thousandfold against one that has.
_MOST_UNEVEN = 1000


def column_moments(X: Any, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the sd of each column."""
    shares = np.full(X.shape[0], 1 / X.shape[0]) if weights is None else weights / weights.sum()
    if not _inputs.is_concrete((X, shares)):
        return _traced_moments(X, shares)
    if not _inputs.is_sparse(X):
        means = shares @ X
        variances = shares @ (X - means) ** 2
    else:
        rows, columns = np.asarray(X.indices).T
        entries = np.asarray(X.data, float)
        total = functools.partial(np.bincount, columns, minlength=X.shape[1])
        means = total(shares[rows] * entries)
        # The share of the rows that hold no entry must be exactly zero for a full column.
        absent = (1 - total(shares[rows])) * (total(shares[rows] > 0) < np.count_nonzero(shares))
        variances = total(shares[rows] * (entries - means[columns]) ** 2) + absent * means**2
    return means, np.sqrt(np.where(variances > (1e-13 * means) ** 2, variances, 0))


def _traced_moments(X: Any, shares: Array) -> tuple[Any, Any]:
    shares = jnp.asarray(shares)
    with full_precision():
        if _inputs.is_sparse(X):
            means = shares @ X
            variances = shares @ (X * X) - means**2
            rounding = 8 * jnp.finfo(means.dtype).eps * means**2
        else:
            # Measured from a row that counts, a constant column has a variance of exactly zero.
            origin = jnp.asarray(X)[jnp.argmax(shares)]
            means = origin + shares @ (X - origin)
            variances = shares @ (X - means) ** 2
            rounding = 0
    return means, jnp.sqrt(jnp.where(variances > rounding, variances, 0))


def warn_of_units(sizes: Array) -> None:
    """Warn if one unknown weight has to serve columns of very different sizes."""
    if not (_inputs.is_concrete(sizes) and np.any(sizes)):
        return
    if (ratio := np.max(sizes) / np.min(sizes, where=sizes > 0, initial=np.inf)) > _MOST_UNEVEN:
        _inputs.warn(
            f"One weight does not suit these columns, whose sizes differ by a factor of "
            f"{ratio:.2g}: the large ones drive it up, until it erases the effects of the small. "
            "Scale the columns, or use glm, which standardises them."
        )
