"""Choose between tiles, a chart and neither, for a large problem.

The choice comes from the spectrum of the Gaussian surrogate, as if it were the same everywhere.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._compiling import Compiled
from phmc_jax._shards import on_host
from phmc_jax._trees import Array, PyTree, size
from phmc_jax.charts.chart import Chart
from phmc_jax.kernels.grid import frees_every_entry
from phmc_jax.kernels.tiles import allows_tiles, reach_of_potential
from phmc_jax.likelihoods.operators import Design
from phmc_jax.penalties.core import descendants
from phmc_jax.penalties.locality import LocalTerms, grid_leaf
from phmc_jax.penalties.mimicry import OnGrid, is_guessed
from phmc_jax.penalties.polytope import has_slanted_walls
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.target import Target
from phmc_jax.warmup.diagonalise import rows_of_data
from phmc_jax.warmup.mass import ALWAYS_DENSE, MAX_COUPLED
from phmc_jax.warmup.quadratic import Surrogate
from phmc_jax.warmup.surrogate import needs_chart

_SIDES = (8, 16, 32, 64, 128)  # in widths of the frozen line
# Frozen lines may hold a tile's slowest wave this many times as firmly as the data do.
_MAX_PINNING = 2
_FEWEST_TILES = 16
# The time of a step in waves, over that of a plain one. A periodic f has paid for the transforms.
_WAVE_COST = 3.0
# For the frozen lines and the extra force, and for the waves that tiles cut.
_TILE_COST = 1.5
_WIDEST_BAND = 8
_FEWEST_FOR_TURNS = 2**15


class Structure(NamedTuple):
    """What a transition makes use of."""

    periods: tuple[int, ...] | None = None  # of the tiles
    has_chart: bool = False  # even though nothing is unknown


def _responses(target: Target, x: PyTree, logs: jax.Array) -> tuple[jax.Array, ...]:
    """The Hessians of f and of the mimics times an impulse, and that of f times a constant."""
    leaf, has_noise = grid_leaf(x), len(logs) > len(unknown_weights(target.penalty, x))
    data, *mimics = Surrogate(target, x, has_noise).terms(leaf.ravel(), logs)
    impulse = jnp.zeros_like(leaf).at[tuple(length // 2 for length in leaf.shape)].set(1).ravel()
    of_mimics = sum((each.hessian(impulse) for each in mimics), 0 * impulse)
    return data.hessian(impulse), of_mimics, data.hessian(jnp.ones_like(impulse))


def _sparsest(curvature: np.ndarray, periods: tuple[int, ...]) -> float:
    """The least mean curvature of any block that is half as wide as a tile."""
    for axis, period in enumerate(periods):
        half = max(period // 2, 1)
        starts = np.arange(0, curvature.shape[axis] - half + 1, half)
        counts = np.diff(starts, append=curvature.shape[axis])
        sums = np.moveaxis(np.add.reduceat(curvature, starts, axis), axis, -1)
        curvature = np.moveaxis(sums / counts, -1, axis)
    return float(curvature.min())


def _nearly_dividing(period: int, length: int) -> int:
    return min(range(period, 2 * period), key=lambda each: -length % each)


def _periods(reach: LocalTerms, curvature: np.ndarray, prior: np.ndarray) -> tuple[int, ...] | None:
    """The smallest tiles in which the data, and not the frozen lines, hold the slowest wave."""
    widths = np.add(reach.back, reach.ahead)
    for side in _SIDES:
        periods = tuple(int(side * width) or 1 for width in widths)
        if reach.wraps:
            periods = tuple(map(_nearly_dividing, periods, prior.shape))
        fits = frees_every_entry(reach, prior.shape, periods) and all(
            period <= length for period, length in zip(periods, prior.shape, strict=True)
        )
        if not fits or math.prod(periods) * _FEWEST_TILES > prior.size:
            return None
        wave = tuple((p > 1) * round(n / p / 2) for n, p in zip(prior.shape, periods, strict=True))
        if not widths.any() or prior[wave] <= _MAX_PINNING * _sparsest(curvature, periods):
            return periods
    return None


def _steps_without_waves(spectrum: np.ndarray) -> float:
    """The step shrinks with the stiffest waves, and the orbit grows with the widest."""
    spectrum = np.maximum(spectrum, 1e-12 * spectrum.max())
    return float(np.mean(spectrum**2) ** 0.25 * np.mean(spectrum**-2.0) ** 0.25)


class _Spectra(NamedTuple):
    """Of f and of the mimic at the middle of the array, and f's curvature at each entry."""

    data: np.ndarray
    prior: np.ndarray
    curvature: np.ndarray


def _spectra(target: Target, x: PyTree, logs: Array) -> _Spectra | None:
    shape = grid_leaf(x).shape
    program = Compiled(_responses, light=jax.default_backend() == "cpu")
    *impulses, curvature = on_host(program(target.replace(output=None), x, logs))
    data, prior = (np.abs(np.fft.fftn(v.reshape(shape))).astype(float) for v in impulses)
    found = _Spectra(data, prior, np.abs(curvature.reshape(shape), dtype=float))
    return found if all(np.isfinite(each).all() for each in found) else None


def band_width(target: Target, x: PyTree) -> int | None:
    """Of the surrogate, if the position is a series and U is local."""
    if grid_leaf(x).ndim != 1 or not allows_tiles(target, x):
        return None
    reach = reach_of_potential(target, x)
    width = 0 if reach is None or reach.wraps else reach.back[0] + reach.ahead[0]
    return width if 0 < width <= _WIDEST_BAND else None


def _is_hard_regression(target: Target, x: PyTree) -> bool:
    """Whether its intercept or its few rows couple the entries more than a mass can learn."""
    operator, is_large = getattr(target.likelihood, "operator", None), size(x) > MAX_COUPLED
    if is_guessed(target.penalty):
        return False
    if isinstance(operator, Design) and (
        operator.leans_on_intercept or (is_large and "intercept" in x)
    ):
        return True
    return is_large and rows_of_data(Surrogate(target, x, False)) is not None


def choose_structure(target: Target, x: PyTree, is_sharded: bool = False) -> Structure:
    """Nothing, unless the numbers are known. Transforms would gather a sharded position."""
    is_known = _inputs.is_concrete((target, x, jnp.zeros(())))
    if not is_known or needs_chart(target, x) or has_slanted_walls(target.penalty):
        return Structure()
    if _is_hard_regression(target, x):
        return Structure(has_chart=not is_sharded)
    leaf, *others = jax.tree.leaves(x)
    if others or size(x) <= ALWAYS_DENSE or unknown_weights(target.penalty, x):
        return Structure()
    reach = reach_of_potential(target, x) if size(x) > MAX_COUPLED else None
    is_on_grid = any(isinstance(term, OnGrid) for term in descendants(target.penalty))
    if reach is None and not is_on_grid:
        return Structure()
    if (spectra := _spectra(target, x, np.zeros(0, leaf.dtype))) is None:
        return Structure()
    data, prior, curvature = spectra
    periods = None if reach is None else _periods(reach, curvature, prior)
    # Waves suit only data that pin all entries about alike.
    is_even = curvature.min() > curvature.max() / 3 or leaf.ndim == 1
    if is_sharded or not (is_on_grid and is_even and curvature.any()):
        return Structure(periods)
    level = data if data.any() and leaf.ndim > 1 else curvature.mean()
    if leaf.ndim == 1 and periods is not None:
        level = _sparsest(curvature, periods)  # the noisiest stretch sets the length
    is_periodic = target.likelihood is not None and target.likelihood.operator.is_periodic
    gain = _steps_without_waves(level + prior) / (1 if is_periodic else _WAVE_COST)
    if periods is not None:
        # One test for all shrinks the step with the fourth root of their number.
        gain /= (size(x) / math.prod(periods)) ** 0.25 / _TILE_COST
    return Structure(has_chart=True) if gain > 1 else Structure(periods)


def tiles_for_unknowns(target: Target, x: PyTree, chart: Chart) -> tuple[int, ...] | None:
    """Tiles, if drawing θ and x in turn promises more than moving them together in the chart."""
    if size(x) < _FEWEST_FOR_TURNS or not allows_tiles(target, x):
        return None
    reach = reach_of_potential(target, x)
    if reach is None or (spectra := _spectra(target, x, chart.logs)) is None:
        return None
    periods = _periods(reach, spectra.curvature, spectra.prior)
    # The share of the information on θ that is left when x is not given, at its least.
    data = np.maximum(spectra.data, 1e-12 * spectra.prior.max()).ravel()
    of_data = data / (data + spectra.prior.ravel())
    shares = np.array([of_data] * (chart.num_weights > 0) + [1 - of_data] * chart.has_noise)
    turns = 2 / max(np.linalg.eigvalsh(shares @ shares.T / len(data))[0], 1e-12)
    return periods if turns < _WAVE_COST * size(x) ** 0.25 else None
