"""When a mass that sums over grids pays."""

import jax

from phmc_jax._core.trees import size
from phmc_jax.mcmc.adaptation.mass import MAX_COUPLED
from phmc_jax.penalties.approximation import OnGrid
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.core import descendants
from phmc_jax.strategies.multigrid.adapter import MultigridAdapter, MultigridEstimator
from phmc_jax.strategies.multigrid.mass import coarse_shapes
from phmc_jax.strategies.offer import Offer
from phmc_jax.strategies.survey import Survey


def offer(survey: Survey) -> Offer | None:
    """Coarser grids, for a large image without constraints whose slow directions are smooth.

    They are smooth if a penalty ties neighbours and the data see only a pixel or its neighbours.
    """
    target, like, hyperparameters = survey.problem
    image, *others = jax.tree.leaves(like)
    grids = [term for term in descendants(target.penalty) if isinstance(term, OnGrid)]
    is_ruled_out = hyperparameters or is_constrained(target.penalty) or survey.obstacle_to_transform
    if is_ruled_out or others or size(image) <= MAX_COUPLED or not (grids and survey.reach):
        return None
    axes = tuple(sorted({axis for term in grids for axis in term.grid_axes(image)}))
    if not coarse_shapes(image.shape, axes):
        return None
    return Offer(
        "No transform and no tiles would pay, but the slow directions are smooth, so coarser grids "
        "help to move them.",
        moves=(MultigridAdapter(MultigridEstimator(axes)),),
    )
