"""The mass matrix, from the positions and the forces of a window of warm-up.

The inverse mass is the geometric mean of the positions' covariance and the inverse of the
forces' covariance. For a Gaussian that is exact after very few draws, because the sampling
errors of the two cancel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._trees import Numeric
from phmc_jax.kernels.metric import Coupling

# Up to here a dense matrix costs less than the overhead of a step, and is always used.
ALWAYS_DENSE = 64
MAX_COUPLED = 1024
_LEADING_SHARE = 4
# One entry's share of a step's fixed work, in multiply-adds.
_ENTRY_COST = 64


class Moments(NamedTuple):
    """Welford's sums, with row 0 for the positions and row 1 for the forces."""

    total: jax.Array  # the number of draws
    mean: jax.Array
    squares: jax.Array
    products: jax.Array | None

    @property
    def variance(self) -> jax.Array:
        """Of each entry."""
        return self.squares / jnp.maximum(self.total - 1, 1)


def empty_moments(dimension: int, dtype: Numeric, coupled: bool) -> Moments:
    """Before the first draw."""
    rows = jnp.zeros((2, dimension), dtype)
    products = jnp.zeros((2, dimension, dimension), dtype) if coupled else None
    return Moments(jnp.zeros((), dtype), rows, rows, products)


def accumulate(moments: Moments, batch: jax.Array) -> Moments:
    """Add a batch of shape (2, chains, dimension)."""
    count = moments.total + batch.shape[1]
    # Centring on a member of the first batch keeps identical draws at a variance of exactly 0.
    centre = jnp.where(moments.total == 0, batch[:, 0], moments.mean)
    before = batch - centre[:, None]
    shift = jnp.sum(before, 1) / count
    after = before - shift[:, None]
    products = moments.products
    if products is not None:
        products = products + jnp.matmul(before.mT, after, precision="highest")
    return Moments(count, centre + shift, moments.squares + jnp.sum(before * after, 1), products)


def identity_coupling(dimension: int, dtype: Numeric) -> Coupling:
    """The coupling that warm-up starts from."""
    identity = jnp.eye(dimension, dtype=dtype)
    coupling = Coupling(identity, identity, jnp.ones(dimension, dtype))
    if dimension <= ALWAYS_DENSE:
        return coupling
    return coupling._replace(leading=identity[: dimension // _LEADING_SHARE], level=jnp.int32(0))


def estimate_scale(moments: Moments, old: jax.Array, use_forces: bool, walled: bool) -> jax.Array:
    """The scale of each entry, which stays as it was where the window shows no movement."""
    spread, stiffness = jnp.sqrt(jnp.maximum(moments.variance, 0))
    # Forces do not feel walls, and a constant force says nothing of the scale.
    ceiling = spread * (1 if walled or not use_forces else 10)
    scale = jnp.fmin(jnp.sqrt(spread) / jnp.sqrt(stiffness), ceiling) if use_forces else ceiling
    usable = jnp.isfinite(scale) & (scale > 0)
    change = jnp.log(jnp.where(usable, scale, old) / old)
    # James–Stein shrinkage toward a common factor, limited so that true outliers keep theirs.
    noise = 1 / moments.total
    deviation = change - jnp.mean(change)
    shrinkage = jnp.minimum(noise / jnp.maximum(jnp.mean(deviation**2), noise / 2), 1)
    limit = 3 * jnp.sqrt(noise)
    return old * jnp.exp(change - jnp.clip(shrinkage * deviation, -limit, limit))


def _eigen_power(matrix: jax.Array, power: float) -> tuple[jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    floor = jnp.finfo(matrix.dtype).eps * values[-1]
    return jnp.maximum(values, floor) ** power, vectors


def estimate_coupling(
    moments: Moments, scale: jax.Array, old: Coupling, use_forces: bool, force_cost: int
) -> Coupling:
    """The coupling of the scaled entries, at the level that should give most for its cost."""
    assert moments.products is not None
    dimension, identity = len(scale), jnp.eye(len(scale), dtype=scale.dtype)
    crowding = dimension / moments.total

    ridge = jnp.maximum(crowding**2, 10 * jnp.finfo(scale.dtype).eps) * identity
    outer = scale * scale[:, None]
    positions = moments.products[0] / outer / moments.total
    spread = jnp.mean(jnp.diag(positions))

    with jax.default_matmul_precision("highest"):
        estimate = positions + ridge * spread
        if use_forces:
            # With the forces' covariance L·Lᵀ, the mean is L⁻ᵀ (Lᵀ · positions · L)^½ L⁻¹. Each
            # ridge is on the scale of the other covariance, so that stiff directions survive it.
            forces = moments.products[1] * outer / moments.total
            factor = jnp.linalg.cholesky(forces + ridge / spread)
            roots, vectors = _eigen_power(factor.T @ positions @ factor + ridge, 0.25)
            half = jax.scipy.linalg.solve_triangular(factor.T, vectors * roots)
            estimate = half @ half.T
        usable = jnp.all(jnp.isfinite(estimate)) & (jnp.min(jnp.diag(estimate)) > 0)
        values, vectors = _eigen_power(jnp.where(usable, estimate, identity), 1)

        logs = jnp.log(values) - jnp.log(values[dimension // 2])
        # Sampling noise alone spreads the eigenvalues about this far (Marchenko and Pastur).
        logs = jnp.where(jnp.abs(logs) > 2 * jnp.log1p(jnp.sqrt(crowding)), logs, 0)
        order = jnp.argsort(-jnp.abs(logs))
        logs, basis = logs[order], vectors.T[order]
        leading = level = None
        if old.leading is not None:
            level, kept = _choose_level(logs, len(old.leading), force_cost)
            logs, leading = jnp.where(kept, logs, 0), basis[: len(old.leading)]
        eigenvalues = jnp.exp(logs)
        return Coupling((basis.T * eigenvalues) @ basis, basis, eigenvalues, leading, level)


def _choose_level(logs: jax.Array, rank: int, force_cost: int) -> tuple[jax.Array, jax.Array]:
    """The level with the least work for an orbit, and which eigenvalues it keeps."""
    dimension = len(logs)
    kept = jnp.arange(dimension) < jnp.array([[0], [rank], [dimension]])
    left = jnp.where(kept, 0, logs)
    # The step shrinks with the stiffest directions left, and the orbit grows with the widest.
    steps = jnp.mean(jnp.exp(-2 * left), 1) ** 0.25 * jnp.mean(jnp.exp(2 * left), 1) ** 0.25
    work = force_cost + dimension * (_ENTRY_COST + jnp.array([0.0, 2 * rank, dimension]))
    level = jnp.argmin(steps * work).astype(jnp.int32)
    return level, kept[level]
