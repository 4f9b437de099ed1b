"""Measure the curvatures of a target on a grid, as if they were the same all over it.

A Hessian that is the same everywhere is a convolution. Its eigenvalues are then the Fourier
transform of its product with an impulse, and they predict how quickly each sampler would mix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import Array, size
from phmc_jax.penalties.locality import grid_leaf
from phmc_jax.structure.approximation import Approximation
from phmc_jax.structure.asking import LARGEST_STAND_IN
from phmc_jax.structure.hyperparameters.base import Hyperparameters


class Spectra(NamedTuple):
    """Each array is shaped like the grid."""

    data: np.ndarray  # the Fourier spectrum of f's Hessian, at the middle of the grid
    prior: np.ndarray  # likewise, of the Gaussian approximation of the penalties
    curvature: np.ndarray  # of f, at each entry

    def weakest(self, tile_size: tuple[int, ...]) -> float:
        """The least mean curvature of f over any block whose sides are half of these."""
        curvature = self.curvature
        for axis, side in enumerate(tile_size):
            half = max(side // 2, 1)
            starts = np.arange(0, curvature.shape[axis] - half + 1, half)
            counts = np.diff(starts, append=curvature.shape[axis])
            sums = np.moveaxis(np.add.reduceat(curvature, starts, axis), axis, -1)
            curvature = np.moveaxis(sums / counts, -1, axis)
        return float(curvature.min())

    def steps_an_orbit(self, data: np.ndarray | float) -> float:
        """About how many times more leapfrog steps plain HMC takes than on a standard normal.

        With eigenvalues λ of the precision, the step shrinks as mean(λ²)^(−¼), and the length of
        a trajectory grows as mean(λ⁻²)^¼. ``data`` is the data's part of λ.
        """
        spectrum = np.maximum(data + self.prior, 1e-12 * np.max(data + self.prior))
        return float(np.mean(spectrum**2) ** 0.25 * np.mean(spectrum**-2.0) ** 0.25)

    def gibbs_turns(self, hyperparameters: Hyperparameters) -> float:
        """How many draws of θ and of the signal in turn make one independent draw of θ."""
        data = np.maximum(self.data, 1e-12 * self.prior.max()).ravel()
        of_data = data / (data + self.prior.ravel())
        # Each row is the share of the information on θ that each mode keeps when x is not given.
        shares = np.array(
            [of_data] * (hyperparameters.num_weights > 0)
            + [1 - of_data] * bool(hyperparameters.leaves)
        )
        return 2 / max(np.linalg.eigvalsh(shares @ shares.T / len(data))[0], 1e-12)


def _responses(approximation: Approximation, theta: jax.Array) -> tuple[jax.Array, ...]:
    """The Hessians of f and of the priors times an impulse, and that of f times a constant."""
    leaf = grid_leaf(approximation.like)
    data, *priors = approximation.terms(leaf.ravel(), theta)
    impulse = jnp.zeros_like(leaf).at[tuple(length // 2 for length in leaf.shape)].set(1).ravel()
    of_priors = sum((each.hessian(impulse) for each in priors), 0 * impulse)
    return data.hessian(impulse), of_priors, data.hessian(jnp.ones_like(impulse))


def measure(approximation: Approximation, theta: Array) -> Spectra | None:
    """The spectra, or None if they are not finite or depend on numbers that are traced.

    Traced numbers are replaced by NaN, which spreads to whatever depends on them. The curvature of
    a squared error does not depend on the data, so inside ``jit`` it is often known after all.
    """
    traced = [leaf for leaf in jax.tree.leaves(approximation) if not _inputs.is_concrete(leaf)]
    can_stand_in = all(map(_inputs.is_floating, traced)) and size(traced) <= LARGEST_STAND_IN
    if traced and not (can_stand_in and approximation.target.is_safe_anywhere):
        return None
    known = jax.tree.map(
        lambda x: x if _inputs.is_concrete(x) else np.full(x.shape, np.nan, x.dtype), approximation
    )
    with eval_context(), jax.debug_nans(False):
        responses = on_host(Compiled(_responses, light=True)(known, theta))
    *impulses, curvature = (each.reshape(grid_leaf(known.like).shape) for each in responses)
    if not np.isfinite(responses).all() or (traced and not curvature.any()):
        return None
    data, prior = (np.abs(np.fft.fftn(each)).astype(float) for each in impulses)
    return Spectra(data, prior, np.abs(curvature, dtype=float))
