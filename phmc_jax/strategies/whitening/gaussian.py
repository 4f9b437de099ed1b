"""The Gaussian approximation of the signal given θ, written in a basis that diagonalises it.

Its energy is a sum of quadratic terms: the data, the fixed penalties, and each penalty of unknown
weight. A change of θ multiplies each term by a factor. These ``multipliers`` are all one at the θ
where the approximation was fitted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.platforms import product
from phmc_jax._core.trees import Array
from phmc_jax.strategies.whitening.bases import combined, thin_product


@jax.custom_jvp
def _weighted_sum(multipliers: jax.Array, terms: Array) -> jax.Array:
    return combined(multipliers, terms)


@_weighted_sum.defjvp
def _weighted_sum_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # In reverse mode this is one product, where a CPU would compile four loops for each term.
    multipliers, terms = primals
    change = thin_product(tangents[0][:, None], terms)[:, 0] + combined(multipliers, tangents[1])
    return combined(multipliers, terms), change


class Spectrum(NamedTuple):
    """The derivatives of each term along some directions, with axes (term, direction)."""

    curvature: Array
    negative_gradient: Array

    def precision(self, multipliers: jax.Array) -> jax.Array:
        """The precision along each direction."""
        return _weighted_sum(multipliers, self.curvature)

    def mean(self, multipliers: jax.Array) -> jax.Array:
        """The mean along each direction."""
        return _weighted_sum(multipliers, self.negative_gradient) / self.precision(multipliers)

    def expected_rise(self, multipliers: jax.Array) -> tuple[jax.Array, jax.Array]:
        """How much each term rises from the origin to the mean, and how much the variance adds."""
        mean = self.mean(multipliers)
        to_mean = jnp.sum((self.curvature * mean / 2 - self.negative_gradient) * mean, 1)
        return to_mean, jnp.sum(self.curvature / self.precision(multipliers), 1) / 2


class Leading(NamedTuple):
    """A low-rank part of the precision: the orthonormal directions that a wide design sees."""

    rows: Array
    spectrum: Spectrum
    without_data: Array  # the curvature that the diagonal alone gives these directions


class Gaussian(NamedTuple):
    """A Gaussian whose precision is diagonal, except along a few leading directions."""

    diagonal: Spectrum
    leading: Leading | None

    def _along_rows(self, multipliers: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The standard deviation and the mean, in units of the diagonal's standard deviation."""
        assert self.leading is not None
        _, spectrum, without_data = self.leading
        unit = jnp.sqrt(_weighted_sum(multipliers, without_data))
        sd = jax.lax.rsqrt(spectrum.precision(multipliers))
        return unit * sd, unit * spectrum.mean(multipliers)

    def colour(self, multipliers: jax.Array, white: jax.Array) -> jax.Array:
        """Turn standard normal noise into a draw of the coefficients."""
        if self.leading is not None:
            sd, mean = self._along_rows(multipliers)
            along = product(self.leading.rows, white)
            white = white + product((sd - 1) * along + mean, self.leading.rows)
        sd = jax.lax.rsqrt(self.diagonal.precision(multipliers))
        return (white + _weighted_sum(multipliers, self.diagonal.negative_gradient) * sd) * sd

    def whiten(self, multipliers: jax.Array, coefficients: jax.Array) -> jax.Array:
        """Undo `colour`."""
        deviation = coefficients - self.diagonal.mean(multipliers)
        white = deviation * jnp.sqrt(self.diagonal.precision(multipliers))
        if self.leading is None:
            return white
        sd, mean = self._along_rows(multipliers)
        along = product(self.leading.rows, white)
        return white + product((along - mean) / sd - along, self.leading.rows)

    def log_det(self, multipliers: jax.Array) -> jax.Array:
        """The logarithm of the Jacobian determinant of `colour`."""
        diagonal = -jnp.sum(jnp.log(self.diagonal.precision(multipliers))) / 2
        if self.leading is None:
            return diagonal
        return diagonal + jnp.sum(jnp.log(self._along_rows(multipliers)[0]))

    def expected_terms(self, multipliers: jax.Array, at_origin: jax.Array) -> jax.Array:
        """The mean of each term before it is multiplied, given its value at the origin."""
        to_mean, spread = self.diagonal.expected_rise(multipliers)
        if self.leading is not None:
            _, spectrum, without_data = self.leading
            more_to_mean, more_spread = spectrum.expected_rise(multipliers)
            _, replaced = Spectrum(without_data, 0 * without_data).expected_rise(multipliers)
            to_mean = to_mean + more_to_mean
            spread = spread + more_spread - replaced
        return jnp.maximum(at_origin + to_mean, 0) + jnp.maximum(spread, 0)
