"""An operator with a few unknown numbers of its own, such as a blur's width or a gain.

Each parameter is sampled as its *score* z, which has a standard normal prior whatever the user's
prior F is: the parameter is F⁻¹(Φ(z)). A table of F's quantiles, interpolated, gives that map.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.trees import Array, Numeric, PyTree
from phmc_jax.likelihoods.likelihood import Likelihood, Map, signal_in
from phmc_jax.likelihoods.operators import Footprint, Shape, Wrapper

# The scores at which a prior's quantiles are tabulated. Between scores this close, a straight line
# misses a quantile by about 1e-5 of the prior's width.
_HIGHEST_SCORE = 8
_SPACING = 1 / 128
SCORES = np.arange(-_HIGHEST_SCORE, _HIGHEST_SCORE + _SPACING, _SPACING)


def score_leaf(name: str) -> str:
    """The leaf of the position that holds this parameter's score."""
    return f"{name}_score"


def _quantile(table: Array, score: jax.Array) -> jax.Array:
    """Linear interpolation in the table. The grid is even, so this needs no search."""
    score = jnp.clip(score, -_HIGHEST_SCORE, _HIGHEST_SCORE - _SPACING)
    steps = jnp.floor(score / _SPACING)
    first = steps.astype(np.int32) + len(SCORES) // 2
    low, high = jax.lax.dynamic_slice_in_dim(table, first, 2)
    return low + (high - low) * (score / _SPACING - steps)


def log_density(table: Array, values: np.ndarray) -> np.ndarray:
    """The log density, up to a constant, of the prior that has these quantiles at the SCORES."""
    rises = np.diff(table)
    logs = -((SCORES[1:] - _SPACING / 2) ** 2)[rises > 0] / 2 - np.log(rises[rises > 0])
    return np.interp(values, (table[1:] - rises / 2)[rises > 0], logs)


class Parametric(Wrapper):
    """The operator ``function(signal, parameters)``.

    The plan reads its structure from ``outer``, which is the operator at the priors' medians.
    """

    function: Callable[[jax.Array, dict], jax.Array]
    whole: Callable[[jax.Array, dict], jax.Array] | None  # the same without its mask, if it has one
    quantiles: dict[str, Array]  # of each prior, at the SCORES

    def values(self, position: PyTree) -> dict[str, jax.Array]:
        """The parameters of a position, which holds their scores, or of a recorded draw."""
        return {
            name: position[name]
            if name in position
            else _quantile(table, position[score_leaf(name)])
            for name, table in self.quantiles.items()
        }

    def apply(self, signal: jax.Array) -> jax.Array:
        return self.outer.apply(signal)

    def footprint(self, shape: Shape) -> Footprint | None:
        return self.outer.footprint(shape)

    def unmasked(self) -> Self:
        return super().unmasked().replace(function=self.whole or self.function)


class ParametricLikelihood(Likelihood):
    """A likelihood whose operator has unknown parameters. It adds their standard normal prior."""

    operator: Parametric

    @property
    def score_leaves(self) -> list[str]:
        """The names of the leaves that hold the parameters' normal scores."""
        return [score_leaf(name) for name in sorted(self.operator.quantiles)]

    def linear_part(self, position: PyTree) -> jax.Array:
        return self.operator.function(signal_in(position), self.operator.values(position))

    def prior_terms(self, position: PyTree) -> Numeric:
        return sum(position[leaf] ** 2 / 2 for leaf in self.score_leaves)

    def gradient_function(self) -> Map:
        return jax.grad(lambda position: self.given(self.predictor(position), position))

    def _jacobian(self, position: PyTree) -> tuple[Map, Map]:
        _, forward = jax.linearize(self.linear_part, position)
        return forward, lambda values: jax.linear_transpose(forward, position)(values)[0]
