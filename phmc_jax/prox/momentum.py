"""The momentum of FISTA (Beck and Teboulle, 2009), for `fista`, the dual solver and `find_map`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import Numeric, PyTree, dtype_of, inner


class Accelerated(NamedTuple):
    """The state of an accelerated proximal gradient method."""

    point: PyTree  # the last iterate
    lookahead: PyTree  # the extrapolated point, at which the next gradient is taken
    age: jax.Array  # the number of iterations since the momentum was last restarted

    @classmethod
    def at_rest(cls, point: PyTree, like: PyTree = None) -> "Accelerated":
        """A start without momentum. ``like`` gives the type, if the point may have no leaves."""
        return cls(point, point, jnp.zeros((), dtype_of(point if like is None else like)))

    def moved_to(self, point: PyTree, most: Numeric | None = None) -> "Accelerated":
        """The state after a proximal gradient step from the lookahead to this point.

        The momentum restarts whenever it has carried the iterate uphill. A strongly convex problem
        has a largest useful momentum, which may be given as ``most``. Then there is no restart, and
        so the result is a continuous function of the inputs.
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
