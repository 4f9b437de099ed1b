"""A log-density that turns any Hamiltonian sampler into a proximal one, and the way back."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from phmc_jax._core.derivatives import is_zero
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import Node, Numeric, PyTree, as_pytree, dtype_of, inner
from phmc_jax.mcmc.forces import PenaltyEnvelope
from phmc_jax.mcmc.potential import Potential
from phmc_jax.mcmc.rough import with_smooth_f
from phmc_jax.penalties.base import Penalty, Zero, matched
from phmc_jax.target import Target, fit


@jax.custom_jvp
@lenient
def _log_density(x: PyTree, target: Target, smoothing: jax.Array) -> jax.Array:
    energy = Potential(target, PenaltyEnvelope(), smoothing, x).energy(x)
    return -(energy.f + energy.g)


@lenient
def _log_density_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    x, target, smoothing = primals
    if not all(map(is_zero, jax.tree.leaves(tangents[1:]))):
        raise TypeError(
            "smoothed_log_density has a gradient in the position only. Move what else is "
            "sampled into the position."
        )
    moved = jax.tree.map(lambda x, dx: jnp.zeros_like(x) if is_zero(dx) else dx, x, tangents[0])
    force = Potential(target, PenaltyEnvelope(), smoothing, x).force(x)
    return _log_density(*primals), -inner(force, moved)


_log_density.defjvp(_log_density_jvp, symbolic_zeros=True)


class SmoothedLogDensity:
    """−U, with the gradient of the smoothed potential. Our kernels read the target from it."""

    def __init__(self, target: Target, smoothing: Numeric) -> None:
        self.target = target
        self.smoothing = smoothing

    @lenient
    def __call__(self, x: PyTree) -> jax.Array:
        fitted, x = fit(self.target, x)
        return _log_density(x, with_smooth_f(fitted), jnp.asarray(self.smoothing, dtype_of(x)))


class _Remainder(Node):
    """What is left of a potential without its penalty. Their kinks cancel in its gradient."""

    log_density: Callable[[PyTree], Numeric]
    penalty: Penalty

    def __call__(self, x: PyTree) -> jax.Array:
        value = matched(self.penalty, x).value(x)
        rest = -self.log_density(x) - value
        return jnp.where(jnp.isposinf(value), 0, rest)


def target_of(log_density: Any, penalty: Penalty | None = None) -> Target:
    """The target of whatever BlackJAX passes for a log-density, of which ``−penalty`` is a term."""
    if isinstance(log_density, Target | SmoothedLogDensity):
        return log_density if isinstance(log_density, Target) else log_density.target
    if not callable(log_density):
        raise TypeError(
            f"logdensity_fn must be a function or a Target, but got {type(log_density).__name__}."
        )
    penalty = Zero() if penalty is None else penalty
    return Target(_Remainder(as_pytree(log_density), penalty), penalty)
