"""Bases in which the curvatures of the data and of the penalties are all nearly diagonal.

As in signal processing, to *synthesise* is to go from coefficients to the signal, and to *analyse*
is to go back.
"""

import abc
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.platforms import by_platform, product
from phmc_jax._core.trees import Array, Node, PyTree, flatten, shapes_of, static, unflatten
from phmc_jax.likelihoods.operators import Operator
from phmc_jax.structure.probes import sheared

# Up to this length a product with a matrix is quicker than a fast transform.
_LONGEST_MATRIX = 128


def along_axis(matrix: Array, x: jax.Array, axis: int) -> jax.Array:
    """The matrix, times each line of x along this axis."""
    if axis == x.ndim - 2:
        return product(matrix, x)
    return jnp.moveaxis(product(jnp.moveaxis(x, axis, -1), matrix.T), -1, axis)


def combined(factors: jax.Array, rows: Array) -> jax.Array:
    """Σ factors[k] · rows[k], written out, because XLA fuses this and would not fuse a product."""
    return sum((factors[k] * rows[k] for k in range(1, len(rows))), factors[0] * rows[0])


def thin_product(inputs: jax.Array, matrix: Array) -> jax.Array:
    """``matrix.T @ inputs``, where the two have only a few rows."""
    # The GPU compiler of JAX 0.10 fails where it fuses so thin a product with what feeds it.
    return by_platform(
        cpu=lambda: product(inputs.T, matrix).T,
        accelerator=lambda: jnp.sum(inputs[:, None] * matrix[..., None], 0),
    )


class Basis(Node):
    """An invertible linear map from coefficients to the flattened signal."""

    @abc.abstractmethod
    def synthesise(self, coefficients: jax.Array, like: PyTree) -> jax.Array:
        """The flattened signal, whose leaves are shaped as in ``like``."""

    @abc.abstractmethod
    def analyse(self, signal: jax.Array, like: PyTree) -> jax.Array:
        """Undo `synthesise`."""

    def transposed(self, signal: jax.Array, like: PyTree) -> jax.Array:
        """The transpose of `synthesise`."""
        return jax.vjp(lambda v: self.synthesise(v, like), signal)[1](signal)[0]

    def diagonalises(self, operator: Operator) -> bool:
        """Whether AᵀA is exactly diagonal in this basis."""
        return False

    def log_det(self) -> jax.Array | float:
        """log |det| of `synthesise`. It may be zero if it is the same in every fit."""
        return 0.0

    def simplified(self) -> "Basis":
        """A quicker form of the same basis, for when its numbers are not traced."""
        return self


class Eigenbasis(Basis):
    """Any basis, as the columns of ``vectors``."""

    vectors: Array
    inverse: Array

    def synthesise(self, coefficients: jax.Array, like: PyTree) -> jax.Array:
        return product(self.vectors, coefficients)

    def analyse(self, signal: jax.Array, like: PyTree) -> jax.Array:
        # The basis may be ill-conditioned, so refine once.
        rough = product(self.inverse, signal)
        return rough + product(self.inverse, signal - product(self.vectors, rough))

    def log_det(self) -> jax.Array:
        return jnp.linalg.slogdet(self.vectors)[1]


@functools.cache
def _cosines(length: int) -> np.ndarray:
    """The orthonormal matrix of the type-II discrete cosine transform."""
    frequency, place = np.ogrid[:length, :length]
    rows = np.cos(np.pi * frequency * (place + 0.5) / length)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _cosine_transform(x: jax.Array, axes: tuple[int, ...], inverse: bool) -> jax.Array:
    for axis in axes:
        if x.shape[axis] > _LONGEST_MATRIX:
            fast = jax.scipy.fft.idct if inverse else jax.scipy.fft.dct
            x = fast(x, axis=axis, norm="ortho")
            continue
        cosines = _cosines(x.shape[axis]).astype(x.dtype)
        x = along_axis(np.ascontiguousarray(cosines.T) if inverse else cosines, x, axis)
    return x


def _hartley_transform(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """The real form of the Fourier transform. It is orthogonal, and its own inverse."""
    half = jnp.fft.rfftn(x, axes=axes, norm="ortho")
    last = axes[-1]
    rest = jax.lax.slice_in_dim(half.real + half.imag, 1, (x.shape[last] + 1) // 2, axis=last)
    rest = jnp.flip(rest, axes)
    for axis in axes[:-1]:
        rest = jnp.roll(rest, 1, axis)
    return jnp.concatenate([half.real - half.imag, rest], last)


class Harmonic(Basis):
    """A Fourier or cosine basis along the axes of a grid, and plain entries elsewhere.

    A few entries without a penalty, such as an intercept, follow the others by a linear map.
    """

    axes: tuple[tuple[int, ...], ...] = static()  # of each leaf
    is_periodic: bool = static()
    free: tuple[int, ...] = static()  # the indices of the entries that follow the others
    shear: Array | None  # that linear map, with axes (free, entry)
    # False if the fit found the curvature too uneven for a basis, so that all entries stay plain.
    # None if it is always on.
    is_on: Array | None

    def diagonalises(self, operator: Operator) -> bool:
        is_plain = self.is_periodic and self.shear is None and self.is_on is None
        return is_plain and self.axes == (operator.convolved_axes,)

    def simplified(self) -> "Harmonic":
        if self.is_on is None:
            return self
        return self.replace(axes=self.axes if self.is_on else ((),) * len(self.axes), is_on=None)

    def _transform(self, vector: jax.Array, like: PyTree, inverse: bool) -> jax.Array:
        def on_leaf(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
            if self.is_periodic and axes:
                return _hartley_transform(x, axes)
            return _cosine_transform(x, axes, inverse)

        def transform(vector: jax.Array) -> jax.Array:
            return flatten(list(map(on_leaf, jax.tree.leaves(unflatten(vector, like)), self.axes)))

        if not any(self.axes):
            return vector
        if self.is_on is None:
            return transform(vector)
        return jax.lax.cond(self.is_on, transform, lambda same: same, vector)

    def synthesise(self, coefficients: jax.Array, like: PyTree) -> jax.Array:
        return sheared(self._transform(coefficients, like, inverse=True), self.shear, self.free, 1)

    def analyse(self, signal: jax.Array, like: PyTree) -> jax.Array:
        return self._transform(sheared(signal, self.shear, self.free, -1), like, inverse=False)

    def transposed(self, signal: jax.Array, like: PyTree) -> jax.Array:
        # JAX would transpose a real FFT into a complex one, at twice the cost.
        if self.shear is not None:
            signal = signal + product(signal[np.array(self.free)], self.shear)
        return self._transform(signal, like, inverse=False)


def _cellwise(inputs: jax.Array, matrices: Array) -> jax.Array:
    """Each cell's matrix times its column of inputs. One matrix may serve all cells."""
    return combined(inputs, matrices) if matrices.ndim == 3 else thin_product(inputs, matrices)


class Level(Node):
    """One level of nested dissection, which cuts a series into *cells*.

    Each cell begins with a *separator*, as many entries as the bandwidth, and ends at the next
    one. Given the separators, the inner entries of different cells are independent.
    The cells are the last axis of the matrices, which they lack if all cells are alike.
    """

    synthesis: Array  # (a cell's coefficients and then its two separators, inner entry, cell)
    analysis: Array  # (its inner entries and then its two separators, coefficient, cell)
    num_cells: int = static()

    @property
    def layout(self) -> tuple[int, int, int]:
        """The lengths of a separator and of the rest of a cell, and the number of cells."""
        inputs, inner = self.synthesis.shape[:2]
        return (inputs - inner) // 2, inner, self.num_cells

    def simplified(self) -> "Level":
        """The same level with one pair of matrices for all cells, if they are alike."""
        matrices = [np.asarray(each) for each in (self.synthesis, self.analysis)]
        if matrices[0].ndim == 2 or any((each != each[..., :1]).any() for each in matrices):
            return self
        return Level(matrices[0][..., 0].copy(), matrices[1][..., 0].copy(), self.num_cells)

    def _by_cell(self, matrices: Array, own: jax.Array, coarse: jax.Array) -> jax.Array:
        separator, _, cells = self.layout
        separators = coarse[: separator * (cells + 1)].reshape(-1, separator).T
        inputs = jnp.concatenate([own, separators[:, :-1], separators[:, 1:]])
        return _cellwise(inputs, matrices)

    def refine(self, coarse: jax.Array, coefficients: jax.Array) -> jax.Array:
        """The series, from its separators and what follows the last cell."""
        separator, inner, cells = self.layout
        filled = self._by_cell(self.synthesis, coefficients.reshape(inner, cells), coarse)
        whole = jnp.concatenate(
            [coarse[: separator * cells].reshape(cells, separator), filled.T], 1
        )
        return jnp.concatenate([whole.ravel(), coarse[separator * cells :]])

    def _parted(self, series: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The coarser series of the separators, and the inner entries as (entry, cell)."""
        separator, inner, cells = self.layout
        whole = series[: (separator + inner) * cells].reshape(cells, -1)
        coarse = jnp.concatenate([whole[:, :separator].ravel(), series[whole.size :]])
        return coarse, whole[:, separator:].T

    def coarsen(self, series: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Undo `refine`."""
        coarse, own = self._parted(series)
        return coarse, self._by_cell(self.analysis, own, coarse).ravel()

    def transposed(self, series: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The transpose of `refine`."""
        separator, inner, cells = self.layout
        coarse, own = self._parted(series)
        outputs = _cellwise(own, self.synthesis.swapaxes(0, 1))
        rest = len(coarse) - separator * cells
        left, right = (ends.T.ravel() for ends in jnp.split(outputs[inner:], 2))
        coarse += jnp.pad(left, (0, rest)) + jnp.pad(right, (separator, rest - separator))
        return coarse, outputs[:inner].ravel()


class Banded(Basis):
    """The basis of nested dissection, in which the separators of a level are the next series.

    The work is linear in the length and the depth logarithmic, where a banded Cholesky factor
    would be a loop over the entries. The coefficients of the coarsest series come first.
    """

    top: Eigenbasis
    levels: tuple[Level, ...]  # from coarse to fine

    def simplified(self) -> "Banded":
        return Banded(self.top, tuple(level.simplified() for level in self.levels))

    def synthesise(self, coefficients: jax.Array, like: PyTree) -> jax.Array:
        series = self.top.synthesise(coefficients[: len(self.top.vectors)], like)
        for level in self.levels:
            _, inner, cells = level.layout
            series = level.refine(series, coefficients[len(series) :][: inner * cells])
        return series

    def _downward(self, series: jax.Array, step: Callable, last: Callable) -> jax.Array:
        """Apply ``step`` at each level from fine to coarse, and ``last`` to what is left."""
        pieces: list[jax.Array] = []
        for level in reversed(self.levels):
            series, coefficients = step(level, series)
            pieces.insert(0, coefficients)
        return jnp.concatenate([last(series, None), *pieces])

    def analyse(self, signal: jax.Array, like: PyTree) -> jax.Array:
        return self._downward(signal, Level.coarsen, self.top.analyse)

    def transposed(self, signal: jax.Array, like: PyTree) -> jax.Array:
        return self._downward(signal, Level.transposed, self.top.transposed)


class Reversible(Basis):
    """Wraps a basis, so that reverse-mode derivatives use its own, quicker `transposed`.

    The price is that it has no forward mode, so only the force uses it.
    """

    basis: Basis

    def synthesise(self, coefficients: jax.Array, like: PyTree) -> jax.Array:
        shapes = shapes_of(like)
        function = jax.custom_vjp(lambda basis, v: basis.synthesise(v, shapes))
        function.defvjp(
            lambda basis, v: (basis.synthesise(v, shapes), basis),
            lambda basis, signal: (None, basis.transposed(signal, shapes)),
        )
        return function(self.basis, coefficients)

    def analyse(self, signal: jax.Array, like: PyTree) -> jax.Array:
        return self.basis.analyse(signal, like)
