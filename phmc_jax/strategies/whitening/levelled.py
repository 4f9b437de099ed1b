"""Whitening of entries that are seen one by one, beside a level that is added to them all.

As the noise level falls, the data pin each sum of an entry and the level, and neither by itself.
Unless those sums are the coordinates, the level is left in a funnel.
"""

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Array, PyTree, static
from phmc_jax.strategies.whitening.bases import Basis
from phmc_jax.strategies.whitening.fitting import Diagonalised, WhiteningRecipe
from phmc_jax.strategies.whitening.harmonic import probed_in
from phmc_jax.structure.approximation import Approximation, Quadratic


class Sums(Basis):
    """Each entry that is seen gives way to its sum with the level."""

    level: int = static()  # its place in the flattened signal
    is_seen: Array  # one for those entries, and zero for the others and the level

    def synthesise(self, coefficients: jax.Array, like: PyTree) -> jax.Array:
        return coefficients - self.is_seen * coefficients[self.level]

    def analyse(self, signal: jax.Array, like: PyTree) -> jax.Array:
        return signal + self.is_seen * signal[self.level]


class LevelledWhitening(WhiteningRecipe):
    """Uses the basis of `Sums`, in which the data's curvature is exactly diagonal."""

    level: int = static()

    def describe(self) -> str:
        return "whitening of each entry's sum with the level"

    def diagonalise(
        self, approximation: Approximation, terms: list[Quadratic], theta: jax.Array
    ) -> Diagonalised:
        of_level = jnp.zeros_like(terms[0].negative_gradient).at[self.level].set(1)
        is_seen = (terms[0].hessian(of_level) != 0) - of_level
        return probed_in(Sums(self.level, is_seen), terms, approximation.signal)[0]
