"""When a whitening transform is worth its cost."""

import jax
import numpy as np

from phmc_jax._core.trees import size
from phmc_jax.mcmc.adaptation.mass import ALWAYS_DENSE, MAX_COUPLED
from phmc_jax.mcmc.adaptation.trajectory import TrajectoryAdapter
from phmc_jax.penalties.approximation import OnGrid, is_guessed
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.horseshoe import has_horseshoe
from phmc_jax.strategies.offer import TRACED, Offer
from phmc_jax.strategies.survey import Survey
from phmc_jax.strategies.whitening import recipes
from phmc_jax.strategies.whitening.classifier_mass import SeparableAdapter
from phmc_jax.strategies.whitening.gibbs import Gibbs
from phmc_jax.strategies.whitening.harmonic import HarmonicWhitening
from phmc_jax.strategies.whitening.kronecker import KroneckerWhitening
from phmc_jax.strategies.whitening.separation import PriorScaling, has_own_mass
from phmc_jax.structure.approximation import Approximation
from phmc_jax.structure.coupling import coupling_of, leans_on_intercept
from phmc_jax.structure.leaves import terms_on_leaves
from phmc_jax.structure.wide import is_wide_classifier, rank_of_data, table_of

# The time of a leapfrog step under a transform, over that of a plain step. It is one under a
# periodic operator, whose own FFTs then serve the transform too.
_COST = 3.0
# Below this many entries, moving the hyperparameters with the signal was always quicker than
# drawing them in turn, so the two are not compared.
_FEWEST_COMPARED = 2**15
# From this many, one Metropolis test makes the step so small that for denoising, Gibbs draws of
# the weights are taken to be quicker even where nothing can be measured.
_FEWEST_ASSUMED = 2**18
_TIED = "The penalty ties neighbouring entries, which makes smooth modes slow without a transform."
_COUPLED = "The data couple the coefficients more tightly than warm-up could learn."


def offer(survey: Survey) -> Offer | None:
    """A transform, for unknown hyperparameters or for couplings that no learned mass captures."""
    problem = survey.problem
    if has_horseshoe(problem.target.penalty):  # which no Gaussian resembles
        return None
    if problem.hyperparameters:
        return _non_centred(survey)
    if _is_coupled_regression(problem):
        return _offer(survey, _COUPLED)
    by_leaf = jax.tree.leaves(terms_on_leaves(problem.target.penalty, problem.like))
    grids = [id(term) for terms in by_leaf for term in terms if isinstance(term, OnGrid)]
    if not grids or size(problem.like) <= ALWAYS_DENSE:
        return None
    if len(by_leaf) == 1:
        return _on_a_grid(survey)
    # One penalty may tie neighbours in several arrays, as in an image and its slopes.
    return _offer(survey, _TIED) if len(set(grids)) < len(grids) else None


def _offer(survey: Survey, reason: str, speedup: float | None = None) -> Offer:
    recipe = recipes.recipe_for(survey.problem, survey.reach)
    is_separable = isinstance(recipe, PriorScaling) and has_own_mass(table_of(survey.problem))
    # Such a basis diagonalises the approximation's precision, so a diagonal mass suffices.
    # Learning a large dense one as well would add a fifth to a first call.
    is_diagonal = recipe.is_exact and size(survey.problem.like) > ALWAYS_DENSE
    trajectory = SeparableAdapter() if is_separable else TrajectoryAdapter(is_diagonal=is_diagonal)
    moves = (Gibbs(), trajectory) if recipe.hyperparameters.num_weights else (trajectory,)
    return Offer(reason, recipe, moves, speedup, survey.obstacle_to_transform)


def _is_coupled_regression(problem: Approximation) -> bool:
    """Whether an intercept or a shortage of rows couples the entries more than a mass can learn."""
    target, like, _ = problem
    is_large = size(like) > MAX_COUPLED
    if is_guessed(target.penalty):
        return False
    if leans_on_intercept(problem, is_large):
        return True
    return is_large and (rank_of_data(problem) is not None or is_wide_classifier(problem))


def _non_centred(survey: Survey) -> Offer | None:
    """The offer for a target with hyperparameters.

    On a large array that splits into patches, Gibbs draws of θ may be quicker. The speed-up is
    then the number of those draws that the transform saves, over its cost.
    """
    problem = survey.problem
    if not problem.is_complete or recipes.is_mostly_hierarchy(problem):
        return None
    names = " and the ".join(dict.fromkeys(h.description for h in problem.hyperparameters.members))
    reason = f"The signal pins the unknown {names}, so a non-centred transform moves them together."
    is_compared = size(problem.like) >= _FEWEST_COMPARED or survey.obstacle_to_transform
    if is_compared and survey.patch and survey.spectra:
        return _offer(survey, reason, survey.spectra.gibbs_turns(problem.hyperparameters) / _COST)
    is_huge = size(problem.like) >= _FEWEST_ASSUMED and not problem.hyperparameters.leaves
    if is_huge and survey.patch and recipes.is_pointwise(problem):
        return _offer(survey, reason, 1.0)  # which gives way to tiles, and supplies their starts
    return _offer(survey, reason)


def _on_a_grid(survey: Survey) -> Offer | None:
    """The offer for one array without hyperparameters, under a penalty that ties neighbours."""
    target, like, _ = survey.problem
    is_series = jax.tree.leaves(like)[0].ndim == 1
    if (spectra := survey.spectra) is None:
        # Unmeasured, a transform is the choice that is never bad, except for denoising an image.
        is_wanted = survey.is_traced and (is_series or not recipes.is_pointwise(survey.problem))
        return _offer(survey, f"{_TIED} {TRACED}") if is_wanted else None
    found = _offer(survey, _TIED)
    curvature = spectra.curvature
    has_edges = isinstance(found.transform, KroneckerWhitening)
    is_even = curvature.min() * recipes.MAX_CONTRAST > curvature.max()
    # That basis allows for edges, though not for a curvature that follows the image's brightness.
    is_even |= has_edges and coupling_of(survey.problem).is_quadratic
    if not curvature.any() or not (is_series or is_even):
        return None
    data: np.ndarray | float = float(curvature.mean())
    if is_series and survey.patch:  # the noisiest stretch sets the trajectories' length
        data = spectra.weakest(survey.patch)
    elif not is_series and spectra.data.any():
        data = spectra.data
    is_periodic = isinstance(found.transform, HarmonicWhitening) and found.transform.is_periodic
    is_periodic |= target.likelihood is not None and target.likelihood.operator.is_periodic
    speedup = spectra.steps_an_orbit(data) / (1 if is_periodic else _COST)
    # The spectra do not show how slow the edges are, so a small figure says nothing there.
    is_unknown = has_edges and speedup <= 1 and not (survey.patch or is_constrained(target.penalty))
    return found if is_unknown else found._replace(speedup=speedup)
