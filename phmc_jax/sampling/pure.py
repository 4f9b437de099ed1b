"""Warm-up and sampling as pure functions, for use inside ``jit`` and ``vmap``."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._compiling import Compiled
from phmc_jax._flags import lenient
from phmc_jax._meshes import without_explicit_axes
from phmc_jax._trees import Array, Numeric, PyTree, chain_count
from phmc_jax.kernels.chains import Chunk, Mode, Shared, advance, initialise, sampling_plan
from phmc_jax.kernels.executor import Executor
from phmc_jax.kernels.streams import Stream, random_streams
from phmc_jax.kernels.tuning import Tuning
from phmc_jax.locality import check_declaration
from phmc_jax.penalties.normalisation import check_normalisation
from phmc_jax.sampling.reuse import reusable
from phmc_jax.sampling.starts import starting_points
from phmc_jax.target import Store, Target, storing
from phmc_jax.warmup.adaptation import Adaptation
from phmc_jax.warmup.learning import AdaptationState
from phmc_jax.warmup.schedule import Stage
from phmc_jax.warmup.settings import Settings
from phmc_jax.warmup.start import Start


class Chains(NamedTuple):
    """What `run_chains` returns. Leaves of the first three have axes (chain, draw, ...)."""

    draws: PyTree
    stats: dict[str, Array]
    weights: dict[str, Array]
    positions: PyTree


def _check_exactness(target: Target, x: PyTree, has_tiles: bool) -> None:
    """Make those checks for which the numbers are known, also inside the caller's ``jit``."""
    with jax.ensure_compile_time_eval():
        if _inputs.is_concrete(target.penalty):
            check_normalisation(
                target.penalty, jax.tree.map(lambda v: np.ones(v.shape, v.dtype), x)
            )
    if has_tiles and _inputs.is_concrete((target, x, jnp.zeros(()))):
        check_declaration(target, x)


@Compiled
def _warm_up(
    adaptation: Adaptation, start: Start, stream: Stream, schedule: Stage
) -> tuple[PyTree, Tuning]:
    def iterate(carry: tuple[AdaptationState, PyTree], item: tuple[Array, Stage]) -> tuple:
        (state, positions), (index, stage) = carry, item
        state, chunk = adaptation.iterate(state, positions, stream, index, stage, executor)
        return (state, chunk.positions), None

    executor = Executor(mode=Mode(thin=1))
    indices = jnp.arange(len(schedule.gain), dtype=jnp.int32)
    (state, positions), _ = jax.lax.scan(
        iterate, (adaptation.init(start), start.positions), (indices, schedule)
    )
    return positions, state.tuning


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
    num_warmup: int | None = None,
    step_size: Numeric | None = None,
    smoothing: Numeric | None = None,
    num_steps: Numeric | None = None,
    inverse_mass: PyTree = None,
    target_acceptance: Numeric | None = None,
) -> tuple[PyTree, Tuning]:
    """Tune a sampler, as `sample` does. Unlike it, this checks neither the start nor the draws.

    Args:
        key, target, initial_position, initial_positions, method, num_chains: As in `sample`.
        num_warmup, step_size, smoothing, num_steps, inverse_mass, target_acceptance: Likewise.

    Returns:
        The chains' positions, with a leading chain axis, and the tuning: both for `run_chains`.

    Example:
        >>> positions, tuning = warm_up(key, target, jnp.zeros(3))
        >>> positions.shape
        (4, 3)
    """
    target, positions, first = starting_points(
        target, initial_position, initial_positions, num_chains
    )
    settings = Settings(
        target,
        first,
        method=method,
        step_size=step_size,
        smoothing=smoothing,
        num_steps=num_steps,
        inverse_mass=inverse_mass,
        target_acceptance=target_acceptance,
        disperses=initial_positions is None and num_warmup != 0,
    )
    settings = settings.with_structure(target, first)
    _check_exactness(target, first, settings.structure.periods is not None)
    adaptation = Adaptation(target.replace(output=None), settings)
    stream = random_streams(key, chain_count(positions)).warmup
    schedule = adaptation.schedule(first, num_warmup)
    return _warm_up(adaptation, adaptation.start(positions, stream), stream, schedule)


@Compiled
def _draw(shared: Shared, positions: PyTree, keys: Array, *, capacity: int, thin: int) -> Chunk:
    points = initialise(shared, positions).without_smoothed()
    return advance(shared, points, keys, capacity=capacity, mode=Mode(thin=thin))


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
    target, positions, first = starting_points(target, None, positions, None, "positions")
    tuning = reusable(tuning, target, first, "positions")
    _check_exactness(target, first, tuning.periods is not None)
    num_draws, thin = _inputs.count(num_draws, "num_draws"), _inputs.count(thin, "thin")
    stream = random_streams(key, chain_count(positions)).sampling
    plan = sampling_plan(stream.shared, 0, num_draws, thin)
    shared = Shared(storing(target, first, store), tuning, plan)
    chunk = _draw(shared, positions, stream.chains, capacity=num_draws, thin=thin)
    draws, stats, weights = chunk.record
    stats = stats | {"step_size": jnp.full_like(stats["lp"], tuning.step_size)}
    return Chains(draws, stats, weights, chunk.positions)
