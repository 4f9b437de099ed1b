"""The nuclear norm and its smoothed gradient, from matrix products alone and with no SVD.

For X = U · diag(s) · Vᵀ, the gradient of the nuclear norm is the polar factor U · Vᵀ. The product
a·X − b·X·Xᵀ·X keeps U and V, and sends each singular value to the cubic a·s − b·s³. So a chain of
such cubics, the scaled Newton–Schulz iteration, can send all singular values close to one.

A chain of finite length leaves the smallest values short of one, and that is our smoothing. With
its input in the right unit it gives ``U · φ(s / width) · Vᵀ``, where φ has slope one at zero and
levels off at one, much as ``min(s / width, 1)`` does. A matrix of larger norm gets more cubics at
the front of the chain. Those are nearly linear for small s, so φ hardly depends on the matrix.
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
# An accelerator runs a fixed number, since a loop of varying length would make its host wait. For
# a matrix too large for so many, the kink comes out wider than was asked.
_ACCELERATOR_CUBICS = 14
# The chain lifts its range into [_PLATEAU, 1], which the last cubic then centres on one.
_PLATEAU = 0.99
# The cubic that best lifts [low, 1] sends 1 as low as it sends low. Near zero, rounding could make
# that negative and so flip a singular vector. So no cubic is tuned to a lower end than this.
_FOLD_FLOOR = 0.02


class _Chain(NamedTuple):
    """The longest chain of cubics ``linear · s − cubic · s³``, and a table of its function φ.

    Cubic k is the one that has k more after it, so a shorter chain starts at a lower k.
    """

    linear: np.ndarray
    cubic: np.ndarray
    slope: np.ndarray  # of cubics k, ..., 0 together, at zero
    grid: np.ndarray  # of s / width, from zero to where φ has levelled off
    gap: np.ndarray  # ∫ (φ − 1) from each grid point up to the plateau
    values: np.ndarray  # of φ, on the grid


@functools.cache
def _chain() -> _Chain:
    """Design the chain backward from its end.

    Each cubic is the plain Newton–Schulz step 3t/2 − t³/2 of t = scaling · s. The scaling that best
    lifts an interval [low, 1] is √(3 / (1 + low + low²)), with which both ends have the same image.
    We look for the low whose image is the low of the cubic that runs next.
    """
    steepest = np.sqrt(3 / (1 + _FOLD_FLOOR + _FOLD_FLOOR**2))
    low = _PLATEAU
    scalings = np.empty(_MAX_CUBICS)
    for k in range(_MAX_CUBICS):
        # This t has the wanted image. With the best scaling, t = scaling · low is a quadratic
        # equation for low, whose root holds unless it lies below the floor.
        t = 2 * np.sin(np.arcsin(low) / 3)
        low = max(t * (t + np.sqrt(12 - 3 * t**2)) / (6 - 2 * t**2), t / steepest)
        scalings[k] = t / low
    linear = 1.5 * scalings
    cubic = 0.5 * scalings**3
    linear[0], cubic[0] = np.array([linear[0], cubic[0]]) * 2 / (1 + _PLATEAU)
    slope = np.cumprod(linear)

    values = np.linspace(0, low, 257)
    grid = values * slope[-1]
    for a, b in zip(linear[::-1], cubic[::-1], strict=True):
        values = a * values - b * values**3
    area = np.append(0, np.cumsum(((values[1:] + values[:-1]) / 2 - 1) * np.diff(grid)))
    return _Chain(linear, cubic, slope, grid, area[-1] - area, values)


def cubics_needed(bound: jax.Array, width: Numeric) -> jax.Array:
    """Return how many cubics, of two products each, serve singular values up to ``bound``."""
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
    """Run ``count`` cubics, or else as many as the matrix needs.

    With ``has_fixed_length`` the loop is always the longest, and skips the cubics that are not due.
    """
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
    """Return ``U · φ(s / width) · Vᵀ`` for each matrix."""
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
    """Return the function whose gradient is `smoothed_polar`, given the singular values."""
    grid, gap = (row.astype(values.dtype) for row in _chain()[3:5])
    return jnp.sum(values - width * jnp.interp(values / width, grid, gap))


@functools.cache
def _conjugate_series() -> list[float]:
    """Fit Φ(s) − s · ψ(s) by the first three powers of 1 − ψ(s)², and return their coefficients.

    Φ is the smoothed |s|, so Φ' = φ. ψ is φ after one plain Newton–Schulz step, which removes its
    ripple around one. The sums of s · ψ and of those powers over the singular values are traces of
    matrix products, so the fit gives the sum of Φ without an SVD.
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
