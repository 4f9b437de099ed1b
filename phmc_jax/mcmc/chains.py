"""Advance many chains with one sampler. Warm-up and sampling both run on these two programs."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import Array, Numeric, PyTree, chain_count, dtype_of, pick, size
from phmc_jax.mcmc.metropolis import Info
from phmc_jax.mcmc.move import Chain
from phmc_jax.mcmc.potential import Point
from phmc_jax.mcmc.sweep import Shared, Sweep
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.penalties.unknowns import names_of_unknowns
from phmc_jax.target import Target

T = TypeVar("T")

_LARGEST_BATCHED = 1024
# Data of this many entries is beyond a core's first cache, and a batch reads it only once.
_MUCH_DATA = 2**15
_LITTLE_NOISE = 2**16


class Mode(NamedTuple):
    """What is known about the devices and the run when the programs are compiled."""

    platform: str | None = None  # None inside the caller's ``jit``, which may run on any
    is_sharded: bool = False  # whether the data or the position are, and not only the chains
    thin: int | None = None  # if it is compiled in, which saves an accelerator a loop


class Record(NamedTuple):
    """What is kept of each draw, with leading axes (chain, draw)."""

    draws: PyTree
    stats: dict[str, Array]
    weights: dict[str, Array]


class Chunk(NamedTuple):
    """Where the chains stand after some draws, and the record of those draws."""

    points: Point
    is_certified: Array  # for each chain, whether its moves' checks of themselves all passed
    # What each move tells its adapter of its last step. None if the points have no smoothed energy.
    reports: tuple | None
    record: Record
    transformed: PyTree = None  # the positions, unless they are the points' own coordinates

    @property
    def positions(self) -> PyTree:
        """The position of each chain."""
        return self.points.position if self.transformed is None else self.transformed


def _no_stats(position: PyTree) -> dict[str, Array]:
    """The statistics of a draw before the first of its transitions."""
    zero = jnp.zeros((), dtype_of(position))
    stats: dict[str, Array] = dict.fromkeys(("lp", "acceptance_rate", "energy", "step_size"), zero)
    return stats | {"diverging": jnp.asarray(False), "n_steps": jnp.int32(0)}


def _with_transition(stats: dict[str, Array], info: Info, thin: Numeric) -> dict[str, Array]:
    return stats | {
        "energy": info.energy,
        "acceptance_rate": stats["acceptance_rate"] + info.acceptance_rate / thin,
        "diverging": stats["diverging"] | info.diverging,
        "n_steps": stats["n_steps"] + info.n_steps,
    }


def record_layout(target: Target, position: PyTree) -> Record:
    """The shapes and types of one draw of one chain."""

    def row(x: PyTree) -> Record:
        weights = dict.fromkeys(names_of_unknowns(target.penalty, x), _no_stats(x)["lp"])
        return Record(target.recorded(x), _no_stats(x), weights)

    return jax.eval_shape(row, position)


def _multiplies_matrices(shared: Shared) -> bool:
    """Whether a table of data seems to multiply a tall matrix in the position."""
    widths = {x.shape[1] for x in jax.tree.leaves(shared.target) if jnp.ndim(x) == 2}
    matrices = [x.shape for x in jax.tree.leaves(shared.sampler.spread) if x.ndim == 2]
    return any(rows in widths and rows > columns for rows, columns in matrices)


def _batching_pays_on_cpu(shared: Shared, positions: PyTree) -> bool:
    """Whether to vectorise over chains. Run in turn, each stays in the cache for a whole call."""
    # A small batch slows the products with a mass matrix, so the data has to outweigh that.
    mass = size(shared.sampler.trajectory.mass.correlation.as_matrix())
    fewest = 4 if size(shared.target.replace(derivative=None)) - mass >= _MUCH_DATA else 16
    count = chain_count(positions)
    if fewest == 4 and _multiplies_matrices(shared):
        # Such a product first repacks the data, which a batch does once for all its chains.
        return count > 1
    return count >= fewest and size(positions) <= _LARGEST_BATCHED * count


def _over_chains(run: Callable[..., T], batch: bool, mode: Mode, *each: PyTree) -> T:
    """Call ``run(True, *each)`` on all chains together, or ``run(False, *one)`` on each in turn."""
    platform = mode.platform
    batch = batch or mode.is_sharded
    together = functools.partial(run, True)

    def in_turn(*each: PyTree) -> T:
        return jax.lax.map(lambda one: run(False, *one), each)

    if platform is None and not batch:
        return jax.lax.platform_dependent(*each, cpu=in_turn, default=together)
    return in_turn(*each) if platform == "cpu" and not batch else together(*each)


def _mapped(is_batch: bool, function: Callable[..., T]) -> Callable[..., T]:
    return jax.vmap(function) if is_batch else function


def initialise(shared: Shared, positions: PyTree, *, mode: Mode = Mode()) -> Point:
    """The coordinates, the force and the energy of each chain.

    The force is left at zero if the first move computes it anew.
    """
    target, sampler, _ = shared

    def point(x: PyTree) -> Point:
        if not sampler.renews_force:
            return sampler.point(target, x)
        z = sampler.transform.inverse(target, x)
        return Point(z, optax.tree.zeros_like(z), sampler.potential(target).energy(z))

    def run(is_batch: bool, x: PyTree) -> Point:
        return _mapped(is_batch, point)(x)

    return _over_chains(run, _batching_pays_on_cpu(shared, positions), mode, positions)


def advance(
    shared: Shared, points: Point, keys: Array, *, capacity: int, mode: Mode = Mode()
) -> Chunk:
    """Make ``span.num_draws ≤ capacity`` draws from each chain's point and key data.

    A transition's randomness depends on its index alone, so the draws are the same however a
    run is cut into calls.
    """
    run = functools.partial(_advance, shared, capacity, mode)
    return _over_chains(run, _batching_pays_on_cpu(shared, points.position), mode, points, keys)


def _num_drawn_ahead(mode: Mode, capacity: int, like: PyTree, row: Record) -> int:
    """For how many transitions an accelerator draws the random numbers at once, in one kernel."""
    if mode.platform in (None, "cpu") or mode.is_sharded or mode.thin is None:
        return 0
    count = capacity * mode.thin
    fits = count * size(like) <= max(_LITTLE_NOISE, 2 * capacity * size(row.draws))
    return count if count > 1 and fits else 0


def _advance(
    shared: Shared, capacity: int, mode: Mode, is_batch: bool, points: Point, keys: jax.Array
) -> Chunk:
    # The loop is outside vmap, which would turn each write of a draw into a scatter.
    target, sampler, span = shared
    each = functools.partial(_mapped, is_batch)
    axis = int(is_batch)
    sweep = Sweep(shared, mode.is_sharded)
    thin = mode.thin or span.thin
    like = sweep.space.like
    rows = record_layout(target, sampler.spread)
    ahead = None
    if count := _num_drawn_ahead(mode, capacity, like, rows):
        ahead = jax.vmap(lambda k: each(lambda key: sweep.randomness(key, k))(keys))(
            jnp.arange(count)
        )

    def transition(offset: jax.Array, carry: tuple) -> tuple:
        chain, _, stats = carry
        chain, reports = each(functools.partial(sweep.step, offset))(
            chain, keys, pick(ahead, offset)
        )
        return chain, reports, _with_transition(stats, chain.info, thin)

    def row_of(offset: Numeric, chain: Chain, key_data: jax.Array, stats: dict) -> tuple:
        x, lp, weights = sweep.read(offset, chain.point, key_data)
        # The scalars are stacked, so that one write stores them all.
        stats = stats | {"lp": lp, "step_size": sampler.trajectory.step_size}
        scalars = jax.tree.leaves((stats, weights))
        return target.recorded(x), jnp.stack([jnp.asarray(s, dtype_of(like)) for s in scalars])

    def draw(slot: jax.Array, state: tuple) -> tuple:
        chain, reports, buffers = state
        chain, reports, stats = jax.lax.fori_loop(
            0,
            thin,
            lambda k, carry: transition(slot * thin + k, carry),
            (chain, reports, each(lambda _: _no_stats(like))(keys)),
            unroll=mode.thin == 1 or None,
        )
        row = each(functools.partial(row_of, slot * thin))(chain, keys, stats)
        write = functools.partial(
            jax.lax.dynamic_update_index_in_dim, index=slot, axis=axis, allow_negative_indices=False
        )
        return chain, reports, jax.tree.map(write, buffers, row)

    kinds, structure = jax.tree.flatten((rows.stats, rows.weights))
    one_row = (rows.draws, jax.ShapeDtypeStruct((len(kinds),), dtype_of(like)))
    buffers = jax.tree.map(
        lambda x: jnp.zeros((*keys.shape[:axis], capacity, *x.shape), x.dtype), one_row
    )
    start = (*each(sweep.start)(points), buffers)
    chain, reports, (draws, scalars) = jax.lax.fori_loop(jnp.int32(0), span.num_draws, draw, start)
    columns = [scalars[..., k].astype(kind.dtype) for k, kind in enumerate(kinds)]
    positions = chain.point.position
    transformed = each(lambda z: sampler.transform.forward(target, z)[0])(positions)
    return Chunk(
        chain.point,
        chain.is_certified,
        None if points.energy.smoothed is None else reports,
        Record(draws, *jax.tree.unflatten(structure, columns)),
        None if isinstance(sampler.transform, Untransformed) else transformed,
    )
