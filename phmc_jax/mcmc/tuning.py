"""Everything that defines a transition, and the face of it that users see."""

import jax

from phmc_jax._core.trees import Node, Numeric, PyTree
from phmc_jax.mcmc.hamiltonian import Hamiltonian
from phmc_jax.mcmc.methods import METHODS
from phmc_jax.mcmc.move import Move
from phmc_jax.mcmc.potential import Point, Potential
from phmc_jax.mcmc.rough import with_smooth_f
from phmc_jax.mcmc.transform import Transform
from phmc_jax.target import Target


class Sampler(Node):
    """A fitted transform, and the tuned moves that are made in its coordinates, in order."""

    transform: Transform
    moves: tuple[Move, ...]

    @property
    def trajectory(self) -> Hamiltonian:
        """The one Hamiltonian move. Its smoothing defines the force that a chain carries along."""
        (move,) = (each for each in self.moves if isinstance(each, Hamiltonian))
        return move

    def with_trajectory(self, **changes: PyTree) -> "Sampler":
        """The same sampler, with some fields of its trajectory changed."""
        moves = (m.replace(**changes) if m is self.trajectory else m for m in self.moves)
        return Sampler(self.transform, tuple(moves))

    @property
    def spread(self) -> PyTree:
        """A rough scale of each entry, shaped like the position."""
        return self.transform.spread(self.trajectory.mass)

    def potential(self, target: Target) -> Potential:
        """The force and the energy of the coordinates."""
        return self.trajectory.potential(with_smooth_f(target), self.transform)

    def point(self, target: Target, position: PyTree) -> Point:
        """Where a chain at this position starts."""
        return self.potential(target).point(self.transform.inverse(target, position))

    def profile_layout(self, target: Target) -> PyTree:
        """The shapes that the smoothing profile must have, to serve this target."""

        def natural(own: Sampler, target: Target) -> PyTree:
            move = own.trajectory
            force = METHODS[move.method].force
            return own.transform.natural_smoothing(target, force, move.mass, move.step_size)

        return jax.eval_shape(natural, self, with_smooth_f(target))


class Tuning(Node):
    """Everything that warm-up found. It is a pytree, and only the library builds one.

    The attributes below describe it. They do not define it, since it may also hold a transform
    or tiles, so pass the whole to `kernel`, `run_chains` or `sample`.

    Attributes:
        step_size: ε. With a tuned mass it is in units of the posterior's scale.
        smoothing: λ. Each term of the penalty, and each entry of a separable one, has its own;
            this is their geometric mean.
        trajectory_length: ``step_size`` times the mean number of steps.
        inverse_mass: Variances shaped like the position, or a d × d matrix over its leaves.
            Under a transform, these are the variances of the Gaussian that it whitens.
        method: The name of the sampler.

    Example:
        >>> tuning = phmc.sample(key, target, jnp.zeros(3)).tuning
        >>> tuning.method, tuning.inverse_mass.shape
        ('p_hmc', (3, 3))
    """

    _sampler: Sampler

    @property
    def step_size(self) -> Numeric:
        return self._sampler.trajectory.step_size

    @property
    def smoothing(self) -> Numeric:
        return self._sampler.trajectory.smoothing

    @property
    def trajectory_length(self) -> Numeric:
        return self._sampler.trajectory.trajectory_length

    @property
    def inverse_mass(self) -> PyTree:
        return self._sampler.transform.inverse_mass(self._sampler.trajectory.mass)

    @property
    def method(self) -> str:
        return self._sampler.trajectory.method

    def __repr__(self) -> str:
        return (
            f"Tuning(method={self.method!r}, step_size={self.step_size!s}, "
            f"smoothing={self.smoothing!s}, trajectory_length={self.trajectory_length!s})"
        )
