"""An unknown number of an inverse problem's operator."""

from typing import Self

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Numeric, PyTree, dtype_of, static
from phmc_jax.structure.hyperparameters.base import Hyperparameter
from phmc_jax.target import Target


class OperatorParameter(Hyperparameter):
    """Its score θ changes the shape of the data's term, and multiplies nothing.

    So `ParametricWhitening` tabulates its effect, and takes its prior into account there.
    """

    description = "parameter of the operator"
    power = 0
    leaf: str | None = static(default=None)  # type: ignore[misc]

    def found_in(self, target: Target, like: PyTree) -> list[Self]:
        return [self.replace(leaf=leaf) for leaf in getattr(target.likelihood, "score_leaves", ())]

    def typical(self, target: Target, like: PyTree) -> Numeric:
        return 0.0

    def energy(self, target: Target, like: PyTree, theta: jax.Array) -> jax.Array:
        return jnp.zeros_like(theta)

    def term_value(self, target: Target, position: PyTree) -> jax.Array:
        return jnp.zeros((), dtype_of(position))

    def count(self, target: Target, like: PyTree) -> Numeric:
        return 0.0
