"""Chains, data or the position, sharded over devices and hosts."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.inputs import is_key
from phmc_jax._core.shards import is_sharded
from phmc_jax._core.trees import PyTree
from phmc_jax.mcmc.adaptation.driver import Warmed
from phmc_jax.mcmc.executor import Executor
from phmc_jax.mcmc.sweep import Shared
from phmc_jax.run.devices.layout import Layout
from phmc_jax.run.devices.placement import Placement

T = TypeVar("T")


def sharded(
    shared: Shared, *each: PyTree, function: Callable[..., T], mesh: Mesh, **settings: Any
) -> T:
    """Each device works on its own chains, and talks to no other."""
    return jax.shard_map(
        lambda shared, each: function(shared, *each, **settings),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("chains")),
        out_specs=PartitionSpec("chains"),
        # With the check on, gradients would be summed over devices.
        check_vma=False,
    )(shared, each)


def constrained(
    *args: PyTree, function: Callable[..., T], layout: Layout, by_chain: bool, **settings: Any
) -> T:
    """The compiler splits the work, given where the answer has to be."""
    return layout.constrain(function(*args, **settings), by_chain)


@dataclasses.dataclass(unsafe_hash=True, kw_only=True)
class OnMesh(Executor):
    """The programs of the chains, and their pooled updates, on a layout."""

    layout: Layout

    def placed(self, function: Callable[..., T], by_chain: bool, *args: PyTree, **more: Any) -> T:
        """Call a function whose answer has a chain axis, or is shared."""
        program: Compiled[T] = Compiled(constrained)
        return program(*args, function=function, layout=self.layout, by_chain=by_chain, **more)

    def per_chain(self, function: Callable[..., T], *args: PyTree, **settings: Any) -> T:
        if self.mode.is_sharded:
            return self.placed(function, True, *args, **settings)
        return Compiled(sharded)(*args, function=function, mesh=self.layout.mesh, **settings)

    def pooled(self, function: Callable[..., T], *args: PyTree) -> T:
        return self.layout.constrain(function(*args), by_chain=False)


class Shards(Placement):
    """A group of chains for each device of a mesh.

    With ``is_spread`` the data or the position are sharded too, so a group has several devices.
    """

    can_rehearse = False

    def __init__(self, num_chains: int, layout: Layout, is_spread: bool) -> None:
        devices = layout.mesh.devices.ravel().tolist()
        super().__init__(num_chains, devices, layout.count(layout.chain_axes))
        self.layout = layout
        self.mode = self.mode._replace(is_sharded=is_spread)
        self.spans_hosts = len({device.process_index for device in devices}) > 1
        self.is_leader = not self.spans_hosts or jax.process_index() == 0

    def _finished(self, answer: T) -> T:
        """On CPUs, the collectives of programs that are in flight together can block each other."""
        return jax.block_until_ready(answer) if self.mode.platform == "cpu" else answer

    def put(self, tree: PyTree, by_chain: bool) -> PyTree:
        def place(leaf: Any) -> jax.Array:
            if is_sharded(leaf):
                return leaf
            if is_key(leaf):
                words = place(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
            leaf = np.asarray(leaf)
            sharding = self.layout.sharding(leaf.shape, by_chain)
            return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

        return jax.tree.map(place, tree)

    def shard_shape(self, leaf: Any) -> tuple[int, ...]:
        shape = np.shape(leaf)
        sharding = leaf.sharding if is_sharded(leaf) else self.layout.sharding(shape, False)
        return sharding.shard_shape(shape)

    def inner(self) -> OnMesh:
        return OnMesh(mode=self.mode._replace(thin=1), layout=self.layout)

    def compiles_loop(self, shared: Shared) -> bool:
        # Across CPU hosts, collectives inside a branch can get out of step with those outside it.
        return not (self.spans_hosts and self.mode.platform == "cpu")

    def warm(self, *args: PyTree) -> Warmed:
        return self._finished(super().warm(*args))

    def per_chain(self, function: Callable[..., T], *args: PyTree, **settings: Any) -> T:
        return self._finished(self.inner().per_chain(function, *args, **settings))

    def by_group(self, function: Callable[..., T], *args: PyTree, **settings: Any) -> T:
        program: Compiled[T] = Compiled(constrained, donate_first=True)
        answer = program(*args, function=function, layout=self.layout, by_chain=True, **settings)
        return self._finished(answer)

    def pooled(self, function: Callable[..., T], *args: PyTree) -> T:
        return self._finished(self.inner().placed(function, False, *args))

    def agree(self, *numbers: int) -> list[int]:
        if not self.spans_hosts:
            return list(numbers)
        return multihost_utils.broadcast_one_to_all(np.array(numbers, np.int32)).tolist()
