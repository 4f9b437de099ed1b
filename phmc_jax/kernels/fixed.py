"""The paper's five samplers at fixed settings, each with a pure ``init`` and ``step``."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._compiling import Compiled
from phmc_jax._flags import lenient
from phmc_jax._platforms import run_if
from phmc_jax._trees import Node, Numeric, PyTree, dtype_of, largest, static
from phmc_jax.kernels.fingerprint import fingerprint
from phmc_jax.kernels.forces import Force, NoForce, PenaltyEnvelope, PotentialEnvelope
from phmc_jax.kernels.masses import Mass, as_mass
from phmc_jax.kernels.metropolis import Info, draw_noise, trajectory_steps, transition
from phmc_jax.kernels.potential import Energy, Point, Potential
from phmc_jax.kernels.rough import with_smooth_f
from phmc_jax.target import Target, check_is_target, check_setup, explain_bad_start, prepare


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


def _fraction(value: Numeric, name: str) -> Numeric:
    value = _inputs.single(_inputs.non_negative(value, name), name)
    if _inputs.is_concrete(value) and value >= 1:
        raise ValueError(f"{name} must be below 1, but got {value}.")
    return value


class _Length(Node):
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


class Kernel(Node):
    """A Markov kernel that leaves the target exactly invariant. It is a pytree."""

    target: Target
    force: Force
    length: _Length
    step_size: Numeric
    smoothing: Numeric
    inverse_mass: PyTree

    def __init__(
        self,
        method: str,
        target: Target,
        force: Force,
        length: _Length,
        *,
        step_size: Numeric,
        smoothing: Numeric,
        inverse_mass: PyTree,
    ) -> None:
        check_is_target(target)
        force.check(target, method)
        self.target = target
        self.force = force
        self.length = length
        self.step_size = _inputs.positive_number(step_size, "step_size")
        self.smoothing = _inputs.positive_number(smoothing, "smoothing")
        self.inverse_mass = _inputs.map_arrays(_inputs.finite, inverse_mass, "inverse_mass")

    @lenient
    def init(self, position: PyTree, key: jax.Array | None = None) -> State:
        """The state of a chain at ``position``. BlackJAX passes a key, which is not needed."""
        kernel, _, position = self._prepared(position)
        state = Compiled(_init)(kernel, position)
        if _inputs.is_concrete(state):
            check_setup(kernel.target, position)
            if not np.isfinite(largest(state.point)):
                raise ValueError(explain_bad_start(kernel.target, position, state.force))
        return state

    @lenient
    def step(self, key: jax.Array, state: State) -> tuple[State, Info]:
        """One transition. Each call traces f, so a loop of many belongs inside ``jit``."""
        kernel, mass, position = self._prepared(state.position)
        return _step(kernel, mass, _inputs.as_key(key), state._replace(position=position))

    def _prepared(self, position: PyTree) -> tuple["Kernel", Mass, PyTree]:
        target, position = prepare(self.target.replace(output=None), position)
        mass = as_mass(self.inverse_mass, position)
        return self.replace(target=target, inverse_mass=None), mass, position


def _potential(kernel: Kernel, x: PyTree) -> Potential:
    return Potential(
        with_smooth_f(kernel.target), kernel.force, jnp.asarray(kernel.smoothing, dtype_of(x)), x
    )


def _fingerprint(kernel: Kernel, x: PyTree) -> jax.Array:
    return fingerprint((kernel.target, kernel.force, kernel.smoothing, x))


def _init(kernel: Kernel, x: PyTree) -> State:
    return State(*_potential(kernel, x).point(x).without_smoothed(), _fingerprint(kernel, x))


@Compiled
def _step(kernel: Kernel, mass: Mass, key: jax.Array, state: State) -> tuple[State, Info]:
    x = state.position
    length = kernel.length
    state = run_if(state.fingerprint != _fingerprint(kernel, x), lambda: _init(kernel, x), state)
    num_steps: Numeric | None = length.constant
    if num_steps is None:
        key, length_key = jax.random.split(key)
        num_steps = trajectory_steps(
            jax.random.uniform(length_key), length.mean, length.jitter, length.one_step_probability
        )
    step_size = jnp.asarray(kernel.step_size, dtype_of(x))
    point, info, _ = transition(
        _potential(kernel, x), mass, state.point, draw_noise(key, x), step_size, num_steps
    )
    return State(*point, _fingerprint(kernel, point.position)), info


def _potential_envelope(num_iterations: int, lipschitz: Numeric | None) -> PotentialEnvelope:
    return PotentialEnvelope(
        _inputs.count(num_iterations, "num_iterations"),
        None if lipschitz is None else _inputs.positive_number(lipschitz, "lipschitz"),
    )


def p_hmc(
    target: Target,
    *,
    step_size: Numeric,
    num_steps: Numeric,
    smoothing: Numeric,
    inverse_mass: PyTree = None,
    jitter: Numeric = 0.0,
    one_step_probability: Numeric = 0.0,
) -> Kernel:
    """Proximal HMC (Shukla, Vats and Chi): leapfrog on ``∇f + ∇g^λ``, and a test on the exact U.

    Args:
        target: What to sample.
        step_size: ε.
        num_steps: Of the leapfrog, on average.
        smoothing: λ.
        inverse_mass: A number, variances shaped like the position, or a d × d matrix over its
            flattened leaves. By default, one.
        jitter: The number of steps is ``num_steps`` times a factor uniform within ``1 ± jitter``.
        one_step_probability: The chance of a trajectory of one step instead.

    Returns:
        A kernel. ``init(position)`` gives a state, which has ``position``; ``step(key, state)``
        gives the next state and an info.

    Example:
        >>> kernel = p_hmc(target, step_size=0.3, num_steps=4, smoothing=0.05)
        >>> state, info = kernel.step(key, kernel.init(jnp.zeros(3)))
        >>> state.position.shape, int(info.n_steps)
        ((3,), 4)
    """
    length = _Length(num_steps, jitter, one_step_probability)
    settings = {"step_size": step_size, "smoothing": smoothing, "inverse_mass": inverse_mass}
    return Kernel("p_hmc", target, PenaltyEnvelope(), length, **settings)


def ns_hmc(
    target: Target,
    *,
    step_size: Numeric,
    num_steps: Numeric,
    smoothing: Numeric,
    inverse_mass: PyTree = None,
    jitter: Numeric = 0.0,
    one_step_probability: Numeric = 0.0,
    num_iterations: int = 30,
    lipschitz: Numeric | None = None,
) -> Kernel:
    """Non-smooth HMC (Chaari et al., 2016): leapfrog on ``∇U^λ = (x − prox of U) / λ``.

    The prox of U has a closed form if f is an isotropic quadratic, which is detected.

    Args:
        target: What to sample. Its penalty needs a prox in closed form.
        step_size, num_steps, smoothing, inverse_mass, jitter, one_step_probability: As in `p_hmc`.
        num_iterations: Of FISTA, for the prox of U under any other f.
        lipschitz: The Lipschitz constant of ∇f; estimated if not given.

    Returns:
        A kernel, as from `p_hmc`.

    Example:
        >>> kernel = ns_hmc(target, step_size=0.3, num_steps=4, smoothing=0.05)
        >>> kernel.init(jnp.zeros(3)).position.shape
        (3,)
    """
    length = _Length(num_steps, jitter, one_step_probability)
    settings = {"step_size": step_size, "smoothing": smoothing, "inverse_mass": inverse_mass}
    force = _potential_envelope(num_iterations, lipschitz)
    return Kernel("ns_hmc", target, force, length, **settings)


def my_mala(
    target: Target, *, step_size: Numeric, smoothing: Numeric, inverse_mass: PyTree = None
) -> Kernel:
    """Moreau–Yosida MALA (Durmus et al., 2022): one step of `p_hmc`, with h = ``step_size²``.

    Args:
        target, step_size, smoothing, inverse_mass: As in `p_hmc`.

    Returns:
        A kernel, as from `p_hmc`.

    Example:
        >>> my_mala(target, step_size=0.5, smoothing=0.1).init(jnp.zeros(3)).position.shape
        (3,)
    """
    settings = {"step_size": step_size, "smoothing": smoothing, "inverse_mass": inverse_mass}
    return Kernel("my_mala", target, PenaltyEnvelope(), _Length(), **settings)


def p_mala(
    target: Target,
    *,
    step_size: Numeric,
    smoothing: Numeric,
    inverse_mass: PyTree = None,
    num_iterations: int = 30,
    lipschitz: Numeric | None = None,
) -> Kernel:
    """Proximal MALA (Pereyra, 2016): one step of `ns_hmc`, with h = ``step_size²``.

    Args:
        target, step_size, smoothing, inverse_mass, num_iterations, lipschitz: As in `ns_hmc`.

    Returns:
        A kernel, as from `p_hmc`.

    Example:
        >>> p_mala(target, step_size=0.5, smoothing=0.1).init(jnp.zeros(3)).position.shape
        (3,)
    """
    settings = {"step_size": step_size, "smoothing": smoothing, "inverse_mass": inverse_mass}
    force = _potential_envelope(num_iterations, lipschitz)
    return Kernel("p_mala", target, force, _Length(), **settings)


def rwm(target: Target, *, step_size: Numeric, inverse_mass: PyTree = None) -> Kernel:
    """Random-walk Metropolis, whose proposal has covariance ``step_size² · inverse_mass``.

    Args:
        target, step_size, inverse_mass: As in `p_hmc`.

    Returns:
        A kernel, as from `p_hmc`.

    Example:
        >>> rwm(target, step_size=0.5).init(jnp.zeros(3)).position.shape
        (3,)
    """
    settings = {"step_size": step_size, "smoothing": 1.0, "inverse_mass": inverse_mass}
    return Kernel("rwm", target, NoForce(), _Length(), **settings)
