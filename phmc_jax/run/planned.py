"""`plan`, and the way from the arguments of any entry point to the plan that it follows."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import is_tracing
from phmc_jax._core.flags import lenient
from phmc_jax._core.meshes import without_explicit_axes
from phmc_jax._core.shards import is_sharded
from phmc_jax._core.trees import Numeric, PyTree, chain_count, pick, size
from phmc_jax.mcmc.adaptation.schedule import schedule_for, schedule_in_rounds
from phmc_jax.mcmc.move import Stage
from phmc_jax.mcmc.plan import OutdatedPlan, Plan
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.streams import Stream
from phmc_jax.penalties.normalisation import check_normalisation
from phmc_jax.run.starts import starting_points
from phmc_jax.strategies.plan import Choice, check_plan, choose, with_dispersed_starts
from phmc_jax.strategies.start import Start, find_start
from phmc_jax.structure.locality import check_declaration
from phmc_jax.target import Target


def settings_of(target: Target, like: PyTree, plan: Plan | None, **arguments: Any) -> Settings:
    """The settings that a call gives, on top of those that its plan was made with."""
    if not isinstance(plan, Plan | None):
        raise TypeError(f"plan must come from phmc_jax.plan, but got {type(plan).__name__}.")
    settings = (Settings() if plan is None else plan.settings).updated(like, **arguments)
    settings.method.force.check(target, settings.method_name)
    return settings


class Launch(NamedTuple):
    """All that warm-up needs before its first iteration."""

    plan: Plan
    schedule: Stage
    start: Start


def choice_of(
    target: Target, start: PyTree, settings: Settings, plan: Plan | None, is_split: bool = False
) -> Choice:
    """The plan that was given, once it is checked against this target; or else a new one.

    ``is_split`` tells that the position will be sharded, although ``start`` is not.
    """
    if plan is not None and not isinstance(plan, OutdatedPlan):
        check_plan(plan := plan.replace(settings=settings), target, start)
        return Choice(plan)
    shapes = set(map(np.shape, jax.tree.leaves(start)))
    is_split |= any(is_sharded(x) and x.shape in shapes for x in jax.tree.leaves((target, start)))
    return choose(target, start, settings, is_sharded=is_split)


def launch(
    target: Target,
    choice: Choice,
    positions: PyTree,
    stream: Stream,
    num_warmup: int | None,
    *,
    disperses: bool,
    num_superchains: int | None,
    call: Callable[[Callable[[], Launch]], Launch] = operator.call,
) -> Launch:
    """Lay out the iterations of warm-up, fit the plan's transform, and find each chain's start.

    ``disperses`` allows the chains to start at draws from a Gaussian approximation. ``call`` is
    given the function that runs the fit, so that it can compile other programs meanwhile.
    """
    first = pick(positions, 0)
    disperses = disperses and num_warmup != 0
    if num_superchains and disperses:
        choice = with_dispersed_starts(choice, target, first)
    plan = choice.plan
    build = schedule_in_rounds if num_warmup is None else schedule_for
    length = plan.num_warmup if num_warmup is None else num_warmup
    schedule = build(plan.settings, length, size(first), num_chains=chain_count(positions))
    arguments = (target, choice, positions, stream.chains, disperses, num_superchains)
    return call(lambda: Launch(plan, schedule, find_start(*arguments)))


def check_exactness(target: Target, x: PyTree) -> None:
    """Make those checks of `sample` whose numbers are known, also inside the caller's ``jit``."""
    with jax.ensure_compile_time_eval():
        if _inputs.is_concrete(target.penalty):
            check_normalisation(
                target.penalty, jax.tree.map(lambda v: np.ones(v.shape, v.dtype), x)
            )
    if _inputs.is_concrete((target, x)) and not is_tracing():
        check_declaration(target, x)


@lenient
@without_explicit_axes
def plan(
    target: Target,
    initial_position: PyTree = None,
    *,
    method: str = "p_hmc",
    step_size: Numeric | None = None,
    smoothing: Numeric | None = None,
    num_steps: Numeric | None = None,
    inverse_mass: PyTree = None,
    target_acceptance: Numeric | None = None,
) -> Plan:
    """Choose the transform, the moves and the length of warm-up, and say why. It samples nothing.

    Every entry point does this by itself. Call it to read the choice, or to make it with real
    numbers and pass it as ``plan=`` into ``jit`` or ``vmap``, where they would be traced.

    Args:
        target, initial_position, method: As in `sample`.
        step_size, smoothing, num_steps, inverse_mass, target_acceptance: Likewise. The plan
            remembers them.

    Returns:
        A `Plan`, which serves any target of the same kind and shapes.

    Example:
        >>> print(plan(target, jnp.zeros(3)))
        Plan for p_hmc
          transform: none
          moves: a trajectory with one Metropolis test
          warm-up: 400 iterations
          - No transform and no tiles would pay, so warm-up learns a mass matrix.
    """
    target, _, start = starting_points(target, initial_position, None, 1)
    settings = settings_of(
        target,
        start,
        None,
        method=method,
        inverse_mass=inverse_mass,
        target_acceptance=target_acceptance,
        step_size=step_size,
        smoothing=smoothing,
        num_steps=num_steps,
    )
    return choice_of(target, start, settings, None).plan
