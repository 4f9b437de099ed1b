"""The adapter of a trajectory whose inverse mass is a sum over grids."""

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Array, PyTree, dtype_of, flatten, size, static, unflatten
from phmc_jax.mcmc.adaptation.mass import MassEstimator, Moments, empty_moments, estimate_scale
from phmc_jax.mcmc.adaptation.slow_direction import SlowDirection
from phmc_jax.mcmc.adaptation.trajectory import TrajectoryAdapter
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.move import Context
from phmc_jax.strategies.multigrid.mass import (
    Multigrid,
    coarse_shapes,
    refuse_constraints,
    restrictions,
)
from phmc_jax.target import Target


class MultigridEstimator(MassEstimator):
    """Scales each point of each grid by one over the standard deviation of the force on it."""

    axes: tuple[int, ...] = static()

    def initial(self, like: PyTree) -> tuple[Mass, Moments]:
        (image,) = jax.tree.leaves(like)
        coarse = [jnp.zeros(shape, image.dtype) for shape in coarse_shapes(image.shape, self.axes)]
        correlation = Multigrid(self.axes, jnp.ones_like(image), tuple(coarse))
        moments = empty_moments(size((like, coarse)), dtype_of(like), coupled=False)
        return Mass(jax.tree.map(jnp.ones_like, like), correlation), moments

    def observed(self, mass: Mass, tree: PyTree) -> jax.Array:
        (image,) = jax.tree.leaves(tree)
        return flatten([image, restrictions(image, self.axes)])

    def estimate(self, old: Mass, moments: Moments, is_early: Array | bool) -> Mass:
        assert isinstance(old.correlation, Multigrid)
        count = size(old.scale)
        stiffness = jnp.sqrt(moments.variance[1])
        # The usual estimate lets no scale grow too fast, and keeps one that shows no movement.
        usual = estimate_scale(moments.leading(count), flatten(old.scale), True, False, is_early)
        fine = jnp.fmin(usual, 1 / stiffness[:count]).reshape(old.correlation.fine.shape)
        # Where the force hardly varies, a coarse scale is capped by the sum of the fine ones below.
        ceilings = flatten(restrictions(fine, self.axes))
        coarse = jnp.fmin(1 / stiffness[count:], ceilings)
        correlation = Multigrid(self.axes, fine, unflatten(coarse, old.correlation.coarse))
        return Mass(unflatten(fine.ravel(), old.scale), correlation)


class MultigridAdapter(TrajectoryAdapter):
    """Tunes a trajectory under a `Multigrid` mass.

    The coarse grids speed up the smooth modes, so no slow direction lengthens the trajectories.
    """

    def describe(self) -> str:
        return "a trajectory with one Metropolis test, whose inverse mass is a sum over grids"

    def check(self, target: Target, like: PyTree) -> None:
        refuse_constraints(target)

    def _renew(
        self, context: Context, slow: SlowDirection, old: Mass, mass: Mass, relative: jax.Array
    ) -> SlowDirection:
        return slow.restarted(0.0)
