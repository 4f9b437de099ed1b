"""A trajectory between frozen lines, with its energy error entry by entry."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from phmc_jax._core.platforms import stored
from phmc_jax._core.trees import PyTree, static
from phmc_jax.mcmc.forces import PenaltyEnvelope
from phmc_jax.mcmc.hamiltonian import Hamiltonian
from phmc_jax.mcmc.leapfrog import Phase, leapfrog
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.methods import METHODS
from phmc_jax.mcmc.move import Inputs
from phmc_jax.mcmc.potential import Point, Potential
from phmc_jax.penalties.locality import grid_leaf, local_terms
from phmc_jax.strategies.tiles.acceptance import Draw, kinetic_changes
from phmc_jax.strategies.tiles.grid import tile_counts
from phmc_jax.structure.locality import terms_of_f
from phmc_jax.target import Target


def _on_grid(change: Callable[..., jax.Array], tree: PyTree) -> PyTree:
    """Change the array, and give zero for each hyperparameter beside it."""
    return jax.tree.map(lambda x: change(x) if x.ndim else 0 * x, tree)


def energy_terms(target: Target, x: PyTree) -> tuple[jax.Array, jax.Array]:
    """The local terms of f and those of the penalty, each shaped like the grid."""
    return terms_of_f(target, x).values, local_terms(target.penalty, x, None, None).values


class TileTrajectory(Hamiltonian):
    """What a transition in tiles needs, whether it moves a whole array or a strip of one."""

    tile_size: tuple[int, ...] = static()

    @property
    def num_tests(self) -> int:
        return math.prod(tile_counts(grid_leaf(self.mass.scale).shape, self.tile_size))

    def offsets(self, exponentials: jax.Array) -> list[jax.Array]:
        """A uniform offset of the grid along each axis, from an exponential number for each."""
        pairs = zip(jnp.exp(-exponentials), self.tile_size, strict=True)
        return [jnp.minimum((u * side).astype(jnp.int32), side - 1) for u, side in pairs]

    def trajectory(
        self, potential: Potential, old: Point, inputs: Inputs, drawn: Draw
    ) -> tuple[Phase, jax.Array]:
        """The end of the trajectory, and each entry's share of the energy error."""
        mass = Mass(_on_grid(lambda scale: drawn.is_free * scale, self.mass.scale))
        start = Phase(old.position, _on_grid(lambda _: drawn.momentum, old.position), old.force)
        end = leapfrog(potential, mass, start, self.step_size, self.num_steps(inputs), freezes=True)
        f_old, g_old = energy_terms(potential.target, old.position)
        f_new, g_new = energy_terms(potential.target, end.position)
        return end, stored(lambda: kinetic_changes(drawn, end) + (f_new - f_old) + (g_new - g_old))

    def gap_changes(self, target: Target, start: PyTree, end: PyTree) -> jax.Array:
        """The change in each local term's gap between the smoothed penalty and the exact one."""
        force = METHODS[self.method].force
        assert isinstance(force, PenaltyEnvelope)
        before, after = (
            local_terms(target.penalty, x, self.smoothings, force.smooth_abs).values
            - energy_terms(target, x)[1]
            for x in (start, end)
        )
        return after - before
