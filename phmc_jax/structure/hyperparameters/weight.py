"""The weight of an `UnknownWeight` penalty."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Numeric, PyTree, dtype_of, static
from phmc_jax.penalties.unknown_weight import UnknownWeight, unknown_weights
from phmc_jax.structure.hyperparameters.base import FIXED_TERM, Hyperparameter
from phmc_jax.target import Target


class Weight(Hyperparameter):
    """The weight of one such penalty. U has it integrated out, so it is no leaf of the position.

    A norm of weight α is approximated by a Gaussian prior whose precision grows as α².
    """

    description = "weight"
    leaf = None
    power = 2
    index: int = static(default=0)  # among the target's unknown weights

    @property
    def term(self) -> int:
        return FIXED_TERM + 1 + self.index

    def _penalty(self, target: Target, x: PyTree) -> tuple[UnknownWeight, PyTree]:
        return unknown_weights(target.penalty, x)[self.index]

    def found_in(self, target: Target, like: PyTree) -> list[Self]:
        found = unknown_weights(target.penalty, like)
        kinds: list[Any] = [Weight if each.norm.degree == 1 else Precision for each, _ in found]
        return [kind(index) for index, kind in enumerate(kinds) if kind is type(self)]

    def typical(self, target: Target, like: PyTree) -> Numeric:
        penalty, _ = self._penalty(target, like)
        return jnp.log(jnp.asarray(penalty.shape / penalty.rate, dtype_of(like)))

    def energy(self, target: Target, like: PyTree, theta: jax.Array) -> jax.Array:
        penalty, _ = self._penalty(target, like)
        return jnp.exp(theta) * penalty.rate - penalty.posterior_shape(like) * theta

    def term_value(self, target: Target, position: PyTree) -> jax.Array:
        penalty, piece = self._penalty(target, position)
        return penalty.norm.value(piece)

    def count(self, target: Target, like: PyTree) -> Numeric:
        return self._penalty(target, like)[0].posterior_shape(like)


class Precision(Weight):
    """The weight of a Gaussian prior, whose precision grows as α itself."""

    description = "precision"
    power = 1
