"""Penalties on the lengths of vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax import _inputs
from phmc_jax._trees import Numeric
from phmc_jax.penalties import kinks
from phmc_jax.penalties.base import Penalty
from phmc_jax.penalties.constraints import project
from phmc_jax.penalties.entrywise import count_positive
from phmc_jax.prox.thresholding import safe_sqrt, shrinkage


class _GroupNorms(Penalty):
    """A weighted sum of L2 norms. Subclasses say what the groups are."""

    is_seminorm = True
    weight: Numeric

    def gather(self, entries: jax.Array) -> jax.Array:
        """Sum over each group."""
        raise NotImplementedError

    def spread(self, per_group: jax.Array, like: jax.Array) -> jax.Array:
        """Give each entry its group's number."""
        raise NotImplementedError

    def norms(self, x: jax.Array) -> jax.Array:
        """The length of each group."""
        return safe_sqrt(self.gather(x**2))

    def check_shape(self, x: jax.Array) -> None:
        _inputs.broadcasts_to(self.weight, jax.eval_shape(self.gather, x).shape, "weight")

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.weight * self.norms(x))

    def exact_prox(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        return x * self.spread(shrinkage(self.norms(x), self.weight * smoothing), x)

    def slope(self, x: jax.Array, smoothing: Numeric, overshoot: bool) -> jax.Array:
        # The overshoot balances the error across a line, not across a ball, so it is not used.
        floor = jnp.maximum((self.weight * smoothing) ** 2, jnp.finfo(x.dtype).tiny)
        inverse_length = jax.lax.rsqrt(jnp.maximum(self.gather(x**2), floor))
        return x * self.spread(self.weight * inverse_length, x)

    def values(
        self, x: jax.Array, smoothing: Numeric, overshoot: bool
    ) -> tuple[jax.Array, jax.Array]:
        rounded = kinks.rounded(self.norms(x), self.weight * smoothing, False)
        return self.value(x), jnp.sum(self.weight * rounded)

    def natural_smoothing(self, stride: jax.Array) -> jax.Array:
        return kinks.smoothing_for(self.norms(stride), self.weight)


class L2Norm(_GroupNorms):
    """``weight · ‖x‖₂``, not squared. With ``axis``, the sum of the norms along that axis."""

    static = ("axis",)

    def __init__(self, weight: Numeric = 1.0, *, axis: int | tuple[int, ...] | None = None) -> None:
        self.weight = _inputs.non_negative(weight, "weight")
        self.axis = None if axis is None else tuple(np.atleast_1d(axis).tolist())

    def gather(self, entries: jax.Array) -> jax.Array:
        return jnp.sum(entries, self.axis)

    def spread(self, per_group: jax.Array, like: jax.Array) -> jax.Array:
        return per_group if self.axis is None else jnp.expand_dims(per_group, self.axis)

    def rank(self, x: jax.Array) -> Numeric:
        shape = jax.eval_shape(self.gather, x).shape
        return count_positive(self.weight, shape) * (x.size // int(np.prod(shape)))


class GroupLasso(_GroupNorms):
    """``Σₖ weightₖ · ‖x[groups == k]‖₂``.

    ``groups`` gives a label, a number or a string, to each entry of x. An array of weights
    follows the sorted labels. Without ``groups``, the vectors along the last axis are the groups.

    >>> float(GroupLasso(1.0, groups=["a", "a", "b"])([3.0, 4.0, -1.0]))
    6.0
    """

    static = ("num_groups",)

    def __init__(self, weight: Numeric = 1.0, groups: Any = None) -> None:
        self.weight = _inputs.non_negative(weight, "weight")
        self.index, self.num_groups = None, 0
        if groups is not None:
            if not _inputs.is_concrete(groups):
                raise TypeError("groups must be known outside jit. Pass a list or a NumPy array.")
            labels, index = np.unique(np.asarray(groups), return_inverse=True)
            self.index, self.num_groups = index.reshape(np.shape(groups)), len(labels)

    def check_shape(self, x: jax.Array) -> None:
        if self.index is not None and self.index.shape != x.shape:
            raise ValueError(
                f"groups has shape {self.index.shape} but the position has shape {x.shape}. "
                "Give one label to each entry."
            )
        super().check_shape(x)

    def gather(self, entries: jax.Array) -> jax.Array:
        if self.index is None:
            return jnp.sum(entries, -1)
        return jax.ops.segment_sum(entries.ravel(), self.index.ravel(), self.num_groups)

    def spread(self, per_group: jax.Array, like: jax.Array) -> jax.Array:
        return per_group[..., None] if self.index is None else per_group[self.index]

    def rank(self, x: jax.Array) -> Numeric:
        if self.index is None:
            return count_positive(self.weight, x.shape[:-1]) * x.shape[-1]
        per_entry = self.weight if np.size(self.weight) == 1 else self.weight[self.index]
        return count_positive(per_entry, x.shape)


class LInfNorm(Penalty):
    """``weight · max |x|``."""

    is_seminorm = True

    def __init__(self, weight: Numeric = 1.0) -> None:
        self.weight = _inputs.single(_inputs.non_negative(weight, "weight"), "weight")

    def value(self, x: jax.Array) -> jax.Array:
        return self.weight * jnp.max(jnp.abs(x))

    def _excess(self, x: jax.Array, radius: Numeric) -> jax.Array:
        """What the prox removes: the projection onto the dual norm's ball."""
        projected = project(
            optax.projections.projection_l1_ball, x, jnp.where(radius > 0, radius, 1)
        )
        return jnp.where(radius > 0, projected, 0)

    def exact_prox(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        return x - self._excess(x, self.weight * smoothing)

    def slope(self, x: jax.Array, smoothing: Numeric, overshoot: bool) -> jax.Array:
        # Entries more than a radius below the top get no force. Lowering all entries by as
        # much changes nothing else, and avoids cancellation when the radius is small.
        radius = self.weight * smoothing
        top = jnp.max(jnp.abs(x))
        lowered = jnp.maximum(jnp.abs(x) - top + jnp.minimum(radius, top), 0)
        return self._excess(jnp.sign(x) * lowered, radius) / smoothing

    def natural_smoothing(self, stride: jax.Array) -> jax.Array:
        return kinks.smoothing_for(kinks.typical(stride), self.weight)

    def rank(self, x: jax.Array) -> Numeric:
        return count_positive(self.weight, x.shape)
