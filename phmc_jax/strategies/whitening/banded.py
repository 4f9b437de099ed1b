"""Whitening of a series, whose precision is banded whatever its gaps and its spacing.

The series is cut into blocks as long as the bandwidth. Each term is then a sum of *elements*
``|E·(x_k, x_k+1)|² / 2`` that see two neighbouring blocks. Nested dissection eliminates the inner
blocks of every cell at once, which leaves elements of the same form on the separators. It works on
the elements by QR and never forms EᵀE, in which float32 would lose the smooth directions.
"""

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.trees import static
from phmc_jax.strategies.whitening.bases import Banded, Eigenbasis, Level
from phmc_jax.strategies.whitening.fitting import Diagonalised, WhiteningRecipe
from phmc_jax.structure.approximation import Approximation, Quadratic
from phmc_jax.structure.probes import VectorMap

_BLOCKS_A_CELL = 8
_LARGEST_TOP = 96  # the levels stop at a series this short, which is solved densely


class BandedWhitening(WhiteningRecipe):
    """Whitens a signal that is one vector.

    Row k of each penalty's residual must see only the entries from k to k + ``bandwidth``.
    """

    is_exact = True
    bandwidth: int = static()
    is_pointwise: bool = static()  # whether the Hessian of f is diagonal

    def describe(self) -> str:
        return f"whitening of a banded precision, with {self.bandwidth} diagonals to each side"

    def diagonalise(
        self, approximation: Approximation, terms: list[Quadratic], theta: jax.Array
    ) -> Diagonalised:
        like = terms[0].negative_gradient
        width = self.bandwidth
        _, residuals = jax.linearize(lambda v: approximation.residual_trees(v, theta), 0 * like)
        responses = jax.vmap(residuals)(_colourings(like, 2 * width))
        by_term = [[self._data_elements(terms[0].hessian, like)]]
        by_term += [[_elements(x, width, len(like)) for x in jax.tree.leaves(r)] for r in responses]
        # Rows of zeros give every term the same number of rows, and room for those of a separator.
        count = max(2, *map(len, by_term))
        nothing = jnp.zeros_like(by_term[0][0])
        padded = [jnp.concatenate(own + [nothing] * (count - len(own)), 1) for own in by_term]
        basis, curvature = _dissect(jnp.stack(padded), len(like))
        gradients = jnp.stack([term.negative_gradient for term in terms])
        return Diagonalised.of(
            basis, curvature, jax.vmap(basis.transposed, (0, None))(gradients, None)
        )

    def _data_elements(self, hessian: VectorMap, like: jax.Array) -> jax.Array:
        """The rows of the Cholesky factor of the Hessian of f."""
        width = self.bandwidth
        length = len(like)
        if self.is_pointwise:
            roots = jnp.sqrt(jnp.abs(hessian(jnp.ones_like(like))))
            return _elements(roots * _colourings(like, 2 * width), width, length)
        blocks = _elements(jax.vmap(hessian)(_colourings(like, 3 * width)), width, length)
        precision = jnp.finfo(like.dtype)

        def factorise(above: jax.Array, block: jax.Array) -> tuple[jax.Array, jax.Array]:
            ridge = precision.eps**0.5 * jnp.abs(jnp.diag(block)) + precision.tiny**0.5
            lower = jnp.linalg.cholesky(block[:, :width] + jnp.diag(ridge) - above.T @ above)
            right = jax.scipy.linalg.solve_triangular(lower, block[:, width:], lower=True)
            # Where f is not convex there is no factor, and the diagonal stands in.
            diagonal = jnp.sqrt(jnp.abs(block)) * jnp.eye(width, 2 * width, dtype=like.dtype)
            rows = jnp.hstack([lower.T, right])
            rows = jnp.where(jnp.isfinite(rows).all(), rows, diagonal)
            return rows[:, width:], rows

        return jax.lax.scan(factorise, 0 * blocks[0, :, :width], blocks)[1]


def _colourings(like: jax.Array, period: int) -> jax.Array:
    """Colour column j with j mod ``period``, and return the indicator vector of each colour."""
    return (jnp.arange(len(like)) % period == jnp.arange(period)[:, None]).astype(like.dtype)


def _elements(responses: jax.Array, width: int, length: int) -> jax.Array:
    """Read a banded matrix off its products with `_colourings`, as (block, row, column)."""
    period = len(responses)
    num_blocks = -(-length // width)
    rows = responses.reshape(period, -1)
    rows = jnp.pad(rows, ((0, 0), (0, num_blocks * width - rows.shape[1])))
    # No two columns of one row share a colour, so each product holds a single entry of the row.
    colours = (width * jnp.arange(num_blocks)[:, None] + jnp.arange(2 * width)) % period
    return jnp.take_along_axis(rows.T.reshape(num_blocks, width, period), colours[:, None], 2)


def _assembled(elements: jax.Array) -> jax.Array:
    """Stack consecutive elements, on the third axis from the end, into one matrix."""
    *leading, count, _, columns = elements.shape
    size = (count + 1) * columns // 2
    places = [np.eye(columns, size, k * columns // 2, elements.dtype) for k in range(count)]
    return (elements @ np.stack(places)).reshape(*leading, -1, size)


def _whiten(matrices: jax.Array, count: int) -> tuple[jax.Array, ...]:
    """Eliminate the first ``count`` columns of each term's matrix, given the other columns.

    Returns the map from white coefficients and the other columns to those columns, its inverse,
    and each term's curvature along each coefficient. The data's term is made diagonal too.
    """
    whole = matrices.reshape(-1, matrices.shape[-1])
    lengths = jnp.linalg.norm(whole[:, :count], axis=0)
    ridge = jnp.where(lengths > 0, jnp.finfo(whole.dtype).eps * lengths, 1)[:, None]
    ridge *= jnp.eye(count, whole.shape[1], dtype=whole.dtype)
    factor = jnp.linalg.qr(jnp.vstack([whole, ridge]), "r")[:count]
    inverse = jax.scipy.linalg.solve_triangular(
        factor[:, :count], jnp.eye(count, dtype=whole.dtype)
    )
    white = matrices[..., :count] @ inverse
    rotation = jnp.linalg.eigh(white[0].T @ white[0])[1]
    synthesis = inverse @ jnp.hstack([rotation, -factor[:, count:]])
    return synthesis, rotation.T @ factor, jnp.sum((white @ rotation) ** 2, 1)


def _dissect(elements: jax.Array, length: int) -> tuple[Banded, jax.Array]:
    """The basis, and each term's diagonal in it. The axes are (term, block, row, column)."""
    num_terms, _, num_rows, columns = elements.shape
    width = columns // 2
    if length <= max(_LARGEST_TOP, 2 * _BLOCKS_A_CELL * width):
        vectors, inverse, curvature = _whiten(_assembled(elements)[..., :length], length)
        return Banded(Eigenbasis(vectors, inverse), ()), curvature
    num_cells = (length - width) // (_BLOCKS_A_CELL * width)
    inner = (_BLOCKS_A_CELL - 1) * width
    in_cells, after_cells = jnp.split(elements, [num_cells * _BLOCKS_A_CELL], 1)
    cells = _assembled(in_cells.reshape(num_terms, num_cells, -1, num_rows, columns))
    # The inner columns go first, and then those of the two separators.
    cells = jnp.concatenate([cells[..., width:-width], cells[..., :width], cells[..., -width:]], -1)
    synthesis, analysis, own = jax.vmap(lambda cell: _whiten(cell, inner), 1)(cells)
    on_separators = cells[..., :inner] @ synthesis[..., inner:] + cells[..., inner:]
    padding = ((0, 0), (0, 0), (0, num_rows - columns), (0, 0))
    coarse = jnp.concatenate([jnp.pad(jnp.linalg.qr(on_separators, "r"), padding), after_cells], 1)
    basis, curvature = _dissect(coarse, length - num_cells * inner)
    levels = (*basis.levels, Level(synthesis.T, analysis.T, num_cells))
    own = jnp.moveaxis(own, 0, -1).reshape(num_terms, -1)
    return Banded(basis.top, levels), jnp.hstack([curvature, own])
