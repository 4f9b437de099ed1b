"""Which basis suits a target, from its shapes, its penalties, and how f couples its entries.

An entry of the signal is *free* if no penalty is a prior on it, as with an intercept.
"""

import jax
import numpy as np

from phmc_jax._core.trees import size
from phmc_jax.mcmc.adaptation.mass import ALWAYS_DENSE, MAX_COUPLED
from phmc_jax.penalties.approximation import OnGrid
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.core import descendants
from phmc_jax.penalties.graphs import GraphTV
from phmc_jax.penalties.locality import LocalTerms, local_terms
from phmc_jax.penalties.unknown_weight import at_weights
from phmc_jax.strategies.whitening.banded import BandedWhitening
from phmc_jax.strategies.whitening.dense import DenseWhitening
from phmc_jax.strategies.whitening.fitting import WhiteningRecipe
from phmc_jax.strategies.whitening.harmonic import HarmonicWhitening
from phmc_jax.strategies.whitening.kronecker import KroneckerWhitening
from phmc_jax.strategies.whitening.levelled import LevelledWhitening
from phmc_jax.strategies.whitening.parametric import ParametricWhitening, parameters_among
from phmc_jax.strategies.whitening.separation import PriorScaling
from phmc_jax.structure.approximation import Approximation
from phmc_jax.structure.coupling import Coupling, coupling_of
from phmc_jax.structure.leaves import Terms, free_mask, terms_on_leaves
from phmc_jax.structure.locality import reach_of, terms_of_f
from phmc_jax.structure.probes import MOST_FOLLOWERS
from phmc_jax.structure.wide import is_wide_classifier, rank_of_data

# Up to this many entries the products with a dense basis cost about twice the rest of a step.
LARGEST_DENSE = 512
# For a longer series a banded basis is quicker overall, although it mixes a little less well.
_LONGEST_DENSE_SERIES = 256
# A Fourier or cosine basis spreads each entry's curvature over its neighbours, so the curvatures
# may differ by at most this factor.
MAX_CONTRAST = 3.0
# An f of the user's with more free entries than an intercept and a noise level may well be
# hierarchical. Its Hessian at one point is then far from typical, and a basis that mixed entries
# by it would hide their scales from warm-up. They are only scaled, and the mass learns the rest.
_MOST_TRUSTED_FREE = 2
# The work of a banded transform grows with the square of its bandwidth.
_WIDEST_BAND = 8
# Up to this length a dense basis for each axis of an image costs no more than a fast transform.
_LONGEST_FITTED_AXIS = 256


def _leaves(problem: Approximation) -> list[tuple[jax.Array, Terms]]:
    """Each leaf of the signal, with the terms of the penalty that see it."""
    terms = problem.hyperparameters.signal_of(terms_on_leaves(problem.target.penalty, problem.like))
    return list(zip(jax.tree.leaves(problem.signal), jax.tree.leaves(terms), strict=True))


def _free_entries(problem: Approximation) -> tuple[int, ...]:
    """Their places in the flattened signal."""
    target, like, hyperparameters = problem
    is_free = free_mask(target.penalty, like)[hyperparameters.signal_mask(like)]
    return tuple(np.flatnonzero(is_free).tolist())


def _may_be_hierarchical(problem: Approximation) -> bool:
    return problem.may_have_funnel and len(_free_entries(problem)) > _MOST_TRUSTED_FREE


def _ties_entries(problem: Approximation) -> bool:
    """Whether a penalty ties each entry to its neighbours on a grid or a graph."""
    return any(isinstance(term, OnGrid | GraphTV) for term in descendants(problem.target.penalty))


def is_mostly_hierarchy(problem: Approximation) -> bool:
    """Whether a few penalised entries sit beside at least as many others, like random effects."""
    num_free = len(_free_entries(problem))
    are_few = size(problem.signal) - num_free <= min(num_free, ALWAYS_DENSE)
    return are_few and _may_be_hierarchical(problem)


def is_pointwise(problem: Approximation) -> bool:
    """Whether f is a sum of terms of one entry each, so that its Hessian is diagonal."""
    reach = reach_of(lambda x: terms_of_f(problem.target, x), problem.like)
    return reach is not None and not any(reach.back + reach.ahead)


def _reach_of_penalty(problem: Approximation) -> LocalTerms | None:
    """How far the penalty's terms look, if they are local."""
    penalty = at_weights(problem.target.penalty, problem.like, {})
    return reach_of(lambda x: local_terms(penalty, x, None, None), problem.like)


def _bandwidth(reach: LocalTerms | None) -> int:
    """The bandwidth of the precision of a series. Zero if it is not narrowly banded."""
    if reach is None or reach.wraps or len(reach.back) != 1:
        return 0
    width = reach.back[0] + reach.ahead[0]
    return width if width <= _WIDEST_BAND else 0


def _basis_for(problem: Approximation, reach: LocalTerms | None) -> WhiteningRecipe:
    """The first that applies of a banded, dense, levelled, Kronecker and harmonic basis."""
    target, _, hyperparameters = problem
    axes = tuple(
        tuple(sorted({k for term in terms if isinstance(term, OnGrid) for k in term.grid_axes(x)}))
        for x, terms in _leaves(problem)
    )
    dimension = size(problem.signal)
    free = _free_entries(problem)
    is_hierarchical = _may_be_hierarchical(problem)
    is_small = dimension <= LARGEST_DENSE and not is_hierarchical
    # A dense basis is never bad for a small signal, so no probe is spent on one.
    if is_small and target.likelihood is not None and not _ties_entries(problem):
        is_small = not coupling_of(problem).is_pointwise
    if len(free) > MOST_FOLLOWERS or (is_hierarchical and dimension <= MAX_COUPLED):
        free = ()
    # A dense basis stays exact as a hyperparameter moves, which a banded one does only roughly.
    prefers_dense = is_small and hyperparameters and dimension <= _LONGEST_DENSE_SERIES
    if (width := _bandwidth(reach)) and not prefers_dense:
        return BandedWhitening(hyperparameters, width, is_pointwise(problem))
    if is_small:
        return DenseWhitening(hyperparameters)
    # Without a grid or a level there is nothing to choose, and so nothing to ask.
    may_have_level = len(free) == 1 and hyperparameters.leaves
    is_read = target.likelihood is None and reach is not None and is_pointwise(problem)
    is_asked = (any(axes) or may_have_level) and not is_read
    coupling = coupling_of(problem) if is_asked else Coupling()
    # Unlike tiles, a banded basis needs no proof from its program that an own f is local.
    is_diagonal = coupling.is_pointwise and len(axes) == 1 and target.likelihood is None
    if is_diagonal and (width := _bandwidth(_reach_of_penalty(problem))):
        return BandedWhitening(hyperparameters, width, True)
    if coupling.has_level and may_have_level:
        return LevelledWhitening(hyperparameters, free[0])
    sides = [jax.tree.leaves(problem.signal)[0].shape[axis] for axis in axes[0]]
    if coupling.is_blur and len(sides) > 1 and max(sides) <= _LONGEST_FITTED_AXIS:
        return KroneckerWhitening(hyperparameters, axes[0])
    # Even with gaps, a series is served better by cosines than by no basis.
    may_be_uneven = any(axes) and not coupling.is_even and [len(each) for each in axes] != [1]
    contrast = MAX_CONTRAST if may_be_uneven else None
    return HarmonicWhitening(
        hyperparameters, axes, coupling.is_periodic, free, contrast, rank_of_data(problem)
    )


def gaussian_for(problem: Approximation, reach: LocalTerms | None = None) -> WhiteningRecipe:
    """A recipe for the Gaussian approximation, which follows any parameters of the operator."""
    if parameters_among(problem.hyperparameters):
        return ParametricWhitening(problem.hyperparameters, _basis_for(problem, None))
    return _basis_for(problem, reach)


def _follows_prior(problem: Approximation) -> bool:
    """Whether it is a wide classifier, under a prior that `PriorScaling` can follow."""
    target, _, hyperparameters = problem
    is_plain = len(hyperparameters) <= 1 and len(_free_entries(problem)) <= MOST_FOLLOWERS
    is_tied = _ties_entries(problem) or is_constrained(target.penalty)
    return is_plain and not (is_tied or hyperparameters.leaves) and is_wide_classifier(problem)


def recipe_for(problem: Approximation, reach: LocalTerms | None) -> WhiteningRecipe:
    """The recipe of the chains' coordinates: `gaussian_for`, except for a wide classifier."""
    recipe = gaussian_for(problem, reach)
    # Under a known weight the likelihood stays smooth on the prior's scale, and then a basis that
    # sees the data serves better.
    is_blind = isinstance(recipe, HarmonicWhitening) and recipe.rank is None
    if not ((problem.hyperparameters or is_blind) and _follows_prior(problem)):
        return recipe
    no_axes = ((),) * len(jax.tree.leaves(problem.signal))
    return PriorScaling(problem.hyperparameters, no_axes, False, _free_entries(problem), None, None)
