"""Penalties on the lengths of vectors."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.labels import in_order, keeping_labels
from phmc_jax._core.moments import sum_along
from phmc_jax._core.trees import Array, Numeric, static
from phmc_jax.penalties.approximation import MEAN_ABSOLUTE, Approximated
from phmc_jax.penalties.base import Penalty
from phmc_jax.penalties.kinks import HUBER, SmoothAbs, smoothing_for, weighted_abs
from phmc_jax.penalties.seminorms import GlobalNorm, Seminorm, count_positive
from phmc_jax.penalties.smoothing import Additive, Smoothed, moreau_envelope
from phmc_jax.penalties.splitting import Proximable
from phmc_jax.prox.thresholding import level_for_total, safe_sqrt, shrinkage


class L2Norm(Penalty, Proximable, Additive, Seminorm, Approximated):
    """``weight · ‖x‖₂``, not squared.

    Args:
        weight: A number, or with ``axis``, one for each norm.
        axis: If given, the penalty is the sum of the norms along this axis or these axes.

    Example:
        >>> float(L2Norm(2.0)([3.0, 4.0]))
        10.0
    """

    weight: Numeric
    axis: tuple[int, ...] | None = static()

    def __init__(self, weight: Numeric = 1.0, *, axis: int | tuple[int, ...] | None = None) -> None:
        self.weight = _inputs.non_negative(weight, "weight")
        self.axis = None if axis is None else tuple(np.atleast_1d(axis).tolist())

    def gather(self, entries: jax.Array) -> jax.Array:
        """Sum an array that is shaped like x over each *group*: the entries of one norm."""
        return jnp.sum(entries) if self.axis is None else sum_along(entries, self.axis)

    def spread(self, per_group: jax.Array) -> jax.Array:
        """Arrange one number for each group so that it broadcasts to that group's entries."""
        return per_group if self.axis is None else jnp.expand_dims(per_group, self.axis)

    def norms(self, x: jax.Array) -> jax.Array:
        """Return the Euclidean length of each group."""
        return safe_sqrt(self.gather(x**2))

    def fitted(self, like: jax.Array) -> Self:
        _inputs.broadcasts_to(self.weight, jax.eval_shape(self.gather, like).shape, "weight")
        return self

    def contributions(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> jax.Array:
        # A length is always rounded as Huber does. The error of `Overshoot` integrates to zero
        # along a line, but not over a ball.
        return weighted_abs(self.norms(x), self.weight, smoothing, smooth_abs and HUBER)

    def gradient(self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs) -> jax.Array:
        """``weight · x / max(length, width)``, for each group."""
        floor = jnp.maximum((self.weight * smoothing) ** 2, jnp.finfo(x.dtype).tiny)
        inverse_length = jax.lax.rsqrt(jnp.maximum(self.gather(x**2), floor))
        return x * self.spread(inverse_length * self.weight)

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        return x * self.spread(shrinkage(self.norms(x), self.weight * smoothing))

    def natural_smoothing(self, displacement: jax.Array) -> jax.Array:
        return smoothing_for(self.norms(displacement), self.weight)

    def prior_residual(self, x: jax.Array) -> jax.Array:
        counts = self.gather(jnp.ones_like(x))
        mean_length = jnp.sqrt(counts - 1 + MEAN_ABSOLUTE**2)  # of a standard normal vector
        return x * self.spread(mean_length / counts * self.weight)

    def rank(self, like: jax.Array) -> Array:
        shape = jax.eval_shape(self.gather, like).shape
        return count_positive(self.weight, shape) * (like.size // math.prod(shape))


class GroupLasso(L2Norm):
    """``Σₖ weightₖ · ‖x[groups == k]‖₂``.

    Args:
        weight: A number, or one for each group, in the order of the sorted labels.
        groups: A label, a number or a string, for each entry of x. By default the vectors along
            the last axis are the groups.

    Example:
        >>> float(GroupLasso(1.0, groups=["a", "a", "b"])([3.0, 4.0, -1.0]))
        6.0
    """

    # With labels, the number of each entry's group. Without, this is `L2Norm` along the last axis.
    index: Array | None = None
    num_groups: int = static(default=0)

    def __init__(self, weight: Numeric = 1.0, groups: Any = None) -> None:
        super().__init__(weight, axis=-1)
        if not _inputs.is_concrete(groups):
            raise TypeError("groups must be known outside jit. Pass a list or a NumPy array.")
        if groups is not None:
            labels, index = np.unique(np.asarray(groups), return_inverse=True)
            self.index = keeping_labels(index.reshape(np.shape(groups)), groups)
            self.num_groups = len(labels)
            self.weight = in_order(self.weight, 0, list(map(str, labels)))

    def fitted(self, like: jax.Array) -> Self:
        if self.index is not None and self.index.shape != like.shape:
            raise ValueError(
                f"groups has shape {self.index.shape} but the position has shape {like.shape}. "
                "Give one label to each entry."
            )
        return super().fitted(like)

    def gather(self, entries: jax.Array) -> jax.Array:
        if self.index is None:
            return super().gather(entries)
        return jax.ops.segment_sum(entries.ravel(), self.index.ravel(), self.num_groups)

    def spread(self, per_group: jax.Array) -> jax.Array:
        return super().spread(per_group) if self.index is None else per_group[self.index]

    def rank(self, like: jax.Array) -> Array:
        if self.index is None:
            return super().rank(like)
        weights: Any = self.weight
        return count_positive(weights if np.size(weights) == 1 else weights[self.index], like.shape)


def _onto_l1_ball(x: jax.Array, radius: Numeric) -> jax.Array:
    """Project onto ``Σ |x| ≤ radius``. Optax's version computes in float64 whenever it may."""
    level = level_for_total(jnp.abs(x).ravel(), radius)[0]
    projected = jnp.sign(x) * jnp.maximum(jnp.abs(x) - level, 0)
    return jnp.where(radius > 0, jnp.where(level > 0, projected, x), 0).astype(x.dtype)


class LInfNorm(Penalty, GlobalNorm):
    """``weight · max |x|``.

    Args:
        weight: One number.

    Example:
        >>> float(LInfNorm(2.0)([1.0, -3.0]))
        6.0
    """

    def __init__(self, weight: Numeric = 1.0) -> None:
        self.weight = _inputs.single(_inputs.non_negative(weight, "weight"), "weight")

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(x)) * self.weight

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        # By Moreau's decomposition, a norm's prox removes the projection onto the dual ball.
        return x - _onto_l1_ball(x, self.weight * smoothing)

    def smoothed(self, smoothing: Numeric, smooth_abs: SmoothAbs) -> Smoothed:
        def gradient(x: jax.Array) -> jax.Array:
            # Entries more than a radius below the top get no force. Lowering all entries by as
            # much changes nothing else, and avoids cancellation when the radius is small.
            radius = self.weight * smoothing
            top = jnp.max(jnp.abs(x))
            lowered = jnp.maximum(jnp.abs(x) - top + jnp.minimum(radius, top), 0)
            return _onto_l1_ball(jnp.sign(x) * lowered, radius) / smoothing

        return moreau_envelope(self, smoothing)._replace(gradient=gradient)

    def prior_residual(self, x: jax.Array) -> jax.Array:
        # The largest of n standard normal numbers is about √(1 + 2 log n) in size.
        return x * (math.sqrt(1 + 2 * math.log(x.size)) / x.size * self.weight)
