"""A smooth map of the whole line onto the interval between two bounds.

It is the difference of two softplus functions, and so the identity far from both bounds. A
transform needs it because bounds are not axis-aligned in its coordinates, so that trajectories
cannot reflect from them there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import PyTree, flatten
from phmc_jax.penalties.bounds import bounds_of
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.target import Target

# A bound that is this many widths away is as good as absent.
_FAR = 1e4


def _in_widths(gap: jax.Array, width: jax.Array) -> jax.Array:
    return jnp.minimum(gap, _FAR * jax.lax.stop_gradient(width)) / width


class BoundsMap(NamedTuple):
    """The bounds of a flat vector, which are infinite where there are none.

    Each method takes a ``width``: the distance from a bound over which the map bends.
    """

    lower: jax.Array
    upper: jax.Array | None  # None if no entry has one, which spares most of the work

    def forward(self, free: jax.Array, width: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The point between the bounds, and the logarithm of the Jacobian determinant."""
        above = _in_widths(free - self.lower, width)
        if self.upper is None:
            # softplus(a) = max(a, 0) + tail, and its derivative has the log min(a, 0) − tail.
            tail = jnp.log1p(jnp.exp(-jnp.abs(above)))
            inside = jnp.maximum(free, self.lower) + width * tail
            return inside, jnp.sum(jnp.minimum(above, 0) - tail)
        below = _in_widths(self.upper - free, width)
        log_room = jnp.log(-jnp.expm1(-_in_widths(self.upper - self.lower, width)))
        bend_low = jax.nn.softplus(-above)
        bend_high = jax.nn.softplus(-below)
        # Near a bound the point is measured from it, by a formula in which nothing cancels.
        is_low = above < below
        gap = width * jax.nn.softplus(
            log_room + jnp.where(is_low, above - bend_high, below - bend_low)
        )
        inside = jnp.where(
            jnp.minimum(above, below) > 1,
            free + width * (bend_low - bend_high),
            jnp.where(is_low, self.lower + gap, self.upper - gap),
        )
        return inside, jnp.sum(log_room - bend_low - bend_high)

    def inverse(self, inside: jax.Array, width: jax.Array) -> jax.Array:
        """Undo `forward`, however near a bound the point is."""
        precision = jnp.finfo(inside.dtype)
        extent = width if self.upper is None else jnp.minimum(self.upper - self.lower, width)

        def bend(gap: jax.Array, bound: jax.Array) -> jax.Array:
            # A point on a bound stands for those that round to it. None rounds to a bound of zero.
            rounding = precision.eps * jnp.where(bound == 0, extent, jnp.abs(bound) / 8)
            widths = _in_widths(jnp.where(gap > 0, gap, rounding), width)
            return jnp.log(-jnp.expm1(-jnp.maximum(widths, precision.tiny)))

        low = bend(inside - self.lower, self.lower)
        high = 0 if self.upper is None else bend(self.upper - inside, self.upper)
        return inside + width * (low - high)


def bounds_map_of(
    target: Target, like: PyTree, hyperparameters: Hyperparameters
) -> BoundsMap | None:
    """The bounds of the flattened signal, or None if it has none."""
    leaves, structure = jax.tree.flatten(like)
    bounds = bounds_of(target.penalty, like)
    if not any(each.exist for each in bounds):
        return None

    def side(index: int, absent: float) -> jax.Array:
        values = (absent if (value := own[index]) is None else value for own in bounds)
        filled = (jnp.full_like(x, value) for value, x in zip(values, leaves, strict=True))
        return flatten(hyperparameters.signal_of(jax.tree.unflatten(structure, filled)))

    has_upper = any(each.upper is not None for each in bounds)
    return BoundsMap(side(0, -jnp.inf), side(1, jnp.inf) if has_upper else None)
