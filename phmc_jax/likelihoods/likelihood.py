"""A family applied to a linear operator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from phmc_jax._flags import lenient
from phmc_jax._trees import Array, Node, Numeric, PyTree, static
from phmc_jax.likelihoods.families import Family, Gaussian
from phmc_jax.likelihoods.operators import FastLeastSquares, Operator

LOG_NOISE = "log_noise"
LOG_NOISE_PRIOR_SD = 1.5


def log_noise_of(position: PyTree) -> jax.Array | None:
    """The logarithm of the noise level, where it is unknown."""
    return position.get(LOG_NOISE) if isinstance(position, dict) else None


def signal_in(position: PyTree) -> PyTree:
    """What the operator acts on."""
    return position.get("x", position) if isinstance(position, dict) else position


class Likelihood(Node):
    """``Σ family.loss(operator(signal), observed)``: a callable pytree that serves as f.

    The signal is the position, or its leaf ``x``. With a leaf ``log_noise`` the noise level is
    unknown, and ``noise`` is the median of its log-normal prior.
    """

    family: Family
    operator: Operator
    observed: Array
    noise: Numeric | None = None

    def _inverse_scale(self, log_noise: jax.Array | None) -> Numeric:
        if log_noise is not None:
            return jnp.exp(-log_noise)
        return 1.0 if self.noise is None else 1 / self.noise

    @property
    def num_observations(self) -> Numeric:
        """Those entries of ``observed`` that count."""
        return self.operator.count(self.observed)

    @property
    def is_least_squares(self) -> bool:
        """Whether it is a plain sum of squares."""
        return isinstance(self.family, Gaussian)

    def _predict(self, position: PyTree) -> jax.Array:
        return self.operator.apply(signal_in(position))

    def _curvatures(self, position: PyTree) -> Numeric:
        inverse_scale = self._inverse_scale(log_noise_of(position))
        return self.family.curvature(self._predict(position), self.observed, inverse_scale)

    def misfit(self, position: PyTree) -> jax.Array:
        """Half the sum of squared residuals, each weighted by the family's curvature."""
        residuals = self._predict(position) - self.observed
        return jnp.sum(self._curvatures(position) * residuals**2) / 2

    def curvature_function(self, position: PyTree) -> Callable[[PyTree], PyTree]:
        """Products with the Gauss–Newton Hessian in the signal."""
        curvatures, (_, adjoint) = self._curvatures(position), jax.vjp(self._predict, position)
        return lambda change: adjoint(curvatures * self._predict(change))[0]

    def noise_prior(self, log_noise: jax.Array) -> jax.Array:
        """Minus its logarithm."""
        assert self.noise is not None
        return ((log_noise - jnp.log(self.noise)) / LOG_NOISE_PRIOR_SD) ** 2 / 2

    def noise_terms(self, log_noise: jax.Array) -> jax.Array:
        """The part of f that an unknown noise level adds: the normalising constant and a prior."""
        return log_noise * self.num_observations + self.noise_prior(log_noise)

    def losses(self, position: PyTree) -> jax.Array:
        """Of each observation."""
        inverse_scale = self._inverse_scale(log_noise_of(position))
        return self.family.loss(self._predict(position), self.observed, inverse_scale)

    @lenient
    def __call__(self, position: PyTree) -> jax.Array:
        log_noise, loss = log_noise_of(position), jnp.sum(self.losses(position))
        return loss if log_noise is None else loss + self.noise_terms(log_noise)

    def gradient_function(self) -> Callable[[PyTree], PyTree]:
        """The gradient in the position."""
        if not (self.is_least_squares and isinstance(self.operator, FastLeastSquares)):
            return jax.grad(self)
        least_squares = self.operator.least_squares(self.observed)

        def gradient(position: PyTree) -> PyTree:
            log_noise = log_noise_of(position)
            precision = self._inverse_scale(log_noise) ** 2
            misfit, slope = least_squares(signal_in(position))
            if log_noise is None:
                return precision * slope
            in_noise = jax.grad(self.noise_terms)(log_noise) - 2 * precision * misfit
            return {"x": precision * slope, LOG_NOISE: in_noise}

        return gradient


class FromArguments(Node):
    """``f(x, *args) = build(*args)(x)``, so that a model's data stay in its target's ``args``."""

    build: Callable[..., Likelihood] = static()

    @lenient
    def __call__(self, position: PyTree, *args: PyTree) -> jax.Array:
        return self.build(*args)(position)
