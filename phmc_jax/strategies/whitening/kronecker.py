"""Whitening of an image whose operator has edges, in a basis that is fitted to each axis.

Cosines treat every pixel alike. But a cropped blur hardly sees the border, and downsampling
confuses pairs of frequencies. Along one axis the generalised eigenvectors of the data's and the
prior's curvatures allow for both, and their products are nearly those of the whole image.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.platforms import product
from phmc_jax._core.trees import Array, PyTree, static
from phmc_jax.strategies.whitening.bases import Basis, along_axis
from phmc_jax.strategies.whitening.fitting import Diagonalised, WhiteningRecipe
from phmc_jax.strategies.whitening.harmonic import probed_in
from phmc_jax.structure.approximation import Approximation, Quadratic

# These are shares of the prior's mean curvature. The first stands for the differences along the
# other axes. The second lets the prior order the directions that the data do not see.
_OTHER_AXES = 0.25
_TIE_BREAK = 0.01


class Kronecker(Basis):
    """The product of a basis for each of some axes of one array."""

    axes: tuple[int, ...] = static()
    vectors: tuple[Array, ...]  # in columns
    inverses: tuple[Array, ...]

    def _applied(self, matrices: tuple[Array, ...], vector: jax.Array, like: PyTree) -> jax.Array:
        (leaf,) = jax.tree.leaves(like)
        image = vector.reshape(leaf.shape)
        for axis, matrix in zip(self.axes, matrices, strict=True):
            image = along_axis(matrix, image, axis)
        return image.ravel()

    def synthesise(self, coefficients: jax.Array, like: PyTree) -> jax.Array:
        return self._applied(self.vectors, coefficients, like)

    def analyse(self, signal: jax.Array, like: PyTree) -> jax.Array:
        return self._applied(self.inverses, signal, like)


def _eigenvectors(data: jax.Array, prior: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The generalised eigenvectors of the two curvatures along one axis, and their inverse."""
    identity = jnp.eye(len(data), dtype=data.dtype)
    unit = jnp.mean(jnp.diag(prior))
    unit = jnp.where(unit > 0, unit, 1)
    factor = jnp.linalg.cholesky(prior / unit + _OTHER_AXES * identity)
    whitening = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
    rotation = jnp.linalg.eigh(whitening @ (data / unit + _TIE_BREAK * identity) @ whitening.T)[1]
    vectors = whitening.T @ rotation
    rough = rotation.T @ factor.T
    # One Newton step makes the inverse as exact as rounding allows.
    return vectors, rough + product(identity - product(rough, vectors), rough)


class KroneckerWhitening(WhiteningRecipe):
    """Whitens a signal that is one array, under a penalty on differences along these axes."""

    axes: tuple[int, ...] = static()

    def describe(self) -> str:
        return "whitening in a basis that is fitted to each axis"

    def diagonalise(
        self, approximation: Approximation, terms: list[Quadratic], theta: jax.Array
    ) -> Diagonalised:
        (leaf,) = jax.tree.leaves(approximation.signal)
        ends = np.cumsum([0, *(leaf.shape[axis] for axis in self.axes)])

        def sums_of_slices(flat: jax.Array) -> jax.Array:
            others = (tuple(k for k in range(leaf.ndim) if k != axis) for axis in self.axes)
            return jnp.concatenate([flat.reshape(leaf.shape).sum(axes) for axes in others])

        def responses(one_hot: jax.Array) -> tuple[jax.Array, jax.Array]:
            # An image that is one on a single row or column, and zero elsewhere.
            (image,) = jax.vjp(sums_of_slices, terms[0].negative_gradient)[1](one_hot)
            prior = sum((term.hessian(image) for term in terms[1:]), 0 * image)
            return sums_of_slices(terms[0].hessian(image)), sums_of_slices(prior)

        data, prior = jax.lax.map(responses, jnp.eye(ends[-1], dtype=leaf.dtype))
        blocks = [np.s_[a:b, a:b] for a, b in itertools.pairwise(ends)]
        vectors, inverses = zip(*(_eigenvectors(data[b], prior[b]) for b in blocks), strict=True)
        return probed_in(Kronecker(self.axes, vectors, inverses), terms, approximation.signal)[0]
