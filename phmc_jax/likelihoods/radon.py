"""Parallel-beam tomography."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.machine import available_memory
from phmc_jax._core.platforms import by_platform
from phmc_jax._core.trees import Array, PyTree, static
from phmc_jax.likelihoods.operators import Operator, Shape

# A CPU adds up this many entries of every row in one pass, which keeps the sums in its cache.
_AT_ONCE = 4
# The memory that building the operator takes, for each pixel and angle.
# At each angle a pixel has about two entries, and building the two tables holds several copies.
_BYTES_A_PIXEL = 150


class SparseRows(Operator):
    """A sparse matrix in the ELLPACK format, applied to each slice of a stack of images.

    Its rows are padded with zeros to one length, so a product only gathers and never scatters.
    """

    is_sparse = True  # so that its two arrays are not taken for dense matrices
    columns: Array  # (pass, place in the pass, row)
    values: Array
    output_shape: Shape = static()  # of one slice

    @classmethod
    def of(cls, matrix: Any, output_shape: Shape) -> Self:
        """Convert a SciPy matrix in the CSR format."""
        lengths = np.diff(matrix.indptr)
        is_filled = np.arange(-(-lengths.max() // _AT_ONCE) * _AT_ONCE) < lengths[:, None]
        columns = np.zeros(is_filled.shape, np.uint16 if matrix.shape[1] <= 2**16 else np.uint32)
        values = np.zeros(is_filled.shape)
        columns[is_filled] = matrix.indices
        values[is_filled] = matrix.data
        tables = (each.T.reshape(-1, _AT_ONCE, len(each)).copy() for each in (columns, values))
        return cls(*tables, output_shape)  # type: ignore[call-arg, arg-type]

    def apply(self, signal: jax.Array) -> jax.Array:
        if signal.ndim > 2:
            return jax.lax.map(self.apply, signal)

        columns = jnp.asarray(self.columns)
        values = jnp.asarray(self.values)

        def terms(index: Any) -> jax.Array:
            places = columns[index].astype(np.uint32)
            return values[index] * signal.ravel().at[places].get(mode="promise_in_bounds")

        def add_pass(k: jax.Array, total: jax.Array) -> jax.Array:
            return total + sum(terms((k, j)) for j in range(_AT_ONCE))

        zeros = jnp.zeros(self.values.shape[-1], jnp.result_type(signal, self.values))
        return by_platform(
            cpu=lambda: jax.lax.fori_loop(0, len(self.values), add_pass, zeros),
            accelerator=lambda: jnp.sum(terms(...), (0, 1)),
        ).reshape(self.output_shape)


class _Projector(Operator):
    """The matrix of a `Radon` and its transpose, which is stored too so that neither scatters."""

    forward: SparseRows
    backward: SparseRows

    def apply(self, signal: jax.Array) -> jax.Array:
        return self.forward.apply(signal)

    def pull_back(self, values: jax.Array, like: PyTree) -> jax.Array:
        return self.backward.apply(values)


def _projection(side: int, width: int, angle: float) -> Any:
    """The matrix of one angle. Each ray sums bilinear interpolations at unit steps along it."""
    from scipy import sparse

    along, detector = np.mgrid[:width, :width] - width // 2
    row = math.cos(angle) * along - math.sin(angle) * detector + side // 2
    column = math.sin(angle) * along + math.cos(angle) * detector + side // 2
    rows = np.floor(row) + np.array([0, 0, 1, 1])[:, None, None]
    columns = np.floor(column) + np.array([0, 1, 0, 1])[:, None, None]
    shares = (1 - np.abs(rows - row)) * (1 - np.abs(columns - column))
    counts = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < side) & (shares > 1e-9)
    rays = np.broadcast_to(detector + width // 2, rows.shape)
    pixels = rows * side + columns
    return sparse.csr_array(
        (shares[counts], (rays[counts], pixels[counts].astype(int))), (width, side**2)
    )


class Radon(Operator):
    """Sums along parallel rays through a square image, as ``skimage.transform.radon`` has them.

    The sinogram has a row for each detector and a column for each angle. A stack of slices, along
    a leading axis, gives a stack of sinograms.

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
        if not _inputs.is_concrete(angles):
            raise TypeError(
                "The angles of Radon decide the shape of its sparse matrix, so they cannot be "
                "traced. Build the operator outside jit and vmap."
            )
        if np.ndim(angles) == 0:
            angles = np.linspace(0, 180, _inputs.count(angles, "angles"), endpoint=False)
        self.angles = np.ravel(_inputs.finite(angles, "angles"))
        self.circle = bool(circle)
        if len(self.angles) > 3 and np.ptp(self.angles) <= 2 * np.pi:
            _inputs.warn("angles are in degrees, but span less than 7. Use numpy.degrees.")

    def input_shape(self, output_shape: Shape) -> Shape:
        if len(output_shape) < 2 or output_shape[-1:] != self.angles.shape:
            raise ValueError(
                f"The sinogram has shape {output_shape}, but needs a column for each of "
                f"{len(self.angles)} angles. Transpose it, or correct the angles."
            )
        *slices, width, _ = output_shape
        side = width if self.circle else int(width / math.sqrt(2))
        return (*slices, side, side)

    def fitted(self, shape: Shape) -> Operator:
        from scipy import sparse

        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(
                f"Radon needs a square image, but got shape {shape}. Pad it, and put the slices "
                "of a stack first."
            )
        side = shape[-1]
        width = side if self.circle else math.ceil(side * math.sqrt(2))
        if (needed := _BYTES_A_PIXEL * side**2 * len(self.angles)) > (room := available_memory()):
            raise MemoryError(
                f"Radon with {len(self.angles)} angles on {side}² pixels needs about "
                f"{needed / 1e9:.3g} GB for its matrix, but {room / 1e9:.3g} GB is free. Bin the "
                "detectors, use fewer angles, or pass a projector of your own as a function."
            )
        by_angle = sparse.vstack(
            [_projection(side, width, a) for a in np.radians(self.angles)], "csr"
        )
        matrix = by_angle[np.arange(by_angle.shape[0]).reshape(-1, width).T.ravel()]
        return _Projector(
            SparseRows.of(matrix, (width, len(self.angles))),
            SparseRows.of(matrix.T.tocsr(), (side, side)),
        )
