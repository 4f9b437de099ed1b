"""A log-density that turns any Hamiltonian sampler into a proximal one."""

from collections.abc import Callable

import jax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric, PyTree
from phmc_jax.mcmc.kernels.log_density import SmoothedLogDensity
from phmc_jax.target import Target


def smoothed_log_density(target: Target, *, smoothing: Numeric) -> Callable[[PyTree], jax.Array]:
    """A function whose value is exactly −U(x), and whose gradient is ``−∇f − ∇g^λ``.

    NUTS or HMC on it stays exact, because it weighs and tests points by the value alone.
    Samplers without such a test do not. Bounds are kept by rejection, not by reflection.

    Args:
        target: What to sample.
        smoothing: The λ of g^λ, the Moreau envelope of the penalty.

    Returns:
        A function of the position, whose value is one number.

    Example:
        >>> laplace = Target(lambda x: 0.0, phmc.penalties.L1(2.0))
        >>> log_density = smoothed_log_density(laplace, smoothing=0.5)
        >>> [float(v) for v in jax.value_and_grad(log_density)(0.25)]
        [-0.5, -0.5]
    """
    return SmoothedLogDensity(target, _inputs.positive_number(smoothing, "smoothing"))
