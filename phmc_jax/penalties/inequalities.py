"""Linear inequalities. Trajectories reflect from them."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric, PyTree, static
from phmc_jax.penalties.composed import Composed, LinearComposition
from phmc_jax.penalties.constraints import Box, NonNegative
from phmc_jax.penalties.equalities import check_columns, rows_and_levels
from phmc_jax.penalties.grids import checked_axes


class LinearInequalities(Composed):
    """``A·x ≤ b``, for a vector x.

    Args:
        A: A dense or sparse matrix, with a row for each inequality.
        b: A number, or one for each row.

    Example:
        >>> g = LinearInequalities([[1.0, 1.0]], [1.0])
        >>> float(g([0.5, 0.25])), float(g([0.5, 0.75]))
        (0.0, inf)
    """

    takes_trees = False

    def __init__(self, A: Any, b: Numeric) -> None:
        A, b = rows_and_levels(A, _inputs.as_float(b, "b"), "inequality")
        super().__init__(Box(upper=b), A)

    def fitted(self, like: PyTree) -> Self:
        check_columns(self.operator, like)
        return self


class Monotone(LinearComposition):
    """Each entry is at least the one before it.

    Args:
        axis: The axis of the series.
        increasing: False for at most.

    Example:
        >>> float(Monotone()([1.0, 1.0, 3.0])), float(Monotone(increasing=False)([1.0, 3.0]))
        (0.0, inf)
    """

    axis: int = static()
    increasing: bool = static()

    def __init__(self, axis: int = -1, increasing: bool = True) -> None:
        self.outer = NonNegative().as_set()
        self.axis = axis
        self.increasing = bool(increasing)

    def fitted(self, like: jax.Array) -> Self:
        if like.shape[checked_axes([self.axis], like, "Monotone")[0]] < 2:
            raise ValueError(f"Monotone needs two entries or more along axis {self.axis}.")
        return self

    def apply(self, x: jax.Array) -> jax.Array:
        return jnp.diff(x, axis=self.axis) * (1 if self.increasing else -1)
