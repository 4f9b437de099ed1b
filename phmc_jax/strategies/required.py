"""The transforms that some penalties call for, whatever else the target offers."""

from typing import NamedTuple

import jax
import numpy as np
from jax.core import eval_context

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import PyTree, size, unflatten
from phmc_jax.mcmc.adaptation.trajectory import TrajectoryAdapter
from phmc_jax.mcmc.move import Adapter
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.transform import Recipe, Transform
from phmc_jax.penalties.base import Zero
from phmc_jax.penalties.bounds import Bounds, bounds_of, has_bounds, is_constrained
from phmc_jax.penalties.constraints import Box, NonNegative
from phmc_jax.penalties.core import Term, descendants, rewrite
from phmc_jax.penalties.equalities import Equality, SumsToOne, equalities_of, has_equalities
from phmc_jax.penalties.horseshoe import Shrunk, horseshoes, unknown_scales
from phmc_jax.penalties.matrix_rank import matrix_rank
from phmc_jax.penalties.polytope import has_linear_constraints
from phmc_jax.penalties.unknown_weight import terms_by_leaf
from phmc_jax.strategies import thresholds as limits
from phmc_jax.strategies.equalities.planes import (
    HullRecipe,
    OntoSet,
    Plane,
    PlaneRecipe,
    signature_of,
)
from phmc_jax.strategies.equalities.softmax import Softmax
from phmc_jax.strategies.horseshoe.adapter import ScaleMixtureAdapter
from phmc_jax.strategies.horseshoe.coefficients import (
    Coefficients,
    CoefficientsRecipe,
    is_orthogonal,
)
from phmc_jax.structure.hyperparameters.noise_level import NoiseLevel
from phmc_jax.target import Target

_ANEW = (
    "The plan or the tuning is for other constraints or another prior. Make it anew for this "
    "target."
)


class Required(NamedTuple):
    """A transform, the adapter of the move that goes with it, and the reason for both."""

    transform: Recipe
    move: Adapter
    reason: str


def _has_free_coefficients(shrunk: Shrunk, leaf: PyTree) -> bool:
    """Whether the rows of the horseshoe's operator are independent. Traced ones are assumed so."""
    if is_orthogonal(shrunk):
        return True
    if not jax.eval_shape(shrunk.image, leaf).size <= leaf.size <= limits.LARGEST_CURVATURE:
        return False
    with jax.ensure_compile_time_eval():
        matrix = jax.jacfwd(shrunk.image)(np.zeros(leaf.shape, leaf.dtype)).reshape(-1, leaf.size)
    return not _inputs.is_concrete(matrix) or matrix_rank(np.asarray(matrix)) == len(matrix)


def _followers(
    target: Target, like: PyTree, found: list[Shrunk]
) -> tuple[tuple[int, ...], int | None]:
    """The coordinates with no horseshoe and no bound on them, and apart from those the noise's."""
    leaves, structure = jax.tree.flatten(like)
    firsts = np.cumsum([0, *map(size, leaves)]).tolist()
    noise = NoiseLevel().found_in(target, like)
    noise_leaf = jax.tree.unflatten(structure, range(len(leaves)))[noise[0].leaf] if noise else None
    shrunk_sizes = {each.leaf: jax.eval_shape(each.image, leaves[each.leaf]).size for each in found}
    followers = tuple(
        entry
        for index, bounds in enumerate(bounds_of(target.penalty, like))
        if index != noise_leaf and not bounds.exist
        for entry in range(firsts[index] + shrunk_sizes.get(index, 0), firsts[index + 1])
    )
    return followers, None if noise_leaf is None else firsts[noise_leaf]


def for_horseshoes(target: Target, like: PyTree, obstacle: str | None) -> Required | str:
    """Sweeps over the scales of a target's horseshoes, or else what rules those out."""
    leaves = jax.tree.leaves(like)
    found = horseshoes(target.penalty, like)
    if found is None:
        return "a horseshoe shares its array with another, or sees several arrays"
    for each in found:
        if not _has_free_coefficients(each, leaves[each.leaf]):
            if unknown_scales(each.prior, None):
                raise ValueError(
                    "The Horseshoe's scale can be sampled only if its operator is orthogonal, or "
                    f"has independent rows and at most {limits.LARGEST_CURVATURE} columns: "
                    "otherwise the prior's normalising constant is not known. Fix the scale."
                )
            return "the rows of its operator are not independent, or too long to invert"
    if obstacle:
        return obstacle
    followers, noise_entry = _followers(target, like, found)
    # Trajectories reflect from bounds cheaply only under a diagonal mass.
    is_dense = size(like) <= limits.LARGEST_CURVATURE and not has_bounds(target.penalty, like)
    return Required(
        CoefficientsRecipe(followers if len(followers) <= limits.MOST_FREE else ()),
        ScaleMixtureAdapter(is_dense, noise_entry),
        "Given its scales a horseshoe is a normal prior, so scales and entries move in turn.",
    )


def _simplex_axes(target: Target, like: PyTree) -> tuple[int | None, ...] | None:
    """For each leaf the axis of its simplex, unless some constraint cuts into a simplex."""
    leaves, structure = jax.tree.flatten(like)
    terms = terms_by_leaf(target.penalty, jax.tree.unflatten(structure, range(len(leaves))))
    axes: list[int | None] = [None] * len(leaves)
    for term, leaf in terms:
        if isinstance(term, SumsToOne) and axes[leaf] is None:
            axes[leaf] = term.axis
        elif has_equalities(term) or has_linear_constraints(term):
            return None
    for index, axis in enumerate(axes):
        boxes = [term for term, leaf in terms if leaf == index and isinstance(term, Box)]
        is_cut = any(type(each) is not NonNegative for each in boxes) and axis is not None
        if is_cut or any(Bounds(each.lower, each.upper).pin_an_entry for each in boxes):
            return None
    return tuple(axes) if any(axis is not None for axis in axes) else None


def for_equalities(target: Target, like: PyTree, settings: Settings) -> Required | None:
    """A transform onto the set, if the constraints state or imply an equality."""
    transform: Recipe
    reason = (
        "The constraints leave a set without volume, so the chains move in its own coordinates."
    )
    if (axes := _simplex_axes(target, like)) is not None:
        transform = Softmax.of(axes, like)
    elif not _inputs.is_concrete(constraints := _constraints_of(target, like)):
        found = jax.eval_shape(
            lambda x: [piece for _, piece in equalities_of(target.penalty, x)], like
        )
        stated = [each for each in descendants(target.penalty) if isinstance(each, Equality)]
        if not stated:
            return None
        transform = PlaneRecipe(sum(each.count(x) for each, x in zip(stated, found, strict=True)))
        reason += " They are traced, so equalities that the inequalities imply cannot be found."
    else:
        is_known = _inputs.is_concrete(like)
        start = like if is_known else jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like)
        if (recipe := HullRecipe.of(constraints, start)) is None:
            return None
        transform = recipe
        if implied := recipe.num_implied:
            reason += f" {implied} of the inequalities can hold only as equalities."
    if settings.mass is not None:
        raise ValueError(
            "Under equalities the mass is that of other coordinates. Leave out inverse_mass."
        )
    return Required(transform, TrajectoryAdapter(), reason)


def _constraints_of(target: Target, like: PyTree) -> Term:
    if not is_constrained(target.penalty):
        return Zero()
    return rewrite(target.penalty, like, lambda term, _: term if is_constrained(term) else Zero())


def check_transform(transform: Recipe, target: Target, like: PyTree) -> None:
    """Refuse a transform that was chosen with other equalities or horseshoes than the target's."""
    is_onto_set = isinstance(transform, OntoSet | PlaneRecipe)
    is_pinned = any(each.pin_an_entry for each in bounds_of(target.penalty, like))
    is_wrong = (is_pinned or has_equalities(target.penalty)) and not is_onto_set
    if isinstance(transform, Softmax):
        is_wrong = transform.axes != _simplex_axes(target, like)
    elif isinstance(transform, Coefficients | CoefficientsRecipe):
        found = horseshoes(target.penalty, like)
        is_wrong |= not found or has_linear_constraints(target.penalty)
        is_wrong |= not set(transform.followers) <= set(_followers(target, like, found or [])[0])
    if is_wrong:
        raise ValueError(_ANEW)


def renewed_for(transform: Transform, target: Target, like: PyTree) -> Transform:
    """A fitted transform, with those of its numbers that belong to the target taken from this one.

    Concrete constraints are solved on the host, where implied equalities can be found.
    """
    if not isinstance(transform, Plane):
        return transform.fit(target, like)
    if not _inputs.is_concrete((constraints := _constraints_of(target, like), transform)):
        return transform.fit(target, like)
    with eval_context():
        if np.array_equal(signature_of(constraints, transform.sd), transform.signature):
            return transform
        recipe = HullRecipe.of(constraints, unflatten(np.asarray(transform.origin), transform.sd))
        if recipe is None or recipe.num_equalities + len(transform.free) != size(like):
            raise ValueError(_ANEW)
        return Compiled(Plane.on, light=True)(transform, recipe, constraints)
