"""An inverse mass that is a sum over grids, for images whose slow directions are smooth.

Let ẋ = Σ Sₖ·pₖ and ṗₖ = −Sₖᵀ·∇U, where each pₖ is a standard normal momentum of its own. That is
exact HMC with the inverse mass Σ Sₖ·Sₖᵀ, and nothing has to be inverted. S₀ is the usual diagonal
scale. Each further Sₖ scales a grid that is 2ᵏ times as coarse, and interpolates it linearly.
"""

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Array, PyTree, static
from phmc_jax.mcmc.masses import Correlation
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.target import Target

# A grid is made coarser until no side is longer than this.
_COARSEST = 4


def _refined(coarse: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Linear interpolation onto a grid of this shape, whose even points are the coarse ones."""
    for axis, length in enumerate(shape):
        if length == coarse.shape[axis]:
            continue
        lines = jnp.moveaxis(coarse, axis, 0)
        between = (lines + jnp.concatenate([lines[1:], lines[-1:]])) / 2
        interleaved = jnp.stack([coarse, jnp.moveaxis(between, 0, axis)], axis + 1)
        doubled = interleaved.reshape(*coarse.shape[:axis], -1, *coarse.shape[axis + 1 :])
        coarse = jax.lax.slice_in_dim(doubled, 0, length, axis=axis)
    return coarse


def coarse_shapes(shape: tuple[int, ...], axes: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The shapes of the coarser grids, from the finest of them on."""
    coarser = tuple(n // 2 + 1 if k in axes and n > _COARSEST else n for k, n in enumerate(shape))
    return [] if coarser == shape else [coarser, *coarse_shapes(coarser, axes)]


def restrictions(force: jax.Array, axes: tuple[int, ...]) -> list[jax.Array]:
    """A force on each coarser grid, by the transpose of the interpolation."""
    found = []
    for shape in coarse_shapes(force.shape, axes):
        like = jax.ShapeDtypeStruct(shape, force.dtype)
        (force,) = jax.linear_transpose(lambda v, s=force.shape: _refined(v, s), like)(force)
        found.append(force)
    return found


def refuse_constraints(target: Target) -> None:
    """No trajectory can reflect under this mass, since it has more momenta than entries."""
    if is_constrained(target.penalty):
        raise ValueError(
            "The tuning or the plan has a mass that sums over grids, which cannot reflect from the "
            "target's constraint. Make it anew for this target."
        )


class Multigrid(Correlation):
    """The momentum is a pair: the position's own, and a list with one array for each coarser grid.

    It is standard normal, so whitening or colouring it changes nothing. Only `power` with the
    exponent one has work to do: it gives the velocity, Σ Sₖ·pₖ, in the units of S₀.
    """

    axes: tuple[int, ...] = static()
    fine: Array  # S₀, which the leapfrog applies itself, and so has to be divided out here
    coarse: tuple[Array, ...]  # the scale of each point of each coarser grid

    def check(self, target: Target) -> None:
        refuse_constraints(target)

    def momentum_of(self, force: PyTree) -> tuple[PyTree, list[Array]]:
        (scaled,) = jax.tree.leaves(force)
        restricted = restrictions(scaled / self.fine, self.axes)
        return force, [scale * each for scale, each in zip(self.coarse, restricted, strict=True)]

    def power(self, tree: PyTree, exponent: float) -> PyTree:
        if exponent != 1:
            return tree
        own, momenta = tree
        finer = [self.fine, *self.coarse[:-1]]
        velocity = jnp.zeros_like(momenta[-1])
        for momentum, scale, like in reversed(list(zip(momenta, self.coarse, finer, strict=True))):
            velocity = _refined(velocity + scale * momentum, like.shape)
        return jax.tree.map(lambda momentum: momentum + velocity / self.fine, own)
