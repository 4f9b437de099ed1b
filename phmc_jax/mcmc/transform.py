"""A transform is a change of coordinates x = forward(z). Chains move in z, and report x.

Throughout, x is called the *position* and z the *coordinates*. The density of z is that of x times
the Jacobian determinant of `forward`, so its energy is U(x) − log det.
"""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import Array, Node, Numeric, PyTree
from phmc_jax.mcmc.forces import Force
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.potential import Energy, Point, Potential
from phmc_jax.penalties.bounds import Bounds, bounds_of
from phmc_jax.penalties.equalities import has_equalities
from phmc_jax.penalties.polytope import Polytope
from phmc_jax.target import Target

UNSUITED = (
    "The plan or the tuning is for other constraints or another prior. Make it anew for this "
    "target."
)


def states_equalities(target: Target, like: PyTree) -> bool:
    """Whether the penalty has an equality constraint, or two bounds that are known to be equal."""
    is_pinned = any(each.pin_an_entry for each in bounds_of(target.penalty, like))
    return is_pinned or has_equalities(target.penalty)


class Recipe(Node):
    """A kind of transform, before its numbers are known. This is what a plan holds."""

    # Whether the plan's moves cannot do without it. Otherwise a fit that fails is dropped.
    is_required: ClassVar[bool] = False
    # Whether every position that it gives meets the target's equality constraints.
    meets_equalities: ClassVar[bool] = False

    @abc.abstractmethod
    def fit(self, target: Target, start: PyTree) -> "Transform":
        """Find the numbers. This is pure JAX, so the target and the start may be traced."""

    def describe(self) -> str:
        """What a printed plan calls it."""
        return type(self).__name__

    def check(self, target: Target, like: PyTree) -> None:
        """Raise a ValueError for a target on which the draws would not be exact.

        A plan or a tuning may have been made for another target. ``like`` is a position.
        """
        if states_equalities(target, like) and not self.meets_equalities:
            raise ValueError(UNSUITED)


class Transform(Recipe):
    """A bijection from coordinates z to the position x. It is its own recipe.

    A subclass needs only `forward` and `inverse`, if z is shaped like x, and otherwise `spread`
    too. The two must invert each other in floating point: a floor or a clip biases the draws.
    """

    @abc.abstractmethod
    def forward(self, target: Target, coordinates: PyTree) -> tuple[PyTree, jax.Array]:
        """The position, and the logarithm of the Jacobian determinant up to a constant."""

    @abc.abstractmethod
    def inverse(self, target: Target, position: PyTree) -> PyTree:
        """The coordinates of a position."""

    def spread(self, mass: Mass) -> PyTree:
        """A rough scale of each entry of the position, given the mass of the coordinates."""
        return mass.scale

    # A transform that is fitted to a target may override the following.

    def renewed(self, target: Target, like: PyTree) -> "Transform":
        """The transform for a target that has other numbers than the one it was fitted to.

        Numbers that only precondition may stay. Those on which the distribution of the draws
        depends, such as the levels of equality constraints, must be taken from this target.
        """
        return self

    @property
    def can_refit(self) -> bool:
        """Whether `refitted` may find a better transform than this one."""
        return False

    def refitted(self, target: Target, positions: PyTree) -> "Transform":
        """A transform of the same structure, fitted to the chains' positions during warm-up."""
        return self

    def simplified(self) -> "Transform":
        """A quicker equivalent, chosen from the fitted values, which must not be traced.

        It returns ``self`` only if no values could change its structure.
        """
        return self

    def dispersed(self, target: Target, position: PyTree, key_data: jax.Array) -> PyTree | None:
        """A random start for a chain, in place of this position. None if it knows of none."""
        return None

    # So may one whose coordinates hold hyperparameters.

    @property
    def num_hyperparameters(self) -> int:
        """How many of the last coordinates are hyperparameters, which tend to mix slowly."""
        return 0

    def weights(self, target: Target, coordinates: PyTree) -> dict[str, jax.Array]:
        """The unknown weights, if they are among the coordinates and not integrated out."""
        return {}

    # So may one that takes over some terms of the penalty, such as constraints.

    def within(self, target: Target) -> Target:
        """The target without the terms that the transform or its move accounts for."""
        return target

    def feasible(self, target: Target, position: PyTree) -> PyTree:
        """A start, moved to where the constraints among those terms hold."""
        return position

    @property
    def fixed_entries(self) -> Array | bool:
        """For each entry of the flattened position, whether constraints leave it one value."""
        return False

    def bounds(self, target: Target) -> Bounds:
        """The bounds on the coordinates from which trajectories reflect."""
        return Bounds()

    def polytope(self, target: Target) -> Polytope | None:
        """The linear inequalities on the coordinates from which trajectories reflect."""
        return None

    # The rest follows from the above, and few transforms need a form of their own.

    def fit(self, target: Target, start: PyTree) -> "Transform":
        return self.renewed(target, start)

    def inverse_mass(self, mass: Mass) -> PyTree:
        """What `Tuning.inverse_mass` reports."""
        return Mass(self.spread(mass)).inverse

    def potential(self, target: Target, force: Force, smoothing: PyTree, mass: Mass) -> Potential:
        """The energy of the coordinates, U(x) − log det, and its force."""
        inner = Potential(self.within(target), force, smoothing, self.spread(mass))
        return PulledBack(self, target, inner, mass.scale)

    def natural_smoothing(self, target: Target, force: Force, mass: Mass, step: Numeric) -> PyTree:
        """The smoothing that rounds each kink over the distance of a leapfrog step of this size."""
        displacement = optax.tree.scale(step, self.spread(mass))
        return force.natural_smoothing(self.within(target), displacement)

    def log_density(self, target: Target, point: Point) -> jax.Array:
        """−U at the position that a point stands for."""
        position, _ = self.forward(target, point.position)
        penalty = self.within(target).penalty.value(position)
        return -(point.energy.f + penalty.astype(point.energy.f.dtype))


class PulledBack(Potential):
    """The potential of the coordinates, from ``inner``, that of the position, by the chain rule.

    Trajectories reflect only from the constraints that the transform states in its coordinates.
    Any other is curved there, and a trajectory that ends beyond it is rejected.
    """

    def __init__(
        self, transform: Transform, target: Target, inner: Potential, like: PyTree
    ) -> None:
        self.transform = transform
        self.target = target
        self.inner = inner
        self.is_flat = inner.is_flat
        self.bounds = [transform.bounds(target)] * len(jax.tree.leaves(like))
        self.is_polytope = transform.polytope(target) is not None

    def polytope(self, like: PyTree) -> Polytope:
        return self.transform.polytope(self.target)  # type: ignore[return-value]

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

    def inverse_mass(self, mass: Mass) -> PyTree:
        return mass.inverse

    def potential(self, target: Target, force: Force, smoothing: PyTree, mass: Mass) -> Potential:
        return Potential(target, force, smoothing, mass.scale)

    def log_density(self, target: Target, point: Point) -> jax.Array:
        return -(point.energy.f + point.energy.g)


def coordinates_like(transform: Transform, target: Target, position: PyTree) -> PyTree:
    """Zeros, shaped like the coordinates of this position."""
    return optax.tree.zeros_like(
        jax.eval_shape(type(transform).inverse, transform, target, position)
    )
