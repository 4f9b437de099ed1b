"""The inverse mass matrix S·C·S: a diagonal scale S, and perhaps a coupling C.

The leapfrog carries the scaled momentum S·p, whose covariance is C⁻¹.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax import _inputs
from phmc_jax._trees import Numeric, PyTree, dtype_of, flatten, size, unflatten

DIAGONAL, LOW_RANK, DENSE = range(3)


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision="highest")


def _power(basis: jax.Array, eigenvalues: jax.Array, vector: jax.Array, to: float) -> jax.Array:
    """Apply a power of the matrix that is the identity outside the rows of ``basis``."""
    return vector + _product((eigenvalues[: len(basis)] ** to - 1) * _product(basis, vector), basis)


class Coupling(NamedTuple):
    """C, with its eigenvectors in the rows of ``basis``.

    A large C also keeps its ``leading`` rows, and a ``level`` that says how much of it is in
    use. The level is data, so warm-up can change it without compiling anything.
    """

    matrix: Numeric
    basis: Numeric
    eigenvalues: Numeric
    leading: Numeric | None = None
    level: Numeric | None = None

    def power(self, vector: jax.Array, to: float) -> jax.Array:
        """``C ** to`` times a vector."""

        def dense(vector: jax.Array) -> jax.Array:
            if to == 1:
                return _product(self.matrix, vector)
            return _product(self.eigenvalues**to * _product(self.basis, vector), self.basis)

        if self.level is None or self.leading is None:
            return dense(vector)
        leading = self.leading
        branches: list[Callable[[jax.Array], jax.Array]] = [
            lambda vector: vector,
            lambda vector: _power(leading, self.eigenvalues, vector, to),
            dense,
        ]
        return jax.lax.switch(self.level, branches, vector)


class Metric(NamedTuple):
    """The scale of each entry of the position, and the coupling between them."""

    scale: PyTree
    coupling: Coupling | None = None

    def couple(self, tree: PyTree, power: float = 1) -> PyTree:
        """``C ** power`` times a tree shaped like the position."""
        if self.coupling is None:
            return tree
        return unflatten(self.coupling.power(flatten(tree), power), tree)

    @property
    def inverse_mass(self) -> PyTree:
        """Variances shaped like the position, or with a coupling in use, the d × d matrix."""
        coupling = self.coupling
        if coupling is None or (_inputs.is_concrete(coupling.level) and coupling.level == DIAGONAL):
            return jax.tree.map(lambda scale: scale**2, self.scale)
        batch = coupling.eigenvalues.shape[:-1]
        scale = jnp.concatenate([s.reshape(*batch, -1) for s in jax.tree.leaves(self.scale)], -1)
        return scale[..., :, None] * coupling.matrix * scale[..., None, :]


def as_metric(inverse_mass: PyTree, position: PyTree, reflects: bool) -> Metric:
    """The metric of a user's inverse mass: a number, a diagonal, or a dense matrix."""
    dtype, dimension = dtype_of(position), size(position)
    given = _inputs.map_arrays(
        _inputs.finite, 1.0 if inverse_mass is None else inverse_mass, "inverse_mass"
    )
    library = np if _inputs.is_concrete(given) else jnp
    given = jax.tree.map(lambda leaf: library.asarray(leaf, dtype), given)
    shape = getattr(given, "shape", None)
    if shape == (dimension, dimension) != getattr(position, "shape", None):
        if reflects and dimension > 1:
            raise ValueError(
                "A dense inverse_mass cannot be used with bounds, because reflection needs a "
                "diagonal one. Pass its diagonal."
            )
        return _dense_metric(given, position)
    if shape == ():
        given = jax.tree.map(lambda _: given, position)
    elif shape == (dimension,):
        given = unflatten(given, position)
    try:
        full = jax.tree.map(lambda x, v: library.broadcast_to(v, np.shape(x)), position, given)
    except (ValueError, TypeError):
        raise ValueError(
            f"inverse_mass has shape {jax.tree.map(np.shape, given)}. Pass a number, variances "
            f"shaped like the position, or a {dimension}×{dimension} matrix."
        ) from None
    return Metric(jax.tree.map(lambda v: library.sqrt(_inputs.positive(v, "inverse_mass")), full))


def _dense_metric(matrix: Numeric, position: PyTree) -> Metric:
    concrete = _inputs.is_concrete(matrix)
    library = np if concrete else jnp
    wrong = ValueError(
        "inverse_mass must be symmetric and positive definite. Pass a covariance matrix, and add "
        "a little to its diagonal if it is singular."
    )
    if concrete:
        matrix = matrix.astype(np.float64)
        if (np.diag(matrix) <= 0).any():
            raise wrong
    scale = library.sqrt(library.diag(matrix))
    correlation = matrix / scale / scale[:, None]
    eigenvalues, vectors = library.linalg.eigh(correlation)
    if concrete and (eigenvalues[0] <= 1e-14 or np.abs(correlation - correlation.T).max() > 1e-4):
        raise wrong
    metric = Metric(unflatten(scale, position), Coupling(correlation, vectors.T, eigenvalues))
    dtype = dtype_of(position)
    return jax.tree.map(lambda leaf: library.asarray(leaf, dtype), metric)


def kinetic_change(before: PyTree, after: PyTree) -> jax.Array:
    """The change of |z|² / 2, summed entry by entry so that large totals never cancel."""
    terms = jax.tree.map(lambda old, new: (new - old) * (new + old) / 2, before, after)
    return jnp.asarray(optax.tree.sum(terms))
