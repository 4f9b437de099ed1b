"""The weight of an `UnknownWeight` penalty."""

from typing import Self

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Numeric, PyTree, dtype_of, static
from phmc_jax.penalties.unknown_weight import UnknownWeight, unknown_weights
from phmc_jax.structure.hyperparameters.base import FIXED_TERM, Hyperparameter
from phmc_jax.target import Target


class Weight(Hyperparameter):
    """The weight of one such penalty. U has it integrated out, so it is no leaf of the position.

    A norm of weight α is approximated by a Gaussian prior whose precision grows as α², so its
    power is two. A quadratic penalty is a Gaussian prior of precision α, so its power is one.
    """

    leaf = None
    index: int = static(default=0)  # among the target's unknown weights
    power: float = static(default=2)  # type: ignore[misc]

    @property
    def description(self) -> str:  # type: ignore[override]
        return "weight" if self.power == 2 else "precision"

    @property
    def term(self) -> int:
        return FIXED_TERM + 1 + self.index

    def _penalty(self, target: Target, like: PyTree) -> UnknownWeight:
        return unknown_weights(target.penalty, like)[self.index][0]

    def found_in(self, target: Target, like: PyTree) -> list[Self]:
        found = enumerate(unknown_weights(target.penalty, like))
        return [self.replace(index=k, power=2 / each.norm.degree) for k, (each, _) in found]

    def typical(self, target: Target, like: PyTree) -> Numeric:
        penalty = self._penalty(target, like)
        return jnp.log(jnp.asarray(penalty.shape / penalty.rate, dtype_of(like)))

    def energy(self, target: Target, like: PyTree, theta: jax.Array) -> jax.Array:
        penalty = self._penalty(target, like)
        return jnp.exp(theta) * penalty.rate - penalty.posterior_shape(like) * theta

    def count(self, target: Target, like: PyTree) -> Numeric:
        return self._penalty(target, like).posterior_shape(like)
