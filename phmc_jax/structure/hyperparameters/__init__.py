"""Positive numbers, such as a weight or a noise level, that are sampled with the position."""

from collections.abc import Iterable

import numpy as np

from phmc_jax._core.trees import PyTree
from phmc_jax.structure.hyperparameters.base import Hyperparameter, Hyperparameters
from phmc_jax.structure.hyperparameters.noise_level import NoiseLevel
from phmc_jax.structure.hyperparameters.operator_parameter import OperatorParameter
from phmc_jax.structure.hyperparameters.prior_scale import PriorScale
from phmc_jax.structure.hyperparameters.weight import Weight
from phmc_jax.target import Target

KINDS: list[Hyperparameter] = [Weight(), NoiseLevel(), PriorScale(), OperatorParameter()]


def hyperparameters_of(
    target: Target, like: PyTree, kinds: Iterable[Hyperparameter] | None = None
) -> Hyperparameters:
    """All the hyperparameters that a prepared target has, of these kinds or else of `KINDS`."""
    found = (each for kind in kinds or KINDS for each in kind.found_in(target, like))
    return Hyperparameters(
        tuple(sorted(found, key=lambda each: np.inf if each.leaf else each.term))
    )
