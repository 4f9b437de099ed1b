"""The structures that a target offers, and how many times quicker each would make the sampler.

Shapes and programs decide what is valid. Numbers refine the choice where they are known. Where
they are traced, the gains are nominal ones that favour the choice that is never bad.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import PyTree, size
from phmc_jax.likelihoods.counts import Bernoulli, Multinomial
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.penalties.approximation import OnGrid, is_guessed
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.core import descendants
from phmc_jax.penalties.graphs import GraphTV
from phmc_jax.penalties.locality import LocalTerms, grid_leaf
from phmc_jax.penalties.unknown_weight import terms_by_leaf, unknown_weights
from phmc_jax.strategies import thresholds as limits
from phmc_jax.strategies.multigrid.mass import coarse_shapes
from phmc_jax.strategies.tiles.grid import frees_every_entry
from phmc_jax.strategies.tiles.move import reach_of_potential
from phmc_jax.strategies.whitening.banded import BandedWhitening
from phmc_jax.strategies.whitening.dense import DenseWhitening
from phmc_jax.strategies.whitening.fitting import WhiteningRecipe
from phmc_jax.strategies.whitening.harmonic import HarmonicWhitening
from phmc_jax.strategies.whitening.kronecker import KroneckerWhitening
from phmc_jax.strategies.whitening.levelled import LevelledWhitening
from phmc_jax.strategies.whitening.parametric import ParametricWhitening
from phmc_jax.strategies.whitening.separation import PriorScaling
from phmc_jax.structure.approximation import Approximation
from phmc_jax.structure.hyperparameters.operator_parameter import OperatorParameter
from phmc_jax.structure.locality import reach_of, terms_of_f
from phmc_jax.structure.spectra import Spectra, measure

# Nominal gains, for a structure that is worth using and for one that should beat it.
USEFUL = 2.0
PREFERRED = 3.0
TIED = "The penalty ties neighbouring entries, which makes smooth modes slow without a transform."
_TRACED = (
    "The data are traced, so this choice rests on their shapes alone. To use their values, make "
    "the plan outside jit and pass it as plan=."
)


class Option(NamedTuple):
    """A whitening transform or a size of tile, its gain, and a sentence on what it rests on."""

    structure: PyTree
    gain: float
    reason: str


def can_approximate(problem: Approximation) -> bool:
    """False if a penalty of unknown weight has a null space that its Gaussian would miss."""
    return not any(
        is_guessed(each.norm)
        and _inputs.is_concrete(each.known_rank)
        and each.known_rank != size(x)
        for each, x in unknown_weights(problem.target.penalty, problem.like)
    )


def free_entries(problem: Approximation) -> list[int]:
    """The entries of the flattened signal that no penalty is a prior on."""
    leaves, structure = jax.tree.flatten(problem.like)
    indices = jax.tree.unflatten(structure, range(len(leaves)))
    penalised = {index for _, index in terms_by_leaf(problem.target.penalty, indices)}
    of_signal = jax.tree.leaves(problem.hyperparameters.signal_of(indices))
    is_free = [index not in penalised for index in of_signal]
    return np.flatnonzero(np.repeat(is_free, [size(leaves[k]) for k in of_signal])).tolist()


def _may_be_hierarchical(problem: Approximation, num_free: int) -> bool:
    return problem.may_have_funnel and num_free > limits.MOST_TRUSTED_FREE


def is_mostly_hierarchy(problem: Approximation) -> bool:
    """Whether a few penalised entries sit beside at least as many others, like random effects."""
    num_free = len(free_entries(problem))
    are_few = size(problem.signal) - num_free <= min(num_free, limits.LEARNED_WELL)
    return are_few and _may_be_hierarchical(problem, num_free)


def _rank_of_data(problem: Approximation) -> int | None:
    """A guess at the rank of f's Hessian: the rows of a wide matrix that could multiply a leaf."""
    lengths = {size(leaf) for leaf in jax.tree.leaves(problem.signal)}
    data = jax.tree.leaves(
        (problem.target.f, problem.target.args), lambda x: hasattr(x, "is_sparse")
    )
    shapes = [getattr(leaf, "shape", ()) for leaf in data]
    wide = [min(s) for s in shapes if len(s) == 2 and 1 < min(s) < max(s) and max(s) in lengths]
    return max(wide) if wide and max(wide) <= limits.MOST_ROWS else None


def _is_pointwise(problem: Approximation) -> bool:
    reach = reach_of(lambda x: terms_of_f(problem.target, x), problem.like)
    return reach is not None and not any(reach.back + reach.ahead)


def _bandwidth(problem: Approximation, reach: LocalTerms | None) -> int | None:
    """The bandwidth of the approximation's precision, if the signal is a series and U is local."""
    if reach is None or reach.wraps or len(reach.back) != 1:
        return None
    width = reach.back[0] + reach.ahead[0]
    return width if 0 < width <= limits.WIDEST_BAND else None


def _has_edges(problem: Approximation, axes: tuple[int, ...]) -> bool:
    """Whether the operator is like a blur, which treats all pixels alike but the outermost."""
    shape = grid_leaf(problem.like).shape
    if (f := problem.target.likelihood) is None or len(axes) < 2:
        return False
    operator = f.operator
    is_other = (
        operator.is_pointwise or operator.is_periodic or operator.observed_entries is not None
    )
    is_short = max(shape[axis] for axis in axes) <= limits.LONGEST_FITTED_AXIS
    return is_short and not is_other and operator.footprint(shape) is not None


def whitening_for(problem: Approximation, reach: LocalTerms | None) -> WhiteningRecipe:
    """A recipe for the Gaussian approximation, which follows any parameters of the operator."""
    if not any(isinstance(each, OperatorParameter) for each in problem.hyperparameters.members):
        return _basis_for(problem, reach)
    return ParametricWhitening(problem.hyperparameters, _basis_for(problem, None))


def _basis_for(problem: Approximation, reach: LocalTerms | None) -> WhiteningRecipe:
    """The basis that suits the shapes of the signal and the kinds of its penalties."""
    target, like, hyperparameters = problem
    leaves, structure = jax.tree.flatten(like)
    indices = jax.tree.unflatten(structure, range(len(leaves)))
    found = terms_by_leaf(target.penalty, indices)
    axes = []
    for index in jax.tree.leaves(hyperparameters.signal_of(indices)):
        terms = [term for term, seen in found if seen == index]
        leaf = leaves[index]
        along = {
            axis for term in terms if isinstance(term, OnGrid) for axis in term.grid_axes(leaf)
        }
        axes.append(tuple(sorted(along)))
    dimension = size(problem.signal)
    free = free_entries(problem)
    operator = None if target.likelihood is None else target.likelihood.operator
    is_pointwise = operator is not None and operator.is_pointwise
    is_hierarchical = _may_be_hierarchical(problem, len(free))
    ties_entries = any(isinstance(term, GraphTV) for term, _ in found) or any(axes)
    is_small = dimension <= limits.LARGEST_DENSE and (ties_entries or not is_pointwise)
    is_small &= not is_hierarchical
    if len(free) > limits.MOST_FREE or (is_hierarchical and dimension <= limits.LEARNED_AT_ALL):
        free = []
    # A dense basis stays exact as a hyperparameter moves, which a banded one does only roughly.
    if (width := _bandwidth(problem, reach)) and not (is_small and hyperparameters):
        return BandedWhitening(hyperparameters, width, _is_pointwise(problem))
    if is_small:
        return DenseWhitening(hyperparameters)
    if operator is not None and operator.is_pointwise_with_level and hyperparameters.leaves:
        return LevelledWhitening(hyperparameters, free[0])
    if len(axes) == 1 and _has_edges(problem, axes[0]):
        return KroneckerWhitening(hyperparameters, axes[0])
    is_periodic = operator is not None and operator.is_periodic
    is_even = is_periodic or (is_pointwise and operator.observed_entries is None)  # type: ignore[union-attr]
    is_even = is_even and not np.ndim(target.likelihood.noise)  # type: ignore[union-attr,arg-type]
    # Even with gaps, a series is served better by cosines than by no basis.
    may_be_uneven = any(axes) and not is_even and [len(each) for each in axes] != [1]
    return HarmonicWhitening(
        hyperparameters,
        tuple(axes),
        is_periodic,
        tuple(free),
        limits.MAX_CONTRAST if may_be_uneven else None,
        _rank_of_data(problem),
    )


def for_separable_classes(problem: Approximation, recipe: WhiteningRecipe) -> WhiteningRecipe:
    """Scale a classifier with more coefficients than rows by its prior, in place of the recipe."""
    target, like, hyperparameters = problem
    f = target.likelihood
    if (
        f is None
        or type(f.family) not in (Bernoulli, Multinomial)
        or not isinstance(f.operator, Design)
    ):
        return recipe
    is_wide = size(like) > size(jax.eval_shape(Likelihood.linear_part, f, like))
    # Many rows are seldom divided by a wide margin, however many columns there are.
    is_separable = is_wide and len(f.observed) <= limits.MOST_ROWS
    free = free_entries(problem)
    ties_entries = any(isinstance(each, OnGrid | GraphTV) for each in descendants(target.penalty))
    is_plain = len(hyperparameters) <= 1 and not (ties_entries or is_constrained(target.penalty))
    # A known weight keeps the walls soft, and then a basis that sees the data serves better.
    is_blind = isinstance(recipe, HarmonicWhitening) and recipe.rank is None
    if not (is_separable and is_plain and (hyperparameters or is_blind)):
        return recipe
    if len(free) > limits.MOST_FREE:
        return recipe
    no_axes = ((),) * len(jax.tree.leaves(problem.signal))
    return PriorScaling(hyperparameters, no_axes, False, tuple(free), None, None)


def has_small_design(problem: Approximation) -> bool:
    """Whether a mass as large as a dense design is affordable."""
    f = problem.target.likelihood
    is_design = f is not None and isinstance(f.operator, Design)
    return is_design and math.prod(f.operator.X.shape) <= limits.LARGEST_DESIGN  # type: ignore[union-attr]


def tiles_for(
    problem: Approximation, reach: LocalTerms | None, spectra: Spectra | None
) -> Option | None:
    """The smallest tiles whose slowest mode is held by the data, and not by the frozen lines."""
    shape = grid_leaf(problem.like).shape
    members = problem.hyperparameters.members
    can_draw = all(each.leaf is None or each.has_draw(problem.target) for each in members)
    if reach is None or not can_draw or size(problem.like) <= limits.LEARNED_AT_ALL:
        return None
    widths = np.add(reach.back, reach.ahead)
    for side in limits.BLIND_TILE_SIDES if spectra is None else limits.TILE_SIDES:
        tile_size = tuple(int(side * width) or 1 for width in widths)
        if reach.wraps:  # the sides should nearly divide the grid's
            pairs = zip(tile_size, shape, strict=True)
            tile_size = tuple(min(range(s, 2 * s), key=lambda k, n=n: -n % k) for s, n in pairs)  # type: ignore[misc]
        count = math.prod(shape) / math.prod(tile_size)
        fits = frees_every_entry(reach, shape, tile_size) and np.less_equal(tile_size, shape).all()
        if not fits or count < limits.FEWEST_TILES:
            continue
        reason = (
            "U is a sum of local terms, so tiles are tested apart and the step need not shrink."
        )
        if spectra is None:
            return Option(tile_size, USEFUL, f"{reason} {_TRACED}")
        slowest = tuple((s > 1) * round(n / s / 2) for n, s in zip(shape, tile_size, strict=True))
        most_pinning = limits.MAX_PINNING * spectra.weakest(tile_size)
        if not widths.any() or spectra.prior[slowest] <= most_pinning:
            # One test for all would shrink the step with the fourth root of their number.
            return Option(tile_size, count**0.25 / limits.TILE_COST, reason)
    return None


def is_coupled_regression(problem: Approximation) -> bool:
    """Whether an intercept or a shortage of rows couples the entries more than a mass can learn."""
    target = problem.target
    is_large = size(problem.like) > limits.LEARNED_AT_ALL
    if is_guessed(target.penalty):
        return False
    if target.likelihood and target.likelihood.operator.couples_strongly(problem.like, is_large):
        return True
    return is_large and _rank_of_data(problem) is not None


def has_several_grids(problem: Approximation) -> bool:
    """Whether one penalty ties neighbours in several arrays, as in an image and its slopes."""
    leaves, structure = jax.tree.flatten(problem.like)
    found = terms_by_leaf(problem.target.penalty, jax.tree.unflatten(structure, range(len(leaves))))
    grids = [id(term) for term, _ in found if isinstance(term, OnGrid)]
    return len(set(grids)) < len(grids) and size(problem.like) > limits.LEARNED_WELL


def smooth_axes(problem: Approximation) -> tuple[int, ...]:
    """The axes of an image whose slow directions are smooth, or none.

    They are smooth if a penalty ties neighbours and the data see only a pixel or its neighbours.
    """
    target, like, hyperparameters = problem
    grids = [term for term in descendants(target.penalty) if isinstance(term, OnGrid)]
    is_image = len(jax.tree.leaves(like)) == 1 and size(like) > limits.LEARNED_AT_ALL
    if hyperparameters or not (is_image and grids) or is_constrained(target.penalty):
        return ()
    if reach_of_potential(*problem) is None:
        return ()
    axes = tuple(sorted({axis for term in grids for axis in term.grid_axes(grid_leaf(like))}))
    return axes if coarse_shapes(grid_leaf(like).shape, axes) else ()


def on_a_grid(problem: Approximation) -> tuple[Option | None, Option | None]:
    """The transform and the tiles on offer, where the position is one array and θ is known."""
    target, like, hyperparameters = problem
    reach = reach_of_potential(target, like, hyperparameters)
    is_on_grid = any(isinstance(term, OnGrid) for term in descendants(target.penalty))
    if not is_on_grid and (reach is None or size(like) <= limits.LEARNED_AT_ALL):
        return None, None
    spectra = measure(problem, np.zeros(0, grid_leaf(like).dtype))
    if spectra is None and _inputs.is_concrete(problem):
        return None, None
    tiles = tiles_for(problem, reach, spectra)
    is_series = grid_leaf(like).ndim == 1
    if not is_on_grid:
        return None, tiles
    recipe = whitening_for(problem, reach)
    if spectra is None:
        is_wanted = is_series or not _is_pointwise(problem)
        return Option(recipe, PREFERRED, f"{TIED} {_TRACED}") if is_wanted else None, tiles
    curvature = spectra.curvature
    is_even = curvature.min() * limits.MAX_CONTRAST > curvature.max()
    # This basis allows for edges, though not for a curvature that follows the image's brightness.
    is_even |= isinstance(recipe, KroneckerWhitening) and target.likelihood.family.is_quadratic  # type: ignore[union-attr]
    if not curvature.any() or not (is_series or is_even):
        return None, tiles
    data = spectra.data if spectra.data.any() and not is_series else float(curvature.mean())
    if is_series and tiles is not None:
        # The noisiest stretch sets the trajectories' length.
        data = spectra.weakest(tiles.structure)
    is_periodic = target.likelihood is not None and target.likelihood.operator.is_periodic
    gain = spectra.steps_an_orbit(data) / (1 if is_periodic else limits.TRANSFORM_COST)
    if isinstance(recipe, KroneckerWhitening) and not (tiles or is_constrained(target.penalty)):
        gain = max(gain, USEFUL)  # the spectra do not show how slow the edges are
    return Option(recipe, gain, TIED), tiles
