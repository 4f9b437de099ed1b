"""Chains on the cores of one CPU."""

import contextlib
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np
import threadpoolctl

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import Array, PyTree, dtype_of, pick, size
from phmc_jax.mcmc.adaptation.driver import Warmed, run_iterations
from phmc_jax.mcmc.chains import Chunk, Record, advance, initialise
from phmc_jax.mcmc.potential import Energy, Point
from phmc_jax.mcmc.sweep import Shared
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.run.devices.placement import Placement
from phmc_jax.target import is_little_work

T = TypeVar("T")

# From here on, clearing the room for draws that warm-up never makes costs more than compiling.
_FEWEST_FOR_OWN_PROGRAM = 2**19
# Up to this many entries in all chains, an iteration of warm-up takes far less than its calls do.
_MOST_IN_ONE_PROGRAM = 2**7
_SCHEDULE_LENGTH = 2**11
# JAX uses a NumPy array in place if it begins at a multiple of this many bytes, and else copies it.
_ALIGNMENT = 64
_FEWEST_ALIGNED_BYTES = 2**16


def _in_this_context(function: Callable[..., Any]) -> Callable[..., Any]:
    """Carry JAX's context managers, which hold for one thread only, over to another."""
    names = ("enable_x64", "default_matmul_precision", "threefry_partitionable")
    context = [(getattr(jax, name), getattr(jax.config, f"jax_{name}")) for name in names]

    def wrapped(*args: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for manager, value in context:
                stack.enter_context(manager(value))
            return lenient(function)(*args)

    return wrapped


def _blas_threads_at_most(limit: int) -> contextlib.AbstractContextManager:
    """Limit the BLAS threads. It only lowers counts, so overlapping runs restore them rightly."""
    loaded = threadpoolctl.ThreadpoolController().select(user_api="blas")
    over = [library["filepath"] for library in loaded.info() if library["num_threads"] > limit]
    return loaded.select(filepath=over).limit(limits=limit)


def _joined(*parts: np.ndarray) -> np.ndarray:
    """Concatenate the groups' arrays, such that the next program need not copy a large one."""
    num_bytes = sum(part.nbytes for part in parts)
    if num_bytes < _FEWEST_ALIGNED_BYTES:
        return np.concatenate(parts)
    memory = np.empty(num_bytes + _ALIGNMENT, np.uint8)
    aligned = memory[-memory.ctypes.data % _ALIGNMENT :][:num_bytes]
    return np.concatenate(parts, out=aligned.view(parts[0].dtype).reshape(-1, *parts[0].shape[1:]))


def _first(record: Record, count: int) -> Record:
    return jax.tree.map(lambda x: np.asarray(x)[:, :count], record)


class Threads(Placement):
    """A group of chains for each CPU core. XLA runs a small program on one core only."""

    is_host = True
    closes_windows = False
    runs_ahead = False

    def __init__(self, num_chains: int, devices: Sequence[Any], num_cores: int) -> None:
        num_groups = math.ceil(num_chains / math.ceil(num_chains / num_cores))
        super().__init__(num_chains, devices, num_groups)
        # Slices, where no chain is repeated, since they copy nothing.
        self.groups = [
            slice(group[0], group[-1] + 1) if np.all(np.diff(group) == 1) else group
            for group in np.split(self.slots, num_groups)
        ]
        self.pool = ThreadPoolExecutor(num_groups)
        self.compiled: set[tuple] = set()
        self.cores_per_group = num_cores // num_groups
        self.limits = contextlib.ExitStack()
        self.is_small: bool | None = None  # known from the first call on
        self.compiling: Future | None = None

    def scatter(self, tree: PyTree) -> PyTree:
        return tree

    def _is_small(self, shared: Shared) -> bool:
        if self.is_small is None:
            scale = shared.sampler.trajectory.mass.scale
            self.is_small = is_little_work(shared.target, [scale] * self.group_size, shared.sampler)
        return self.is_small

    def _transition(self, shared: Shared) -> Compiled[Chunk]:
        # On so few entries, the quicker code generator gives a program that is just as fast.
        return Compiled(advance, quick=self._is_small(shared), wide=True)

    def warms_in_stretches(self, shared: Shared) -> bool:
        # That compiles the transition a second time, which pays only for the plainest of them.
        sampler = shared.sampler
        is_few = self.num_chains * size(sampler.spread) <= _MOST_IN_ONE_PROGRAM
        return is_few and isinstance(sampler.transform, Untransformed) and self._is_small(shared)

    def shares_program(self, positions: PyTree) -> bool:
        return size(pick(positions, 0)) * self.group_size < _FEWEST_FOR_OWN_PROGRAM

    def _warm_up_capacity(self, positions: PyTree) -> int:
        return self.capacity if self.shares_program(positions) else 1

    def warm(self, *args: PyTree) -> Warmed:
        *others, schedule, limits = args
        # With its length rounded up, another ``num_warmup`` seldom compiles anything.
        schedule = jax.tree.map(lambda x: np.pad(x, (0, -len(x) % _SCHEDULE_LENGTH)), schedule)
        program = Compiled(run_iterations, light=True)
        warmed = program(*others, schedule, limits, executor=self.inner())
        return warmed._replace(positions=jax.tree.map(np.asarray, warmed.positions))

    def _by_group(self, work: Callable[..., T], shared: Shared, *each: PyTree) -> T:
        def run(group: np.ndarray | slice) -> T:
            return jax.tree.map(np.asarray, work(shared, *pick(each, group)))

        signature = (work.__name__, jax.tree.structure(each))
        if signature in self.compiled:
            others = [self.pool.submit(_in_this_context(run), group) for group in self.groups[1:]]
            parts = [run(self.groups[0]), *(future.result() for future in others)]
        else:
            # In turn, or else every thread would compile the same program.
            parts = [run(group) for group in self.groups]
            self.compiled.add(signature)
            # BLAS threads spin after each SVD, on the other groups' cores. JAX loads the library
            # when it first compiles a call to it, so the limit cannot be set earlier.
            self.limits.enter_context(_blas_threads_at_most(self.cores_per_group))
        return jax.tree.map(lambda *leaves: _joined(*leaves)[: self.num_chains], *parts)

    def _initialise_group(self, shared: Shared, positions: PyTree) -> Point:
        program = Compiled(initialise, light=self._is_small(shared), quick=True)
        points = program(shared, positions, mode=self.mode)
        # Always on the host, since JAX compiles apart for arguments that are on a device.
        return jax.tree.map(np.asarray, points)

    def _advance_group(
        self, shared: Shared, points: Point, keys: Array, capacity: int | None = None
    ) -> Chunk:
        program = self._transition(shared)
        return program(shared, points, keys, capacity=capacity or self.capacity, mode=self.mode)

    def _fill_group(self, shared: Shared, points: Point, keys: Array, room: PyTree) -> Chunk:
        """Make a group's draws, in as many calls as it takes, so that cores seldom wait."""
        span = shared.span
        records = []
        is_certified = np.ones(len(keys), bool)
        for done in range(0, int(span.num_draws), self.capacity):
            count = min(self.capacity, int(span.num_draws) - done)
            part = shared._replace(span=span.part(done, count))
            chunk = self._advance_group(part, points, keys)
            record = _first(chunk.record, count)
            is_certified &= np.asarray(chunk.is_certified)
            jax.tree.map(np.copyto, pick(room, np.s_[:, done : done + count]), record.draws)
            points = jax.tree.map(np.asarray, chunk.points)
            records.append(record._replace(draws=None))
        record = jax.tree.map(lambda *x: np.concatenate(x, 1), *records)
        return chunk._replace(record=record, is_certified=is_certified)

    def _restart_group(self, shared: Shared, positions: PyTree, keys: Array) -> Chunk:
        points = self._initialise_group(shared, positions)
        chunk = self._advance_group(shared, points, keys, self._warm_up_capacity(positions))
        return chunk._replace(record=_first(chunk.record, 1))

    def initialise(self, shared: Shared, positions: PyTree) -> Point:
        return self._by_group(self._initialise_group, shared, positions)

    def advance(self, shared: Shared, points: Point, keys: Array) -> Chunk:
        if self.compiling is not None:
            wait([self.compiling])  # if that failed, this call fails in the same way
        return self._by_group(self._advance_group, shared, points, keys)

    def fills(self, room: PyTree) -> bool:
        # Only slices are views of the room. Each core then copies its own draws, and only once.
        return room is not None and all(isinstance(group, slice) for group in self.groups)

    def advance_into(self, room: PyTree, shared: Shared, points: Point, keys: Array) -> Chunk:
        if not self.fills(room):
            return self.advance(shared, points, keys)
        return self._by_group(self._fill_group, shared, points, keys, room)

    def restart(self, shared: Shared, positions: PyTree, keys: Array) -> Chunk:
        return self._by_group(self._restart_group, shared, positions, keys)

    def _compile_transition(self, build: Callable[[], Shared]) -> None:
        shared = build()
        scale = shared.sampler.trajectory.mass.scale
        x = jax.tree.map(lambda leaf: np.zeros((self.group_size, *leaf.shape), leaf.dtype), scale)
        points = Point(x, x, Energy(*np.zeros((3, self.group_size), dtype_of(x))))
        keys = np.zeros((self.group_size, 2), np.uint32)
        capacity = self._warm_up_capacity(x)
        self._transition(shared).prepare(shared, points, keys, capacity=capacity, mode=self.mode)

    def compile_ahead(self, shared: Callable[[], Shared]) -> None:
        if self.compiling is None:
            self.compiling = self.pool.submit(_in_this_context(self._compile_transition), shared)

    def close(self) -> None:
        self.pool.shutdown(wait=False)
        self.limits.close()
