"""Coordinates for a classifier whose classes a plane can divide, under an unknown weight.

Its posterior is then nearly the prior, cut down to the cone of coefficients that classify all rows
rightly. So the coefficients scale exactly as the prior does, whatever a mode's curvature says.
As the weight falls, the walls of that cone grow ever sharper next to a leapfrog step. The force
therefore sees the likelihood at a temperature that rises to match, as it sees a smoothed kink.
"""

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._trees import Numeric, PyTree, probe
from phmc_jax.kernels.forces import Force
from phmc_jax.kernels.masses import Mass
from phmc_jax.kernels.potential import Energy, Potential
from phmc_jax.kernels.rough import without_f
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.target import Target
from phmc_jax.transforms.approximation import Approximation, Quadratic
from phmc_jax.transforms.fitting import Diagonalised
from phmc_jax.transforms.harmonic import HarmonicWhitening
from phmc_jax.transforms.whitening import Whitening

# The logistic function rises from 8% to 92% over this many log odds, which one step may cross.
_BEND = 5.0


def _likelihood(target: Target) -> Likelihood:
    if target.likelihood is None:
        raise ValueError("The plan or the tuning is for a ready classifier. Make it anew.")
    return target.likelihood


class PriorScaling(HarmonicWhitening):
    """Whitens the prior alone. Entries without a penalty keep the curvature of the data."""

    def describe(self) -> str:
        return "the scale of the prior, with a likelihood that is tempered in the force"

    def diagonalise(
        self, approximation: Approximation, terms: list[Quadratic], theta: jax.Array
    ) -> Diagonalised:
        basis, scale, ((curvature, gradients), _) = super().diagonalise(approximation, terms, theta)
        is_free = np.isin(np.arange(len(scale)), self.free)
        curvature = jnp.asarray(curvature).at[0].multiply(is_free)
        gradients = jnp.asarray(gradients).at[0].set(0)
        return Diagonalised.of(basis, curvature / scale**2, gradients / scale)

    def likeliest(
        self, approximation: Approximation, signal: jax.Array, theta: jax.Array
    ) -> tuple[Diagonalised, jax.Array, jax.Array]:
        # At the start all rows count alike, so that the intercepts follow the mean row.
        terms = approximation.terms(signal, theta)
        return self.diagonalise(approximation, terms, theta), signal, theta

    def fit(self, target: Target, start: PyTree) -> "TemperedWhitening":
        return TemperedWhitening(**vars(super().fit(target, start)))


class TemperedWhitening(Whitening):
    """Its last smoothing sets the temperature, where the weight is at its fitted value."""

    def natural_smoothing(self, target: Target, force: Force, mass: Mass, step: Numeric) -> PyTree:
        # A probe's entries have a mean square of one third.
        change = (3**0.5 * step * mass.scale * probe(mass.scale)).at[len(self.centre) :].set(0)
        moved = jax.jvp(lambda z: self.forward(target, z)[0], (0 * change,), (change,))[1]
        log_odds = jnp.sqrt(jnp.mean(_likelihood(target).linear_part(moved) ** 2))
        return (*super().natural_smoothing(target, force, mass, step), log_odds / _BEND)

    def potential(self, target: Target, force: Force, smoothing: PyTree, mass: Mass) -> Potential:
        of_prior = super().potential(without_f(target), force, smoothing[:-1], mass)
        return _TemperedPotential(target, of_prior, smoothing[-1], self)


class _TemperedPotential(Potential):
    def __init__(
        self, target: Target, of_prior: Potential, smoothing: Numeric, whitening: Whitening
    ) -> None:
        self.target = target
        self.is_flat = False
        self.bounds = of_prior.bounds
        self.of_prior = of_prior
        self.smoothing = smoothing
        self.whitening = whitening

    def _tempered_f(self, coordinates: jax.Array) -> jax.Array:
        likelihood = _likelihood(self.target)
        position, _ = self.whitening.forward(self.target, coordinates)
        # The coefficients, and so a step's change of the log odds, go as one over the weight.
        width = self.smoothing * jnp.exp(-self.whitening.offsets(coordinates)[0])
        return likelihood.given(likelihood.predictor(position) / jnp.hypot(1, width), position)

    def force(self, x: jax.Array) -> jax.Array:
        return self.of_prior.force(x) + jax.grad(self._tempered_f)(x)

    def energy(self, x: jax.Array) -> Energy:
        _, exact, smooth = self.of_prior.energy(x)
        assert smooth is not None
        with jax.default_matmul_precision("highest"):
            f = self.target.smooth(self.whitening.forward(self.target, x)[0])
            return Energy(f, exact, smooth + (self._tempered_f(x) - f))
