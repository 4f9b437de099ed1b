"""When tiles pay."""

import math

from phmc_jax._core.trees import size
from phmc_jax.strategies.offer import TRACED, Offer
from phmc_jax.strategies.survey import Survey, obstacle_to
from phmc_jax.strategies.tiles.adapter import TileAdapter
from phmc_jax.structure.hyperparameters.base import Hyperparameters

# The time of a leapfrog step in tiles, over that of a plain step. Tiles pay for their frozen lines,
# for one more force, and for cutting the slow modes.
_COST = 1.5
# From this many entries on, the tiles show the step and the length in a third of the iterations.
_MANY_ENTRIES = 2**18
_REASON = "U is a sum of local terms, so tiles are tested apart and the step need not shrink."


def offer(survey: Survey) -> Offer | None:
    """Tiles, for a large array that splits into independent patches."""
    if (tile_size := survey.patch) is None:
        return None
    target, like, hyperparameters = survey.problem
    # One test for all tiles would shrink the step with the fourth root of their number.
    speedup = (size(like) / math.prod(tile_size)) ** 0.25 / _COST
    if hyperparameters:
        # The rival is a non-centred transform, which keeps one test for all entries, and whose
        # own figure already allows for the cost of a step.
        speedup = size(like) ** 0.25
    leaves = Hyperparameters(hyperparameters.members[hyperparameters.num_weights :])
    return Offer(
        _REASON if survey.spectra else f"{_REASON} {TRACED}",
        moves=(TileAdapter(None, tile_size, leaves),),
        speedup=speedup if survey.spectra else None,
        obstacle=obstacle_to(target, survey.settings, keeps_diagonal=True),
        action="use tiles",
        warmup_divisor=3 if size(like) >= _MANY_ENTRIES else 1,
    )
