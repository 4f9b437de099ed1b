"""The sampled scale of a Laplace prior, under whatever prior f gives it."""

from typing import Self

import jax

from phmc_jax._core.trees import Numeric, PyTree, size, static
from phmc_jax.penalties.base import Combination, Zero
from phmc_jax.penalties.bounds import Constraint
from phmc_jax.penalties.core import Term, descendants
from phmc_jax.penalties.unknown_weight import fixed_part
from phmc_jax.penalties.varying import VaryingL1
from phmc_jax.structure.hyperparameters.base import FIXED_TERM, Hyperparameter, with_each
from phmc_jax.target import Target


def _only_prior(target: Target, like: PyTree) -> VaryingL1 | None:
    """The one term that makes up the fixed penalties, if that is a `VaryingL1`."""
    terms = descendants(fixed_part(target.penalty, like))
    priors = [term for term in terms if not isinstance(term, Combination | Zero | Constraint)]
    return priors[0] if len(priors) == 1 and isinstance(priors[0], VaryingL1) else None


class PriorScale(Hyperparameter):
    """A leaf that the data do not see, and on which the logarithm of the scale depends linearly."""

    description = "scale of the prior"
    leaf: str | None = static(default=None)  # type: ignore[misc]
    power: float = static(default=-2.0)  # type: ignore[misc]

    @property
    def term(self) -> int:
        return FIXED_TERM

    def found_in(self, target: Target, like: PyTree) -> list[Self]:
        prior = _only_prior(target, like)
        if prior is None or prior.scale_leaf is None:
            return []
        return [self.replace(leaf=prior.scale_leaf, power=-2 * prior.slope)]

    def energy(self, target: Target, like: PyTree, theta: jax.Array) -> jax.Array:
        return target.smooth(like | {self.leaf: theta})

    def count(self, target: Target, like: PyTree) -> Numeric:
        prior = _only_prior(target, like)
        assert prior is not None
        return size(prior.penalised(like)) * prior.slope**2

    def smoothed_at(self, penalty: Term, theta: jax.Array) -> Term:
        return with_each(VaryingL1, lambda prior: prior.replace(reference=theta), penalty)
