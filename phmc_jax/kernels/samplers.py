"""The paper's five samplers at fixed settings, each with a pure ``init`` and ``step``."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._trees import Node, Numeric, PyTree, dtype_of, largest
from phmc_jax.kernels.fingerprint import fingerprint
from phmc_jax.kernels.leapfrog import has_walls
from phmc_jax.kernels.metric import as_metric
from phmc_jax.kernels.metropolis import (
    Info,
    Point,
    draw_noise,
    run_if,
    trajectory_steps,
    transition,
)
from phmc_jax.kernels.potential import Energy, Potential, check_method
from phmc_jax.target import Target, check_setup, explain_bad_start, prepare


class State(NamedTuple):
    """A chain's position. The other fields are a cache, which renews itself when stale."""

    position: PyTree
    force: PyTree
    energy: Energy
    fingerprint: jax.Array


def _number(value: Numeric, name: str) -> Numeric:
    return _inputs.single(_inputs.positive(value, name), name)


def _fraction(value: Numeric, name: str) -> Numeric:
    value = _inputs.single(_inputs.non_negative(value, name), name)
    if _inputs.is_concrete(value) and value >= 1:
        raise ValueError(f"{name} must be below 1, but got {value}.")
    return value


class Kernel(Node):
    """A Markov kernel that leaves the target exactly invariant. It is a pytree."""

    static = ("method", "fixed_steps", "num_iterations")

    def __init__(
        self,
        method: str,
        target: Target,
        step_size: Numeric,
        smoothing: Numeric,
        inverse_mass: PyTree,
        num_steps: Numeric = 1,
        jitter: Numeric = 0.0,
        one_step_probability: Numeric = 0.0,
        num_iterations: int = 1,
        lipschitz: Numeric | None = None,
    ) -> None:
        if not isinstance(target, Target):
            raise TypeError(f"target must be a Target, but got {type(target).__name__}.")
        check_method(method, target)
        self.method, self.target = method, target
        self.step_size = _number(step_size, "step_size")
        self.smoothing = _number(smoothing, "smoothing")
        self.inverse_mass = _inputs.map_arrays(_inputs.finite, inverse_mass, "inverse_mass")
        if _inputs.is_concrete(num_steps):
            num_steps = _inputs.count(num_steps, "num_steps")
        self.lengths = (
            num_steps,
            _fraction(jitter, "jitter"),
            _fraction(one_step_probability, "one_step_probability"),
        )
        constant = _inputs.is_concrete(self.lengths) and jitter == one_step_probability == 0
        self.fixed_steps = num_steps if constant else None
        self.num_iterations = _inputs.count(num_iterations, "num_iterations")
        self.lipschitz = None if lipschitz is None else _number(lipschitz, "lipschitz")

    def init(self, position: PyTree, key: jax.Array | None = None) -> State:
        """The state of a chain at ``position``. BlackJAX passes a key, which is not needed."""
        kernel, position = self._fitted(position)
        state = _init(kernel, position)
        if _inputs.is_concrete(state):
            check_setup(kernel.target, position)
            if not np.isfinite(largest(state[:3])):
                raise ValueError(explain_bad_start(kernel.target, position, state.force))
        return state

    def step(self, key: jax.Array, state: State) -> tuple[State, Info]:
        """One transition."""
        kernel, position = self._fitted(state.position)
        return _step(kernel, _inputs.as_key(key), state._replace(position=position))

    def _fitted(self, position: PyTree) -> tuple["Kernel", PyTree]:
        target, position = prepare(self.target, position)
        metric = as_metric(self.inverse_mass, position, has_walls(target.penalty.walls(position)))
        return self.replace(target=target, inverse_mass=metric), position


def _potential(kernel: Kernel, x: PyTree) -> Potential:
    return Potential(
        kernel.target,
        kernel.method,
        jnp.asarray(kernel.smoothing, dtype_of(x)),
        x,
        num_iterations=kernel.num_iterations,
        lipschitz=kernel.lipschitz,
    )


def _fingerprint(kernel: Kernel, x: PyTree) -> jax.Array:
    target = kernel.target
    settings = (kernel.smoothing, kernel.lipschitz, kernel.num_iterations, *kernel.method.encode())
    return fingerprint(lambda x: (target.smooth(x), target.penalty.value(x)), x, settings)


@jax.jit
def _init(kernel: Kernel, x: PyTree) -> State:
    potential = _potential(kernel, x)
    return State(x, potential.force(x), potential.energy(x), _fingerprint(kernel, x))


@jax.jit
def _step(kernel: Kernel, key: jax.Array, state: State) -> tuple[State, Info]:
    x = state.position
    state = run_if(state.fingerprint != _fingerprint(kernel, x), lambda: _init(kernel, x), state)
    num_steps = kernel.fixed_steps
    if num_steps is None:
        key, length_key = jax.random.split(key)
        num_steps = trajectory_steps(jax.random.uniform(length_key), *kernel.lengths)
    point, info, _ = transition(
        _potential(kernel, x),
        kernel.inverse_mass,
        Point(*state[:3]),
        draw_noise(key, x),
        jnp.asarray(kernel.step_size, dtype_of(x)),
        num_steps,
    )
    return State(*point, _fingerprint(kernel, point.position)), info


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
    """Proximal HMC: leapfrog on ``∇f + ∇g^λ``, where λ is ``smoothing``.

    A trajectory has one step with ``one_step_probability``, and otherwise ``num_steps`` times a
    factor uniform within ``1 ± jitter``. ``inverse_mass`` is a number, variances shaped like the
    position, or a dense matrix over its flattened leaves.
    """
    lengths = (num_steps, jitter, one_step_probability)
    return Kernel("p_hmc", target, step_size, smoothing, inverse_mass, *lengths)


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
    """Non-smooth HMC: leapfrog on ``∇U^λ``, the gradient of the envelope of all of U.

    The prox of U has a closed form if f is an isotropic quadratic, which is detected. Otherwise
    it takes ``num_iterations`` of FISTA. The other arguments are those of `p_hmc`.
    """
    rest = (num_steps, jitter, one_step_probability, num_iterations, lipschitz)
    return Kernel("ns_hmc", target, step_size, smoothing, inverse_mass, *rest)


def my_mala(
    target: Target, *, step_size: Numeric, smoothing: Numeric, inverse_mass: PyTree = None
) -> Kernel:
    """Moreau–Yosida MALA: one step of `p_hmc`. MALA's h is ``step_size ** 2``."""
    return Kernel("my_mala", target, step_size, smoothing, inverse_mass)


def p_mala(
    target: Target,
    *,
    step_size: Numeric,
    smoothing: Numeric,
    inverse_mass: PyTree = None,
    num_iterations: int = 30,
    lipschitz: Numeric | None = None,
) -> Kernel:
    """Proximal MALA: one step of `ns_hmc`. MALA's h is ``step_size ** 2``."""
    return Kernel(
        "p_mala",
        target,
        step_size,
        smoothing,
        inverse_mass,
        num_iterations=num_iterations,
        lipschitz=lipschitz,
    )


def rwm(target: Target, *, step_size: Numeric, inverse_mass: PyTree = None) -> Kernel:
    """Random-walk Metropolis, whose proposal has covariance ``step_size² · inverse_mass``."""
    return Kernel("rwm", target, step_size, 1.0, inverse_mass)
