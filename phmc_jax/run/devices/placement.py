"""Chains vmapped on one device, and what every placement offers."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from phmc_jax._core.compiling import Compiled, bytes_needed, is_rehearsing
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, pick
from phmc_jax.mcmc.adaptation.driver import Warmed, run_iterations
from phmc_jax.mcmc.chains import Mode, Record
from phmc_jax.mcmc.executor import Executor
from phmc_jax.mcmc.sweep import Shared
from phmc_jax.run.devices.memory import refuse_if_larger
from phmc_jax.run.results.collector import row_bytes

T = TypeVar("T")

# The size of the draws that one call of one group makes.
CPU_CHUNK_BYTES = 2**21
_ACCELERATOR_CHUNK_BYTES = 2**24
_MAX_CHUNK_DRAWS = 4096


class Placement(Executor):
    """Runs chains from the host, in equal groups of which each has a core or a device.

    If the groups have more slots than there are chains, the spare ones repeat a chain, and their
    draws are dropped.
    """

    is_leader = True  # whether this host writes the checkpoint and shows the progress
    is_host = False  # whether the device's memory is the host's
    can_rehearse = True  # whether all programs run on one device, as a `rehearsal` assumes
    shares_program = False  # whether warm-up and sampling use one compiled transition

    def __init__(self, num_chains: int, devices: Sequence[Any], num_groups: int = 1) -> None:
        super().__init__(mode=Mode(devices[0].platform))
        self.num_chains = num_chains
        self.devices = devices
        self.num_groups = num_groups
        self.group_size = math.ceil(num_chains / num_groups)
        self.slots = np.arange(self.group_size * num_groups) % num_chains
        self.has_run: set[Hashable] = set()  # the programs that have been called once

    def fit(self, like: PyTree, row: Record, thin: int | None) -> None:
        """Choose how many draws one call makes, given the shapes of a position and of a draw."""
        budget = CPU_CHUNK_BYTES if self.mode.platform == "cpu" else _ACCELERATOR_CHUNK_BYTES
        count = budget // (self.group_size * row_bytes(row))
        self.capacity = int(np.clip(count, 1, _MAX_CHUNK_DRAWS))
        self.mode = self.mode._replace(thin=thin)

    def put(self, tree: PyTree, by_chain: bool) -> PyTree:
        """Place arrays whose leading axis is split among the groups, or that all groups use."""
        return jax.device_put(tree, self.devices[0])

    def shard_shape(self, leaf: Any) -> tuple[int, ...]:
        """The shape of what one device holds of a shared array, or of one chain's."""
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
        """The executor that runs the chains from inside the compiled loop of warm-up."""
        return Executor(mode=self.mode._replace(thin=1))

    def compiles_loop(self, shared: Shared) -> bool:
        """Whether the loop of warm-up runs on the device, which then never waits for the host."""
        return True

    def warm(self, shared: Shared, *args: PyTree) -> Warmed:
        """Run `run_iterations` on these arguments."""
        if self.compiles_loop(shared):
            return self._run(run_iterations, *args, executor=self.inner())
        return run_iterations(*args, executor=self)

    def per_chain(self, function: Callable[..., T], *args: PyTree, **settings: Any) -> T:
        return self._run(function, *args, **settings)

    def _run(self, function: Callable[..., T], *args: PyTree, **settings: Any) -> T:
        """Run a program. The first time, ask the compiler how much memory it will take.

        Only the compiler knows what f holds for each chain, such as a value for each row of data.
        """
        program = Compiled(function)
        if function not in self.has_run and not is_rehearsing():
            self.has_run.add(function)
            refuse_if_larger(bytes_needed(program.prepare(*args, **settings)), self.devices)
        return program(*args, **settings)

    def by_group(self, function: Callable[..., T], *args: PyTree, **settings: Any) -> T:
        """Update the first argument in place. Its leading axis is split among the groups."""
        return Compiled(function, donate_first=True)(*args, **settings)

    def pooled(self, function: Callable[..., T], *args: PyTree) -> T:
        return Compiled(function, light=True)(*args)

    def agree(self, *numbers: int) -> list[int]:
        """The first host's numbers, so that all hosts take the same branch."""
        return list(numbers)

    def close(self) -> None:
        """Release what the run held."""
