"""What a trajectory needs of a target: the force, the constraints, and the exact energy."""

from typing import NamedTuple

import jax
import optax

from phmc_jax._core.platforms import full_precision
from phmc_jax._core.trees import PyTree, dtype_of
from phmc_jax.mcmc.forces import Force
from phmc_jax.penalties.bounds import bounds_of
from phmc_jax.penalties.polytope import Polytope, has_linear_constraints, polytope_of
from phmc_jax.target import Target


class Energy(NamedTuple):
    """The two terms of U, kept apart so that a large one does not round off the other."""

    f: jax.Array
    g: jax.Array
    # f + smoothed is the potential that the force belongs to. Only warm-up needs it.
    smoothed: jax.Array | None


class Point(NamedTuple):
    """A position, with what the next transition would otherwise compute again."""

    position: PyTree
    force: PyTree
    energy: Energy

    def without_smoothed(self) -> "Point":
        """A transition from such a point does not compute the smoothed energy either."""
        return self._replace(energy=self.energy._replace(smoothed=None))


class Potential:
    """The force and the energy of a target, at one smoothing.

    The *force* is the gradient of a smoothed U, with no minus sign. It only drives the leapfrog.
    The *energy* is the exact U, on which the Metropolis test decides.
    """

    is_flat = False  # whether the force is zero, as in a random walk
    is_polytope = False  # whether trajectories reflect from linear constraints
    has_steep_walls = False  # whether U may rise so fast that it acts as a constraint

    def __init__(self, target: Target, force: Force, smoothing: PyTree, like: PyTree) -> None:
        self.target = target
        self.is_flat = force.is_zero
        self.smoothed = force.smoothed(target, smoothing, like)
        self.bounds = bounds_of(target.penalty, like)
        self.is_polytope = has_linear_constraints(target.penalty)

    def polytope(self, like: PyTree) -> Polytope:
        """The constraints that trajectories reflect from, where there are some."""
        return polytope_of(self.target.penalty, like)

    def force(self, x: PyTree) -> PyTree:
        """The gradient of the smoothed potential: a fixed function of x, and of nothing else."""
        return optax.tree.cast_like(self.smoothed.gradient(x), x)

    def energy(self, x: PyTree) -> Energy:
        """The exact U. The compiler drops the smoothed part where nothing reads it."""
        with full_precision():
            energy = Energy(
                self.target.smooth(x), self.target.penalty.value(x), self.smoothed.value(x)
            )
        return optax.tree.cast(energy, dtype_of(x))

    def point(self, x: PyTree, like: Point | None = None) -> Point:
        """The force and the energy at x. It has a smoothed energy unless ``like`` has none."""
        point = Point(x, self.force(x), self.energy(x))
        return point.without_smoothed() if like and like.energy.smoothed is None else point
