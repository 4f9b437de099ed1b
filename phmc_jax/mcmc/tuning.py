"""Everything that defines a transition, and the part of it that users see."""

from phmc_jax._core.trees import Node, Numeric, PyTree
from phmc_jax.mcmc.hamiltonian import Hamiltonian
from phmc_jax.mcmc.move import Adapter, Move
from phmc_jax.mcmc.potential import Point, Potential
from phmc_jax.mcmc.rough import with_smooth_f
from phmc_jax.mcmc.settings import Settings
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

    @property
    def renews_force(self) -> bool:
        """Whether a transition needs no force at the point from which it starts."""
        return self.moves[0].renews_force(self.transform)

    def with_trajectory(self, **changes: PyTree) -> "Sampler":
        """The same sampler, with some fields of its trajectory changed."""
        moves = (m.replace(**changes) if m is self.trajectory else m for m in self.moves)
        return Sampler(self.transform, tuple(moves))

    @property
    def spread(self) -> PyTree:
        """A rough standard deviation of each entry, shaped like the position."""
        return self.transform.spread(self.trajectory.mass)

    def potential(self, target: Target) -> Potential:
        """The force and the energy, as functions of the coordinates."""
        return self.trajectory.potential(with_smooth_f(target), self.transform)

    def point(self, target: Target, position: PyTree) -> Point:
        """The coordinates of a position, with the force and the energy there."""
        return self.potential(target).point(self.transform.inverse(target, position))


class Tuning(Node):
    """Everything that warm-up found. It is a pytree, and only the library builds one.

    The attributes below describe it. They do not define it, since it may also hold a transform
    or tiles, so pass the whole to `kernel`, `run_chains` or `sample`. If it was stored by another
    release, those warm up again first, and say so.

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
    # What tuned each move, and around which settings, so that warm-up can go on later.
    _adapters: tuple[Adapter, ...] = ()
    _settings: Settings = Settings()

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
        return self._settings.method_name

    def __repr__(self) -> str:
        return (
            f"Tuning(method={self.method!r}, step_size={self.step_size!s}, "
            f"smoothing={self.smoothing!s}, trajectory_length={self.trajectory_length!s})"
        )


class OutdatedTuning(Tuning):
    """A tuning that other code stored. Its attributes are known, but its sampler is not.

    It keeps the chains' last positions and the user's settings, with which to warm up again.
    """

    step_size: Numeric = 0.0
    smoothing: Numeric = 0.0
    trajectory_length: Numeric = 0.0
    inverse_mass: PyTree = None
    positions: PyTree = None
