"""Chains on the cores of one CPU."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
import threadpoolctl

from phmc_jax._core.compiling import Compiled, is_rehearsing
from phmc_jax._core.flags import in_this_context
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import Array, PyTree, pick, size
from phmc_jax.mcmc.adaptation.driver import Warmed, refit, update
from phmc_jax.mcmc.chains import Chunk, Record, advance, initialise
from phmc_jax.mcmc.potential import Point
from phmc_jax.mcmc.sweep import Shared
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.run.devices.placement import Placement
from phmc_jax.target import is_little_work

T = TypeVar("T")

# A call copies the chains' state, and passes over the running histogram. For a large image either
# takes as long as a draw, so each call makes at least this many.
_FEWEST_DRAWS = 4
# Each iteration of warm-up clears the room for this many draws, although it makes only one.
_MOST_DRAWS = 128
# From this many entries in a group, warm-up gets a program of its own that has room for one draw.
_FEWEST_FOR_OWN_PROGRAM = 2**19
# Up to this many entries in all chains, an iteration of warm-up takes far less than its calls do.
_MOST_IN_ONE_PROGRAM = 2**7
# From this many in one chain, XLA spreads each operation over the cores by itself, and one program
# saves copying the chains' state between calls.
_FEWEST_IN_PARALLEL = 2**19
# With fewer entries in the adapters' states, optimising their update does not pay.
_LIGHT_ENTRIES = 2**16


def _blas_threads_at_most(limit: int) -> contextlib.AbstractContextManager:
    """Limit the BLAS threads. It only lowers counts, so overlapping runs restore them rightly."""
    loaded = threadpoolctl.ThreadpoolController().select(user_api="blas")
    over = [library["filepath"] for library in loaded.info() if library["num_threads"] > limit]
    return loaded.select(filepath=over).limit(limits=limit)


class Threads(Placement):
    """A group of chains for each CPU core. XLA runs a small program on one core only."""

    is_host = True
    is_small: bool | None = None  # whether a transition is little work; known from the first call

    def __init__(self, num_chains: int, devices: Sequence[Any], num_cores: int) -> None:
        num_groups = math.ceil(num_chains / math.ceil(num_chains / num_cores))
        super().__init__(num_chains, devices, num_groups)
        self.pool = ThreadPoolExecutor(num_groups)
        self.cores_per_group = num_cores // num_groups
        self.limits = contextlib.ExitStack()

    def fit(self, like: PyTree, row: Record, thin: int | None) -> None:
        # Here ``thin`` stays data, so that warm-up can use the program that makes the draws.
        super().fit(like, row, thin)
        self.mode = self.mode._replace(thin=None)
        self.capacity = min(max(self.capacity, _FEWEST_DRAWS), _MOST_DRAWS)
        self.shares_program = self.group_size * size(like) < _FEWEST_FOR_OWN_PROGRAM

    def _is_small(self, shared: Shared) -> bool:
        if self.is_small is None:
            scale = shared.sampler.trajectory.mass.scale
            self.is_small = is_little_work(shared.target, [scale] * self.group_size, shared.sampler)
        return self.is_small

    def scatter(self, tree: PyTree) -> PyTree:
        return tree

    def compiles_loop(self, shared: Shared) -> bool:
        # That compiles the transition a second time, and with a transform its fit as well.
        sampler = shared.sampler
        count = size(sampler.spread)
        is_few = self.num_chains * count <= _MOST_IN_ONE_PROGRAM and self._is_small(shared)
        is_plain = isinstance(sampler.transform, Untransformed)
        return is_plain and (is_few or count >= _FEWEST_IN_PARALLEL)

    def _run(self, function: Callable[..., T], *args: PyTree, **settings: Any) -> T:
        return Compiled(function, light=bool(self.is_small))(*args, **settings)

    def warm(self, *args: PyTree) -> Warmed:
        warmed = super().warm(*args)
        # Always on the host, since JAX compiles apart for arguments that are on a device.
        return warmed._replace(positions=on_host(warmed.positions))

    def pooled(self, function: Callable[..., T], *args: PyTree) -> T:
        is_light = function not in (update, refit) or size(args[0].adapters) <= _LIGHT_ENTRIES
        return Compiled(function, light=is_light, quick=True, donate_first=function is update)(
            *args
        )

    def _by_group(self, work: Callable[..., T], *each: PyTree) -> T:
        """Map a function over the groups' shares of its arguments, and join its answers."""

        def run(group: np.ndarray) -> T:
            # A slice copies nothing, but only indices can repeat a chain in a spare slot.
            rows = np.s_[group[0] : group[-1] + 1] if group[-1] >= group[0] else group
            return jax.tree.map(np.asarray, work(*pick(each, rows)))

        first, *others = np.split(self.slots, self.num_groups)
        if is_rehearsing():
            parts = [run(first)] * self.num_groups
        elif (signature := jax.tree.structure(each)) in self.has_run:
            futures = [self.pool.submit(in_this_context(run), group) for group in others]
            parts = [run(first), *(future.result() for future in futures)]
        else:
            # In turn, or else every thread would compile the same program.
            parts = [run(group) for group in (first, *others)]
            self.has_run.add(signature)
            # BLAS threads spin after each SVD, on the other groups' cores. JAX loads the library
            # when it first compiles a call to it, so the limit cannot be set earlier.
            self.limits.enter_context(_blas_threads_at_most(self.cores_per_group))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self.num_chains], *parts)

    def _initialiser(self, shared: Shared) -> Callable[[PyTree], Point]:
        program = Compiled(initialise, light=self._is_small(shared), quick=True)
        return functools.partial(program, shared, mode=self.mode)

    def _advancer(self, shared: Shared) -> Callable[[Point, Array], Chunk]:
        # On few entries, the quicker code generator gives a program that is just as fast.
        capacity = 1 if shared.span.adapts and not self.shares_program else self.capacity
        program = Compiled(advance, quick=self._is_small(shared))
        return functools.partial(program, shared, capacity=capacity, mode=self.mode)

    def initialise(self, shared: Shared, positions: PyTree) -> Point:
        return self._by_group(self._initialiser(shared), positions)

    def advance(self, shared: Shared, points: Point, keys: Array) -> Chunk:
        return self._by_group(self._advancer(shared), points, keys)

    def advance_from(self, shared: Shared, positions: PyTree, keys: Array) -> Chunk:
        start, draw = self._initialiser(shared), self._advancer(shared)

        def work(positions: PyTree, keys: Array) -> Chunk:
            chunk = draw(on_host(start(positions)), keys)
            return chunk._replace(record=chunk.record._replace(draws=None))

        return self._by_group(work, positions, keys)

    def close(self) -> None:
        self.pool.shutdown(wait=False)
        self.limits.close()
