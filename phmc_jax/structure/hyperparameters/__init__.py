"""Positive numbers, such as a weight or a noise level, that are sampled with the position."""

from collections.abc import Iterable

import numpy as np

from phmc_jax._core.trees import PyTree
from phmc_jax.structure.hyperparameters.base import Hyperparameter, Hyperparameters
from phmc_jax.structure.hyperparameters.noise_level import NoiseLevel
from phmc_jax.structure.hyperparameters.operator_parameter import OperatorParameter
from phmc_jax.structure.hyperparameters.own_scale import OwnScale
from phmc_jax.structure.hyperparameters.prior_scale import PriorScale
from phmc_jax.structure.hyperparameters.weight import Weight
from phmc_jax.target import Target

KINDS: list[Hyperparameter] = [Weight(), NoiseLevel(), PriorScale(), OperatorParameter()]


def hyperparameters_of(
    target: Target, like: PyTree, kinds: Iterable[Hyperparameter] | None = None
) -> Hyperparameters:
    """All the hyperparameters that a prepared target has, of these kinds if any are given.

    By default those are the `KINDS`, and last a scale that only probes of f reveal.
    """
    found: dict[str | int, Hyperparameter] = {}
    for kind in kinds or [*KINDS, OwnScale()]:
        for each in kind.found_in(target, like):
            found.setdefault(each.leaf or each.term, each)  # the first kind to claim a leaf has it
    return Hyperparameters(
        tuple(sorted(found.values(), key=lambda each: np.inf if each.leaf else each.term))
    )
