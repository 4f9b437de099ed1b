"""The polar factor ``U · Vᵀ``, and a smoothed ``U · φ(s / width) · Vᵀ``, from products alone.

φ is a chain of scaled Newton–Schulz cubics. It has slope one at zero and levels off at one, so
it stands in for ``min(s / width, 1)``. A larger matrix only gets more cubics in front, each
nearly linear for small s, so φ hardly depends on the matrix.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.flags import lenient
from phmc_jax._core.platforms import by_platform, product
from phmc_jax._core.trees import Numeric
from phmc_jax.prox.thresholding import safe_sqrt

_MAX_CUBICS = 40
_MIN_CUBICS = 3
# Counting them would make the host wait. Beyond the reach of these, the kink grows wider.
_ACCELERATOR_CUBICS = 14
# On its plateau φ lies within half a percent of one.
_PLATEAU = 0.99
# The steepest cubic sends 1 to 0, where rounding would flip a singular vector. Stay clear of it.
_FOLD_FLOOR = 0.02


class _Chain(NamedTuple):
    """Row k is the cubic ``linear · s − cubic · s³`` that runs when k more are to follow."""

    linear: np.ndarray
    cubic: np.ndarray
    slope: np.ndarray  # of cubics k, ..., 0 together, at zero
    grid: np.ndarray
    gap: np.ndarray  # ∫ (φ − 1) from each grid point up to the plateau
    values: np.ndarray  # of φ, on the grid


@functools.cache
def _chain() -> _Chain:
    def steepness(low: float) -> float:
        """The scaling that best lifts the interval [low, 1]."""
        low = max(low, _FOLD_FLOOR)
        return float(np.sqrt(3 / (1 + low + low**2)))

    lows = [_PLATEAU]
    for _ in range(_MAX_CUBICS):
        below = 0.0
        above = lows[-1]
        for _ in range(50):
            middle = (below + above) / 2
            scaled = steepness(middle) * middle
            short = 1.5 * scaled - 0.5 * scaled**3 < lows[-1]
            below, above = (middle, above) if short else (below, middle)
        lows.append(above)
    scalings = np.array([steepness(low) for low in lows[1:]])
    linear = 1.5 * scalings
    cubic = 0.5 * scalings**3
    linear[0], cubic[0] = np.array([linear[0], cubic[0]]) * 2 / (1 + _PLATEAU)
    slope = np.cumprod(linear)

    values = np.linspace(0, lows[-1], 257)
    grid = values * slope[-1]
    for a, b in zip(linear[::-1], cubic[::-1], strict=True):
        values = a * values - b * values**3
    area = np.append(0, np.cumsum(((values[1:] + values[:-1]) / 2 - 1) * np.diff(grid)))
    return _Chain(linear, cubic, slope, grid, area[-1] - area, values)


def cubics_needed(bound: jax.Array, width: Numeric) -> jax.Array:
    """How many cubics, of two products each, reach singular values up to ``bound``."""
    slope = jnp.asarray(_chain().slope, bound.dtype)
    return jnp.clip(jnp.sum(slope * width < bound) + 1, _MIN_CUBICS, _MAX_CUBICS)


def _cubic(factor: jax.Array, linear: Numeric = 1.5, cubic: Numeric = 0.5) -> jax.Array:
    """Send each singular value s to ``linear · s − cubic · s³``.

    The defaults are the plain Newton–Schulz step, which squares a small distance from one.
    """
    if factor.shape[-2] < factor.shape[-1]:
        return _cubic(factor.mT, linear, cubic).mT
    identity = jnp.eye(factor.shape[-1], dtype=factor.dtype)
    return product(factor, linear * identity - cubic * product(factor.mT, factor))


def _polar(
    matrix: jax.Array, width: Numeric, has_fixed_length: bool = False, count: int | None = None
) -> jax.Array:
    if matrix.shape[-2] < matrix.shape[-1]:
        return _polar(matrix.mT, width, has_fixed_length, count).mT
    linear, cubic, slope = (jnp.asarray(row, matrix.dtype) for row in _chain()[:3])
    # The Frobenius norm bounds every singular value, which keeps the cubics stable.
    bound = safe_sqrt(jnp.max(jnp.sum(matrix**2, axis=(-2, -1))))
    first = (cubics_needed(bound, width) if count is None else count) - 1
    scale = jnp.maximum(jnp.maximum(slope[first] * width, bound), jnp.finfo(matrix.dtype).tiny)

    def apply_cubic(done: jax.Array, factor: jax.Array) -> jax.Array:
        return _cubic(factor, linear[first - done], cubic[first - done])

    def apply_if_due(done: jax.Array, factor: jax.Array) -> jax.Array:
        return jax.lax.cond(done <= first, apply_cubic, lambda _, same: same, done, factor)

    start = (matrix / scale).astype(matrix.dtype)
    if has_fixed_length:
        return jax.lax.fori_loop(0, _MAX_CUBICS, apply_if_due, start)
    return jax.lax.fori_loop(0, first + 1, apply_cubic, start, unroll=count)


@jax.custom_jvp
def smoothed_polar(matrix: jax.Array, width: Numeric) -> jax.Array:
    """Apply φ to the singular values of each matrix, in units of ``width``."""
    return by_platform(
        cpu=lambda: _polar(matrix, width),
        accelerator=lambda: _polar(matrix, width, count=_ACCELERATOR_CUBICS),
    )


@smoothed_polar.defjvp
@lenient
def _smoothed_polar_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """A loop whose length depends on the data has no reverse derivative."""
    return jax.jvp(functools.partial(_polar, has_fixed_length=True), primals, tangents)


def polar_factor(matrix: jax.Array) -> jax.Array:
    """``U · Vᵀ``, on every singular value that stands above the rounding of the entries.

    In a matrix of Frobenius norm one whose shorter side is n, that rounding moves each singular
    value by about ε / √n. The cubics bring all values above a dozen times that within 1% of one,
    and plain Newton–Schulz steps then within ε. The count depends on the shape and type alone.
    """
    chain, limits = _chain(), jnp.finfo(matrix.dtype)
    wanted = min(matrix.shape[-2:]) ** 0.5 / (8 * float(limits.eps))
    first = min(int(np.searchsorted(chain.slope, wanted)), _MAX_CUBICS - 1)
    rows = np.column_stack([chain.linear, chain.cubic])[first::-1]
    rows = np.vstack([rows, [(1.5, 0.5)] * (3 if limits.bits > 32 else 2)]).astype(matrix.dtype)
    # The largest entry is divided out first, so that no square overflows or vanishes.
    largest = jnp.max(jnp.abs(matrix), (-2, -1), keepdims=True)
    scaled = matrix / jax.lax.stop_gradient(jnp.clip(largest, limits.tiny, 1 / limits.tiny))
    norm = jnp.sqrt(jnp.maximum(jnp.sum(scaled**2, (-2, -1), keepdims=True), 1))
    start = scaled / jax.lax.stop_gradient(norm)
    return jax.lax.scan(lambda factor, row: (_cubic(factor, *row), None), start, rows)[0]


@jax.custom_jvp
def norm_by_products(matrix: jax.Array) -> jax.Array:
    """The sum of the singular values, as ⟨X, U · Vᵀ⟩.

    No orthogonal matrix gives a larger product than U · Vᵀ does, so rounding that turns the factor
    changes the sum only to second order. The values that `polar_factor` leaves out cost at most
    √n · ε of the sum, which is what rounding the entries can do to it.
    """
    return jnp.sum(matrix * polar_factor(matrix))


@norm_by_products.defjvp
@lenient
def _norm_by_products_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    factor = polar_factor(*primals)
    return jnp.sum(primals[0] * factor), jnp.sum(tangents[0] * factor)


def smoothed_norm(values: jax.Array, width: Numeric) -> jax.Array:
    """The potential whose gradient is `smoothed_polar`, from the singular values."""
    grid, gap = (row.astype(values.dtype) for row in _chain()[3:5])
    return jnp.sum(values - width * jnp.interp(values / width, grid, gap))


@functools.cache
def _conjugate_series() -> list[float]:
    """The coefficients of 1 − ψ² and its square and cube in Φ(s) − s · ψ(s), by least squares.

    Here Φ' = φ, and ψ is φ after one plain Newton–Schulz step, which removes its ripple.
    """
    chain = _chain()
    psi = 1.5 * chain.values - 0.5 * chain.values**3
    powers = (1 - psi[:, None] ** 2) ** np.arange(1, 4)
    return np.linalg.lstsq(powers, chain.grid * (1 - psi) - chain.gap, rcond=None)[0].tolist()


def smoothed_norm_by_products(matrix: jax.Array, width: Numeric) -> jax.Array:
    """`smoothed_norm` to a hundredth of the width in each value, which is enough for tuning."""
    if matrix.shape[-2] < matrix.shape[-1]:
        return smoothed_norm_by_products(matrix.mT, width)
    factor = _cubic(smoothed_polar(matrix, width))
    rest = jnp.eye(matrix.shape[-1], dtype=matrix.dtype) - product(factor.mT, factor)
    traces = (jnp.trace(rest, 0, -2, -1), rest**2, rest * product(rest, rest))
    series = sum(c * jnp.sum(each) for c, each in zip(_conjugate_series(), traces, strict=True))
    return jnp.sum(matrix * factor) + width * series
