"""Linear equalities, and the rank of a system of them.

Their set has no volume, so no proposal could land in it by chance. The equalities strategy moves
the chains in coordinates of the set itself.
"""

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
from phmc_jax.penalties.constraints import ROUNDING, Box, NonNegative, indicator
from phmc_jax.penalties.core import Term, contains, find, rewrite
from phmc_jax.penalties.smoothing import Forceless
from phmc_jax.penalties.splitting import Proximable, Split
from phmc_jax.prox.thresholding import level_for_total

MOST_ENTRIES = 2**25  # of the constraints as one dense matrix
_MOST_WORK = 2**32  # multiply-adds in one factorisation of the equalities
_SWEEPS = 16  # of the geometric scaling in `balanced`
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
    """Scale the rows and columns of a matrix, so that the result does not depend on their units.

    First the geometric mean of the nonzero entries of each row and column is brought near one, as
    Curtis and Reid do. Then rows, columns and rows again are scaled to length one. Returns the
    scaled matrix, the factors of its rows, and those of its columns.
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
    """Return the indices of a largest set of independent rows, by pivoted QR on the host.

    The entries are taken to have a relative error of ``eps``.
    """
    from scipy import linalg

    triangle, order = linalg.qr(balanced(np.asarray(matrix, float))[0].T, mode="r", pivoting=True)
    rounding = max(ROUNDING * eps, OWN_ROUNDING)
    return np.sort(order[: np.sum(np.abs(np.diag(triangle)) > rounding)])


def leading_rows(matrix: Array) -> tuple[jax.Array, jax.Array]:
    """Return the rank, and an order of the rows in which that many independent ones come first.

    Unlike `independent_rows`, this can be traced.
    """
    left, values, _ = jnp.linalg.svd(balanced(jax.lax.stop_gradient(matrix))[0], False)
    rank = jnp.sum(values > ROUNDING * jnp.finfo(values.dtype).eps * values[0] ** 0.5)
    return rank, jax.lax.linalg.lu(left)[2][: len(values)]


def rows_and_levels(A: Any, b: Numeric, kind: str) -> tuple[Any, Numeric]:
    """Read the user's matrix A, and pair the array b with its rows.

    A stays sparse if it is. ``kind`` is "equality" or "inequality", for the error message.
    """
    A = A.to_frame().T if hasattr(A, "to_frame") else A
    A = _inputs.as_sparse(A, "A") if _inputs.is_sparse(A) else _inputs.finite(A, "A")
    A = A[None] if np.ndim(A) == 1 else A
    if np.ndim(A) != 2 or np.shape(b) not in ((), (1,), A.shape[:1]):
        raise ValueError(
            f"A has shape {np.shape(A)} and b {np.shape(b)}. Give A a row, and b a number, "
            f"for each {kind}."
        )
    return A, in_order(b, 0, axis_labels(A)[0]) if axis_labels(A) else b


def check_columns(A: Any, like: jax.Array) -> None:
    """Refuse a position that the user's matrix A cannot multiply."""
    if like.shape != A.shape[1:]:
        raise ValueError(
            f"A has shape {A.shape}, but the position has shape {like.shape}. It must be "
            "a vector, with an entry for each column of A."
        )


class Equality(Penalty, Constraint, Proximable, Forceless):
    """The set where an affine function of one array is zero."""

    @abc.abstractmethod
    def residuals(self, x: jax.Array) -> jax.Array:
        """Return the value of that function, as a vector."""

    @abc.abstractmethod
    def gains(self, like: jax.Array) -> Numeric:
        """Return the most that each residual can change if no entry changes by more than one."""

    @abc.abstractmethod
    def count(self, like: Any) -> int:
        """Return the number of independent equalities."""

    def value(self, x: jax.Array) -> jax.Array:
        rounding = ROUNDING * jnp.finfo(x.dtype).eps * largest(x) * self.gains(x)
        return indicator(jnp.all(jnp.abs(self.residuals(x)) <= rounding), x)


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
    rank: int = static()  # of A; a traced A is taken to have independent rows

    def __init__(self, A: Any, b: Numeric) -> None:
        A, self.b = rows_and_levels(A, _inputs.finite(b, "b"), "equality")
        check_size(A.shape[0], 0, A.shape[1])
        A = _inputs.finite(A.todense(), "A") if _inputs.is_sparse(A) else A
        self.A = A
        self.rank = len(self.A)
        if _inputs.is_concrete(self.A):
            eps = np.finfo(jax.dtypes.canonicalize_dtype(self.A.dtype)).eps
            self.rank = len(independent_rows(np.asarray(self.A), eps))

    def fitted(self, like: jax.Array) -> Self:
        check_columns(self.A, like)
        return self

    def residuals(self, x: jax.Array) -> jax.Array:
        return product(self.A, x) - self.b

    def gains(self, like: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(self.A), 1)

    def count(self, like: Any) -> int:
        return self.rank

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        # The projection is x − A⁺·(A·x − b). But rows that differ only in small coefficients look
        # parallel to a pseudo-inverse. So we factorise Aᵀ = L·U first, and use A⁺ = (Lᵀ)⁺·U⁻ᵀ,
        # since the columns of L are well apart.
        rank, order = leading_rows(A := jnp.asarray(self.A, x.dtype))
        lower, upper = jax.scipy.linalg.lu(A[order].T, permute_l=True)
        is_kept = jnp.arange(len(order)) < rank
        upper = jnp.where(is_kept, upper, jnp.eye(len(order), dtype=x.dtype))
        inverse = jnp.linalg.pinv(jnp.where(is_kept, lower, 0).T)
        # The projection of a distant x has the rounding error of x, which a second one removes.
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
        """Return the nearest point that sums to one and also has no negative entry."""
        rows = jnp.moveaxis(x, self.axis, -1)
        rows = rows - jnp.max(rows, -1, keepdims=True)
        return jnp.moveaxis(jnp.maximum(rows - level_for_total(rows, 1), 0), -1, self.axis)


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
        """The two parts together have a projection in closed form, unless one was replaced."""
        bound, equality = self.parts
        if not (isinstance(bound, Box) and isinstance(equality, SumsToOne)):
            return super().split()
        return Split(equality.onto_simplex, is_entrywise=False, projects=True)


def has_equalities(term: Term) -> bool:
    """Whether the term states an equality. Those that inequalities imply are found by `hull`."""
    return contains(term, Equality)


def equalities_of(term: Term, x: PyTree) -> list[tuple[Equality, jax.Array]]:
    """Return each stated equality, with the array that it constrains."""
    return find(term, x, Equality)


def without_equalities(term: Term, like: PyTree) -> Term:
    """Return a fitted term with zero in place of each stated equality."""
    return rewrite(term, like, lambda each, _: Zero() if isinstance(each, Equality) else each)
