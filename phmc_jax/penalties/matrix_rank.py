"""The rank of a user's matrix, whatever its type and the units of its rows and columns."""

from typing import Any

import numpy as np

from phmc_jax._core.inputs import is_sparse

# Singular values that are rounding lie at least this far below the true ones.
_GAP = 100
_MAX_DENSE_ENTRIES = 2**26


def _entries(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each entry that is not zero."""
    if is_sparse(matrix):
        rows, columns = np.asarray(matrix.indices)[np.asarray(matrix.data) != 0].T
        return rows, columns
    rows, columns = np.nonzero(np.asarray(matrix))
    return rows, columns


def _is_echelon(rows: np.ndarray, columns: np.ndarray, count: int) -> bool:
    """Whether each of ``count`` rows begins in a column of its own, as differences do."""
    first = np.full(count, np.iinfo(np.int64).max)
    np.minimum.at(first, rows, columns)
    return len(np.unique(rows)) == len(np.unique(first)) == count


def matrix_rank(matrix: Any) -> int | None:
    """The rank of a matrix, or None where rounding leaves it in doubt."""
    height, width = matrix.shape
    rows, columns = _entries(matrix)
    if _is_echelon(rows, columns, height) or _is_echelon(columns, rows, width):
        return min(height, width)
    if height * width > _MAX_DENSE_ENTRIES:
        return None
    dense = np.array(matrix.todense() if is_sparse(matrix) else matrix, float)
    for axis in (0, 1, 0, 1):
        lengths = np.linalg.norm(dense, axis=axis, keepdims=True)
        dense /= np.where(lengths > 0, lengths, 1)
    values = np.linalg.svd(dense, compute_uv=False)
    coarse, fine = (np.finfo(t).eps * max(height, width) * values[0] for t in (matrix.dtype, float))
    # The spectrum of high differences sinks below the rounding of float32, but with no gap.
    is_gap = (values[1:] <= coarse) & (values[:-1] > _GAP * values[1:]) & (values[:-1] > fine)
    if is_gap.any():
        return int(np.argmax(is_gap)) + 1
    return len(values) if values[-1] > fine else None
