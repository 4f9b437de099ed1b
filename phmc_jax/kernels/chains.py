"""Advance many chains at one tuning. Warm-up and sampling both run on this one program."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from phmc_jax._trees import Numeric, PyTree, dtype_of, size
from phmc_jax.kernels.metric import Metric
from phmc_jax.kernels.metropolis import Point, Proposal, draw_noise, trajectory_steps, transition
from phmc_jax.kernels.potential import METHODS, Energy, Potential
from phmc_jax.target import Target

Store: TypeAlias = Callable[[PyTree], PyTree] | None

JITTER = 0.4
ONE_STEP_PROBABILITY = 0.02
_LARGEST_BATCHED = 1024
# Data of this many entries is beyond a core's first cache, and a batch reads it only once.
_MUCH_DATA = 2**15


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Tuning:
    """The settings that warm-up arrived at.

    ``trajectory_length / step_size`` is the mean number of steps. Each term of the penalty, and
    each entry of a separable one, has a smoothing of its own; ``smoothing`` is their geometric
    mean and ``smoothing_profile`` holds the ratios to it.
    """

    step_size: Numeric
    smoothing: Numeric
    trajectory_length: Numeric
    smoothing_profile: PyTree
    metric: Metric
    method: str = dataclasses.field(metadata={"static": True})

    @property
    def inverse_mass(self) -> PyTree:
        """Variances shaped like the position, or a dense matrix over its flattened leaves."""
        return self.metric.inverse_mass

    def __repr__(self) -> str:
        return (
            f"Tuning(method={self.method!r}, step_size={self.step_size!s}, "
            f"smoothing={self.smoothing!s}, trajectory_length={self.trajectory_length!s})"
        )

    def potential(self, target: Target, like: PyTree, with_smoothed: bool = False) -> Potential:
        """The force and the energy at this tuning."""
        smoothing = optax.tree.scale(self.smoothing, self.smoothing_profile)
        return Potential(
            target, self.method, smoothing, like, overshoot=True, with_smoothed=with_smoothed
        )

    def num_steps(self, uniform: jax.Array, one_step_probability: Numeric) -> Numeric:
        """The number of steps of a trajectory, given a uniform number."""
        if METHODS[self.method].single_step:
            return 1
        mean_steps = self.trajectory_length / self.step_size
        return trajectory_steps(uniform, mean_steps, JITTER, one_step_probability)


class Plan(NamedTuple):
    """Which transitions to make. All of it is data, so no change of it compiles anything."""

    shared_key: Numeric  # sets the phase of the sequence of trajectory lengths
    first: Numeric  # the index of the first transition
    num_draws: Numeric
    thin: Numeric
    slack: Numeric
    one_step_probability: Numeric


class Record(NamedTuple):
    """What is kept of each draw, with leading axes (chain, draw)."""

    draws: PyTree
    stats: dict[str, Any]
    weights: dict[str, Any]


class Advanced(NamedTuple):
    """Where the chains stand, their last proposals, and the draws on the way."""

    points: Point
    proposals: Proposal
    record: Record


def _no_stats(position: PyTree) -> dict[str, Any]:
    stats = dict.fromkeys(("lp", "acceptance_rate", "energy"), jnp.zeros((), dtype_of(position)))
    return stats | {"diverging": jnp.asarray(False), "n_steps": jnp.int32(0)}


def _record(target: Target, x: PyTree, store: Store, stats: dict, key: jax.Array) -> Record:
    with jax.default_matmul_precision("highest"):
        kept = target.recorded(x)
        weights = target.penalty.draw_weights(key, x)
        return Record(kept if store is None else store(kept), stats, weights)


def record_layout(target: Target, position: PyTree, store: Store) -> Record:
    """The shapes and types of one draw of one chain."""
    return jax.eval_shape(
        lambda target, x: _record(target, x, store, _no_stats(x), jax.random.key(0)),
        target,
        position,
    )


def _low_discrepancy(key_data: Numeric, index: jax.Array) -> jax.Array:
    """The golden-ratio sequence: uniform on [0, 1), and the same on every chain and device."""
    phase = key_data[0] + key_data[1] * jnp.uint32(0x85EBCA6B)
    word = phase + index.astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    return (word >> 8).astype(jnp.float32) / 2**24


def _batching_pays_on_cpu(
    target: Target, metric: Metric, positions: PyTree, keys: jax.Array
) -> bool:
    """Otherwise chains run in turn, which keeps each in cache and fuses a small loop whole."""
    # A small batch slows the products with a mass matrix, so the data has to outweigh that.
    mass = 0 if metric.coupling is None else size(metric.coupling.matrix)
    fewest = 4 if size(target) - mass >= _MUCH_DATA else 16
    return len(keys) >= fewest and size(positions) <= _LARGEST_BATCHED * len(keys)


@functools.partial(jax.jit, static_argnames=("capacity", "store", "with_smoothed", "platform"))
def advance(
    shared: tuple[Target, Tuning, Plan],
    chains: tuple[PyTree, jax.Array],
    *,
    capacity: int,
    store: Store,
    with_smoothed: bool,
    platform: str | None = None,
) -> Advanced:
    """Make ``plan.num_draws ≤ capacity`` draws from each chain's position and key data.

    A transition's randomness depends on its index alone, so the draws are the same however a
    run is cut into calls.
    """
    one_chain = functools.partial(_advance_chain, *shared, capacity, store, with_smoothed)
    together = jax.vmap(one_chain)
    if _batching_pays_on_cpu(shared[0], shared[1].metric, *chains):
        return together(*chains)

    def in_turn(*chains: PyTree) -> Advanced:
        return jax.lax.map(lambda chain: one_chain(*chain), chains)

    if platform is None:
        return jax.lax.platform_dependent(*chains, cpu=in_turn, default=together)
    return in_turn(*chains) if platform == "cpu" else together(*chains)


def _advance_chain(
    target: Target,
    tuning: Tuning,
    plan: Plan,
    capacity: int,
    store: Store,
    with_smoothed: bool,
    position: PyTree,
    key_data: jax.Array,
) -> Advanced:
    potential = tuning.potential(target, position, with_smoothed)
    # Quicker than JAX's default generator. Philox is too, but JAX 0.10 cannot shard it.
    key = jax.random.wrap_key_data(jnp.tile(key_data, 2), impl="threefry4x32")
    zero = jnp.zeros((), dtype_of(position))
    no_stats = _no_stats(position)

    def draw(slot: jax.Array, state: Advanced) -> Advanced:
        # Slot −1 is a step of length zero. It fills the cache of the force and the energy
        # without a second copy of either in the compiled program.
        real = slot >= 0

        def move(offset: jax.Array, carry: tuple[Point, Proposal, dict]) -> tuple:
            point, _, stats = carry
            index = plan.first + slot * plan.thin + offset
            steps = tuning.num_steps(
                _low_discrepancy(plan.shared_key, index), plan.one_step_probability
            )
            point, info, proposal = transition(
                potential,
                tuning.metric,
                point,
                draw_noise(jax.random.fold_in(key, index), position),
                jnp.where(real, tuning.step_size, 0),
                steps if isinstance(steps, int) else jnp.where(real, steps, 1),
                jnp.where(real, plan.slack, jnp.inf).astype(zero.dtype),
            )
            stats = {
                "lp": info.lp,
                "energy": info.energy,
                "acceptance_rate": stats["acceptance_rate"] + info.acceptance_rate / plan.thin,
                "diverging": stats["diverging"] | info.diverging,
                "n_steps": stats["n_steps"] + info.n_steps,
            }
            return point, proposal, stats

        point, proposal, stats = jax.lax.fori_loop(
            0, jnp.where(real, plan.thin, 1), move, (state.points, state.proposals, no_stats)
        )
        weight_key = jax.random.fold_in(key, ~jnp.uint32(plan.first + slot * plan.thin))
        written = jax.tree.map(
            lambda buffer, row: jax.lax.dynamic_update_index_in_dim(
                buffer, jnp.asarray(row), jnp.maximum(slot, 0), 0, allow_negative_indices=False
            ),
            state.record,
            _record(target, point.position, store, stats, weight_key),
        )
        return Advanced(point, proposal, written)

    smoothed = zero if with_smoothed else None
    rows = record_layout(target, position, store)
    start = Advanced(
        Point(position, optax.tree.zeros_like(position), Energy(zero, zero, smoothed)),
        Proposal(position, position, zero, smoothed),
        jax.tree.map(lambda row: jnp.zeros((capacity, *row.shape), row.dtype), rows),
    )
    return jax.lax.fori_loop(jnp.int32(-1), plan.num_draws, draw, start)
