"""Two ways to round off the kink of |r| at zero.

A penalty ``weight · |r|`` under the smoothing λ is rounded over the *width* ``weight · λ``, as its
Moreau envelope is. A parameter called ``smooth_abs`` says which of the two roundings to use.
"""

import abc

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Node, Numeric

# `Overshoot` equals |r| from this many widths on.
_OVERSHOOT_REACH = 3


def _ramp(r: jax.Array, width: Numeric) -> jax.Array:
    """r / width, clipped to [−1, 1]. The width may be zero."""
    return jnp.clip(r * (1 / jnp.maximum(width, jnp.finfo(r.dtype).tiny)), -1, 1)


class SmoothAbs(Node):
    """A differentiable stand-in for |r|."""

    @abc.abstractmethod
    def value(self, r: jax.Array, width: Numeric) -> jax.Array:
        """The rounded |r|, with its constant chosen so that it equals |r| away from the kink."""

    @abc.abstractmethod
    def derivative(self, r: jax.Array, width: Numeric) -> jax.Array:
        """The derivative of `value` in r."""

    def gap(self, r: jax.Array, width: Numeric) -> jax.Array:
        """`value` less |r|. Its derivative is in r alone, and is zero at r = 0."""
        gap = jax.custom_jvp(self._gap)
        gap.defjvps(lambda change, _, r, w: change * (self.derivative(r, w) - jnp.sign(r)), None)
        return gap(r, width)

    def _gap(self, r: jax.Array, width: Numeric) -> jax.Array:
        r = jnp.clip(r, -_OVERSHOOT_REACH * width, _OVERSHOOT_REACH * width)  # it may be infinite
        return self.value(r, width) - jnp.abs(r)


class Huber(SmoothAbs):
    """The Moreau envelope of |r|, plus half the width: a parabola within one width of zero.

    It is never below |r|, so the errors of many kinks have one sign and add up.
    """

    def value(self, r: jax.Array, width: Numeric) -> jax.Array:
        return jnp.abs(r) + width * (1 - jnp.abs(_ramp(r, width))) ** 2 / 2

    def derivative(self, r: jax.Array, width: Numeric) -> jax.Array:
        return _ramp(r, width)


class Overshoot(SmoothAbs):
    """A rounding whose slope starts as Huber's, peaks at 9/8, and is one from three widths on.

    It lies above |r| near zero and below it farther out, and the error integrates to zero. So the
    errors of many kinks tend to cancel in the energy, which allows a longer step.
    """

    def value(self, r: jax.Array, width: Numeric) -> jax.Array:
        t = jnp.abs(_ramp(r, _OVERSHOOT_REACH * width))
        return jnp.abs(r) + _OVERSHOOT_REACH * width * (1 - t) ** 2 * (1 - 4 * t) / 6

    def derivative(self, r: jax.Array, width: Numeric) -> jax.Array:
        t = _ramp(r, _OVERSHOOT_REACH * width)
        return t * (3 - 2 * jnp.abs(t))


HUBER = Huber()
OVERSHOOT = Overshoot()


def weighted_abs(
    r: jax.Array, weight: Numeric, smoothing: Numeric, smooth_abs: SmoothAbs | None
) -> jax.Array:
    """``weight · |r|``, rounded by ``smooth_abs``. If that is None, the smoothing is not read."""
    return (jnp.abs(r) if smooth_abs is None else smooth_abs.value(r, weight * smoothing)) * weight


def smoothing_for(width: Numeric, weight: Numeric) -> jax.Array:
    """The smoothing that gives a kink of this weight this width.

    A zero weight has no kink, and gets width², which has the units of a smoothing.
    """
    return jnp.where(weight > 0, width / jnp.where(weight > 0, weight, 1), width**2)


def root_mean_square(values: jax.Array) -> jax.Array:
    """The typical size of the entries."""
    return jnp.sqrt(jnp.mean(values**2))
