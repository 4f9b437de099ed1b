"""Advance many chains at one tuning. Warm-up and sampling both run on these two programs."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._trees import Array, Numeric, PyTree, chain_count, dtype_of, size
from phmc_jax.kernels.kinked import kinks_in_penalty
from phmc_jax.kernels.metropolis import Info, Proposal
from phmc_jax.kernels.moves import Chain, Cue
from phmc_jax.kernels.potential import Point
from phmc_jax.kernels.tuning import Tuning
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.target import Target

T = TypeVar("T")

ONE_STEP_PROBABILITY = 0.02
_LARGEST_BATCHED = 1024
# Data of this many entries is beyond a core's first cache, and a batch reads it only once.
_MUCH_DATA = 2**15


class Plan(NamedTuple):
    """Which transitions to make. All of it is data, so no change of it compiles anything."""

    shared_key: Array  # sets the phase of the sequence of trajectory lengths
    first: Array  # the index of the first transition
    num_draws: Array
    thin: Array
    tolerance: Array
    one_step_probability: Array
    adapts: Array


def sampling_plan(shared_key: Array, done: int, num_draws: int, thin: int) -> Plan:
    """The plan for the ``num_draws`` draws that follow the first ``done``."""
    return Plan(
        shared_key,
        first=np.array(done * thin, np.int32),
        num_draws=np.array(num_draws, np.int32),
        thin=np.array(thin, np.int32),
        tolerance=np.array(0, np.float32),
        one_step_probability=np.array(ONE_STEP_PROBABILITY, np.float32),
        adapts=np.array(False),
    )


class Shared(NamedTuple):
    """What all chains have in common."""

    target: Target
    tuning: Tuning
    plan: Plan


class Mode(NamedTuple):
    """What is known when the programs are compiled."""

    platform: str | None = None
    is_sharded: bool = False  # the data or the position, and not only the chains
    thin: int | None = None  # the plan's, which saves an accelerator a loop


class Record(NamedTuple):
    """What is kept of each draw, with leading axes (chain, draw)."""

    draws: PyTree
    stats: dict[str, Array]
    weights: dict[str, Array]


class Chunk(NamedTuple):
    """Where the chains stand, their last proposals, and the draws on the way."""

    points: Point
    proposals: Proposal | None  # only warm-up needs them, as it does the smoothed energy
    record: Record
    charted: PyTree = None  # the positions, if the points are in the coordinates of a chart

    @property
    def positions(self) -> PyTree:
        """Of the chains."""
        return self.points.position if self.charted is None else self.charted


def _no_stats(position: PyTree) -> dict[str, Array]:
    zero = jnp.zeros((), dtype_of(position))
    stats: dict[str, Array] = dict.fromkeys(("lp", "acceptance_rate", "energy"), zero)
    return stats | {"diverging": jnp.asarray(False), "n_steps": jnp.int32(0)}


def _with_transition(stats: dict[str, Array], info: Info, thin: Numeric) -> dict[str, Array]:
    return {
        "lp": stats["lp"],
        "energy": info.energy,
        "acceptance_rate": stats["acceptance_rate"] + info.acceptance_rate / thin,
        "diverging": stats["diverging"] | info.diverging,
        "n_steps": stats["n_steps"] + info.n_steps,
    }


def _no_weights(target: Target, x: PyTree) -> dict[str, jax.Array]:
    names = (weighted.name for weighted, _ in unknown_weights(target.penalty, x))
    return dict.fromkeys(names, jnp.zeros((), dtype_of(x)))


def record_layout(target: Target, position: PyTree) -> Record:
    """The shapes and types of one draw of one chain."""
    return jax.eval_shape(
        lambda x: Record(target.recorded(x), _no_stats(x), dict(_no_weights(target, x))), position
    )


def _low_discrepancy(key_data: Array, index: jax.Array) -> jax.Array:
    """The golden-ratio sequence: uniform on [0, 1), and the same on every chain and device."""
    phase = key_data[0] + key_data[1] * jnp.uint32(0x85EBCA6B)
    word = phase + index.astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    return (word >> 8).astype(jnp.float32) / 2**24


def _batching_pays_on_cpu(shared: Shared, positions: PyTree) -> bool:
    """Otherwise chains run in turn, which keeps each in cache and fuses a small loop whole."""
    # A small batch slows the products with a mass matrix, so the data has to outweigh that.
    mass = size(shared.tuning.mass.coupling.as_matrix())
    fewest = 4 if size(shared.target.replace(derivative=None)) - mass >= _MUCH_DATA else 16
    count = chain_count(positions)
    return count >= fewest and size(positions) <= _LARGEST_BATCHED * count


def _over_chains(one_chain: Callable[..., T], batch: bool, mode: Mode, *each: PyTree) -> T:
    platform, batch = mode.platform, batch or mode.is_sharded
    together = jax.vmap(one_chain)

    def in_turn(*each: PyTree) -> T:
        return jax.lax.map(lambda one: one_chain(*one), each)

    if platform is None and not batch:
        return jax.lax.platform_dependent(*each, cpu=in_turn, default=together)
    return in_turn(*each) if platform == "cpu" and not batch else together(*each)


def initialise(shared: Shared, positions: PyTree, *, mode: Mode = Mode()) -> Point:
    """The force and the energy of each chain."""
    target = kinks_in_penalty(shared.target)

    def one_chain(x: PyTree) -> Point:
        x = shared.tuning.landscape.coordinates(target, x)
        return shared.tuning.potential(target, x).point(x)

    return _over_chains(one_chain, _batching_pays_on_cpu(shared, positions), mode, positions)


def advance(
    shared: Shared, points: Point, keys: Array, *, capacity: int, mode: Mode = Mode()
) -> Chunk:
    """Make ``plan.num_draws ≤ capacity`` draws from each chain's point and key data.

    A transition's randomness depends on its index alone, so the draws are the same however a
    run is cut into calls.
    """
    one_chain = functools.partial(_advance_chain, shared, capacity, mode)
    batch = _batching_pays_on_cpu(shared, points.position)
    return _over_chains(one_chain, batch, mode, points, keys)


def _advance_chain(
    shared: Shared, capacity: int, mode: Mode, point: Point, key_data: jax.Array
) -> Chunk:
    (target, tuning, plan), like = shared, point.position
    target = kinks_in_penalty(target)
    landscape, is_charted = tuning.landscape, tuning.chart is not None
    steps = [move.bind(target, like) for move in tuning.moves()]
    tolerance, thin = jnp.asarray(plan.tolerance, dtype_of(like)), mode.thin or plan.thin

    def transition(index: jax.Array, chain: Chain) -> Chain:
        uniform = _low_discrepancy(plan.shared_key, index)
        for number, step in enumerate(steps):
            # Distinct keys are independent, so nothing needs folding in. This generator is quicker
            # than JAX's default. Philox is too, but JAX 0.10 cannot shard it.
            words = jnp.append(key_data, jnp.array([index, number], jnp.uint32))
            own = jax.random.wrap_key_data(words, impl="threefry4x32")
            cue = Cue(
                own, uniform, tolerance, plan.one_step_probability, plan.adapts, mode.is_sharded
            )
            chain = step(chain, cue)
        return chain

    def draw(slot: jax.Array, state: tuple[Chain, Record]) -> tuple[Chain, Record]:
        def thinned(offset: jax.Array, carry: tuple[Chain, dict]) -> tuple[Chain, dict]:
            chain, stats = carry
            chain = transition(plan.first + slot * thin + offset, chain)
            return chain, _with_transition(stats, chain.info, thin)

        chain, record = state
        chain, stats = jax.lax.fori_loop(
            0, thin, thinned, (chain, _no_stats(like)), unroll=mode.thin == 1 or None
        )
        x, lp, weights = landscape.read(target, chain.point)
        return chain, jax.tree.map(
            lambda buffer, row: jax.lax.dynamic_update_index_in_dim(
                buffer, jnp.asarray(row), slot, 0, allow_negative_indices=False
            ),
            record,
            Record(target.recorded(x), stats | {"lp": lp}, chain.weights | weights),
        )

    zero, no = jnp.zeros((), dtype_of(like)), jnp.asarray(False)
    start = like if is_charted else None
    error, integration_error = zero, point.energy.smoothed
    if tuning.periods is not None:
        error = jnp.zeros(tuning.num_tiles, zero.dtype)
        integration_error = None if integration_error is None else error
    first = Chain(
        point,
        _no_weights(target, tuning.spread),
        Info(zero, no, no, zero, zero, jnp.int32(0)),
        Proposal(like, optax.tree.zeros_like(like), error, integration_error, start),
    )
    rows = record_layout(target, tuning.spread)
    buffers = jax.tree.map(lambda row: jnp.zeros((capacity, *row.shape), row.dtype), rows)
    chain, record = jax.lax.fori_loop(jnp.int32(0), plan.num_draws, draw, (first, buffers))
    charted = landscape.read(target, chain.point).position if is_charted else None
    proposals = None if point.energy.smoothed is None else chain.proposal
    return Chunk(chain.point, proposals, record, charted)
