"""Parallel-beam tomography."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._trees import Array, PyTree, static
from phmc_jax.likelihoods.operators import Operator, Shape


class _Rows(NamedTuple):
    """A sparse matrix whose rows are padded to one length, so that a product scatters nothing."""

    columns: Array  # (place in the row, row)
    values: Array

    @classmethod
    def of(cls, matrix: Any) -> "_Rows":
        lengths = np.diff(matrix.indptr)
        is_filled = np.arange(lengths.max()) < lengths[:, None]
        columns, values = np.zeros(is_filled.shape, np.uint32), np.zeros(is_filled.shape)
        columns[is_filled], values[is_filled] = matrix.indices, matrix.data
        return cls(np.ascontiguousarray(columns.T), np.ascontiguousarray(values.T))

    def times(self, vector: jax.Array) -> jax.Array:
        return jnp.sum(
            self.values * vector.ravel().at[self.columns].get(mode="promise_in_bounds"), 0
        )


class _Projector(Operator):
    forward: _Rows
    backward: _Rows
    shape: Shape = static()  # of the sinogram

    def apply(self, signal: jax.Array) -> jax.Array:
        return self.forward.times(signal).reshape(self.shape)

    def pull_back(self, values: jax.Array, like: PyTree) -> jax.Array:
        return self.backward.times(values).reshape(like.shape)


def _projection(side: int, width: int, angle: float) -> Any:
    """The matrix of one angle: points along each ray, each shared among its four pixels."""
    from scipy import sparse

    along, detector = np.mgrid[:width, :width] - width // 2
    row = math.cos(angle) * along - math.sin(angle) * detector + side // 2
    column = math.sin(angle) * along + math.cos(angle) * detector + side // 2
    rows = np.floor(row) + np.array([0, 0, 1, 1])[:, None, None]
    columns = np.floor(column) + np.array([0, 1, 0, 1])[:, None, None]
    shares = (1 - np.abs(rows - row)) * (1 - np.abs(columns - column))
    counts = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < side) & (shares > 1e-9)
    rays, pixels = np.broadcast_to(detector + width // 2, rows.shape), rows * side + columns
    return sparse.csr_array(
        (shares[counts], (rays[counts], pixels[counts].astype(int))), (width, side**2)
    )


class Radon(Operator):
    """Sums along parallel rays through a square image, as ``skimage.transform.radon`` has them.

    The sinogram has a row for each detector and a column for each angle.

    Args:
        angles: In degrees; or how many to spread evenly over 180.
        circle: The detector is as wide as the image. If False, it is as wide as the diagonal.

    Example:
        >>> Radon([0.0])([[1.0, 2.0], [3.0, 4.0]]).tolist()
        [[4.0], [6.0]]
    """

    angles: np.ndarray
    circle: bool = static()

    def __init__(self, angles: Any, *, circle: bool = True) -> None:
        if np.ndim(angles) == 0:
            angles = np.linspace(0, 180, _inputs.count(angles, "angles"), endpoint=False)
        self.angles, self.circle = np.ravel(_inputs.finite(angles, "angles")), bool(circle)
        if len(self.angles) > 3 and np.ptp(self.angles) <= 2 * np.pi:
            _inputs.warn("angles are in degrees, but span less than 7. Use numpy.degrees.")

    def input_shape(self, output_shape: Shape) -> Shape:
        if output_shape[1:] != self.angles.shape:
            raise ValueError(
                f"The sinogram has shape {output_shape}, but needs a column for each of "
                f"{len(self.angles)} angles. Transpose it, or correct the angles."
            )
        return (output_shape[0] if self.circle else int(output_shape[0] / math.sqrt(2)),) * 2

    def fitted(self, shape: Shape) -> Operator:
        from scipy import sparse

        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"Radon needs a square image, but got shape {shape}. Pad it.")
        width = shape[0] if self.circle else math.ceil(shape[0] * math.sqrt(2))
        by_angle = sparse.vstack(
            [_projection(shape[0], width, a) for a in np.radians(self.angles)], "csr"
        )
        matrix = by_angle[np.arange(by_angle.shape[0]).reshape(-1, width).T.ravel()]
        return _Projector(_Rows.of(matrix), _Rows.of(matrix.T.tocsr()), (width, len(self.angles)))

    def apply(self, signal: jax.Array) -> jax.Array:
        return self.fitted(signal.shape).apply(signal)
