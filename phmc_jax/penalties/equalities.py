"""Linear equalities. Their set has no volume, so the chains move in coordinates of its own."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.labels import axis_labels, in_order
from phmc_jax._core.platforms import product
from phmc_jax._core.trees import Array, Numeric, PyTree, largest, static
from phmc_jax.penalties.base import Penalty, Sum, Zero
from phmc_jax.penalties.bounds import Constraint
from phmc_jax.penalties.constraints import ROUNDING, Box, NonNegative
from phmc_jax.penalties.core import Composite, Term, descendants, rewrite
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.smoothing import Smoothable, Smoothed
from phmc_jax.penalties.splitting import Proximable, Split

MOST_ENTRIES = 2**25  # of the constraints as one dense matrix
_MOST_WORK = 2**32  # multiply-adds in one factorisation of the equalities
_SWEEPS = 16
OWN_ROUNDING = 1e-12  # the relative error of the algebra that is done on the host, in float64


def check_size(num_equalities: int, num_inequalities: int, dimension: int) -> None:
    """Refuse constraints that are too many for dense algebra, before any matrix is made."""
    work = num_equalities * dimension * min(num_equalities, dimension)
    if (num_equalities + num_inequalities) * dimension > MOST_ENTRIES or work > _MOST_WORK:
        raise ValueError(
            f"{num_equalities} equalities and {num_inequalities} bounds or inequalities on "
            f"{dimension} entries are too many. They are solved as one dense matrix, of at most "
            "2²⁵ entries, and equalities² × entries may be at most 2³². Take the entries that the "
            "equalities fix out of the position, and solve for them inside f."
        )


def balanced(matrix: Array) -> tuple[Any, Any, Any]:
    """The matrix in units that do not depend on the user's, and the factors of rows and columns.

    Geometric means take out the units of both. Lengths then even out the rest, and end as one in
    each row.
    """
    xp = _inputs.library(matrix)
    is_entry = (matrix != 0).astype(matrix.dtype)
    logs = xp.log(xp.abs(matrix) + (1 - is_entry))
    of_rows, of_columns = logs.sum(1), logs.sum(0)
    in_rows, in_columns = (xp.maximum(is_entry.sum(axis), 1) for axis in (1, 0))
    columns = 0 * of_columns
    for _ in range(_SWEEPS):
        rows = -(of_rows + is_entry @ columns) / in_rows
        columns = -(of_columns + rows @ is_entry) / in_columns
    factors = [xp.exp(rows)[:, None], xp.exp(columns)]
    for axis in (0, 1, 0):
        lengths = xp.linalg.norm(matrix * factors[0] * factors[1], axis=1 - axis, keepdims=not axis)
        factors[axis] /= xp.where(lengths > 0, lengths, 1)
    return matrix * factors[0] * factors[1], factors[0][:, 0], factors[1]


def independent_rows(matrix: np.ndarray, eps: float) -> np.ndarray:
    """The numbers of as many rows as the rank, if entries are only known to this precision."""
    from scipy import linalg

    triangle, order = linalg.qr(balanced(np.asarray(matrix, float))[0].T, mode="r", pivoting=True)
    rounding = max(ROUNDING * eps, OWN_ROUNDING)
    return np.sort(order[: np.sum(np.abs(np.diag(triangle)) > rounding)])


def leading_rows(matrix: Array) -> tuple[jax.Array, jax.Array]:
    """`independent_rows` in pure JAX: the rank, and an order of rows that has so many first."""
    left, values, _ = jnp.linalg.svd(balanced(jax.lax.stop_gradient(matrix))[0], False)
    rank = jnp.sum(values > ROUNDING * jnp.finfo(values.dtype).eps * values[0] ** 0.5)
    return rank, jax.lax.linalg.lu(left)[2][: len(values)]


class Equality(Penalty, Constraint, Proximable, Smoothable):
    """The set where an affine function of one array is zero."""

    @abc.abstractmethod
    def residuals(self, x: jax.Array) -> jax.Array:
        """That function, as a vector."""

    @abc.abstractmethod
    def gains(self, like: jax.Array) -> Numeric:
        """How far each residual can move if each entry moves by one."""

    @abc.abstractmethod
    def count(self, like: Any) -> int:
        """The number of independent equalities."""

    def value(self, x: jax.Array) -> jax.Array:
        rounding = ROUNDING * jnp.finfo(x.dtype).eps * largest(x) * self.gains(x)
        is_inside = jnp.all(jnp.abs(self.residuals(x)) <= rounding)
        return jnp.where(is_inside, jnp.zeros((), x.dtype), jnp.inf)

    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        return Zero().smoothed(smoothing, smooth_abs)._replace(value=self.value)

    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        return ()


class LinearEqualities(Equality):
    """``A·x = b``, for a vector x. Rows may repeat what others say.

    Args:
        A: A dense or sparse matrix, with a row for each equality.
        b: A number, or one for each row.

    Example:
        >>> LinearEqualities([[1.0, 1.0]], 0.0).prox([3.0, 1.0], 1.0).round(3).tolist()
        [1.0, -1.0]
    """

    A: Array
    b: Numeric
    rank: int = static()

    def __init__(self, A: Any, b: Numeric) -> None:
        A = A.to_frame().T if hasattr(A, "to_frame") else A
        A = _inputs.as_sparse(A, "A") if _inputs.is_sparse(A) else _inputs.finite(A, "A")
        if np.ndim(A) == 2:
            check_size(A.shape[0], 0, A.shape[1])
        A = _inputs.finite(A.todense(), "A") if _inputs.is_sparse(A) else A
        self.A = A[None] if np.ndim(A) == 1 else A
        b = _inputs.finite(b, "b")
        self.b = in_order(b, 0, axis_labels(A)[0]) if len(axis_labels(A)) == 2 else b
        if np.ndim(self.A) != 2 or np.shape(b) not in ((), (1,), self.A.shape[:1]):
            raise ValueError(
                f"A has shape {np.shape(A)} and b {np.shape(b)}. Give A a row, and b a number, "
                "for each equality."
            )
        self.rank = len(self.A)
        if _inputs.is_concrete(self.A):
            eps = np.finfo(jax.dtypes.canonicalize_dtype(self.A.dtype)).eps
            self.rank = len(independent_rows(np.asarray(self.A), eps))

    def fitted(self, like: jax.Array) -> Self:
        if like.shape != self.A.shape[1:]:
            raise ValueError(
                f"A has shape {self.A.shape}, but the position has shape {like.shape}. It must be "
                "a vector, with an entry for each column of A."
            )
        return self

    def residuals(self, x: jax.Array) -> jax.Array:
        return product(self.A, x) - self.b

    def gains(self, like: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(self.A), 1)

    def count(self, like: Any) -> int:
        return self.rank

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        # Rows that differ only in small coefficients look parallel. Elimination, Aᵀ = L·U, turns
        # them into the columns of L, which do not.
        rank, order = leading_rows(A := jnp.asarray(self.A, x.dtype))
        lower, upper = jax.scipy.linalg.lu(A[order].T, permute_l=True)
        is_kept = jnp.arange(len(order)) < rank
        upper = jnp.where(is_kept, upper, jnp.eye(len(order), dtype=x.dtype))
        inverse = jnp.linalg.pinv(jnp.where(is_kept, lower, 0).T)
        # The second pass removes what rounding left of a distant x.
        for _ in range(2):
            missed = jax.scipy.linalg.solve_triangular(upper, self.residuals(x)[order], trans=1)
            x = x - product(inverse, missed).astype(x.dtype)
        return x


class SumsToOne(Equality):
    """Each vector along an axis sums to one."""

    axis: int = static()

    def fitted(self, like: jax.Array) -> Self:
        if not -like.ndim <= self.axis < like.ndim or like.shape[self.axis] < 2:
            raise ValueError(
                f"Simplex needs two entries or more along axis {self.axis}, but the position has "
                f"shape {like.shape}."
            )
        return self

    def residuals(self, x: jax.Array) -> jax.Array:
        return jnp.sum(x, self.axis).ravel() - 1

    def gains(self, like: jax.Array) -> Numeric:
        return like.shape[self.axis]

    def count(self, like: Any) -> int:
        return like.size // like.shape[self.axis]

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        return x - (jnp.sum(x, self.axis, keepdims=True) - 1) / x.shape[self.axis]

    def onto_simplex(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        """The nearest point whose entries are not negative either."""
        rows = jnp.moveaxis(x, self.axis, -1)
        rows = rows - jnp.max(rows, -1, keepdims=True)
        sums = jnp.cumsum(-jnp.sort(-rows, -1), -1)
        levels = (sums - 1) / jnp.arange(1, rows.shape[-1] + 1, dtype=x.dtype)
        return jnp.moveaxis(
            jnp.maximum(rows - jnp.max(levels, -1, keepdims=True), 0), -1, self.axis
        )


class Simplex(Sum):
    """The entries are zero or more and sum to one, as mixture weights do.

    Args:
        axis: In a matrix or a larger array, each vector along this axis lies on a simplex.

    Example:
        >>> Simplex().prox([2.0, 1.5, -1.0], 1.0).tolist()
        [0.75, 0.25, 0.0]
    """

    def __init__(self, *, axis: int = -1) -> None:
        super().__init__(NonNegative(), SumsToOne(int(axis)))

    def split(self) -> Split:
        bound, equality = self.parts
        if not (isinstance(bound, Box) and isinstance(equality, SumsToOne)):
            return super().split()
        return Split(equality.onto_simplex, is_entrywise=False, projects=True)


def has_equalities(term: Term) -> bool:
    """Whether it states any."""
    return any(isinstance(each, Equality) for each in descendants(term))


def equalities_of(term: Term, x: PyTree) -> list[tuple[Equality, jax.Array]]:
    """Each equality, with the array that it sees."""
    if isinstance(term, Equality):
        return [(term, x)]
    if isinstance(term, Composite) and has_equalities(term):
        return [found for child, piece in term.pieces(x) for found in equalities_of(child, piece)]
    return []


def without_equalities(term: Term, like: PyTree) -> Term:
    """A fitted term without them."""
    return rewrite(term, like, lambda each, _: Zero() if isinstance(each, Equality) else each)
