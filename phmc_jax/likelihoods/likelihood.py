"""A family applied to a linear operator, with its gradient and its curvature."""

from collections.abc import Callable
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import Array, Node, Numeric, PyTree, static
from phmc_jax.likelihoods.families import Family
from phmc_jax.likelihoods.operators import Operator

Map: TypeAlias = Callable[[PyTree], PyTree]
# The names of the position's leaves that hold an unknown scale of the observations.
LOG_NOISE = "log_noise"
LOG_DISPERSION = "log_dispersion"
LOG_NOISE_PRIOR_SD = 1.5


def log_noise_of(position: PyTree) -> jax.Array | None:
    """The logarithm of the noise level, or None if the level is not a part of the position."""
    return position.get(LOG_NOISE) if isinstance(position, dict) else None


def signal_in(position: PyTree) -> PyTree:
    """What the operator acts on: the leaf ``x`` if it has no intercept, or else the position."""
    is_beside_noise = isinstance(position, dict) and "intercept" not in position
    return position.get("x", position) if is_beside_noise else position


def _beside_zeros(slope: PyTree, position: PyTree) -> PyTree:
    """Extend a gradient in the signal with zeros, to a gradient in the whole position."""
    is_whole = signal_in(position) is position
    return slope if is_whole else optax.tree.zeros_like(position) | {"x": slope}


class Likelihood(Node):
    """The function ``f(position) = Σ weights · family.loss(operator(signal) + offset, observed)``.

    Attributes:
        noise: The scale σ of the observations, as a number or an array; None for a family without
            one. If the position has a leaf ``log_noise``, σ is unknown, and this is the median of
            its log-normal prior. f then includes that prior and the normalising term n·log σ.
        weights: How many times each observation counts. Zero leaves it out.
        prior: Minus the log of a weak Gaussian prior on whatever has no penalty, such as an
            intercept. It is added to f.
        count: The number of observations, where ``observed`` is only a summary of them.
    """

    family: Family
    operator: Operator
    observed: Array
    noise: Numeric | None = None
    weights: Array | None = None
    offset: Numeric | None = None
    prior: Callable[[PyTree], jax.Array] | None = None
    count: Numeric | None = None

    def inverse_scale(self, position: PyTree) -> Numeric:
        """One over the noise level, or over a dispersion."""
        for name in (LOG_NOISE, LOG_DISPERSION):
            if isinstance(position, dict) and name in position:
                return jnp.exp(-position[name])
        return 1.0 if self.noise is None else 1 / self.noise

    @property
    def num_observations(self) -> Numeric:
        """The number n of observations, allowing for weights and for a mask."""
        counted = self.operator.observed_entries if self.weights is None else self.weights
        if counted is None:
            return self.observed.size if self.count is None else self.count
        return jnp.sum(counted) * (self.observed.size // counted.size)

    @property
    def is_least_squares(self) -> bool:
        """Whether the losses sum to |operator(signal) − observed|² / 2σ², with no other term."""
        extras = (self.weights, self.offset, self.prior)
        is_even = not np.ndim(self.noise)  # type: ignore[arg-type]
        return self.family.is_quadratic and is_even and all(each is None for each in extras)

    @property
    def needs_smoothing(self) -> bool:
        """Whether its gradient is too rough for the leapfrog, which must then use `smoothed`."""
        return self.family.needs_smoothing(self.operator.is_pointwise)

    def smoothed(self, smoothing: Numeric, smooth_abs: Any) -> Self:
        """A smooth approximation, for the force. See `Family.smoothed`."""
        return self.replace(family=self.family.smoothed(smoothing, smooth_abs, self.noise))

    def linear_part(self, position: PyTree) -> jax.Array:
        """The predictor, without its offset."""
        return self.operator.apply(signal_in(position))

    def predictor(self, position: PyTree) -> jax.Array:
        """The linear predictor of each observation."""
        linear = self.linear_part(position)
        return linear if self.offset is None else linear + self.offset

    def _jacobian(self, position: PyTree) -> tuple[Map, Map]:
        """Products with the Jacobian of the predictor in the position, and with its transpose."""
        return self.linear_part, lambda values: _beside_zeros(
            self.operator.pull_back(values, signal_in(position)), position
        )

    def _weighted(self, values: jax.Array) -> jax.Array:
        if self.weights is None:
            return values
        is_by_class = values.ndim > self.observed.ndim
        return values * (self.weights[..., None] if is_by_class else self.weights)

    def _counted(self, predictor: jax.Array) -> jax.Array:
        """The predictor, set to zero in rows of weight zero, whose loss might overflow."""
        if self.weights is None:
            return predictor
        return jnp.where(self._weighted(jnp.ones_like(predictor)) > 0, predictor, 0)

    def losses(self, position: PyTree, predictor: jax.Array | None = None) -> jax.Array:
        """The weighted loss of each observation, at the position's own predictor or another."""
        predictor = self._counted(self.predictor(position) if predictor is None else predictor)
        family = self.family.at(position)
        return self._weighted(family.loss(predictor, self.observed, self.inverse_scale(position)))

    def misfit(self, position: PyTree) -> jax.Array:
        """Minus half the derivative of the summed losses in log σ.

        For Gaussian noise that is half the sum of the squared standardised residuals.
        """
        slope = jax.grad(lambda log_noise: jnp.sum(self.losses(position | {LOG_NOISE: log_noise})))
        return -slope(position[LOG_NOISE]) / 2

    def noise_prior(self, log_noise: jax.Array) -> jax.Array:
        """Minus the log prior density of log σ, up to a constant."""
        return ((log_noise - jnp.log(self.noise)) / LOG_NOISE_PRIOR_SD) ** 2 / 2  # type: ignore[arg-type]

    def noise_terms(self, log_noise: jax.Array) -> jax.Array:
        """The part of f that an unknown noise level adds: n·log σ, and its prior."""
        return log_noise * self.num_observations + self.noise_prior(log_noise)

    def prior_terms(self, position: PyTree) -> Numeric:
        """The part of f that Gaussian priors on the other leaves add."""
        return 0.0 if self.prior is None else self.prior(position)

    def given(self, predictor: jax.Array, position: PyTree) -> jax.Array:
        """f at a position, with this predictor in place of the position's own."""
        value = jnp.sum(self.losses(position, predictor)) + self.prior_terms(position)
        log_noise = log_noise_of(position)
        return value if log_noise is None else value + self.noise_terms(log_noise)

    @lenient
    def __call__(self, position: PyTree) -> jax.Array:
        return self.given(self.predictor(position), position)

    def gradient_function(self) -> Map:
        """∇f. It uses the operator's own transpose, which is often quicker than JAX's."""
        shortcut = self.operator.squares_gradient(self.observed) if self.is_least_squares else None

        def gradient(position: PyTree) -> PyTree:
            # `direct` is what does not pass through the predictor, such as the slope in log σ.
            slope, direct = jax.grad(self.given, (0, 1))(self.predictor(position), position)
            if shortcut is None:
                return optax.tree.add(self._jacobian(position)[1](slope), direct)
            of_signal = self.inverse_scale(position) ** 2 * shortcut(signal_in(position))
            return optax.tree.add(_beside_zeros(of_signal, position), direct)

        return gradient

    def curvature_function(self, position: PyTree) -> Map:
        """Products with the Gauss–Newton approximation to the Hessian of f, at a fixed scale σ.

        That is Jᵀ·C·J plus the precision of the priors, where J is the Jacobian of the predictor
        and C is the family's curvature. Unlike the Hessian, it is always positive semidefinite.
        """
        family = self.family.at(position)
        scale = self.inverse_scale(position)
        predictor = self._counted(self.predictor(position))
        curvature = family.curvature(predictor, self.observed, scale)
        forward, backward = self._jacobian(position)

        def total_loss(predictor: jax.Array, family: Family) -> jax.Array:
            return jnp.sum(self._weighted(family.loss(predictor, self.observed, scale)))

        def product(change: PyTree) -> PyTree:
            _, of_priors = jax.jvp(jax.grad(self.prior_terms), (position,), (change,))
            if family.leaf is None:
                curved = self._weighted(family.curved(curvature, forward(change)))
                return optax.tree.add(backward(curved), of_priors)
            # The family has parameters, so C is the Hessian in the predictor and those together.
            changes = (forward(change), jax.jvp(self.family.at, (position,), (change,))[1])
            curved, own = jax.jvp(jax.grad(total_loss, (0, 1)), (predictor, family), changes)[1]
            (of_family,) = jax.vjp(self.family.at, position)[1](own)
            return optax.tree.add(backward(curved), of_priors, of_family)

        return product


class FromArguments(Node):
    """``f(x, *args) = build(*args)(x)``, so that a model's data stay in its target's ``args``."""

    build: Callable[..., Likelihood] = static()

    @lenient
    def __call__(self, position: PyTree, *args: PyTree) -> jax.Array:
        return self.build(*args)(position)
