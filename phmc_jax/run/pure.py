"""Warm-up and sampling as pure functions, for use inside ``jit`` and ``vmap``."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.derivatives import forward_mode_only
from phmc_jax._core.flags import lenient
from phmc_jax._core.meshes import without_explicit_axes
from phmc_jax._core.trees import Array, Numeric, PyTree, chain_count
from phmc_jax.mcmc.adaptation.driver import WarmUp, begin, resume, run_iterations
from phmc_jax.mcmc.adaptation.schedule import schedule_onward
from phmc_jax.mcmc.chains import Chunk, Mode, advance, initialise
from phmc_jax.mcmc.executor import Executor
from phmc_jax.mcmc.kernels.kernel import RANDOM_LENGTH
from phmc_jax.mcmc.move import Stage
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.streams import Stream, random_streams
from phmc_jax.mcmc.sweep import Shared, sampling_span
from phmc_jax.mcmc.tuning import OutdatedTuning, Sampler, Tuning
from phmc_jax.run.planned import check_exactness, choice_of, launch, settings_of
from phmc_jax.run.results.health import UNCERTIFIED
from phmc_jax.run.reuse import OUTDATED, refuse_beside_tuning, sampler_of
from phmc_jax.run.starts import starting_points, warn_of_unshared_starts
from phmc_jax.strategies.start import Start
from phmc_jax.structure.locality import refuse_if_declared
from phmc_jax.target import Store, Target, storing, with_fewer_rows

_ONWARD_ITERATIONS = 100


class Chains(NamedTuple):
    """What `run_chains` returns. Leaves of the first three have axes (chain, draw, ...)."""

    draws: PyTree
    stats: dict[str, Array]
    weights: dict[str, Array]
    positions: PyTree


@Compiled
def _warm_up(
    driver: WarmUp,
    earlier: Sampler | None,
    start: Start,
    stream: Stream,
    schedule: Stage,
    limits: Array,
) -> tuple[PyTree, Sampler]:
    positions = start.positions
    if earlier is None:
        state = begin(start.transform, driver, positions)
    else:
        state = resume(earlier, driver, positions)
    if len(schedule.gain):
        executor = Executor(mode=Mode(thin=1))
        arguments = (state, positions, driver, stream, schedule, limits)
        state, positions, *_ = run_iterations(*arguments, executor=executor)
    return forward_mode_only((positions, state.sampler), RANDOM_LENGTH)


@lenient
@without_explicit_axes
def warm_up(
    key: jax.Array,
    target: Target,
    initial_position: PyTree = None,
    *,
    initial_positions: PyTree = None,
    method: str = "p_hmc",
    num_chains: int | None = None,
    num_superchains: int | None = None,
    num_warmup: int | None = None,
    step_size: Numeric | None = None,
    smoothing: Numeric | None = None,
    num_steps: Numeric | None = None,
    inverse_mass: PyTree = None,
    target_acceptance: Numeric | None = None,
    plan: Plan | None = None,
    tuning: Tuning | None = None,
) -> tuple[PyTree, Tuning]:
    """Tune a sampler, as `sample` does. Unlike it, this checks neither the start nor the draws.

    Args:
        key, target, initial_position, initial_positions, method, num_chains: As in `sample`.
        num_warmup, step_size, smoothing, num_steps, inverse_mass, target_acceptance: Likewise.
        num_superchains: Likewise. Pass it on to `diagnostics.check`.
        plan: Likewise. Inside ``jit`` or ``vmap`` it can carry a choice that was made outside.
        tuning: Adapt onward from this one, under its plan and its settings, to a target of the
            same shapes with other numbers. The chains go on from the starts that are given, for
            100 iterations by default. The new tuning has the structure of the old, so it can be
            carried through ``lax.scan``.

    Returns:
        The chains' positions, with a leading chain axis, and the `Tuning`.

    Example:
        >>> positions, tuning = warm_up(key, target, jnp.zeros(3))
        >>> positions.shape
        (4, 3)
    """
    target, positions, first = starting_points(
        target, initial_position, initial_positions, num_chains, num_superchains=num_superchains
    )
    fixed: dict[str, Any] = {"step_size": step_size, "smoothing": smoothing, "num_steps": num_steps}
    fixed |= {"inverse_mass": inverse_mass, "target_acceptance": target_acceptance}
    if tuning is not None:
        refuse_beside_tuning(tuning, method, **fixed, plan=plan)
    elif initial_positions is not None:
        warn_of_unshared_starts(positions, num_superchains)
    if isinstance(tuning, OutdatedTuning):
        return renewed_tuning(key, target, positions, tuning)
    check_exactness(target := with_fewer_rows(target.replace(output=None)), first)
    count = chain_count(positions)
    stream = random_streams(key, count).warmup
    if tuning is None:
        earlier = None
        settings = settings_of(target, first, plan, method=method, **fixed)
        plan, schedule, start = launch(
            target,
            choice_of(target, first, settings, plan),
            positions,
            stream,
            num_warmup,
            disperses=initial_positions is None,
            num_superchains=num_superchains,
        )
        driver = WarmUp(target, plan.moves, settings, count)
    else:
        earlier = sampler_of(tuning, target, first, "The start")
        schedule = schedule_onward(_ONWARD_ITERATIONS if num_warmup is None else num_warmup, count)
        start = Start(positions, earlier.transform)
        driver = WarmUp(target, tuning._adapters, tuning._settings, count)
    limits = np.array([0, len(schedule.gain)], np.int32)
    positions, sampler = _warm_up(driver, earlier, start, stream, schedule, limits)
    refuse_if_declared(target, first, sampler.trajectory.is_certified)
    return positions, Tuning(sampler, driver.adapters, driver.settings)


def renewed_tuning(
    key: jax.Array, target: Target, positions: PyTree, tuning: OutdatedTuning
) -> tuple[PyTree, Tuning]:
    """Warm up again from these positions, under the settings of a tuning that other code stored."""
    _inputs.warn(OUTDATED)
    return warm_up(key, target, initial_positions=positions, **tuning._settings.as_arguments())


@Compiled
def _draw(shared: Shared, positions: PyTree, keys: Array, *, capacity: int, thin: int) -> Chunk:
    points = initialise(shared, positions).without_smoothed()
    # Invalid data that are traced make U NaN. Such a chain would stay at its start, and look sound.
    is_void = jnp.isnan(points.energy.f + points.energy.g)
    voided = jax.vmap(lambda no, x: jax.tree.map(lambda leaf: jnp.where(no, jnp.nan, leaf), x))
    points = points._replace(position=voided(is_void, points.position))
    chunk = advance(shared, points, keys, capacity=capacity, mode=Mode(thin=thin))
    return forward_mode_only(chunk, RANDOM_LENGTH)


@lenient
@without_explicit_axes
def run_chains(
    key: jax.Array,
    target: Target,
    positions: PyTree,
    tuning: Tuning,
    *,
    num_draws: int = 1000,
    thin: int = 1,
    store: Store | None = None,
) -> Chains:
    """Draw at a fixed tuning. To go on, call it again with a new key and its ``positions``.

    Args:
        key, target, num_draws, thin, store: As in `sample`.
        positions: Where the chains stand: the position's pytree with a leading chain axis.
        tuning: From `warm_up`, or ``result.tuning``.

    Returns:
        ``draws``, ``stats`` and ``weights``, with axes (chain, draw, ...), and the last
        ``positions``.

    Example:
        >>> positions, tuning = phmc.warm_up(key, target, jnp.zeros(3))
        >>> run_chains(key, target, positions, tuning, num_draws=10).draws.shape
        (4, 10, 3)
    """
    if isinstance(tuning, OutdatedTuning):
        positions, tuning = renewed_tuning(key, target, positions, tuning)
    target, positions, first = starting_points(target, None, positions, None, "positions")
    sampler = sampler_of(tuning, target, first, "positions")
    check_exactness(target := with_fewer_rows(target), first)
    num_draws = _inputs.count(num_draws, "num_draws")
    thin = _inputs.count(thin, "thin")
    stream = random_streams(key, chain_count(positions)).sampling
    shared = Shared(
        storing(target, first, store), sampler, sampling_span(stream.shared, 0, num_draws, thin)
    )
    chunk = _draw(shared, positions, stream.chains, capacity=num_draws, thin=thin)
    if sampler.trajectory.num_tests > 1:
        refuse_if_declared(target, first, chunk.is_certified)
        if _inputs.is_concrete(chunk.is_certified) and not np.all(chunk.is_certified):
            _inputs.warn(UNCERTIFIED)
    draws, stats, weights = chunk.record
    for name, value in sampler.trajectory.constant_stats.items():
        stats[name] = jnp.full_like(stats["n_steps"], value)
    return Chains(draws, stats, weights, chunk.positions)
