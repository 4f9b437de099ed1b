"""The interface of a family, and the families of additive noise.

Counts and classes are in `counts` and `ordinal`, and the other families have modules of their own.
"""

import abc
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core.trees import Array, Node, Numeric, PyTree, probe, size

# Errors beyond this many standard deviations are outliers.
_LARGEST_ORDINARY = 4.0


class Family(Node):
    """The distribution of an observation, given its linear predictor and a scale.

    The scale σ is a noise level or a dispersion, and is one for a family that has neither. The
    log-likelihood of an observation is ``log_constant − loss``, less log σ if σ is a noise level.
    A new family defines `loss`, `curvature` and `simulate`, and whichever defaults do not suit it.
    """

    # Whether the loss is a squared error, so that the noise level has a conjugate draw.
    is_quadratic: ClassVar[bool] = False
    # Whether data can be fitted perfectly by a predictor that grows without bound.
    may_separate: ClassVar[bool] = False
    # Whether each observation is one label out of unordered classes, which a plane may divide.
    is_classifier: ClassVar[bool] = False
    # Whether the loss has points without a derivative, as |r| has.
    has_kinks: ClassVar[bool] = False
    # Whether the observations are independent, so that each has a log-likelihood of its own.
    is_by_row: ClassVar[bool] = True
    # The leaf of the position that holds parameters of its own, other than a scale.
    leaf: ClassVar[str | None] = None

    @abc.abstractmethod
    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        """Minus each log-likelihood, without `log_constant` and the log of a noise level."""

    @abc.abstractmethod
    def curvature(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> Numeric:
        """The second derivative of the loss in the predictor, or a positive stand-in for it."""

    @abc.abstractmethod
    def simulate(self, generator: np.random.Generator, mean: np.ndarray, scale: Array) -> Array:
        """New observations, given what `mean` returned and the scale."""

    def log_constant(self, observed: np.ndarray) -> Numeric:
        """The term of each log-likelihood that depends on the data alone, in float64."""
        return 0.0

    def curved(self, curvature: Numeric, change: jax.Array) -> jax.Array:
        """The Hessian of the loss times a change of the predictor, given what `curvature` returned.

        By default that is the Hessian's diagonal. A family whose Hessian is not diagonal returns
        from `curvature` whatever it needs here.
        """
        return change * curvature

    def mean(self, predictor: jax.Array) -> jax.Array:
        """The mean response, which is the inverse link of the predictor."""
        return predictor

    def at(self, position: PyTree) -> "Family":
        """The family with its own parameters read from a position."""
        return self

    def cumulant(self, predictor: jax.Array) -> jax.Array:
        """A convex function whose Bregman divergence compares two predictors of an observation.

        Under a canonical link, that is the Kullback–Leibler divergence.
        """
        return predictor**2 / 2

    def needs_smoothing(self, is_pointwise: bool) -> bool:
        """Whether the force must come from `smoothed`, given whether the operator is diagonal."""
        return self.has_kinks

    def smoothed(self, smoothing: Numeric, smooth_abs: Any, noise: Any) -> "Family":
        """A smooth approximation, for the force of a family that `needs_smoothing`.

        Like the λ of a Moreau envelope, ``smoothing`` is about one over the largest curvature that
        remains. ``smooth_abs`` is the rounded form of |r|, and ``noise`` is the noise level.
        """
        raise NotImplementedError

    def approximated(self, leverage: Numeric) -> "Family":
        """The family whose slope the Gaussian approximation uses, where this one `has_kinks`.

        ``leverage`` is the number of unknowns over that of the observations, and at most one.
        """
        raise NotImplementedError

    def smoothed_at(self, noise: Numeric) -> "Family":
        """The family, told that its smoothing was chosen for this value of an unknown noise."""
        return self

    def natural_smoothing(self, likelihood: Any, displacement: PyTree) -> jax.Array:
        """The smoothing at which the loss is rounded over about the length of one leapfrog step.

        ``displacement`` is how far such a step moves each entry. Warm-up tunes a multiple of this.
        """
        raise NotImplementedError


class Gaussian(Family):
    """Normal errors, whose scale is their standard deviation."""

    is_quadratic = True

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
        # The loss is not convex, so this is the curvature of a parabola that lies above it.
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

    has_kinks = True
    above: Numeric
    below: Numeric
    # For a force: the rounded form of |r|, and the width over which it is rounded.
    smooth_abs: Any = None
    width: Numeric = 0.0
    # If given, the kink has that width at this noise level, and widens in proportion to it.
    reference: Numeric | None = None

    def approximated(self, leverage: Numeric) -> "Kinked":
        return _PartlySquared(self.above, self.below, leverage=leverage)

    def smoothed_at(self, noise: Numeric) -> "Kinked":
        return self.replace(reference=noise)

    def smoothed(self, smoothing: Numeric, smooth_abs: Any, noise: Any) -> "Kinked":
        return self.replace(smooth_abs=smooth_abs, width=smoothing / noise)

    def natural_smoothing(self, likelihood: Any, displacement: PyTree) -> jax.Array:
        # The rms change of the predictor in a step. The probe's entries have variance 1/3.
        change = jax.tree.map(jnp.multiply, displacement, probe(displacement))
        moved = jnp.sqrt(3 * jnp.mean(likelihood.linear_part(change) ** 2))
        # That overstates it where entries are correlated. So it is capped at the predictor's rough
        # posterior sd, which is σ·√(unknowns / observations).
        share = jnp.minimum(size(displacement) / likelihood.num_observations, 1)
        noise = jnp.median(likelihood.noise) if np.ndim(likelihood.noise) else likelihood.noise
        return (jnp.minimum(moved, noise * share**0.5) * noise).astype(moved.dtype)

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        error = -(predictor - observed)
        if self.smooth_abs is None:
            modulus = jnp.abs(error)
        else:
            growth = 1 if self.reference is None else 1 / (inverse_scale * self.reference)
            modulus = growth * self.smooth_abs.value(error / growth, self.width)
        return (
            (modulus * (self.above + self.below) + error * (self.above - self.below))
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


class _PartlySquared(Kinked):
    """A blend of the kinked loss with a Huber loss that has the same Fisher information.

    The Gaussian approximation of the posterior takes its mean from the slope of the loss, and the
    slope of |r| does not tell how far away the kink is. Where the data can be fitted exactly, such
    a mean would miss them as the noise level falls, and leave a funnel there.
    """

    leverage: Numeric = 1.0

    def loss(self, predictor: jax.Array, observed: Array, inverse_scale: Numeric) -> jax.Array:
        error = (predictor - observed) * inverse_scale * jnp.sqrt(self.above * self.below)
        squared = optax.huber_loss(error, delta=_LARGEST_ORDINARY)
        kinked = super().loss(predictor, observed, inverse_scale)
        return self.leverage * squared + (1 - self.leverage) * kinked
