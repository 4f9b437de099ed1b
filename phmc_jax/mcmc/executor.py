"""Run the programs of `chains` from inside one program, such as the caller's own ``jit``."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import Array, PyTree
from phmc_jax.mcmc import chains
from phmc_jax.mcmc.chains import Chunk, Mode
from phmc_jax.mcmc.potential import Point
from phmc_jax.mcmc.sweep import Shared

T = TypeVar("T")


@dataclasses.dataclass(unsafe_hash=True)
class Executor:
    """Makes the two kinds of call that a sampler needs: one for each chain, and one for all.

    `run.devices` has subclasses that spread those calls over cores or devices.
    """

    capacity: int = 1  # the most draws that one call of `advance` can make
    mode: Mode = Mode()

    def per_chain(self, function: Callable[..., T], *args: PyTree, **settings: Any) -> T:
        """Call a function of a `Shared`, and of arrays whose leading axis is the chain."""
        return Compiled(function)(*args, **settings)

    def pooled(self, function: Callable[..., T], *args: PyTree) -> T:
        """Call a function whose answer all chains share, such as an update of the adapters."""
        return function(*args)

    def initialise(self, shared: Shared, positions: PyTree) -> Point:
        """Run `chains.initialise`."""
        return self.per_chain(chains.initialise, shared, positions, mode=self.mode)

    def advance(self, shared: Shared, points: Point, keys: Array) -> Chunk:
        """Run `chains.advance`."""
        settings = {"capacity": self.capacity, "mode": self.mode}
        return self.per_chain(chains.advance, shared, points, keys, **settings)

    def advance_from(self, shared: Shared, positions: PyTree, keys: Array) -> Chunk:
        """`initialise` and then `advance`, as warm-up needs. The record may lack its draws."""
        return self.advance(shared, self.initialise(shared, positions), keys)
