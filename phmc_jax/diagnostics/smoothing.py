"""The paper's criterion for choosing λ, the parameter of the penalty's Moreau envelope."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import Numeric, PyTree, dtype_of, inner
from phmc_jax.mcmc.forces import PenaltyEnvelope
from phmc_jax.mcmc.masses import as_mass
from phmc_jax.mcmc.metropolis import Noise, draw_noise, transition
from phmc_jax.mcmc.potential import Potential
from phmc_jax.target import Target, prepare


class SmoothingCurve(NamedTuple):
    """R^λ on a grid, and the largest λ up to which it stays within the tolerance.

    Example:
        >>> smoothing_curve(key, target, jnp.ones(3)).relative_error.shape
        (33,)
    """

    smoothing: np.ndarray
    relative_error: np.ndarray
    recommended: float
    tolerance: float


@Compiled
def _relative_errors(
    target: Target, x: PyTree, noise: Noise, grid: jax.Array, step_size: Numeric
) -> jax.Array:
    def relative_error(smoothing: jax.Array) -> jax.Array:
        potential = Potential(target, PenaltyEnvelope(), smoothing, x)
        start = potential.point(x)
        proposal = transition(potential, as_mass(None, x), start, noise, step_size, 1).proposal
        hamiltonian = start.energy.f + start.energy.g + inner(noise.white, noise.white) / 2
        return jnp.abs(proposal.error / hamiltonian)

    return jax.lax.map(relative_error, grid)


@lenient
def smoothing_curve(
    key: jax.Array,
    target: Target,
    position: PyTree,
    grid: Numeric | None = None,
    *,
    step_size: float = 1e-7,
    tolerance: float | None = None,
) -> SmoothingCurve:
    """``R^λ = |H(x, p) − H(T(x, p))| / |H(x, p)|`` for one leapfrog step T from ``position``.

    The paper starts at the MAP and takes the largest λ at which R^λ is still small. Here small
    means at most ``tolerance`` above the curve's left end, by default a tenth of its whole rise.
    The step is so short that this always runs in float64.

    Args:
        key: Draws the momentum.
        target: What is to be sampled.
        position: Where the step starts.
        grid: The values of λ; by default 33, from 1e-8 to 1.
        step_size: The length of the one leapfrog step.
        tolerance: How far R^λ may rise.

    Returns:
        A `SmoothingCurve`, whose arrays have the grid's length.

    Example:
        >>> 0 < smoothing_curve(key, target, jnp.ones(3)).recommended <= 1
        True
    """
    grid = np.logspace(-8, 0, 33) if grid is None else grid
    grid = np.sort(np.ravel(np.asarray(_inputs.positive(grid, "grid"), float)))
    step_size = float(_inputs.positive_number(step_size, "step_size"))
    with jax.enable_x64():
        position = _inputs.map_arrays(lambda leaf, _: np.asarray(leaf, float), position, "position")
        target, x = prepare(target, position)
        noise = draw_noise(_inputs.as_key(key), x)
        errors = np.asarray(_relative_errors(target, x, noise, grid.astype(dtype_of(x)), step_size))
    if not np.isfinite(errors).all():
        raise ValueError("R^λ is not finite here. Pass a position where U is finite: the MAP.")
    if tolerance is None:
        tolerance = float(errors.max() - errors[0]) / 10
    level = float(errors[0] + _inputs.non_negative(tolerance, "tolerance"))
    within = np.maximum.accumulate(errors) <= level
    if len(grid) > 1 and not within[1]:
        _inputs.warn(
            "R^λ rises from the first point of the grid, so it recommends nothing. Start the grid "
            "lower; or, if the position sits on kinks as a sparse MAP does, pass a posterior draw."
        )
    return SmoothingCurve(grid, errors, float(grid[within][-1]), level)
