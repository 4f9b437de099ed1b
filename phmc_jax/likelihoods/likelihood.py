"""A family applied to a linear operator."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import Array, Node, Numeric, PyTree, static
from phmc_jax.likelihoods.families import Family
from phmc_jax.likelihoods.operators import FastLeastSquares, Operator

LOG_NOISE = "log_noise"
LOG_DISPERSION = "log_dispersion"
LOG_NOISE_PRIOR_SD = 1.5


def log_noise_of(position: PyTree) -> jax.Array | None:
    """The logarithm of the noise level, where it is unknown."""
    return position.get(LOG_NOISE) if isinstance(position, dict) else None


def signal_in(position: PyTree) -> PyTree:
    """What the operator acts on."""
    is_beside_noise = isinstance(position, dict) and "intercept" not in position
    return position.get("x", position) if is_beside_noise else position


def _beside_zeros(slope: PyTree, position: PyTree) -> PyTree:
    """A gradient in the signal, as one in the whole position."""
    is_whole = signal_in(position) is position
    return slope if is_whole else optax.tree.zeros_like(position) | {"x": slope}


class Likelihood(Node):
    """``Σ weights · family.loss(operator(signal) + offset, observed)``, which serves as f.

    The signal is the position, or its leaf ``x``. With a leaf ``log_noise`` the noise level is
    unknown, and ``noise`` is the median of its log-normal prior. A known one may be an array.
    """

    family: Family
    operator: Operator
    observed: Array
    noise: Numeric | None = None
    weights: Array | None = None
    offset: Numeric | None = None
    prior: Callable[[PyTree], jax.Array] | None = None  # a quadratic, for what has no penalty

    def inverse_scale(self, position: PyTree) -> Numeric:
        """One over the noise level, or over a dispersion."""
        for name in (LOG_NOISE, LOG_DISPERSION):
            if isinstance(position, dict) and name in position:
                return jnp.exp(-position[name])
        return 1.0 if self.noise is None else 1 / self.noise

    @property
    def num_observations(self) -> Numeric:
        """How many entries of ``observed`` count as observations."""
        if self.weights is None:
            return self.operator.count(self.observed)
        return jnp.sum(self.weights) * (self.observed.size // self.weights.size)

    @property
    def is_least_squares(self) -> bool:
        """Whether it is a plain sum of squares."""
        extras = (self.weights, self.offset, self.prior)
        is_even = not np.ndim(self.noise)  # type: ignore[arg-type]
        return self.family.is_quadratic and is_even and all(each is None for each in extras)

    @property
    def needs_smoothing(self) -> bool:
        """Whether the force must come from `smoothed`."""
        return self.family.needs_smoothing(self.operator.is_pointwise)

    def smoothed(self, smoothing: Numeric, smooth_abs: Any) -> Self:
        """A smooth stand-in for it."""
        return self.replace(family=self.family.smoothed(smoothing, smooth_abs, self.noise))

    def linear_part(self, position: PyTree) -> jax.Array:
        """The predictor, without its offset."""
        return self.operator.apply(signal_in(position))

    def predictor(self, position: PyTree) -> jax.Array:
        """The linear predictor of each observation."""
        linear = self.linear_part(position)
        return linear if self.offset is None else linear + self.offset

    def _weighted(self, values: jax.Array) -> jax.Array:
        if self.weights is None:
            return values
        is_by_class = values.ndim > self.observed.ndim
        return values * (self.weights[..., None] if is_by_class else self.weights)

    def _counted(self, predictor: jax.Array) -> jax.Array:
        """Set to zero the rows of weight zero, whose loss might otherwise overflow."""
        if self.weights is None:
            return predictor
        return jnp.where(self._weighted(jnp.ones_like(predictor)) > 0, predictor, 0)

    def _pulled_back(self, values: jax.Array, position: PyTree) -> PyTree:
        return _beside_zeros(self.operator.pull_back(values, signal_in(position)), position)

    def losses(self, position: PyTree, predictor: jax.Array | None = None) -> jax.Array:
        """The loss of each observation."""
        predictor = self.predictor(position) if predictor is None else predictor
        family = self.family.at(position)
        return self._weighted(
            family.loss(self._counted(predictor), self.observed, self.inverse_scale(position))
        )

    def misfit(self, position: PyTree) -> jax.Array:
        """Half the sum of squared standardised residuals, or what answers to σ as that does."""
        log_noise = position[LOG_NOISE]
        losses = jax.jvp(
            lambda value: self.losses(position | {LOG_NOISE: value}),
            (log_noise,),
            (jnp.ones_like(log_noise),),
        )
        return -jnp.sum(losses[1]) / 2

    def curvature_function(self, position: PyTree) -> Callable[[PyTree], PyTree]:
        """Products with the Gauss–Newton Hessian in the signal and the family's parameters."""
        family = self.family.at(position)
        scale = self.inverse_scale(position)
        predictor = self._counted(self.predictor(position))
        curvature = family.curvature(predictor, self.observed, scale)

        def of_predictor(change: PyTree) -> PyTree:
            curved = self._weighted(family.curved(curvature, self.linear_part(change)))
            return self._pulled_back(curved, position)

        def total_loss(predictor: jax.Array, family: Family) -> jax.Array:
            return jnp.sum(self._weighted(family.loss(predictor, self.observed, scale)))

        def with_parameters(change: PyTree) -> PyTree:
            changes = (self.linear_part(change), jax.jvp(self.family.at, (position,), (change,))[1])
            curved, own = jax.jvp(jax.grad(total_loss, (0, 1)), (predictor, family), changes)[1]
            (of_family,) = jax.vjp(self.family.at, position)[1](own)
            return optax.tree.add(self._pulled_back(curved, position), of_family)

        def product(change: PyTree) -> PyTree:
            answer = of_predictor(change) if family.leaf is None else with_parameters(change)
            if self.prior is None:
                return answer
            return optax.tree.add(answer, jax.jvp(jax.grad(self.prior), (position,), (change,))[1])

        return product

    def noise_prior(self, log_noise: jax.Array) -> jax.Array:
        """Minus its logarithm."""
        assert self.noise is not None
        return ((log_noise - jnp.log(self.noise)) / LOG_NOISE_PRIOR_SD) ** 2 / 2

    def noise_terms(self, log_noise: jax.Array) -> jax.Array:
        """The part of f that an unknown noise level adds: the normalising constant and a prior."""
        return log_noise * self.num_observations + self.noise_prior(log_noise)

    def given(self, predictor: jax.Array, position: PyTree) -> jax.Array:
        """Its value at a position, with this predictor in place of the position's own."""
        value = jnp.sum(self.losses(position, predictor))
        log_noise = log_noise_of(position)
        value = value if log_noise is None else value + self.noise_terms(log_noise)
        return value if self.prior is None else value + self.prior(position)

    @lenient
    def __call__(self, position: PyTree) -> jax.Array:
        return self.given(self.predictor(position), position)

    def _gradient(self, position: PyTree) -> PyTree:
        slope, direct = jax.grad(self.given, (0, 1))(self.predictor(position), position)
        return optax.tree.add(self._pulled_back(slope, position), direct)

    def gradient_function(self) -> Callable[[PyTree], PyTree]:
        """The gradient in the position."""
        if not (self.is_least_squares and isinstance(self.operator, FastLeastSquares)):
            return self._gradient
        least_squares = self.operator.least_squares(self.observed)

        def gradient(position: PyTree) -> PyTree:
            log_noise = log_noise_of(position)
            precision = self.inverse_scale(position) ** 2
            misfit, slope = least_squares(signal_in(position))
            found = _beside_zeros(precision * slope, position)
            if log_noise is None:
                return found
            in_noise = jax.grad(self.noise_terms)(log_noise) - 2 * precision * misfit
            return found | {LOG_NOISE: in_noise}

        return gradient


class FromArguments(Node):
    """``f(x, *args) = build(*args)(x)``, so that a model's data stay in its target's ``args``."""

    build: Callable[..., Likelihood] = static()

    @lenient
    def __call__(self, position: PyTree, *args: PyTree) -> jax.Array:
        return self.build(*args)(position)
