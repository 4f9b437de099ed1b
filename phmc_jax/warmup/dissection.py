"""A basis that whitens a banded matrix, by nested dissection, in float64 on the host."""

import numpy as np
from scipy import sparse

from phmc_jax.charts.bases import Banded, Eigenbasis, Level

_JOINTS_A_CELL = 8
_LARGEST_TOP = 96


def _whitening(whole: np.ndarray, part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns that make ``whole`` the identity and ``part`` diagonal, and their inverse."""
    factor = np.linalg.cholesky(whole)
    inverse = np.linalg.inv(factor)
    rotation = np.linalg.eigh(inverse @ part @ inverse.swapaxes(-1, -2))[1]
    return inverse.swapaxes(-1, -2) @ rotation, (factor @ rotation).swapaxes(-1, -2)


def _blocks(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)


def _scattered(
    blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), shape)


def _split(
    whole: sparse.csr_array, part: sparse.csr_array, joint: int
) -> tuple[Level, sparse.csr_array, sparse.csr_array]:
    """A level, and the series as a function of its joints and of its coefficients."""
    length, period = whole.shape[0], _JOINTS_A_CELL * joint
    cells = (length - joint) // period
    starts = np.arange(cells)[:, None]
    inner = starts * period + np.arange(joint, period)
    kept = np.setdiff1d(np.arange(length), inner)
    ends = starts * joint + np.arange(2 * joint)  # among those that are kept
    blocks = [
        _blocks(whole, inner, inner),
        _blocks(part, inner, inner),
        _blocks(whole, inner, kept[ends]),
    ]
    are_alike = all(np.abs(x - x[0]).max() <= 1e-13 * np.abs(x).max() for x in blocks)
    own, of_part, links = (x[:1].repeat(cells, 0) if are_alike else x for x in blocks)
    vectors, inverse = _whitening(own, of_part)
    follows = -vectors @ (vectors.swapaxes(1, 2) @ links)
    synthesis, analysis = (
        np.dstack([vectors, follows]).T,
        np.dstack([inverse, -inverse @ follows]).T,
    )
    which = 0 if are_alike else slice(None)
    level = Level(synthesis[..., which], analysis[..., which], cells)
    of_joints = _scattered(follows, inner, ends, (length, len(kept)))
    of_joints += sparse.eye_array(length, format="csr")[:, kept]
    numbers = np.arange(inner.size).reshape(-1, cells).T
    return level, of_joints, _scattered(vectors, inner, numbers, (length, inner.size))


def dissect(
    whole: sparse.csr_array, part: sparse.csr_array, width: int
) -> tuple[Banded, sparse.csr_array]:
    """The basis, and its matrix. It also makes ``part`` diagonal within each cell.

    Both matrices vanish beyond ``width`` diagonals to each side.
    """
    if whole.shape[0] <= max(_LARGEST_TOP, 2 * _JOINTS_A_CELL * width):
        top = Eigenbasis(*_whitening(whole.toarray(), part.toarray()))
        return Banded(top, ()), sparse.csr_array(top.vectors)
    level, of_joints, of_own = _split(whole, part, width)
    whole, part = (sparse.csr_array(of_joints.T @ each @ of_joints) for each in (whole, part))
    basis, matrix = dissect(whole, part, width)
    matrix = sparse.hstack([of_joints @ matrix, of_own], format="csr")
    return Banded(basis.top, (*basis.levels, level)), matrix
