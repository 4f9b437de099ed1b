"""The settings of a transition, and the moves that they stand for."""

import math

import jax
import optax

from phmc_jax._trees import Node, Numeric, PyTree, static
from phmc_jax.charts.chart import Chart
from phmc_jax.kernels.grid import tile_counts
from phmc_jax.kernels.kinked import kinks_in_penalty
from phmc_jax.kernels.landscapes import Charted, Landscape, landscape_for
from phmc_jax.kernels.masses import Mass
from phmc_jax.kernels.methods import METHODS
from phmc_jax.kernels.moves import DrawWeights, Hamiltonian, Move, RedrawWeights
from phmc_jax.kernels.potential import Potential
from phmc_jax.kernels.tiles import Tiled
from phmc_jax.penalties.locality import grid_leaf
from phmc_jax.target import Target


class Tuning(Node):
    """The settings that warm-up arrived at. It is a pytree; only `warm_up` and `sample` make one.

    Attributes:
        step_size: ε. With a tuned mass it is in units of the posterior's scale.
        smoothing: λ. Each term of the penalty, and each entry of a separable one, has its own;
            this is their geometric mean.
        trajectory_length: ``step_size`` times the mean number of steps.
        inverse_mass: Variances shaped like the position, or a d × d matrix over its leaves.
            With an unknown weight or noise level the mass follows them, and this is its diagonal
            at their likeliest values.
        method: The name of the sampler.

    Example:
        >>> tuning = phmc.sample(key, target, jnp.zeros(3)).tuning
        >>> tuning.method, tuning.inverse_mass.shape
        ('p_hmc', (3, 3))
    """

    step_size: Numeric
    smoothing: Numeric
    trajectory_length: Numeric
    smoothing_profile: PyTree  # each smoothing, over their geometric mean
    mass: Mass
    method: str = static()
    chart: Chart | None = None  # if there is one, the mass belongs to its coordinates
    periods: tuple[int, ...] | None = static(default=None)  # of the tiles, if there are any

    @property
    def num_tiles(self) -> int:
        """How many Metropolis tests a transition makes."""
        if self.periods is None:
            return 1
        return math.prod(tile_counts(grid_leaf(self.mass.scale).shape, self.periods))

    @property
    def spread(self) -> PyTree:
        """A rough scale of each entry of the position."""
        return self.mass.scale if self.chart is None else self.chart.spread

    @property
    def inverse_mass(self) -> PyTree:
        """Variances shaped like the position, or a dense matrix over its flattened leaves."""
        return (self.mass if self.chart is None else Mass(self.chart.spread)).inverse

    def __repr__(self) -> str:
        return (
            f"Tuning(method={self.method!r}, step_size={self.step_size!s}, "
            f"smoothing={self.smoothing!s}, trajectory_length={self.trajectory_length!s})"
        )

    @property
    def landscape(self) -> Landscape:
        """What trajectories move in."""
        smoothing = optax.tree.scale(self.smoothing, self.smoothing_profile)
        return landscape_for(METHODS[self.method].force, smoothing, self.chart)

    def profile_layout(self, target: Target) -> PyTree:
        """The shapes that ``smoothing_profile`` must have, to serve this target."""
        return jax.eval_shape(
            lambda own, target: own.landscape.natural_smoothing(target, own.mass, own.step_size),
            self,
            kinks_in_penalty(target),
        )

    def potential(self, target: Target, like: PyTree) -> Potential:
        """The force and the energy at this tuning."""
        return self.landscape.potential(target, like)

    def moves(self) -> tuple[Move, ...]:
        """The moves of one transition, in order."""
        landscape, steps = self.landscape, self.trajectory_length / self.step_size
        mean_steps = None if METHODS[self.method].single_step else steps
        if self.periods is not None:
            return (Tiled(landscape, self.mass, self.step_size, mean_steps, self.periods),)
        trajectory = Hamiltonian(landscape, self.mass, self.step_size, mean_steps)
        if not isinstance(landscape, Charted):
            return trajectory, DrawWeights()
        if landscape.chart.num_weights:
            return RedrawWeights(landscape), trajectory
        return (trajectory,)
