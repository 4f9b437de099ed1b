"""Choose a plan: the most profitable structure that the user's settings leave valid."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled, is_tracing
from phmc_jax._core.trees import PyTree, size
from phmc_jax.mcmc.adaptation.trajectory import TrajectoryAdapter
from phmc_jax.mcmc.forces import PenaltyEnvelope
from phmc_jax.mcmc.move import Adapter
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.transform import Recipe, Transform, Untransformed
from phmc_jax.penalties.horseshoe import has_horseshoe
from phmc_jax.penalties.polytope import has_linear_constraints
from phmc_jax.strategies import options
from phmc_jax.strategies import thresholds as limits
from phmc_jax.strategies.equalities.planes import OntoSet, PlaneRecipe
from phmc_jax.strategies.multigrid.adapter import MultigridAdapter, MultigridEstimator
from phmc_jax.strategies.options import Option
from phmc_jax.strategies.required import Required, check_transform, for_equalities, for_horseshoes
from phmc_jax.strategies.tiles.adapter import TileAdapter
from phmc_jax.strategies.tiles.move import reach_of_potential
from phmc_jax.strategies.whitening.classifier_mass import SeparableAdapter
from phmc_jax.strategies.whitening.fitting import WhiteningRecipe
from phmc_jax.strategies.whitening.gibbs import Gibbs
from phmc_jax.strategies.whitening.separation import PriorScaling
from phmc_jax.structure.approximation import Approximation
from phmc_jax.structure.hyperparameters.base import Hyperparameter, Hyperparameters
from phmc_jax.structure.hyperparameters.noise_level import NoiseLevel
from phmc_jax.structure.hyperparameters.operator_parameter import OperatorParameter
from phmc_jax.structure.hyperparameters.prior_scale import PriorScale
from phmc_jax.structure.hyperparameters.weight import Precision, Weight
from phmc_jax.structure.spectra import measure
from phmc_jax.target import Target, is_little_work

HYPERPARAMETERS: tuple[Hyperparameter, ...] = (
    Weight(),
    Precision(),
    NoiseLevel(),
    PriorScale(),
    OperatorParameter(),
)
_SMOOTH_DIRECTIONS = (
    "No transform and no tiles would pay, but the slow directions are smooth, so coarser grids "
    "help to move them."
)


class Choice(NamedTuple):
    """A plan, and its approximation if that had to be fitted in order to choose."""

    plan: Plan
    fitted: Transform | None = None


def obstacles(target: Target, settings: Settings) -> tuple[str | None, str | None]:
    """What rules out a transform, and what rules out tiles. Each is None if nothing does."""
    if not isinstance(settings.method.force, PenaltyEnvelope):
        return (f"method={settings.method_name!r} has no force that they could use",) * 2
    if has_linear_constraints(target.penalty):
        return ("trajectories have to reflect from the linear constraints",) * 2
    if settings.mass is None:
        return None, None
    is_diagonal = settings.mass.correlation.allows_reflection
    return "inverse_mass is given", None if is_diagonal else "a dense inverse_mass is given"


def _fit(recipe: Recipe, target: Target, start: PyTree) -> Transform:
    return recipe.fit(target, start)


def _with_hyperparameters(
    problem: Approximation, may_transform: bool
) -> tuple[Option, Option | None, Transform | None]:
    """Whitening moves θ with the signal. On a large grid, tiles and Gibbs draws may be quicker."""
    target, like, hyperparameters = problem
    reach = reach_of_potential(*problem)
    names = " and the ".join(dict.fromkeys(each.description for each in hyperparameters.members))
    reason = f"The signal pins the unknown {names}, so a non-centred transform moves them together."
    recipe = options.for_separable_classes(problem, options.whitening_for(problem, reach))
    transform = Option(recipe, options.PREFERRED, reason)
    fewest = limits.FEWEST_FOR_GIBBS if may_transform else limits.LEARNED_AT_ALL
    if reach is None or size(like) < fewest:
        return transform, None, None
    if not _inputs.is_concrete(problem) or is_tracing():
        return transform, options.tiles_for(problem, reach, None), None
    program = Compiled(_fit, light=is_little_work(target, like), quick=True)
    fitted = program(transform.structure, target, like)
    spectra = measure(problem, fitted.theta)  # type: ignore[attr-defined]
    if spectra is None or (tiles := options.tiles_for(problem, reach, spectra)) is None:
        return transform, None, fitted
    is_quicker = spectra.gibbs_turns(hyperparameters) < limits.TRANSFORM_COST * size(like) ** 0.25
    gain = options.PREFERRED + 1 if is_quicker else options.USEFUL
    return transform, tiles._replace(gain=gain), fitted


def _offers(
    problem: Approximation, may_transform: bool
) -> tuple[Option | None, Option | None, Transform | None]:
    """The transform and the tiles that are on offer, and that transform if it has been fitted."""
    if problem.hyperparameters:
        is_usable = options.can_approximate(problem) and not options.is_mostly_hierarchy(problem)
        return _with_hyperparameters(problem, may_transform) if is_usable else (None, None, None)
    if options.is_coupled_regression(problem):
        reason = "The data couple the coefficients more tightly than warm-up could learn."
        recipe = options.for_separable_classes(problem, options.whitening_for(problem, None))
        return Option(recipe, options.PREFERRED, reason), None, None
    if options.has_several_grids(problem):
        return (
            Option(options.whitening_for(problem, None), options.PREFERRED, options.TIED),
            None,
            None,
        )
    if len(jax.tree.leaves(problem.like)) > 1 or size(problem.like) <= limits.LEARNED_WELL:
        return None, None, None
    return *options.on_a_grid(problem), None


def _best(
    offers: dict[str, tuple[Option | None, str | None]], may_warn: bool
) -> tuple[Option | None, list[str]]:
    """The best option that has no obstacle, and the reasons. A large loss is a warning too."""
    paying = {name: each for name, each in offers.items() if each[0] and each[0].gain > 1}
    valid = [option for option, obstacle in paying.values() if option and not obstacle]
    best = max(valid, key=lambda option: option.gain, default=None)
    reasons = [best.reason] if best else []
    for name, (option, obstacle) in paying.items():
        if option and obstacle and (loss := option.gain / (best.gain if best else 1)) > 1:
            reasons.append(f"The plan would use {name}, but {obstacle}.")
            if may_warn and loss >= limits.LARGE_LOSS:
                _inputs.warn(f"{reasons[-1]} That makes sampling roughly {loss:.0f} times slower.")
    if not reasons:
        reasons.append("No transform and no tiles would pay, so warm-up learns a mass matrix.")
    return best, reasons


def _warm_up_length(settings: Settings) -> int:
    return limits.ONE_STEP_WARMUP if settings.method.single_step else limits.WARMUP


def _required_plan(
    target: Target, start: PyTree, settings: Settings, obstacle: str | None
) -> Plan | None:
    """The plan for a target with a horseshoe or with equalities, which leave nothing to weigh."""
    found: Required | str | None = for_equalities(target, start, settings)
    if has_horseshoe(target.penalty):
        sweeps = for_horseshoes(target, start, "there are equalities" if found else obstacle)
        if isinstance(sweeps, str):
            reason = f"The plan would move the horseshoe's scales, but {sweeps}."
            _inputs.warn(f"{reason} Its pole at zero then makes sampling many times slower.")
            sweeps = found or Required(Untransformed(), TrajectoryAdapter(), reason)
        found = sweeps
    if not isinstance(found, Required):
        return None
    shapes = tuple(map(np.shape, jax.tree.leaves(start)))
    length = _warm_up_length(settings)
    return Plan(found.transform, (found.move,), settings, length, (found.reason,), None, shapes)


def choose(
    target: Target,
    start: PyTree,
    settings: Settings,
    *,
    is_sharded: bool = False,
    kinds: Sequence[Hyperparameter] = HYPERPARAMETERS,
) -> Choice:
    """Plan for a prepared target. ``is_sharded`` tells whether the position is sharded."""
    no_transform, no_tiles = obstacles(target, settings)
    if (plan := _required_plan(target, start, settings, no_transform)) is not None:
        return Choice(plan)
    hyperparameters = Hyperparameters.of(kinds, target, start)
    problem = Approximation(target.replace(output=None), start, hyperparameters)
    if is_sharded and size(start) > limits.LARGEST_GATHERED and not hyperparameters:
        no_transform = no_transform or "the position is sharded, and too large to gather"
    transform, tiles, fitted = _offers(problem, may_transform=no_transform is None)
    # The gains are over a diagonal mass. A dense one, given or learned, may lose nothing.
    is_diagonal = no_tiles is None if settings.mass else size(start) > limits.LEARNED_AT_ALL
    best, reasons = _best(
        {"a transform": (transform, no_transform), "tiles": (tiles, no_tiles)}, is_diagonal
    )
    is_transformed = best is not None and best is transform
    is_tiled = best is not None and best is tiles
    moves: list[Adapter] = [Gibbs()] if is_transformed and hyperparameters.num_weights else []
    leaves = Hyperparameters(hyperparameters.members[hyperparameters.num_weights :])
    if best and is_tiled:
        moves.append(TileAdapter(None, best.structure, leaves))
    elif not best and not no_transform and (axes := options.smooth_axes(problem)):
        moves.append(MultigridAdapter(MultigridEstimator(axes)))
        reasons = [_SMOOTH_DIRECTIONS]
    elif best and isinstance(best.structure, PriorScaling) and options.has_small_design(problem):
        moves.append(SeparableAdapter())
    else:
        moves.append(TrajectoryAdapter())
    num_warmup = _warm_up_length(settings)
    if is_tiled and size(start) >= limits.MANY_TILED_ENTRIES:
        num_warmup //= 3
    # The starts that users choose are traps while a hyperparameter is unknown.
    starts = transform.structure if transform and hyperparameters and not is_transformed else None
    plan = Plan(
        transform=best.structure if best and is_transformed else Untransformed(),
        moves=tuple(moves),
        settings=settings,
        num_warmup=num_warmup,
        reasons=tuple(reasons),
        starts=starts,
        shapes=tuple(map(np.shape, jax.tree.leaves(start))),
    )
    return Choice(plan, fitted)


def with_dispersed_starts(choice: Choice, target: Target, start: PyTree) -> Choice:
    """Superchains need different starts, so give the plan an approximation to draw them from."""
    plan = choice.plan
    has_one = plan.starts is not None or isinstance(plan.transform, WhiteningRecipe)
    has_one |= plan.transform.is_required
    if has_one or plan.settings.method.force.is_zero:  # f may then have no derivative
        return choice
    hyperparameters = Hyperparameters.of(HYPERPARAMETERS, target, start)
    problem = Approximation(target.replace(output=None), start, hyperparameters)
    return choice._replace(plan=plan.replace(starts=options.whitening_for(problem, None)))


def _has_only(planned: Hyperparameters, target: Target, start: PyTree) -> bool:
    """Whether the target has the planned hyperparameters, and no other unknown weight."""
    kinds = {type(each): each for each in (*planned.members, Weight(), Precision())}
    found = Hyperparameters.of(list(kinds.values()), target, start)
    return jax.tree.structure(found) == jax.tree.structure(planned)  # type: ignore[operator]


def check_plan(plan: Plan, target: Target, start: PyTree) -> None:
    """Refuse a plan that was made for a target or for settings that it would not serve exactly."""
    anew = "Make a new one with phmc_jax.plan, for this target and these settings."
    if plan.shapes not in (None, shapes := tuple(map(np.shape, jax.tree.leaves(start)))):
        raise ValueError(
            f"The plan is for leaves of shapes {plan.shapes}, and not {shapes}. {anew}"
        )
    no_transform, no_tiles = obstacles(target, plan.settings)
    check_transform(plan.transform, target, start)
    needs_none = isinstance(plan.transform, Untransformed | OntoSet | PlaneRecipe)
    if no_transform and not needs_none:
        raise ValueError(f"The plan has a transform, but {no_transform}. {anew}")
    if no_tiles and any(isinstance(move, TileAdapter) for move in plan.moves):
        raise ValueError(f"The plan has tiles, but {no_tiles}. {anew}")
    for move in plan.moves:
        move.check(target, start)
    for recipe in (plan.transform, plan.starts):
        if isinstance(recipe, WhiteningRecipe) and not _has_only(
            recipe.hyperparameters, target, start
        ):
            raise ValueError(
                f"The plan is for other unknown weights or another noise level. {anew}"
            )
