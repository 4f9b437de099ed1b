"""Whether f reads a table with more columns than rows, and whether it classifies those rows."""

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.trees import Node, size, static
from phmc_jax.structure.approximation import Approximation
from phmc_jax.structure.asking import Oracle

# A correction of low rank costs two products with this many rows a step, and a QR to fit. And more
# rows than this are seldom divided by a wide margin, however many columns there are.
_MOST_ROWS = 2048
# Stands for zero where f is differentiated, since a loss may be written with a kink that cancels.
NEAR_ZERO = 1e-12
_SOLVER_ITERATIONS = 200


class Table(Node):
    """The sizes of a wide matrix, and where its coefficients lie in the flattened signal."""

    num_rows: int = static()
    num_columns: int = static()
    num_classes: int = static(default=1)  # the number of coefficients for each column
    first: int = static(default=0)
    # The axis of their leaf along which the columns run. None if its shape does not tell.
    axis: int | None = static(default=None)

    @property
    def places(self) -> slice:
        """Those of the coefficients."""
        return slice(self.first, self.first + self.num_columns * self.num_classes)

    def by_class(self, vector: jax.Array) -> jax.Array:
        """The coefficients in a flat vector, with axes (class, column)."""
        own = vector[self.places]
        return (
            own.reshape(self.num_classes, -1) if self.axis else own.reshape(self.num_columns, -1).T
        )

    def embedded(self, by_class: jax.Array, length: int) -> jax.Array:
        """Undo `by_class`, with zeros for the other entries of a vector of this length."""
        own = by_class if self.axis else by_class.T
        return jnp.pad(own.ravel(), (self.first, length - self.places.stop))


def table_of(problem: Approximation) -> Table | None:
    """A guess from the shapes of f's data: a wide matrix that could multiply a leaf."""
    target = problem.target
    data = jax.tree.leaves((target.f, target.args), lambda x: hasattr(x, "is_sparse"))
    shapes = [sorted(getattr(each, "shape", ())) for each in data]
    wide = [shape for shape in shapes if len(shape) == 2 and 1 < shape[0] < shape[1]]
    leaves = jax.tree.leaves(problem.signal)
    found = []
    for index, leaf in enumerate(leaves):
        for rows, columns in wide:
            count, rest = divmod(size(leaf), columns)
            axis = 0 if count == 1 else dict(zip(leaf.shape, (0, 1), strict=False)).get(columns)
            if count and not rest and (count == 1 or leaf.ndim <= 2):
                found.append(Table(rows, columns, count, size(leaves[:index]), axis))
    best = max(found, key=lambda each: (each.axis is not None, each.num_rows), default=None)
    return best if best and best.num_rows <= _MOST_ROWS else None


def rank_of_data(problem: Approximation) -> int | None:
    """A guess at the rank of f's Hessian, if a wide table has one coefficient for each column."""
    table = table_of(problem)
    return table.num_rows if table and table.num_classes == 1 else None


def is_wide_classifier(problem: Approximation) -> bool:
    """Whether f is the loss of a wide table's labels, which large coefficients can make vanish.

    With more columns than rows, one Newton step d from the origin fits every row's label. The loss
    of a classifier then goes on falling along d, and levels off. That of a regression rises again.
    """
    if (table := table_of(problem)) is None:
        return False
    if (likelihood := problem.target.likelihood) is not None:
        return likelihood.family.is_classifier
    oracle = Oracle.of(problem.target, problem.like)
    if oracle is None or problem.hyperparameters.leaves:
        return False
    if oracle.is_quadratic(np.ones(len(oracle.start), bool)):  # which saves the Newton steps
        return False
    are_coefficients = np.zeros(len(oracle.start), bool)
    are_coefficients[table.places] = True
    # The loss of a label is log 2 or more at the origin, so the fall is of the order of the rows.
    first, further = _falls(oracle, np.ones_like(are_coefficients))
    levels_off = first > 0.05 * table.num_rows and 0.9 * first < further < 2 * first
    # The loss of a regression can level off too, if the step raises its noise level. So the loss
    # must also go on falling when only the coefficients move.
    return bool(levels_off and np.less(*_falls(oracle, are_coefficients)))


def _falls(oracle: Oracle, moving: np.ndarray) -> np.ndarray:
    """How far f falls from the origin in one Newton step of these entries, and in four."""
    from scipy.sparse import linalg

    origin = NEAR_ZERO * oracle.noise(0)
    value, gradient, _ = oracle(origin, origin)
    if not np.isfinite(gradient).all():
        return np.full(2, np.nan)
    hessian = linalg.LinearOperator(
        (len(origin),) * 2, lambda v: moving * oracle(origin, moving * v).curved, dtype=float
    )
    with np.errstate(all="ignore"):
        step, _ = linalg.cg(hessian, -gradient * moving, rtol=1e-3, maxiter=_SOLVER_ITERATIONS)
        return np.array([value - oracle(k * step, step).value for k in (1, 4)])
