"""An unknown parameter of an inverse problem's operator, such as the width of a blur."""

from typing import Self

from phmc_jax._core.trees import PyTree, static
from phmc_jax.structure.hyperparameters.base import Hyperparameter
from phmc_jax.target import Target


class OperatorParameter(Hyperparameter):
    """Here θ is the parameter's normal score: it is standard normal under the parameter's prior.

    It changes the shape of the data's term, and multiplies nothing. So the transform tabulates
    its effect, and accounts for its prior there.
    """

    description = "parameter of the operator"
    power = 0
    leaf: str | None = static(default=None)  # type: ignore[misc]

    def found_in(self, target: Target, like: PyTree) -> list[Self]:
        return [self.replace(leaf=leaf) for leaf in getattr(target.likelihood, "score_leaves", ())]
