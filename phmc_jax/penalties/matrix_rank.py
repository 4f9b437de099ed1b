"""The rank of a user's matrix, whatever its type and the units of its rows and columns."""

from typing import Any

import numpy as np

from phmc_jax._core.inputs import is_sparse

# Singular values that are only rounding lie at least this factor below the smallest true one.
_GAP = 100
_MAX_DENSE_ENTRIES = 2**26


def _is_echelon(rows: np.ndarray, columns: np.ndarray, count: int) -> bool:
    """Whether each of ``count`` rows has its first nonzero entry in a column of its own.

    Such rows are independent, as those of a matrix of differences are. The first two arguments
    give the row and the column of each nonzero entry.
    """
    first = np.full(count, np.iinfo(np.int64).max)
    np.minimum.at(first, rows, columns)
    return len(np.unique(rows)) == len(np.unique(first)) == count


def matrix_rank(matrix: Any) -> int | None:
    """Return the rank of a concrete matrix; None if rounding leaves it in doubt, or it is huge."""
    height, width = matrix.shape
    if is_sparse(matrix):
        rows, columns = np.asarray(matrix.indices)[np.asarray(matrix.data) != 0].T
    else:
        rows, columns = np.nonzero(np.asarray(matrix))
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
    # A small singular value counts as zero only after a gap. Those of high-order differences
    # sink below the rounding of float32 too, but gradually.
    is_gap = (values[1:] <= coarse) & (values[:-1] > _GAP * values[1:]) & (values[:-1] > fine)
    if is_gap.any():
        return int(np.argmax(is_gap)) + 1
    return len(values) if values[-1] > fine else None
