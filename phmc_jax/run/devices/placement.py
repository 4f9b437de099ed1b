"""Chains vmapped on one device, and what every placement offers."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from phmc_jax._core.compiling import Compiled, bytes_needed
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import Array, PyTree, pick, size
from phmc_jax.mcmc.adaptation.driver import Warmed, run_iterations
from phmc_jax.mcmc.chains import Chunk, Mode
from phmc_jax.mcmc.executor import Executor
from phmc_jax.mcmc.potential import Point
from phmc_jax.mcmc.sweep import Shared
from phmc_jax.run.devices.memory import refuse_if_larger

T = TypeVar("T")

# With fewer entries in the adapters' states, optimising their update does not pay.
_LIGHT_ENTRIES = 2**16


class Placement(Executor):
    """Chains are split into equal groups. Spare slots repeat a chain, and are dropped."""

    is_leader = True
    spans_hosts = False
    is_host = False  # whether the device's memory is the host's, and a call costs no wait
    closes_windows = True  # whether `warm` also renews the mass, so that it is all of warm-up
    runs_ahead = True  # whether a program may start before the last has been read

    def __init__(self, num_chains: int, devices: Sequence[Any], num_groups: int = 1) -> None:
        super().__init__(mode=Mode(devices[0].platform))
        self.num_chains = num_chains
        self.devices = devices
        self.num_groups = num_groups
        self.group_size = math.ceil(num_chains / num_groups)
        self.slots = np.arange(self.group_size * num_groups) % num_chains
        self.measured: set[Callable] = set()

    def put(self, tree: PyTree, by_chain: bool) -> PyTree:
        """Place arrays whose leading axis is split among the groups, or that all groups use."""
        return jax.device_put(tree, self.devices[0])

    def shard_shape(self, leaf: Any) -> tuple[int, ...]:
        """What a device holds of a shared array, or of one chain's."""
        return np.shape(leaf)

    def share(self, tree: PyTree) -> PyTree:
        """Place what all chains use."""
        return self.put(tree, by_chain=False)

    def scatter(self, tree: PyTree) -> PyTree:
        """Place host arrays whose leading axis is the chain."""
        return self.put(
            tree if len(self.slots) == self.num_chains else pick(tree, self.slots), True
        )

    def gather(self, tree: PyTree) -> PyTree:
        """Undo `scatter`."""
        return pick(on_host(tree), slice(self.num_chains))

    def inner(self) -> Executor:
        """What runs the chains from inside a program."""
        return Executor(mode=self.mode._replace(thin=1))

    def warms_in_stretches(self, shared: Shared) -> bool:
        """Whether warm-up runs through `warm`, and not through a call for each iteration."""
        return not self.is_host

    def shares_program(self, positions: PyTree) -> bool:
        """Whether warm-up's transitions can run on the program that makes the draws."""
        return False

    def warm(self, *args: PyTree) -> Warmed:
        """Run `run_iterations`."""
        settings = {"executor": self.inner(), "closes_windows": self.closes_windows}
        return self._if_it_fits(run_iterations, *args, **settings)

    def per_chain(self, function: Callable[..., T], *args: PyTree, **settings: Any) -> T:
        return self._if_it_fits(function, *args, **settings)

    def _if_it_fits(self, function: Callable[..., T], *args: PyTree, **settings: Any) -> T:
        """Run a program. The first time, ask the compiler how much memory it will take.

        Only the compiler knows what f holds for each chain, such as a value for each row of data.
        """
        program = Compiled(function)
        if function not in self.measured and not self.is_host:
            self.measured.add(function)
            refuse_if_larger(bytes_needed(program.prepare(*args, **settings)), self.devices)
        return program(*args, **settings)

    def fills(self, room: PyTree) -> bool:
        """Whether draws go straight to ``room``. A chunk may then be longer than the capacity."""
        return False

    def advance_into(self, room: PyTree, shared: Shared, points: Point, keys: Array) -> Chunk:
        """`advance`, which returns no draws if it `fills` the room."""
        return self.advance(shared, points, keys)

    def by_group(self, function: Callable[..., T], *args: PyTree, **settings: Any) -> T:
        """Update the first argument, whose leading axis is split among the groups."""
        return Compiled(function, donate_first=True)(*args, **settings)

    def once(self, function: Callable[..., T]) -> Callable[..., T]:
        """Compile a function that is called too seldom to be worth optimising."""
        return Compiled(function, light=self.mode.platform == "cpu")

    def _pooled(self, function: Callable[..., T], args: tuple, is_rare: bool) -> Compiled[T]:
        is_light = is_rare or size(args[0].adapters) <= _LIGHT_ENTRIES
        return Compiled(
            function, light=is_light and self.is_host, quick=self.is_host, donate_first=True
        )

    def pooled(self, function: Callable[..., T], *args: PyTree, is_rare: bool = False) -> T:
        return self._pooled(function, args, is_rare)(*args)

    def compile_pooled(self, function: Callable, *args: PyTree, is_rare: bool = False) -> None:
        """Compile ahead of a call to `pooled`."""
        self._pooled(function, args, is_rare).prepare(*args)

    def compile_ahead(self, shared: Callable[[], Shared]) -> None:
        """Let a spare core compile `advance`, unless it has begun to. Its first call waits."""

    def agree(self, *numbers: int) -> list[int]:
        """The first host's numbers."""
        return list(numbers)

    def close(self) -> None:
        """Release what the run held."""
