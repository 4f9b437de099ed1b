"""The Gaussian surrogate of the posterior of x, for any weights and noise level, in a basis.

Its energy is a sum of quadratic terms: the data, the fixed penalties, and each penalty of unknown
weight. ``gains`` multiplies each term, and is all ones at the point where it was fitted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._trees import Array
from phmc_jax.charts.bases import combined, product


class Spectrum(NamedTuple):
    """Each term's second derivative, and minus its first, with axes (term, direction)."""

    curvature: Array
    pull: Array

    def precision(self, gains: jax.Array) -> jax.Array:
        """Of each direction."""
        return combined(gains, self.curvature)

    def mean(self, gains: jax.Array) -> jax.Array:
        """Of each direction."""
        return combined(gains, self.pull) / self.precision(gains)

    def expected_rise(self, gains: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Of each term: from the origin to the mean, and what the spread around it adds."""
        mean = self.mean(gains)
        to_mean = jnp.sum((self.curvature * mean / 2 - self.pull) * mean, 1)
        return to_mean, jnp.sum(self.curvature / self.precision(gains), 1) / 2


class Leading(NamedTuple):
    """Orthonormal rows along which the data add curvature, for data with few rows."""

    rows: Array
    spectrum: Spectrum
    without_data: Array  # the curvature that the diagonal alone gives these directions


class Gaussian(NamedTuple):
    """Diagonal, but for a few leading directions."""

    diagonal: Spectrum
    leading: Leading | None

    def _along_rows(self, gains: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The standard deviation and the mean, in units of the diagonal's standard deviation."""
        assert self.leading is not None
        _, spectrum, without_data = self.leading
        unit = jnp.sqrt(combined(gains, without_data))
        return unit * jax.lax.rsqrt(spectrum.precision(gains)), unit * spectrum.mean(gains)

    def colour(self, gains: jax.Array, white: jax.Array) -> jax.Array:
        """A draw of the coefficients, from standard normal noise."""
        if self.leading is not None:
            (sd, mean), rows = self._along_rows(gains), self.leading.rows
            white = white + product((sd - 1) * product(rows, white) + mean, rows)
        sd = jax.lax.rsqrt(self.diagonal.precision(gains))
        return (white + combined(gains, self.diagonal.pull) * sd) * sd

    def whiten(self, gains: jax.Array, coefficients: jax.Array) -> jax.Array:
        """Undo `colour`."""
        white = (coefficients - self.diagonal.mean(gains)) * jnp.sqrt(
            self.diagonal.precision(gains)
        )
        if self.leading is None:
            return white
        (sd, mean), rows = self._along_rows(gains), self.leading.rows
        along = product(rows, white)
        return white + product((along - mean) / sd - along, rows)

    def log_volume(self, gains: jax.Array) -> jax.Array:
        """The logarithm of the Jacobian determinant of `colour`."""
        diagonal = -jnp.sum(jnp.log(self.diagonal.precision(gains))) / 2
        if self.leading is None:
            return diagonal
        return diagonal + jnp.sum(jnp.log(self._along_rows(gains)[0]))

    def expected_terms(self, gains: jax.Array, at_origin: jax.Array) -> jax.Array:
        """The mean of each term, before its gain, given its value at the origin."""
        to_mean, spread = self.diagonal.expected_rise(gains)
        if self.leading is not None:
            _, spectrum, without_data = self.leading
            more_to_mean, more_spread = spectrum.expected_rise(gains)
            _, replaced = Spectrum(without_data, 0 * without_data).expected_rise(gains)
            to_mean, spread = to_mean + more_to_mean, spread + more_spread - replaced
        return jnp.maximum(at_origin + to_mean, 0) + jnp.maximum(spread, 0)
