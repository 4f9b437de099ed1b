"""The adapter of a trajectory in tiles.

The step size is tuned on the mean acceptance over tiles, which hides the few that are always
rejected. Those never move, so their variance cannot be estimated. We shrink their scale until
they move.
"""

import math

import jax
import jax.numpy as jnp

from phmc_jax._core.moments import sum_along
from phmc_jax._core.trees import PyTree, static
from phmc_jax.mcmc.adaptation.controls import acceptance, aims_of, arrival_tolerance
from phmc_jax.mcmc.adaptation.slow_direction import SlowDirection
from phmc_jax.mcmc.adaptation.trajectory import TrajectoryAdapter, TrajectoryState
from phmc_jax.mcmc.hamiltonian import Hamiltonian
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.metropolis import Proposal
from phmc_jax.mcmc.move import Context, Observation, Stage
from phmc_jax.penalties.locality import grid_leaf
from phmc_jax.strategies.tiles import slow_modes
from phmc_jax.strategies.tiles.grid import Grid, tile_counts
from phmc_jax.strategies.tiles.move import Tiled, checked_reach
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.target import Target

# The noise and the tests of a transition cost about as much as ten of its steps, and are lost with
# each rejection. So a smaller step pays here, although the ESS per gradient is no higher.
_TARGET_ACCEPTANCE = 0.85
# A tile that is well tuned hardly ever has so large an energy error.
_HOPELESS = 25
_SHRINKAGE = 4
# No step cures a force that has no bound, so the step stops shrinking at this mean acceptance.
_HIGHEST_ACCEPTANCE = 0.99


class TileAdapter(TrajectoryAdapter):
    """Tunes a `Tiled` move, and gives up its tiles if they turn out not to be independent."""

    is_diagonal: bool = static(default=True, kw_only=True)
    tile_size: tuple[int, ...] = static(default=())
    leaves: Hyperparameters = Hyperparameters()

    def describe(self) -> str:
        size = " × ".join(map(str, self.tile_size))
        return f"a trajectory with a Metropolis test for each tile of {size} entries"

    def check(self, target: Target, like: PyTree) -> None:
        checked_reach(target, like, self.tile_size, self.leaves)

    def init(self, context: Context, like: PyTree) -> tuple[Tiled, TrajectoryState]:
        move, state = super().init(context, like)
        own: dict = {"tile_size": self.tile_size, "leaves": self.leaves}
        return Tiled(**vars(move), **own, is_split=jnp.asarray(True)), state

    def _follow(
        self, move: Hamiltonian, slow: SlowDirection, positions: jax.Array
    ) -> SlowDirection:
        return slow_modes.follow(slow, positions, move.mass, self.tile_size)

    def _renew(
        self, context: Context, slow: SlowDirection, old: Mass, mass: Mass, relative: jax.Array
    ) -> SlowDirection:
        return slow_modes.renew(slow, old, mass)

    def update(
        self, context: Context, move: PyTree, state: PyTree, seen: Observation, stage: Stage
    ) -> tuple[Hamiltonian, TrajectoryState]:
        proposals = seen.report
        settings = context.settings
        dtype = move.step_size.dtype
        tolerance = stage.tolerance / jnp.where(move.is_split, move.num_tests, 1).astype(dtype)

        def of_chain(proposal: Proposal) -> tuple[jax.Array, jax.Array]:
            assert proposal.offsets is not None
            momentum = grid_leaf(proposal.momentum)
            grid = Grid(momentum.shape, self.tile_size, list(proposal.offsets))
            error = proposal.error.reshape(tile_counts(momentum.shape, self.tile_size))
            is_hopeless = grid.spread(~(error < tolerance + _HOPELESS)) & move.is_split
            return grid.sums(momentum**2 / 2).ravel(), is_hopeless

        kinetic, is_hopeless = jax.vmap(of_chain)(proposals)
        if settings.mass is None:
            # The scale shrinks where several chains fail at once, which is no accident.
            failed = sum_along((is_hopeless & ~stage.searches).astype(dtype)) / len(is_hopeless)
            factor = jnp.exp(-math.log(_SHRINKAGE) * failed**2)
            scale = jax.tree.map(lambda s: s * factor if s.ndim else s, move.mass.scale)
            move = move.replace(mass=move.mass._replace(scale=scale))
        # If tiles still fail once the scales are known, the tails are steep, and any tile may.
        failing = jnp.mean(jax.vmap(jnp.any)(is_hopeless), dtype=dtype)
        has_room = jnp.mean(acceptance(proposals.integration_error, 0)) < _HIGHEST_ACCEPTANCE
        steering = state.steering.shifted(-1 * (has_room & ~stage.is_early) * stage.gain * failing)
        aims = aims_of(settings)
        if settings.target_acceptance is None and not settings.method.single_step:
            aims = aims._replace(step=_TARGET_ACCEPTANCE)
        # Hopeless tiles count as having stood still, so as not to spoil the others' travel.
        displacement, momentum = jax.tree.map(
            lambda x: jnp.where(is_hopeless, 0, x) if x.ndim > 1 else x, proposals[:2]
        )
        return self._learn(
            context,
            move.replace(is_split=move.is_split & jnp.all(seen.is_certified)),
            state._replace(steering=steering),
            seen._replace(report=proposals._replace(displacement=displacement, momentum=momentum)),
            stage._replace(tolerance=tolerance),
            aims,
            arrival_tolerance(kinetic, math.prod(self.tile_size)),
        )
