"""The momentum of FISTA (Beck and Teboulle, 2009), which all three of its uses share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import Numeric, PyTree, dtype_of, inner


class Accelerated(NamedTuple):
    """The last iterate, the point at which the next gradient is taken, and the momentum's age."""

    point: PyTree
    lookahead: PyTree
    age: jax.Array

    @classmethod
    def at_rest(cls, point: PyTree, like: PyTree = None) -> "Accelerated":
        """A start without momentum. ``like`` gives the type, if the point may have no leaves."""
        return cls(point, point, jnp.zeros((), dtype_of(point if like is None else like)))

    def moved_to(self, point: PyTree, most: Numeric | None = None) -> "Accelerated":
        """The state after a proximal gradient step from the lookahead to this point.

        The momentum restarts whenever it has carried the iterate uphill. If strong convexity gives
        the ``most`` that is useful, it needs no restart, and the result is smooth in its inputs.
        """
        velocity = optax.tree.sub(point, self.point)
        if most is None:
            age = jnp.where(
                inner(optax.tree.sub(self.lookahead, point), velocity) > 0, 0, self.age + 1
            )
            momentum = age / (age + 3)
        else:
            age = self.age + 1
            momentum = jnp.minimum(self.age / (self.age + 3), most).astype(self.age.dtype)
        return Accelerated(point, optax.tree.add_scale(point, momentum, velocity), age)
