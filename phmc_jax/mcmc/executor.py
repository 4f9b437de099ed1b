"""How the programs of `chains` are run. `sampling.devices` has the ways for `sample`."""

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
    """Runs all chains in one call, which may be inside the caller's own ``jit``."""

    capacity: int = 1
    mode: Mode = Mode()

    def per_chain(self, function: Callable[..., T], *args: PyTree, **settings: Any) -> T:
        """Call a function of what is shared, and of arrays with a chain axis."""
        return Compiled(function)(*args, **settings)

    def pooled(self, function: Callable[..., T], *args: PyTree, is_rare: bool = False) -> T:
        """Call an update of its first argument, which is shared, from all chains."""
        return function(*args)

    def initialise(self, shared: Shared, positions: PyTree) -> Point:
        """Run `chains.initialise`."""
        return self.per_chain(chains.initialise, shared, positions, mode=self.mode)

    def advance(self, shared: Shared, points: Point, keys: Array) -> Chunk:
        """Run `chains.advance`."""
        settings = {"capacity": self.capacity, "mode": self.mode}
        return self.per_chain(chains.advance, shared, points, keys, **settings)

    def restart(self, shared: Shared, positions: PyTree, keys: Array) -> Chunk:
        """Run both in turn, as is needed whenever the sampler has changed."""
        return self.advance(shared, self.initialise(shared, positions), keys)
