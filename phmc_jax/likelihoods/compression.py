"""A tall Gaussian regression as one with hardly more rows than columns.

With the QR factorisation [X, 1, y] = Q·R, the sum of squares |X·β + b − y|² is that of the rows of
R. So after one pass over the data, a gradient costs the same however many rows they have.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.platforms import full_precision
from phmc_jax._core.shards import is_sharded
from phmc_jax._core.trees import Array
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.predictors import Design

# The factorisation pays if it removes most rows, of a table too large for a core's first cache.
_ROWS_A_COLUMN = 4
_FEWEST_ENTRIES = 2**13
_BLOCK_ROWS = 2048  # which stay in cache while they are factorised


class _Compressed(Design):
    """The design whose rows are those of R. ``ones`` is the column of R for the intercept."""

    ones: Array = None  # type: ignore[assignment]

    def apply(self, signal: dict[str, jax.Array]) -> jax.Array:
        return self.X @ signal["beta"] + self.ones * self.level(signal)


def _factor_on_host(X: np.ndarray, y: np.ndarray, roots: np.ndarray) -> Any:
    """R in float64, a block of rows at a time. ``roots`` are the square roots of the weights."""
    length = max(_BLOCK_ROWS, _ROWS_A_COLUMN * X.shape[1])
    factor: Any = np.zeros((0, X.shape[1] + 2))
    for start in range(0, len(X), length):
        rows = slice(start, start + length)
        block = np.column_stack([X[rows], np.ones_like(y[rows]), y[rows]]) * roots[rows, None]
        factor = np.linalg.qr(np.vstack([factor, block]), "r")
    return factor


def _traced_factor(X: Array, y: Array, roots: Array) -> jax.Array:
    """R in the data's own type, which may be float32.

    Where X fits y closely, one factorisation would lose the residuals to rounding. So a rough fit
    is subtracted from y, the table is factorised again, and the fit is added back to R.
    """
    table = jnp.column_stack([X, jnp.ones_like(y), y]) * roots[:, None]
    with full_precision():
        rough = jnp.linalg.qr(table, "r")
        norms = jnp.linalg.norm(rough[:, :-1], axis=0)
        norms = jnp.where(norms > 0, norms, 1)
        fit = jnp.linalg.lstsq(rough[:, :-1] / norms, rough[:, -1], 1e-3)[0] / norms
        factor = jnp.linalg.qr(table.at[:, -1].add(-table[:, :-1] @ fit), "r")
        return factor.at[:, -1].add(factor[:, :-1] @ fit)


def compressed(likelihood: Likelihood) -> Likelihood | None:
    """The same function of the position on fewer rows, or None where that does not pay."""
    design = likelihood.operator
    if type(design) is not Design or not likelihood.family.is_quadratic:
        return None
    if _inputs.is_sparse(design.X) or any(map(is_sharded, jax.tree.leaves(likelihood))):
        return None
    num_rows, width = design.X.shape
    if num_rows < _ROWS_A_COLUMN * (width + 2) or design.X.size < _FEWEST_ENTRIES:
        return None
    offset = 0 if likelihood.offset is None else likelihood.offset
    weights: Any = np.ones(num_rows) if likelihood.weights is None else likelihood.weights
    dtype = likelihood.observed.dtype
    if _inputs.is_concrete((design.X, likelihood.observed, offset, weights)):
        response = np.subtract(likelihood.observed, offset, dtype=float)
        weights = np.asarray(weights, float)
        factor = _factor_on_host(np.asarray(design.X), response, np.sqrt(weights)).astype(dtype)
    else:
        factor = _traced_factor(
            design.X, likelihood.observed - offset, weights.astype(dtype) ** 0.5
        )
    return likelihood.replace(
        operator=_Compressed(
            factor[:, :-2], design.means, design.leans_on_intercept, factor[:, -2]
        ),
        observed=factor[:, -1],
        weights=None,
        offset=None,
        count=weights.sum().astype(dtype),
    )
