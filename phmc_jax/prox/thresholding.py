"""Shrink entries, or groups of entries, toward zero."""

import jax
import jax.numpy as jnp

from phmc_jax._core.flags import lenient
from phmc_jax._core.inputs import as_float, non_negative
from phmc_jax._core.trees import Numeric


@lenient
def soft_threshold(x: Numeric, threshold: Numeric) -> jax.Array:
    """The prox of the L1 norm: ``sign(x) · max(|x| − threshold, 0)``.

    Args:
        x: An array of any shape.
        threshold: A number, or an array that fits x.

    Returns:
        An array shaped like x.

    Example:
        >>> soft_threshold([-3.0, 0.5, 2.0], 1.0).tolist()
        [-2.0, 0.0, 1.0]
    """
    x = jnp.asarray(as_float(x, "x"))
    threshold = non_negative(threshold, "threshold")
    # A zero threshold is the identity, and must have the identity's derivative at x = 0.
    killed = (jnp.abs(x) <= threshold) & (threshold > 0)
    return jnp.where(killed, 0, x - jnp.sign(x) * threshold)


def safe_sqrt(squares: jax.Array) -> jax.Array:
    """A square root whose derivative at zero is zero and not infinite."""
    zero = squares == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squares)))


def shrinkage(norms: jax.Array, threshold: Numeric) -> jax.Array:
    """The factor ``max(1 − threshold / norm, 0)``, with finite derivatives at a zero norm."""
    killed = (norms <= threshold) & (threshold > 0)
    return jnp.where(killed, 0, 1 - threshold / jnp.where(killed | (norms == 0), 1, norms))


def level_for_total(rows: jax.Array, total: Numeric) -> jax.Array:
    """Return the level t at which ``Σ max(row − t, 0)`` equals a total, for each row.

    Projections onto a simplex and onto an L1 ball both subtract this level. The rows lie along the
    last axis, which the result keeps with length one.
    """
    sums = jnp.cumsum(-jnp.sort(-rows, -1), -1)
    levels = (sums - total) / jnp.arange(1, rows.shape[-1] + 1, dtype=rows.dtype)
    return jnp.max(levels, -1, keepdims=True)


@lenient
def group_soft_threshold(
    x: Numeric, threshold: Numeric, *, axis: int | tuple[int, ...] | None = -1
) -> jax.Array:
    """The prox of a sum of L2 norms: ``v · max(1 − threshold / ‖v‖₂, 0)`` for each vector v.

    Args:
        x: An array of any shape.
        threshold: A number, or an array that fits the norms with their axes kept.
        axis: The axis or axes along which the vectors lie; None for all.

    Returns:
        An array shaped like x.

    Example:
        >>> group_soft_threshold([[0.0, 0.0], [3.0, 4.0]], 2.5).tolist()
        [[0.0, 0.0], [1.5, 2.0]]
    """
    x = jnp.asarray(as_float(x, "x"))
    threshold = non_negative(threshold, "threshold")
    return x * shrinkage(safe_sqrt(jnp.sum(x**2, axis, keepdims=True)), threshold)
