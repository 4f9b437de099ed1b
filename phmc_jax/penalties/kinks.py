"""Two ways to round off the kink of |r|, in units of the width ``weight · smoothing``."""

import abc

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Node, Numeric

_OVERSHOOT_REACH = 3


def _ramp(r: jax.Array, width: Numeric) -> jax.Array:
    return jnp.clip(r * (1 / jnp.maximum(width, jnp.finfo(r.dtype).tiny)), -1, 1)


class SmoothAbs(Node):
    """A smooth stand-in for |r|."""

    @abc.abstractmethod
    def value(self, r: jax.Array, width: Numeric) -> jax.Array:
        """The rounded |r|, shifted to equal |r| away from the kink."""

    @abc.abstractmethod
    def derivative(self, r: jax.Array, width: Numeric) -> jax.Array:
        """The derivative of `value`."""


class Huber(SmoothAbs):
    """The Moreau envelope of |r|. It lies to one side, so all kinks add errors of one sign."""

    def value(self, r: jax.Array, width: Numeric) -> jax.Array:
        return jnp.abs(r) + width * (1 - jnp.abs(_ramp(r, width))) ** 2 / 2

    def derivative(self, r: jax.Array, width: Numeric) -> jax.Array:
        return _ramp(r, width)


class Overshoot(SmoothAbs):
    """A smoothed abs whose slope starts as Huber's, peaks at 9/8, and is one from three widths on.

    The error averages to zero across the kink, which allows a longer step.
    """

    def value(self, r: jax.Array, width: Numeric) -> jax.Array:
        t = jnp.abs(_ramp(r, _OVERSHOOT_REACH * width))
        return jnp.abs(r) + _OVERSHOOT_REACH * width * (1 - t) ** 2 * (1 - 4 * t) / 6

    def derivative(self, r: jax.Array, width: Numeric) -> jax.Array:
        t = _ramp(r, _OVERSHOOT_REACH * width)
        return t * (3 - 2 * jnp.abs(t))


HUBER = Huber()
OVERSHOOT = Overshoot()


def smoothing_for(width: Numeric, weight: Numeric) -> jax.Array:
    """The smoothing that makes the kink this wide."""
    return jnp.where(weight > 0, width / jnp.where(weight > 0, weight, 1), width**2)


def root_mean_square(values: jax.Array) -> jax.Array:
    """One displacement to stand for an array of them."""
    return jnp.sqrt(jnp.mean(values**2))
