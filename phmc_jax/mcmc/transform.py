"""A transform is a change of coordinates x = forward(z). Chains move in z, and report x."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import Array, Node, Numeric, PyTree
from phmc_jax.mcmc.forces import Force
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.potential import Energy, Point, Potential
from phmc_jax.penalties.bounds import Bounds
from phmc_jax.penalties.polytope import Polytope
from phmc_jax.target import Target


class Recipe(Node):
    """A kind of transform, before its numbers are known. This is what a plan holds."""

    is_required: ClassVar[bool] = False  # whether the plan's moves cannot do without it

    @abc.abstractmethod
    def fit(self, target: Target, start: PyTree) -> "Transform":
        """Find the numbers. This is pure JAX, so the target and the start may be traced."""

    def describe(self) -> str:
        """What a printed plan calls it."""
        return type(self).__name__


class Transform(Recipe):
    """A bijection from coordinates z to the position x. It is its own recipe.

    A subclass needs only `forward` and `inverse`, if z is shaped like x. They must invert each
    other in floating point too: a floor or a clip biases the draws.
    """

    @abc.abstractmethod
    def forward(self, target: Target, coordinates: PyTree) -> tuple[PyTree, jax.Array]:
        """The position, and the logarithm of the Jacobian determinant up to a constant."""

    @abc.abstractmethod
    def inverse(self, target: Target, position: PyTree) -> PyTree:
        """The coordinates of a position."""

    def fit(self, target: Target, start: PyTree) -> "Transform":
        """Itself. One that holds numbers on which the draws depend must renew them here."""
        return self

    def simplified(self) -> "Transform":
        """A quicker form of the same transform, for when its numbers are not traced."""
        return self

    def coordinates_like(self, position: PyTree) -> PyTree:
        """Zeros, shaped like the coordinates."""
        return optax.tree.zeros_like(position)

    def spread(self, mass: Mass) -> PyTree:
        """A rough scale of each entry of the position, given the mass of the coordinates."""
        return mass.scale

    def inverse_mass(self, mass: Mass) -> PyTree:
        """What `Tuning.inverse_mass` reports."""
        return mass.inverse

    @property
    def num_hyperparameters(self) -> int:
        """How many of the last coordinates are hyperparameters, which tend to mix slowly."""
        return 0

    def weights(self, target: Target, coordinates: PyTree) -> dict[str, jax.Array]:
        """The unknown weights, if they are among the coordinates and not integrated out."""
        return {}

    def with_weights(self, target: Target, coordinates: PyTree, weights: dict) -> PyTree:
        """The coordinates of the same position with other weights."""
        return coordinates

    def within(self, target: Target) -> Target:
        """The target without the constraints that every position from `forward` meets."""
        return target

    def feasible(self, target: Target, position: PyTree) -> PyTree:
        """A start, moved to where those constraints hold."""
        return position

    @property
    def fixed_entries(self) -> Array | bool:
        """For each entry of the flattened position, whether they leave it only one value."""
        return False

    def bounds(self, target: Target) -> Bounds:
        """Those of flat coordinates, where trajectories can reflect from some."""
        return Bounds()

    def polytope(self, target: Target) -> Polytope | None:
        """The linear constraints of the coordinates, where trajectories reflect from some."""
        return None

    def potential(self, target: Target, force: Force, smoothing: PyTree, mass: Mass) -> Potential:
        """The energy of the coordinates, U(x) − log det, and its force."""
        return PulledBack(self, Potential(target, force, smoothing, self.spread(mass)))

    def natural_smoothing(self, target: Target, force: Force, mass: Mass, step: Numeric) -> PyTree:
        """The smoothing that a leapfrog step of this size just resolves."""
        return force.natural_smoothing(target, optax.tree.scale(step, self.spread(mass)))

    def log_density(self, target: Target, point: Point) -> jax.Array:
        """−U at the position that a point stands for."""
        position, _ = self.forward(target, point.position)
        return -(point.energy.f + target.penalty.value(position).astype(point.energy.f.dtype))


class PulledBack(Potential):
    """Bounds that are curved in the new coordinates reject trajectories, and reflect none."""

    def __init__(self, transform: Transform, inner: Potential) -> None:
        self.transform = transform
        self.inner = inner
        self.target = inner.target
        self.is_flat = inner.is_flat
        self.bounds = [Bounds()] * len(inner.bounds)

    def polytope(self, like: PyTree) -> Polytope:
        polytope = self.transform.polytope(self.target)
        assert polytope is not None
        return polytope

    def force(self, x: PyTree) -> PyTree:
        (position, log_det), pull_back = jax.vjp(
            lambda z: self.transform.forward(self.target, z), x
        )
        return pull_back((self.inner.force(position), -jnp.ones_like(log_det)))[0]

    def energy(self, x: PyTree) -> Energy:
        position, log_det = self.transform.forward(self.target, x)
        f, *penalties = self.inner.energy(position)
        return Energy(f, *optax.tree.add_scale(penalties, -1, [log_det] * 2))


class Untransformed(Transform):
    """The position is its own coordinates, and trajectories reflect from its constraints."""

    def describe(self) -> str:
        return "none"

    def forward(self, target: Target, coordinates: PyTree) -> tuple[PyTree, jax.Array]:
        return coordinates, jnp.zeros(())

    def inverse(self, target: Target, position: PyTree) -> PyTree:
        return position

    def potential(self, target: Target, force: Force, smoothing: PyTree, mass: Mass) -> Potential:
        return Potential(target, force, smoothing, mass.scale)

    def log_density(self, target: Target, point: Point) -> jax.Array:
        return -(point.energy.f + point.energy.g)
