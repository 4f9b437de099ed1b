"""The inverse mass matrix S·C·S: a diagonal scale S, and a correlation factor C.

The leapfrog carries the scaled momentum S·p, whose covariance is C⁻¹.
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.platforms import product
from phmc_jax._core.trees import Array, Node, PyTree, dtype_of, flatten, size, unflatten
from phmc_jax.target import Target


class Correlation(Node):
    """C: a symmetric, positive definite map of trees that are shaped like the position."""

    # Reversing one entry of the momentum keeps the kinetic energy only if C is diagonal.
    allows_reflection: ClassVar[bool] = False

    @abc.abstractmethod
    def power(self, tree: PyTree, exponent: float) -> PyTree:
        """``C ** exponent`` times a tree. The kernels ask for 1, ½ and −½."""

    def momentum_of(self, force: PyTree) -> PyTree:
        """The change of the momentum under a force that has been multiplied by S.

        That is the force itself, unless the mass has more momenta than the position has entries.
        """
        return force

    def as_matrix(self) -> Array | None:
        """C over the flattened leaves; None to report only the variances to the user."""
        return None

    def check(self, target: Target) -> None:
        """Raise a ValueError for a target on which trajectories would not be exact."""


class Diagonal(Correlation):
    """C is the identity, so the mass is diagonal."""

    allows_reflection = True

    def power(self, tree: PyTree, exponent: float) -> PyTree:
        return tree


class LowRank(Correlation):
    """C is the identity, except along the orthonormal rows of ``basis``."""

    basis: Array
    eigenvalues: Array

    def power(self, tree: PyTree, exponent: float) -> PyTree:
        vector = flatten(tree)
        change = (self.eigenvalues**exponent - 1) * product(self.basis, vector)
        return unflatten(vector + product(change, self.basis), tree)


class Dense(Correlation):
    """C is a full matrix, with its eigenvectors in the rows of ``basis``."""

    matrix: Array
    basis: Array
    eigenvalues: Array

    def power(self, tree: PyTree, exponent: float) -> PyTree:
        vector = flatten(tree)
        if exponent == 1:
            return unflatten(product(self.matrix, vector), tree)
        coefficients = self.eigenvalues**exponent * product(self.basis, vector)
        return unflatten(product(coefficients, self.basis), tree)

    def as_matrix(self) -> Array:
        return self.matrix


class Choice(Correlation):
    """One of several forms of the same C, of which the last is dense.

    The index ``chosen`` is an array, so warm-up can switch forms without compiling anything.
    """

    options: tuple[Correlation, ...]
    chosen: Array

    def power(self, tree: PyTree, exponent: float) -> PyTree:
        branches = [lambda tree, c=option: c.power(tree, exponent) for option in self.options]
        return jax.lax.switch(self.chosen, branches, tree)

    def as_matrix(self) -> Array | None:
        is_known = _inputs.is_concrete(self.chosen) and np.size(self.chosen) == 1
        is_diagonal = is_known and self.options[self.chosen.item()].allows_reflection
        return None if is_diagonal else self.options[-1].as_matrix()


class Mass(NamedTuple):
    """The scale of each entry of the position, and the correlation between them."""

    scale: PyTree
    correlation: Correlation = Diagonal()

    @property
    def inverse(self) -> PyTree:
        """Variances shaped like the position, or with a correlation in use, the d × d matrix."""
        if (matrix := self.correlation.as_matrix()) is None:
            return jax.tree.map(lambda scale: scale**2, self.scale)
        batch = matrix.shape[:-2]
        scale = jnp.concatenate([s.reshape(*batch, -1) for s in jax.tree.leaves(self.scale)], -1)
        return scale[..., :, None] * matrix * scale[..., None, :]


def as_mass(inverse_mass: PyTree, position: PyTree) -> Mass:
    """Read a user's inverse mass: a number, a diagonal, a dense matrix, or BlackJAX's low rank."""
    dtype = dtype_of(position)
    dimension = size(position)
    given = _inputs.map_arrays(
        _inputs.finite, 1.0 if inverse_mass is None else inverse_mass, "inverse_mass"
    )
    library = np if _inputs.is_concrete(given) else jnp
    given = jax.tree.map(lambda leaf: library.asarray(leaf, dtype), given)
    if getattr(given, "_fields", None) == ("sigma", "U", "lam"):
        # It may be padded with columns that are not orthonormal, but whose eigenvalues are one.
        _inputs.map_arrays(_inputs.positive, (given.sigma, given.lam), "inverse_mass")
        return Mass(unflatten(given.sigma, position), LowRank(given.U.T, given.lam))
    shape = getattr(given, "shape", None)
    if shape == (dimension, dimension) != getattr(position, "shape", None):
        return _dense_mass(given, position)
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
    return Mass(jax.tree.map(lambda v: library.sqrt(_inputs.positive(v, "inverse_mass")), full))


def _dense_mass(matrix: Array, position: PyTree) -> Mass:
    """Split a covariance matrix into standard deviations and a correlation matrix."""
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
    mass = Mass(unflatten(scale, position), Dense(correlation, vectors.T, eigenvalues))
    dtype = dtype_of(position)
    return jax.tree.map(lambda leaf: library.asarray(leaf, dtype), mass)
