"""Warm-up and sampling as pure functions, for use inside ``jit`` and ``vmap``."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._trees import Numeric, PyTree, dtype_of, size
from phmc_jax.kernels.chains import ONE_STEP_PROBABILITY, Plan, Store, Tuning, advance
from phmc_jax.kernels.potential import METHODS
from phmc_jax.target import Target, prepare
from phmc_jax.warmup.adaptation import Adaptation, Settings, begin, learn
from phmc_jax.warmup.schedule import Stage, build_schedule
from phmc_jax.warmup.spike import leave_spike

WARMUP, SAMPLING = range(2)


class Chains(NamedTuple):
    """What `run_chains` returns. Leaves of the first three have axes (chain, draw, ...)."""

    draws: PyTree
    stats: dict[str, Any]
    weights: dict[str, Any]
    positions: PyTree


def random_streams(key: jax.Array, num_chains: int) -> Numeric:
    """Key data for warm-up and for sampling: row 0 is shared, and the others are the chains'.

    Threefry gives independent streams for any distinct keys, so offsetting the user's key is as
    good as splitting it, and compiles nothing.
    """
    words: Numeric = jax.random.key_data(key)
    words = np.asarray(words) if _inputs.is_concrete(words) else words
    if len(words) > 2:
        words = words[:2] + 2 * words[-2:]
    streams = np.arange(1, 2 * num_chains + 3, dtype=np.uint32).reshape(-1, 2, 1).swapaxes(0, 1)
    return words + streams * np.array([0x85EBCA6B, 0xC2B2AE35], np.uint32)


def sampling_plan(shared_key: Numeric, done: int, num_draws: int, thin: int, dtype: Any) -> Plan:
    """The plan for the ``num_draws`` draws that follow the first ``done``."""
    first, count, stride = np.array([done * thin, num_draws, thin], np.int32)
    return Plan(shared_key, first, count, stride, dtype.type(0), np.float32(ONE_STEP_PROBABILITY))


def warmup_plan(shared_key: Numeric, index: Numeric, stage: Stage) -> Plan:
    """The plan for one iteration of warm-up."""
    single = stage.searching.astype(np.float32)
    return Plan(shared_key, index, np.int32(1), np.int32(1), stage.slack, single)


def schedule_for(settings: Settings, position: PyTree, num_warmup: int | None) -> np.ndarray:
    """The schedule. One-step samplers learn less from an iteration, so they get more."""
    if num_warmup is None:
        num_warmup = 4000 if METHODS[settings.method].single_step else 400
    num_warmup = _inputs.count(num_warmup, "num_warmup", 0)
    rows = build_schedule(num_warmup, size(position), settings.step_size is None)
    return rows.astype(dtype_of(position))


def prepare_chains(target: Target, positions: PyTree, name: str) -> tuple[Target, PyTree, PyTree]:
    """Like `prepare`, for positions with a chain axis. Also returns the first chain's."""
    positions = _inputs.map_arrays(_inputs.as_array, positions, name)
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(positions)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            f"Every leaf of {name} needs a leading axis with one entry for each chain, but the "
            f"shapes are {jax.tree.map(np.shape, positions)}."
        )
    target, first = prepare(target, jax.tree.map(lambda leaf: leaf[0], positions), name)
    return target, jax.tree.map(lambda leaf: leaf.astype(dtype_of(first)), positions), first


def starting_points(
    target: Target, one: PyTree, each: PyTree, num_chains: int | None
) -> tuple[Target, PyTree, PyTree]:
    """The prepared target, every chain's start, and the first chain's."""
    if (one is None) == (each is None):
        raise ValueError(
            "Pass either initial_position, one start for all chains, or initial_positions, "
            "with a leading chain axis."
        )
    if each is None:
        target, first = prepare(target, one, "initial_position")
        count = _inputs.count(4 if num_chains is None else num_chains, "num_chains")
        library = np if _inputs.is_concrete(first) else jnp
        tiled = jax.tree.map(lambda x: library.broadcast_to(x, (count, *x.shape)), first)
        return target, tiled, first
    target, positions, first = prepare_chains(target, each, "initial_positions")
    if num_chains not in (None, count := chain_count(positions)):
        raise ValueError(
            f"num_chains is {num_chains}, but initial_positions has {count}. Leave it out."
        )
    return target, positions, first


def chain_count(positions: PyTree) -> int:
    """The length of the leading axis."""
    return len(jax.tree.leaves(positions)[0])


@jax.jit
def _warm_up(
    key: jax.Array, target: Target, settings: Settings, positions: PyTree, schedule: jax.Array
) -> tuple[PyTree, Tuning]:
    streams = random_streams(key, chain_count(positions))[WARMUP]

    def iterate(carry: tuple[PyTree, Adaptation], item: tuple) -> tuple:
        (positions, state), (index, row) = carry, item
        shared = (target, state.tuning, warmup_plan(streams[0], index, Stage(*row)))
        after = advance(
            shared, (positions, streams[1:]), capacity=1, store=None, with_smoothed=True
        )
        return (after.points.position, learn(target, settings, state, positions, after, row)), None

    start = (leave_spike(target, positions), begin(target, settings, positions))
    items = (jnp.arange(len(schedule), dtype=jnp.int32), schedule)
    (positions, state), _ = jax.lax.scan(iterate, start, items)
    return positions, state.tuning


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
) -> tuple[PyTree, Tuning]:
    """Tune a sampler; return the chains' positions and the tuning, both for `run_chains`.

    The arguments are those of `sample`. Unlike it, this cannot check the start or warn.
    """
    target, positions, first = starting_points(
        target, initial_position, initial_positions, num_chains
    )
    settings = Settings(target, first, method, step_size, smoothing, num_steps, inverse_mass)
    schedule = schedule_for(settings, first, num_warmup)
    return _warm_up(_inputs.as_key(key), target, settings, positions, schedule)


def run_chains(
    key: jax.Array,
    target: Target,
    positions: PyTree,
    tuning: Tuning,
    *,
    num_draws: int = 1000,
    thin: int = 1,
    store: Store = None,
) -> Chains:
    """Draw from chains that stand at ``positions``, at a fixed tuning.

    To go on, call it again with a new key and the ``positions`` that it returned.
    """
    target, positions, first = prepare_chains(target, positions, "positions")
    if jax.tree.map(np.shape, first) != jax.tree.map(np.shape, tuning.metric.scale):
        raise ValueError(
            "positions does not match the tuning. Pass what warm_up returned: the position's "
            "pytree with a leading chain axis."
        )
    num_draws, thin = _inputs.count(num_draws, "num_draws"), _inputs.count(thin, "thin")
    streams = random_streams(_inputs.as_key(key), chain_count(positions))[SAMPLING]
    plan = sampling_plan(streams[0], 0, num_draws, thin, dtype_of(first))
    points, _, (draws, stats, weights) = advance(
        (target, tuning, plan),
        (positions, streams[1:]),
        capacity=num_draws,
        store=store,
        with_smoothed=False,
    )
    stats = stats | {"step_size": jnp.full_like(stats["lp"], tuning.step_size)}
    return Chains(draws, stats, weights, points.position)
