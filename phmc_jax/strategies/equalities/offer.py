"""When the constraints leave a set without volume, so that the chains need its coordinates."""

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax.mcmc.transform import Recipe
from phmc_jax.penalties.core import descendants
from phmc_jax.penalties.equalities import Equality, equalities_of
from phmc_jax.strategies.equalities.leafwise import Leafwise, kinds_of_leaves
from phmc_jax.strategies.equalities.planes import HullRecipe, PlaneRecipe, constraints_of
from phmc_jax.strategies.offer import Offer
from phmc_jax.strategies.survey import Survey


def offer(survey: Survey) -> Offer | None:
    """A transform onto the set, if the constraints state or imply an equality."""
    target, like, _ = survey.problem
    transform: Recipe
    reason = (
        "The constraints leave a set without volume, so the chains move in its own coordinates."
    )
    if (kinds := kinds_of_leaves(target, like)) is not None:
        transform = Leafwise.of(kinds, like)
    elif not _inputs.is_concrete(constraints := constraints_of(target, like)):
        stated = [each for each in descendants(target.penalty) if isinstance(each, Equality)]
        if not stated:
            return None
        seen = jax.eval_shape(lambda x: [own for _, own in equalities_of(target.penalty, x)], like)
        transform = PlaneRecipe(sum(each.count(x) for each, x in zip(stated, seen, strict=True)))
        reason += " They are traced, so equalities that the inequalities imply cannot be found."
    else:
        is_known = _inputs.is_concrete(like)
        start = like if is_known else jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like)
        if (recipe := HullRecipe.of(constraints, start)) is None:
            return None
        transform = recipe
        if implied := np.sum(~recipe.found.is_open):
            reason += f" {implied} of the inequalities can hold only as equalities."
    if survey.settings.mass is not None:
        raise ValueError(
            "Under equalities the mass is that of other coordinates. Leave out inverse_mass."
        )
    return Offer(reason, transform)
