"""A sampler at fixed settings, with a pure ``init`` and ``step``."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.derivatives import forward_mode_only
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import Node, Numeric, PyTree, dtype_of, static
from phmc_jax.mcmc.forces import Force
from phmc_jax.mcmc.kernels.cache import check_first_point, fingerprint, up_to_date
from phmc_jax.mcmc.kernels.log_density import target_of
from phmc_jax.mcmc.masses import Mass, as_mass
from phmc_jax.mcmc.metropolis import Info, draw_noise, trajectory_steps, transition
from phmc_jax.mcmc.potential import Energy, Point, Potential
from phmc_jax.mcmc.rough import with_smooth_f
from phmc_jax.penalties.equalities import has_equalities
from phmc_jax.penalties.hull import NO_VOLUME, check_has_volume
from phmc_jax.target import Target, check_is_target, prepare

RANDOM_LENGTH = (
    "There is no reverse-mode derivative through trajectories whose number of steps is random or "
    "traced. Use jax.jacfwd; or phmc_jax.p_hmc with a Python integer for num_steps, and no jitter."
)


class State(NamedTuple):
    """A chain's position. The other fields are a cache, which renews itself when stale."""

    position: PyTree
    force: PyTree
    energy: Energy
    fingerprint: jax.Array

    @property
    def point(self) -> Point:
        """All but the fingerprint."""
        return Point(self.position, self.force, self.energy)

    @property
    def logdensity(self) -> jax.Array:
        """−U, as in BlackJAX."""
        return -(self.energy.f + self.energy.g)

    @property
    def logdensity_grad(self) -> PyTree:
        """The gradient of the smoothed log-density, as in BlackJAX."""
        return optax.tree.scale(-1, self.force)


def _fraction(value: Numeric, name: str) -> Numeric:
    value = _inputs.single(_inputs.non_negative(value, name), name)
    if _inputs.is_concrete(value) and value >= 1:
        raise ValueError(f"{name} must be below 1, but got {value}.")
    return value


def check_integrator(integrator: Callable | None) -> None:
    """Refuse any of BlackJAX's integrators but its leapfrog. Whoever has one has imported them."""
    theirs = sys.modules.get("blackjax.mcmc.integrators")
    if integrator not in (None, getattr(theirs, "velocity_verlet", None)):
        raise ValueError(
            "These kernels integrate by the leapfrog, which is BlackJAX's velocity_verlet. Leave "
            "out the integrator, or give it to blackjax.hmc with interop.smoothed_log_density."
        )


class Length(Node):
    """The distribution of the number of steps."""

    mean: Numeric
    jitter: Numeric
    one_step_probability: Numeric
    constant: int | None = static()

    def __init__(
        self, mean: Numeric = 1, jitter: Numeric = 0.0, one_step_probability: Numeric = 0.0
    ) -> None:
        self.mean = _inputs.count(mean, "num_steps") if _inputs.is_concrete(mean) else mean
        self.jitter = _fraction(jitter, "jitter")
        self.one_step_probability = _fraction(one_step_probability, "one_step_probability")
        is_known = _inputs.is_concrete((mean, jitter, one_step_probability))
        self.constant = int(mean) if is_known and jitter == one_step_probability == 0 else None

    def with_mean(self, mean: Numeric) -> "Length":
        """The same distribution about another mean."""
        return Length(mean, self.jitter, self.one_step_probability)


class Kernel(Node):
    """A Markov kernel that leaves the target exactly invariant. It is a pytree."""

    target: Target
    force: Force
    length: Length
    step_size: Numeric
    smoothing: Numeric
    inverse_mass: PyTree

    def __init__(
        self,
        method: str,
        target: Target,
        force: Force,
        length: Length,
        *,
        step_size: Numeric,
        smoothing: Numeric,
        inverse_mass: PyTree,
    ) -> None:
        check_is_target(target)
        force.check(target, method)
        if has_equalities(target.penalty):
            raise ValueError(NO_VOLUME.format("they hold an equality"))
        self.target = target
        self.force = force
        self.length = length
        self.step_size = _inputs.positive_number(step_size, "step_size")
        self.smoothing = _inputs.positive_number(smoothing, "smoothing")
        self.inverse_mass = _inputs.map_arrays(_inputs.finite, inverse_mass, "inverse_mass")

    @lenient
    def init(self, position: PyTree, key: Any = None, *, logdensity_fn: Any = None) -> State:
        """The state of a chain at ``position``.

        BlackJAX passes a key, which is not needed, or in its place a log-density as in `step`.
        """
        kernel, _, position = self._on(key if callable(key) else logdensity_fn)._prepared(position)
        state = _init(kernel.target, kernel.force, kernel.smoothing, position)
        if _inputs.is_concrete(state):
            check_has_volume(kernel.target.penalty, position)
        check_first_point(kernel.target, position, state.point)
        return state

    @lenient
    def step(
        self,
        key: jax.Array,
        state: State,
        logdensity_fn: Any = None,
        step_size: Numeric | None = None,
        inverse_mass_matrix: PyTree = None,
        num_integration_steps: Numeric | None = None,
        *,
        smoothing: Numeric | None = None,
    ) -> tuple[State, Info]:
        """One transition. Each call traces f, so a loop of many belongs inside ``jit``.

        The optional arguments are BlackJAX's, and replace the kernel's own for this step. The
        density is then that of ``logdensity_fn``, which should have ``−penalty(x)`` as a term. The
        kernel's penalty still says which kinks to smooth, and which constraints to keep.
        """
        kernel = self._on(logdensity_fn)
        for name, value in (("step_size", step_size), ("smoothing", smoothing)):
            if value is not None:
                kernel = kernel.replace(**{name: _inputs.positive_number(value, name)})
        if inverse_mass_matrix is not None:
            kernel = kernel.replace(inverse_mass=inverse_mass_matrix)
        if num_integration_steps is not None:
            kernel = kernel.replace(length=self.length.with_mean(num_integration_steps))
        kernel, mass, position = kernel._prepared(state.position)
        return _step(kernel, mass, _inputs.as_key(key), state._replace(position=position))

    def build_kernel(self, integrator: Callable | None = None) -> Callable[..., tuple[State, Info]]:
        """`step`, which BlackJAX's adaptation asks for by this name."""
        check_integrator(integrator)
        return self.step

    def _on(self, log_density: Any) -> "Kernel":
        if log_density is None:
            return self
        return self.replace(target=target_of(log_density, self.target.penalty))

    def _prepared(self, position: PyTree) -> tuple["Kernel", Mass, PyTree]:
        target, position = prepare(self.target.replace(output=None), position)
        mass = as_mass(self.inverse_mass, position)
        return self.replace(target=target, inverse_mass=None), mass, position


def _potential(target: Target, force: Force, smoothing: Numeric, x: PyTree) -> Potential:
    return Potential(with_smooth_f(target), force, jnp.asarray(smoothing, dtype_of(x)), x)


def _point(target: Target, force: Force, smoothing: Numeric, x: PyTree) -> Point:
    return _potential(target, force, smoothing, x).point(x).without_smoothed()


@Compiled
def _init(*inputs: PyTree) -> State:
    return State(*_point(*inputs), fingerprint(inputs))


@Compiled
def _step(kernel: Kernel, mass: Mass, key: jax.Array, state: State) -> tuple[State, Info]:
    x = state.position
    length = kernel.length
    fixed = (kernel.target, kernel.force, kernel.smoothing)
    point = up_to_date(_point, (*fixed, x), state.point, state.fingerprint)
    num_steps: Numeric | None = length.constant
    if num_steps is None:
        key, length_key = jax.random.split(key)
        num_steps = trajectory_steps(
            jax.random.uniform(length_key), length.mean, length.jitter, length.one_step_probability
        )
    step_size = jnp.asarray(kernel.step_size, dtype_of(x))
    point, info, _ = transition(
        _potential(*fixed, x), mass, point, draw_noise(key, x), step_size, num_steps
    )
    after = State(*point, fingerprint((*fixed, point.position))), info
    return after if length.constant else forward_mode_only(after, RANDOM_LENGTH)
