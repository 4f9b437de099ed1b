"""How an observation depends on its linear predictor. Those of counts are in `counts`."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._trees import Array, Node, Numeric


class Family(Node):
    """A distribution of each observation."""

    @abc.abstractmethod
    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        """Minus each log-likelihood, less a constant and the logarithm of a noise level."""

    @abc.abstractmethod
    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        """The second derivative of the loss in the predictor, or a positive stand-in for it."""

    @abc.abstractmethod
    def log_constant(self, observed: np.ndarray) -> Numeric:
        """What `loss` leaves out of the log-likelihood, in float64."""

    @abc.abstractmethod
    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        """New observations."""

    def curved(self, curvature: Numeric, change: jax.Array) -> jax.Array:
        """The Hessian in the predictor, times a change of it."""
        return change * curvature

    def mean(self, predictor: jax.Array) -> jax.Array:
        """The inverse of the link."""
        return predictor


class Gaussian(Family):
    """Normal errors, whose scale is their standard deviation."""

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        return ((predictor - observed) * inverse_scale) ** 2 / 2

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        return inverse_scale**2

    def log_constant(self, observed: np.ndarray) -> Numeric:
        return -math.log(2 * math.pi) / 2

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        return generator.normal(mean, scale)


class StudentT(Family):
    """Errors with ``dof`` degrees of freedom."""

    dof: Numeric

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        standardised = (predictor - observed) * inverse_scale
        return (self.dof + 1) / 2 * jnp.log1p(standardised**2 / self.dof)

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        # That of the parabola which touches the loss from above.
        standardised = (predictor - observed) * inverse_scale
        return (self.dof + 1) / (self.dof + standardised**2) * inverse_scale**2

    def log_constant(self, observed: np.ndarray) -> Numeric:
        dof = float(self.dof)
        return math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - math.log(dof * math.pi) / 2

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        return mean + scale * generator.standard_t(self.dof, mean.shape)


class Kinked(Family):
    """Errors that fall off exponentially, at one rate above the predictor and another below.

    Equal rates make Laplace noise. With τ and 1 − τ the predictor is the quantile τ.
    """

    above: Numeric
    below: Numeric
    rounding: Any = None  # of the kink, for a force
    width: Numeric = 0.0

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        error = -(predictor - observed)
        size = jnp.abs(error) if self.rounding is None else self.rounding.value(error, self.width)
        return (
            (size * (self.above + self.below) + error * (self.above - self.below))
            * inverse_scale
            / 2
        )

    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        return self.above * self.below * inverse_scale**2  # Fisher's information

    def log_constant(self, observed: np.ndarray) -> Numeric:
        return -math.log(1 / self.above + 1 / self.below)

    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        up, down = generator.exponential(size=(2, *mean.shape))
        return mean + scale * (up / self.above - down / self.below)
