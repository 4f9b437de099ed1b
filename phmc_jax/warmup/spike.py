"""Leave the spike that an unknown weight puts where the penalty vanishes.

It is the neck of a funnel, decades narrower than the posterior, and users start there.
"""

import jax
import jax.numpy as jnp
import optax

from phmc_jax._trees import PyTree, inner
from phmc_jax.target import Target


@jax.jit
def _descend(target: Target, positions: PyTree) -> PyTree:
    def one_chain(x: PyTree) -> PyTree:
        gradient, hessian = jax.linearize(jax.grad(target.smooth), x)
        direction = optax.tree.scale(1 / optax.tree.norm(gradient), gradient)
        step = optax.tree.norm(gradient) / inner(direction, hessian(direction))
        leaves = jax.tree.leaves(optax.tree.add_scale(x, -step, direction))
        walled = zip(leaves, target.penalty.walls(x), strict=True)
        clipped = [jnp.clip(leaf, *walls) for leaf, walls in walled]
        moved = jax.tree.unflatten(jax.tree.structure(x), clipped)
        better = (target.smooth(moved) < target.smooth(x)) & jnp.isfinite(target(moved))
        return optax.tree.where(jnp.any(jnp.array(target.penalty.spikes(x))) & better, moved, x)

    return jax.vmap(one_chain)(positions)


def leave_spike(target: Target, positions: PyTree) -> PyTree:
    """Move each chain that stands on a spike one line search down f, to the scale of the data."""
    has_spikes = jax.eval_shape(jax.vmap(target.penalty.spikes), positions)
    return _descend(target, positions) if has_spikes else positions
