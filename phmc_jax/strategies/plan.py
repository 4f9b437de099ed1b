"""Choose a plan: ask the strategies in order, and take the first valid offer.

A later offer overrules an earlier one only if both speed-ups were measured and its own is larger.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import PyTree, size
from phmc_jax.mcmc.adaptation.mass import MAX_COUPLED
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.transform import Transform, Untransformed
from phmc_jax.strategies.equalities import offer as equalities
from phmc_jax.strategies.horseshoe import offer as horseshoe
from phmc_jax.strategies.kinks import remarks_on_kinks
from phmc_jax.strategies.multigrid import offer as multigrid
from phmc_jax.strategies.offer import Offer
from phmc_jax.strategies.survey import Survey, obstacle_to
from phmc_jax.strategies.tiles import offer as tiles
from phmc_jax.strategies.tiles.adapter import TileAdapter
from phmc_jax.strategies.whitening import offer as whitening
from phmc_jax.strategies.whitening import pressed
from phmc_jax.strategies.whitening.fitting import WhiteningRecipe
from phmc_jax.strategies.whitening.recipes import gaussian_for, recipe_for
from phmc_jax.structure.approximation import Approximation
from phmc_jax.target import Target

STRATEGIES: list[Callable[[Survey], Offer | None]] = [
    horseshoe.offer,
    equalities.offer,
    whitening.offer,
    tiles.offer,
    multigrid.offer,
    pressed.offer,
]
_PLAIN = Offer("No transform and no tiles would pay, so warm-up learns a mass matrix.")

# Iterations of warm-up. Samplers of one step learn less from an iteration, so they get more.
_WARMUP = 400
_ONE_STEP_WARMUP = 4000
# The user is warned if a strategy that is ruled out would be this many times quicker.
_LARGE_LOSS = 10


class Choice(NamedTuple):
    """A plan, and its Gaussian approximation if that had to be fitted in order to choose.

    ``fitted`` is the fit of ``plan.starts`` if there is one, and otherwise of ``plan.transform``.
    """

    plan: Plan
    fitted: Transform | None = None


def _best_offer(survey: Survey) -> tuple[Offer, list[Offer]]:
    """The offer to take, and all that were made before the choice was settled."""
    best = _PLAIN
    offers = []
    for offer in filter(None, (strategy(survey) for strategy in STRATEGIES)):
        offers.append(offer)
        if not offer.obstacle and _beats(offer, best):
            best = offer
            if best.speedup is None:
                break
    return best, offers


def _beats(later: Offer, earlier: Offer) -> bool:
    """Whether an offer replaces the best so far. One that is not measured replaces only HMC."""
    return earlier is _PLAIN if later.speedup is None else later.speedup > (earlier.speedup or 1)


def _losses(survey: Survey, best: Offer, offers: list[Offer]) -> list[str]:
    """A sentence on each offer that only an obstacle kept from winning. A large loss warns too."""
    # Speed-ups are over a diagonal mass. A dense one, given or learned, may lose nothing.
    mass = survey.settings.mass
    is_large = size(survey.problem.like) > MAX_COUPLED
    is_diagonal = mass.correlation.allows_reflection if mass else is_large
    sentences = []
    for offer in offers:
        loss = (offer.speedup or np.nan) / (best.speedup or 1)
        if offer.obstacle and not loss <= 1:
            sentences.append(f"The plan would {offer.action}, but {offer.obstacle}.")
            if is_diagonal and loss >= _LARGE_LOSS:
                _inputs.warn(
                    f"{sentences[-1]} That makes sampling roughly {loss:.0f} times slower."
                )
    return sentences


def _shapes(position: PyTree) -> tuple[tuple[int, ...], ...]:
    return tuple(map(np.shape, jax.tree.leaves(position)))


def choose(
    target: Target, start: PyTree, settings: Settings, *, is_sharded: bool = False
) -> Choice:
    """Plan for a prepared target. ``is_sharded`` tells whether the position is sharded."""
    survey = Survey(Approximation.of(target, start), settings, is_sharded, recipe_for)
    best, offers = _best_offer(survey)
    losses = _losses(survey, best, offers)
    # The starts that users choose are traps while a hyperparameter is unknown. So the Gaussian
    # approximation gives the starts even where the chains do not move in its coordinates.
    unused = [each.transform for each in offers if each is not best]
    starts = [each for each in unused if isinstance(each, WhiteningRecipe) and each.hyperparameters]
    num_warmup = _ONE_STEP_WARMUP if settings.method.single_step else _WARMUP
    plan = Plan(
        transform=best.transform,
        moves=best.moves,
        settings=settings,
        num_warmup=num_warmup // best.warmup_divisor,
        reasons=tuple(losses) if best is _PLAIN and losses else (best.reason, *losses),
        starts=starts[0] if starts else None,
        shapes=_shapes(start),
    )
    plan = plan.replace(reasons=plan.reasons + remarks_on_kinks(target, start, settings))
    return Choice(plan, survey.fitted)


def with_dispersed_starts(choice: Choice, target: Target, start: PyTree) -> Choice:
    """Superchains need different starts, so give the plan an approximation to draw them from."""
    plan = choice.plan
    has_one = plan.starts is not None or isinstance(plan.transform, WhiteningRecipe)
    # Under a method without a force, f may have no derivative to fit an approximation with.
    if has_one or plan.transform.is_required or plan.settings.method.force.is_zero:
        return choice
    return choice._replace(plan=plan.replace(starts=gaussian_for(Approximation.of(target, start))))


def likeliest_hyperparameters(target: Target, start: PyTree) -> jax.Array:
    """The θ at which a Gaussian approximation has its largest marginal likelihood."""
    problem = Approximation.of(target, start)
    return Compiled(WhiteningRecipe.fit)(gaussian_for(problem), problem.target, start).theta  # type: ignore[return-value]


def check_plan(plan: Plan, target: Target, start: PyTree) -> None:
    """Refuse a plan that was made for a target or for settings that it would not serve exactly."""
    anew = "Make a new one with phmc_jax.plan, for this target and these settings."
    if plan.shapes not in (None, _shapes(start)):
        raise ValueError(
            f"The plan is for leaves of shapes {plan.shapes}, and not {_shapes(start)}. {anew}"
        )
    is_always_valid = isinstance(plan.transform, Untransformed) or plan.transform.meets_equalities
    if not is_always_valid and (obstacle := obstacle_to(target, plan.settings)):
        raise ValueError(f"The plan has a transform, but {obstacle}. {anew}")
    has_tiles = any(isinstance(move, TileAdapter) for move in plan.moves)
    if has_tiles and (obstacle := obstacle_to(target, plan.settings, keeps_diagonal=True)):
        raise ValueError(f"The plan has tiles, but {obstacle}. {anew}")
    for part in (plan.transform, *plan.moves, plan.starts):
        if part is not None:
            part.check(target, start)
