"""Two ways to round off the kink of |r|, in units of the width ``weight · smoothing``.

The Moreau envelope's slope is a clip. The envelope lies to one side of |r|, so each entry near
its kink adds an error of the same sign to the energy. The overshooting slope starts out the
same, rises an eighth above one and comes back to one at three widths. Its error averages to zero
across the kink, which allows a longer step for the same acceptance.
"""

import jax
import jax.numpy as jnp

from phmc_jax._trees import Numeric

_OVERSHOOT_REACH = 3


def _reach(ratio_top: jax.Array, width: Numeric) -> jax.Array:
    tiny = jnp.finfo(ratio_top.dtype).tiny
    return jnp.clip(ratio_top * (1 / jnp.maximum(width, tiny)), -1, 1)


def slope(r: jax.Array, width: Numeric, overshoot: bool) -> jax.Array:
    """The derivative of the rounded |r|."""
    if not overshoot:
        return _reach(r, width)
    t = _reach(r, _OVERSHOOT_REACH * width)
    return t * (3 - 2 * jnp.abs(t))


def rounded(r: jax.Array, width: Numeric, overshoot: bool) -> jax.Array:
    """The rounded |r|, shifted to equal |r| away from the kink."""
    if not overshoot:
        return jnp.abs(r) + width * (1 - jnp.abs(_reach(r, width))) ** 2 / 2
    t = jnp.abs(_reach(r, _OVERSHOOT_REACH * width))
    return jnp.abs(r) + _OVERSHOOT_REACH * width * (1 - t) ** 2 * (1 - 4 * t) / 6


def smoothing_for(stride: Numeric, weight: Numeric) -> jax.Array:
    """The smoothing that makes the kink one stride wide."""
    return jnp.where(weight > 0, stride / jnp.where(weight > 0, weight, 1), stride**2)


def typical(stride: jax.Array) -> jax.Array:
    """One stride to stand for an array of them."""
    return jnp.sqrt(jnp.mean(stride**2))
