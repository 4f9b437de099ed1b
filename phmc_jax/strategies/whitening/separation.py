"""Coordinates for a classifier whose classes a plane can divide, under an unknown weight.

Its posterior is then nearly the prior, cut down to the cone of coefficients that classify all rows
rightly. So the coefficients scale exactly as the prior does, whatever a mode's curvature says.
As the weight falls, the walls of that cone grow ever sharper next to a leapfrog step. The force
therefore sees a *tempered* likelihood, whose log odds are divided by √(1 + w²). Here w is the
change of the log odds in one step, so the walls are rounded as a penalty's kink is.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.platforms import full_precision
from phmc_jax._core.trees import (
    Array,
    Numeric,
    PyTree,
    flatten,
    probe,
    random_signs,
    size,
    unflatten,
)
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.mcmc.forces import Force
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.potential import Energy, Potential
from phmc_jax.mcmc.rough import without_f
from phmc_jax.strategies.whitening.bases import Basis, Harmonic
from phmc_jax.strategies.whitening.fitting import Diagonalised
from phmc_jax.strategies.whitening.harmonic import HarmonicWhitening
from phmc_jax.strategies.whitening.transform import JointPotential, Whitening
from phmc_jax.structure.approximation import Approximation, Quadratic
from phmc_jax.structure.hyperparameters.base import DATA_TERM, FIXED_TERM
from phmc_jax.target import Target

_LOGISTIC_VARIANCE = math.pi**2 / 3


def _likelihood(target: Target) -> Likelihood:
    if target.likelihood is None:
        raise ValueError("The plan or the tuning is for a ready classifier. Make it anew.")
    return target.likelihood


def _log_odds(target: Target, basis: Basis, change: jax.Array, like: PyTree) -> jax.Array:
    """The root mean square change of the log odds, for a change of the basis's coefficients."""
    moved = unflatten(basis.synthesise(change, like), like)
    return jnp.sqrt(jnp.mean(_likelihood(target).linear_part(moved) ** 2))


def _weak_curvature(approximation: Approximation, free: tuple[int, ...]) -> jax.Array:
    """The curvature that the free entries get from their own wide prior, and zero elsewhere."""
    like = approximation.signal
    zeros = 0 * flatten(like)
    prior = _likelihood(approximation.target).prior
    if prior is None or not free:
        return zeros
    index = np.array(free)
    hessian = jax.hessian(lambda own: prior(unflatten(zeros.at[index].set(own), like)))
    return zeros.at[index].set(jnp.diag(hessian(zeros[index])))


def _holding_level(approximation: Approximation, basis: Basis) -> Basis:
    """The basis with an exact shear, under which no coefficient moves the mean row's predictor.

    A solve with the Hessian gets three or four digits, and a small weight magnifies its error
    until the prior of that level makes trajectories diverge.
    """
    like = approximation.signal
    design = _likelihood(approximation.target).operator
    if not (isinstance(design, Design) and isinstance(basis, Harmonic)):
        return basis
    num_intercepts = size(like.get("intercept"))
    intercepts = tuple(range(like["beta"].size, like["beta"].size + num_intercepts))
    if design.means is None or not intercepts or basis.free != intercepts:
        return basis
    shear = -jnp.kron(design.means[None], jnp.eye(num_intercepts, dtype=design.means.dtype))
    return basis.replace(shear=jnp.pad(shear, [(0, 0), (0, size(like) - shear.shape[1])]))


class PriorScaling(HarmonicWhitening):
    """Scales the coefficients by their prior alone, and ignores the data's curvature on them.

    Entries without a penalty, such as intercepts, keep the share of the data's curvature that is
    left once the coefficients' own spread is added to the noise of the latent log odds.
    """

    def describe(self) -> str:
        return "the scale of the prior, with a likelihood that is tempered in the force"

    def _added_variance(
        self, approximation: Approximation, basis: Basis, scale: jax.Array
    ) -> jax.Array:
        """What the prior of the coefficients adds to the variance of a row's latent log odds."""
        signs = random_signs(0, scale.shape, scale.dtype)
        change = (signs * scale).at[np.array(self.free, int)].set(0)
        log_odds = _log_odds(approximation.target, basis, change, approximation.signal)
        return log_odds**2 / _LOGISTIC_VARIANCE

    def diagonalise(
        self, approximation: Approximation, terms: list[Quadratic], theta: jax.Array
    ) -> Diagonalised:
        basis, scale, ((curvature, gradients), _) = super().diagonalise(approximation, terms, theta)
        basis = _holding_level(approximation, basis)
        data, priors = jnp.split(curvature / scale**2, [FIXED_TERM])
        of_priors = jnp.sum(priors, 0)
        prior_sd = jax.lax.rsqrt(jnp.where(of_priors > 0, of_priors, 1))
        data *= np.isin(np.arange(len(scale)), self.free)
        data /= 1 + self._added_variance(approximation, basis, prior_sd)
        curvature = jnp.vstack([data, priors.at[0].add(_weak_curvature(approximation, self.free))])
        gradients = jnp.asarray(gradients).at[DATA_TERM].set(0)
        return Diagonalised.of(basis, curvature, gradients / scale)

    def likeliest(
        self, approximation: Approximation, signal: jax.Array, theta: jax.Array
    ) -> tuple[Diagonalised, jax.Array, jax.Array]:
        # No mode is sought. At the start all rows weigh alike in the Hessian, so that the
        # intercepts follow the mean row.
        terms = approximation.terms(signal, theta)
        return self.diagonalise(approximation, terms, theta), signal, theta

    def fit(self, target: Target, start: PyTree) -> "TemperedWhitening":
        fitted = super().fit(target, start)
        approximation = Approximation(target, start, self.hyperparameters)
        added = self._added_variance(approximation, fitted.basis, jnp.asarray(fitted.scale))
        return TemperedWhitening(**vars(fitted), added_variance=added)


class TemperedWhitening(Whitening):
    """The transform that `PriorScaling` fits, whose force sees the tempered likelihood.

    Warm-up tunes a smoothing for each penalty, and here one more at the end of the tuple: the
    width w of the tempering, at the weight that was fitted.
    """

    # The variance that the prior gives the log odds at that weight, over the logistic's own. The
    # rows tell an intercept that much less precisely.
    added_variance: Array

    def prior_variance(self, offsets: jax.Array) -> jax.Array:
        """The coefficients' prior variance, over its value at the weight that was fitted."""
        return 1 / self.hyperparameters.multipliers(offsets)[-1]

    def multipliers(self, offsets: jax.Array) -> jax.Array:
        added = self.added_variance
        of_data = (1 + added) / (1 + added * self.prior_variance(offsets))
        return super().multipliers(offsets).at[DATA_TERM].multiply(of_data)

    def natural_smoothing(self, target: Target, force: Force, mass: Mass, step: Numeric) -> PyTree:
        # A probe's entries have a mean square of one third.
        change = 3**0.5 * step * mass.scale * mass.correlation.power(probe(mass.scale), 0.5)
        # Only the penalised entries move faster as the weight falls.
        is_penalised = self.gaussian.diagonal.curvature[DATA_TERM] == 0
        change = change[: len(self.centre)] * self.scale * is_penalised
        log_odds = _log_odds(target, self.basis, change, self.hyperparameters.signal_of(self.sd))
        return (*super().natural_smoothing(target, force, mass, step), log_odds)

    def potential(self, target: Target, force: Force, smoothing: PyTree, mass: Mass) -> Potential:
        return _TemperedPotential(target, force, smoothing, self)


class _TemperedPotential(JointPotential):
    """The potential of the prior alone, plus f: exact in the energy, and tempered in the force.

    Unlike the smoothing in `mcmc.rough`, the tempering follows the weight, which is a coordinate
    and no part of the position.
    """

    has_steep_walls = True
    whitening: TemperedWhitening

    def __init__(
        self, target: Target, force: Force, smoothing: PyTree, whitening: TemperedWhitening
    ) -> None:
        super().__init__(without_f(target), force, smoothing, whitening)
        self.target = target

    def _tempered_f(self, coordinates: jax.Array) -> jax.Array:
        likelihood = _likelihood(self.target)
        position, _ = self.whitening.forward(self.target, coordinates)
        # A step's change of the log odds grows with the coefficients.
        growth = self.whitening.prior_variance(self.whitening.offsets(coordinates)) ** 0.5
        temperature = jnp.hypot(1, self.smoothing[-1] * growth)
        return likelihood.given(likelihood.predictor(position) / temperature, position)

    def force(self, x: jax.Array) -> jax.Array:
        return super().force(x) + jax.grad(self._tempered_f)(x)

    def energy(self, x: jax.Array) -> Energy:
        f, exact, smooth = super().energy(x)
        with full_precision():
            return Energy(f, exact, (self._tempered_f(x) - f) + smooth)  # type: ignore[operator]
