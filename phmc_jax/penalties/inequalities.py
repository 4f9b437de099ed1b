"""Linear inequalities. Trajectories reflect from them."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.labels import axis_labels, in_order
from phmc_jax._core.trees import Numeric, PyTree, static
from phmc_jax.penalties.composed import Composed, LinearComposition
from phmc_jax.penalties.constraints import Box, NonNegative
from phmc_jax.penalties.differences import checked_axes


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
        A = A.to_frame().T if hasattr(A, "to_frame") else A
        A = _inputs.as_sparse(A, "A") if _inputs.is_sparse(A) else _inputs.as_float(A, "A")
        A = A[None] if np.ndim(A) == 1 else A
        b = _inputs.as_float(b, "b")
        b = in_order(b, 0, axis_labels(A)[0]) if axis_labels(A) else b
        if np.ndim(A) != 2 or np.shape(b) not in ((), (1,), A.shape[:1]):
            raise ValueError(
                f"A has shape {np.shape(A)} and b {np.shape(b)}. Give A a row, and b a number, "
                "for each inequality."
            )
        super().__init__(Box(upper=b), A)

    def fitted(self, like: PyTree) -> Self:
        if like.shape != self.operator.shape[1:]:
            raise ValueError(
                f"A has shape {self.operator.shape}, but the position has shape {like.shape}. It "
                "must be a vector, with an entry for each column of A."
            )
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

    def rank(self, like: jax.Array) -> None:
        return None
