"""Advance many chains at one tuning. Warm-up and sampling both run on these two programs."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._trees import Array, Numeric, PyTree, chain_count, dtype_of, pick, size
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
_LITTLE_NOISE = 2**16


class Plan(NamedTuple):
    """Which transitions to make. All of it is data, so no change of it compiles anything."""

    shared_key: Array  # sets the phase of the sequence of trajectory lengths
    first: Array  # the index of the first transition
    num_draws: Array
    thin: Array
    tolerance: Array
    one_step_probability: Array
    adapts: Array

    def part(self, done: int, num_draws: int) -> "Plan":
        """For the ``num_draws`` draws that follow this plan's first ``done``."""
        first = np.array(self.first + done * self.thin, np.int32)
        return self._replace(first=first, num_draws=np.array(num_draws, np.int32))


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


def _low_discrepancy(key_data: Array, index: Array) -> jax.Array:
    """The golden-ratio sequence: uniform on [0, 1), and the same on every chain and device."""
    phase = key_data[0] + key_data[1] * jnp.uint32(0x85EBCA6B)
    word = phase + index.astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    return jnp.asarray(word >> 8, jnp.float32) / 2**24


def _batching_pays_on_cpu(shared: Shared, positions: PyTree) -> bool:
    """Otherwise chains run in turn, which keeps each in cache and fuses a small loop whole."""
    # A small batch slows the products with a mass matrix, so the data has to outweigh that.
    mass = size(shared.tuning.mass.coupling.as_matrix())
    fewest = 4 if size(shared.target.replace(derivative=None)) - mass >= _MUCH_DATA else 16
    count = chain_count(positions)
    return count >= fewest and size(positions) <= _LARGEST_BATCHED * count


def _over_chains(run: Callable[..., T], batch: bool, mode: Mode, *each: PyTree) -> T:
    """Call ``run(True, *each)`` on all chains together, or ``run(False, *one)`` on each in turn."""
    platform, batch = mode.platform, batch or mode.is_sharded
    together = functools.partial(run, True)

    def in_turn(*each: PyTree) -> T:
        return jax.lax.map(lambda one: run(False, *one), each)

    if platform is None and not batch:
        return jax.lax.platform_dependent(*each, cpu=in_turn, default=together)
    return in_turn(*each) if platform == "cpu" and not batch else together(*each)


def _mapped(is_batch: bool, function: Callable[..., T]) -> Callable[..., T]:
    return jax.vmap(function) if is_batch else function


def initialise(shared: Shared, positions: PyTree, *, mode: Mode = Mode()) -> Point:
    """The force and the energy of each chain."""
    target = kinks_in_penalty(shared.target)

    def one_chain(x: PyTree) -> Point:
        x = shared.tuning.landscape.coordinates(target, x)
        return shared.tuning.potential(target, x).point(x)

    def run(is_batch: bool, x: PyTree) -> Point:
        return _mapped(is_batch, one_chain)(x)

    return _over_chains(run, _batching_pays_on_cpu(shared, positions), mode, positions)


def advance(
    shared: Shared, points: Point, keys: Array, *, capacity: int, mode: Mode = Mode()
) -> Chunk:
    """Make ``plan.num_draws ≤ capacity`` draws from each chain's point and key data.

    A transition's randomness depends on its index alone, so the draws are the same however a
    run is cut into calls.
    """
    run = functools.partial(_advance, shared, capacity, mode)
    return _over_chains(run, _batching_pays_on_cpu(shared, points.position), mode, points, keys)


def _resting(target: Target, tuning: Tuning, point: Point) -> Chain:
    """A chain before its first transition."""
    x = point.position
    zero, no = jnp.zeros((), dtype_of(x)), jnp.asarray(False)
    error, integration_error, offsets = zero, point.energy.smoothed, None
    if tuning.periods is not None:
        error = jnp.zeros(tuning.num_tiles, zero.dtype)
        integration_error = None if integration_error is None else error
        offsets = jnp.zeros(len(tuning.periods), jnp.int32)
    start = None if tuning.chart is None else x
    return Chain(
        point,
        _no_weights(target, tuning.spread),
        Info(zero, no, no, zero, zero, jnp.int32(0)),
        Proposal(x, optax.tree.zeros_like(x), error, integration_error, start, offsets),
    )


def _draws_ahead(mode: Mode, capacity: int, like: PyTree, row: Record) -> int:
    """For how many transitions an accelerator draws the noise at once, to save launches."""
    if mode.platform in (None, "cpu") or mode.is_sharded or mode.thin is None:
        return 0
    count = capacity * mode.thin
    fits = count * size(like) <= max(_LITTLE_NOISE, 2 * capacity * size(row.draws))
    return count if count > 1 and fits else 0


def _advance(
    shared: Shared, capacity: int, mode: Mode, is_batch: bool, points: Point, keys: jax.Array
) -> Chunk:
    # The loop is outside vmap, which would turn each write of a draw into a scatter.
    (target, tuning, plan), each = shared, functools.partial(_mapped, is_batch)
    target, landscape, moves = kinks_in_penalty(target), tuning.landscape, tuning.moves()
    axis = int(is_batch)
    like = jax.tree.map(lambda x: jnp.zeros(x.shape[axis:], x.dtype), points.position)
    steps, rows = [move.bind(target, like) for move in moves], record_layout(target, tuning.spread)
    tolerance, thin = jnp.asarray(plan.tolerance, dtype_of(like)), mode.thin or plan.thin

    def cues(key_data: jax.Array, offset: jax.Array) -> list[Cue]:
        index = plan.first + offset
        rest = (_low_discrepancy(plan.shared_key, index), tolerance, plan.one_step_probability)
        # Distinct keys are independent, so nothing needs folding in. This generator is quicker
        # than JAX's default. Philox is too, but JAX 0.10 cannot shard it.
        words = [jnp.append(key_data, jnp.array([index, k], jnp.uint32)) for k in range(len(moves))]
        own = [jax.random.wrap_key_data(word, impl="threefry4x32") for word in words]
        return [Cue(key, *rest, plan.adapts, mode.is_sharded) for key in own]

    def randomness(key_data: jax.Array, offset: jax.Array) -> list[PyTree]:
        pairs = zip(moves, cues(key_data, offset), strict=True)
        return [move.randomness(target, like, cue) for move, cue in pairs]

    ahead: list[PyTree] = [None] * len(moves)
    if count := _draws_ahead(mode, capacity, like, rows):
        ahead = jax.vmap(lambda k: each(lambda key: randomness(key, k))(keys))(jnp.arange(count))

    def transition(offset: jax.Array, chain: Chain, stats: dict) -> tuple[Chain, dict]:
        def one_chain(chain: Chain, key_data: jax.Array, drawn: list[PyTree]) -> Chain:
            for step, cue, own in zip(steps, cues(key_data, offset), drawn, strict=True):
                chain = step(chain, cue._replace(drawn=own))
            return chain

        chain = each(one_chain)(chain, keys, pick(ahead, offset))
        return chain, _with_transition(stats, chain.info, thin)

    def row_of(chain: Chain, stats: dict) -> tuple[PyTree, jax.Array]:
        x, lp, weights = landscape.read(target, chain.point)
        # One write for all the scalars.
        scalars = jax.tree.leaves((stats | {"lp": lp}, dict(chain.weights | weights)))
        return target.recorded(x), jnp.stack([jnp.asarray(s, dtype_of(like)) for s in scalars])

    first = each(functools.partial(_resting, target, tuning))(points)
    no_stats = each(lambda _: _no_stats(like))(keys)

    def draw(slot: jax.Array, state: tuple[Chain, PyTree]) -> tuple[Chain, PyTree]:
        chain, stats = jax.lax.fori_loop(
            0,
            thin,
            lambda k, carry: transition(slot * thin + k, *carry),
            (state[0], no_stats),
            unroll=mode.thin == 1 or None,
        )
        return chain, jax.tree.map(
            lambda buffer, row: jax.lax.dynamic_update_index_in_dim(
                buffer, row, slot, axis, allow_negative_indices=False
            ),
            state[1],
            each(row_of)(chain, stats),
        )

    buffers = jax.tree.map(
        lambda row: jnp.zeros((*row.shape[:axis], capacity, *row.shape[axis:]), row.dtype),
        jax.eval_shape(each(row_of), first, no_stats),
    )
    chain, (draws, scalars) = jax.lax.fori_loop(
        jnp.int32(0), plan.num_draws, draw, (first, buffers)
    )
    kinds, structure = jax.tree.flatten((rows.stats, rows.weights))
    columns = [scalars[..., k].astype(kind.dtype) for k, kind in enumerate(kinds)]
    charted = None
    if tuning.chart is not None:
        charted = each(lambda point: landscape.read(target, point).position)(chain.point)
    proposals = None if points.energy.smoothed is None else chain.proposal
    record = Record(draws, *jax.tree.unflatten(structure, columns))
    return Chunk(chain.point, proposals, record, charted)
