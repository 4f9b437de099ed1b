"""Warn of covariates that are probably there by mistake, or whose units defeat the prior.

In each function ``names`` are those of the matrix's columns, or None if it came as an array.
Traced data cannot be read, and draw no warning.
"""

from typing import Any

import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax.models.scales import as_host_matrix, column_moments

# With fewer rows than this, a column may equal the response by chance.
_FEWEST_ROWS = 10
# The largest ratio of two columns' sds that one unknown L1 weight can serve.
_MOST_UNEVEN = 1000


def _warn_of_first(is_suspect: np.ndarray, names: list[str] | None, complaint: str) -> None:
    if is_suspect.any():
        index = int(is_suspect.argmax())
        _inputs.warn(f"Column {names[index] if names else index!r} of X {complaint}")


def _equal_to(matrix: Any, values: np.ndarray) -> np.ndarray:
    """Which columns equal these values."""
    if not _inputs.is_sparse(matrix):
        return (matrix == values[:, None]).all(0)
    # The squared distance |x − v|² = |x|² − 2 x·v + |v|² needs no dense copy of a column x.
    matrix = as_host_matrix(matrix)
    return (matrix**2).sum(0) - 2 * values @ matrix + values @ values <= 1e-13 * values @ values


def warn_of_ones(matrix: Any, names: list[str] | None) -> None:
    """Warn of a column of ones, in a model that has an intercept."""
    if _inputs.is_concrete(matrix) and matrix.shape[0] > 1:
        _warn_of_first(
            _equal_to(matrix, np.ones(matrix.shape[0])),
            names,
            "is all ones, so the model has two intercepts, of which one is penalised. Drop that "
            "column, or pass intercept=False.",
        )


def warn_of_response(matrix: Any, names: list[str] | None, y: Any, has_classes: bool) -> None:
    """Warn of a column that is y, or if y numbers some classes, the indicator of one of them."""
    if _inputs.is_concrete((matrix, y)) and len(y) >= _FEWEST_ROWS and np.ptp(y):
        forms = [(y == k).astype(float) for k in np.unique(y)] if has_classes else [y]
        _warn_of_first(
            np.any([_equal_to(matrix, form) for form in forms], 0),
            names,
            "is y itself, so the fit is perfect and means nothing (for labels, a separation). "
            "Drop that column.",
        )


def warn_of_outcome(matrix: Any, names: list[str] | None, **parts: Any) -> None:
    """Warn of a column whose correlation with a part of y, such as a survival time, is ±1."""
    if _inputs.is_concrete((matrix, parts)) and matrix.shape[0] >= _FEWEST_ROWS:
        sds = column_moments(matrix)[1]
        for name, values in parts.items():
            covariances = (values - values.mean()) @ as_host_matrix(matrix) / len(values)
            _warn_of_first(
                (abs(covariances) > 0.9999 * sds * values.std()) & (sds > 0),
                names,
                f"is the {name} of y itself, so the model explains the outcome by the outcome, "
                "and means nothing. Drop that column.",
            )


def warn_of_units(sds: np.ndarray) -> None:
    """Warn if one unknown weight has to serve columns whose sds are very different."""
    if _inputs.is_concrete(sds) and sds.any():
        ratio = sds.max() / sds[sds > 0].min()
        if ratio > _MOST_UNEVEN:
            _inputs.warn(
                f"One weight does not suit these columns, whose sizes differ by a factor of "
                f"{ratio:.2g}: the large ones drive it up, until it erases the effects of the "
                "small. Scale the columns, or use glm, which standardises them."
            )
