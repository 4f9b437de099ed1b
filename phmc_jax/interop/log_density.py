"""A log-density that turns any Hamiltonian sampler into a proximal one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from phmc_jax import _inputs
from phmc_jax._flags import lenient
from phmc_jax._trees import Numeric, PyTree, dtype_of, inner
from phmc_jax.kernels.forces import PenaltyEnvelope
from phmc_jax.kernels.potential import Potential
from phmc_jax.kernels.rough import with_smooth_f
from phmc_jax.target import Target, fit


@jax.custom_jvp
@lenient
def _log_density(x: PyTree, target: Target, smoothing: jax.Array) -> jax.Array:
    energy = Potential(target, PenaltyEnvelope(), smoothing, x).energy(x)
    return -(energy.f + energy.g)


@lenient
def _log_density_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    x, target, smoothing = primals

    def is_zero(leaf: Numeric) -> bool:
        return isinstance(leaf, jax.custom_derivatives.SymbolicZero)

    if not all(map(is_zero, jax.tree.leaves(tangents[1:]))):
        raise TypeError(
            "smoothed_log_density has a gradient in the position only. Move what else is "
            "sampled into the position."
        )
    moved = jax.tree.map(lambda x, dx: jnp.zeros_like(x) if is_zero(dx) else dx, x, tangents[0])
    force = Potential(target, PenaltyEnvelope(), smoothing, x).force(x)
    return _log_density(*primals), -inner(force, moved)


_log_density.defjvp(_log_density_jvp, symbolic_zeros=True)


def smoothed_log_density(target: Target, *, smoothing: Numeric) -> Callable[[PyTree], jax.Array]:
    """A function whose value is exactly −U(x), and whose gradient is ``−∇f − ∇g^λ``.

    NUTS or HMC on it stays exact, because it weighs and tests points by the value alone.
    Samplers without such a test do not. Bounds are kept by rejection, not by reflection.

    Args:
        target: What to sample.
        smoothing: λ.

    Returns:
        A function of the position, whose value is one number.

    Example:
        >>> laplace = Target(lambda x: 0.0, phmc.penalties.L1(2.0))
        >>> log_density = smoothed_log_density(laplace, smoothing=0.5)
        >>> [float(v) for v in jax.value_and_grad(log_density)(0.25)]
        [-0.5, -0.5]
    """
    smoothing = _inputs.positive_number(smoothing, "smoothing")

    @lenient
    def log_density(x: PyTree) -> jax.Array:
        fitted, x = fit(target, x)
        return _log_density(x, with_smooth_f(fitted), jnp.asarray(smoothing, dtype_of(x)))

    return log_density
