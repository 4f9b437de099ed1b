"""When the scales of a horseshoe can be sampled with its coefficients."""

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import PyTree, size
from phmc_jax.mcmc.transform import states_equalities
from phmc_jax.penalties.bounds import has_bounds
from phmc_jax.penalties.horseshoe import Shrunk, has_horseshoe, horseshoes, unknown_scales
from phmc_jax.penalties.matrix_rank import matrix_rank
from phmc_jax.strategies.horseshoe.adapter import ScaleMixtureAdapter
from phmc_jax.strategies.horseshoe.coefficients import (
    CoefficientsRecipe,
    free_entries,
    is_orthogonal,
    matrix_of,
    noise_entry,
)
from phmc_jax.strategies.offer import Offer
from phmc_jax.strategies.survey import Survey, obstacle_to
from phmc_jax.structure.probes import MOST_FOLLOWERS

# The curvature of f is kept as a matrix up to this many entries, which takes 26 MB.
_LARGEST_CURVATURE = 2560


def _has_independent_rows(shrunk: Shrunk, leaf: PyTree) -> bool:
    """Whether the rows of the horseshoe's operator are independent. Traced ones are assumed so."""
    if is_orthogonal(shrunk):
        return True
    if not jax.eval_shape(shrunk.image, leaf).size <= leaf.size <= _LARGEST_CURVATURE:
        return False
    with jax.ensure_compile_time_eval():
        matrix = matrix_of(shrunk, np.zeros(leaf.shape, leaf.dtype))
    return not _inputs.is_concrete(matrix) or matrix_rank(np.asarray(matrix)) == len(matrix)


def _obstacle(survey: Survey) -> str | None:
    """What rules out sweeps over the scales. None if nothing does."""
    target, like, _ = survey.problem
    if (found := horseshoes(target.penalty, like)) is None:
        return "a horseshoe shares its array with another, or sees several arrays"
    for each in found:
        if not _has_independent_rows(each, jax.tree.leaves(like)[each.leaf]):
            if unknown_scales(each.prior, None):
                raise ValueError(
                    "The Horseshoe's scale can be sampled only if its operator is orthogonal, or "
                    f"has independent rows and at most {_LARGEST_CURVATURE} columns: "
                    "otherwise the prior's normalising constant is not known. Fix the scale."
                )
            return "the rows of its operator are not independent, or too long to invert"
    if states_equalities(target, like):
        return "there are equalities"
    return obstacle_to(target, survey.settings)


def offer(survey: Survey) -> Offer | None:
    """Sweeps over the scales and the coefficients, for any target with a horseshoe."""
    target, like, _ = survey.problem
    if not has_horseshoe(target.penalty):
        return None
    action = "move the horseshoe's scales"
    reason = "Given its scales a horseshoe is a normal prior, so scales and entries move in turn."
    if obstacle := _obstacle(survey):
        _inputs.warn(
            f"The plan would {action}, but {obstacle}. Its pole at zero then makes sampling many "
            "times slower."
        )
        return Offer(reason, obstacle=obstacle, action=action)
    free = free_entries(target, like)
    # Trajectories reflect from bounds cheaply only under a diagonal mass.
    is_dense = size(like) <= _LARGEST_CURVATURE and not has_bounds(target.penalty, like)
    return Offer(
        reason,
        CoefficientsRecipe(free if len(free) <= MOST_FOLLOWERS else ()),
        (ScaleMixtureAdapter(is_dense, noise_entry(target, like)),),
    )
