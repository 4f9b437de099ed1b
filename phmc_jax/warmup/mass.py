"""The mass matrix, from the positions and the forces of a window of warm-up.

The inverse mass is the geometric mean of the positions' covariance and the inverse of the
forces' covariance. For a Gaussian that is exact after very few draws, because the sampling
errors of the two cancel. The estimator is nutpie's (Seyboldt et al., 2026).
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._trees import Array, Node, PyTree, dtype_of, flatten, size, static, unflatten
from phmc_jax.kernels.masses import Choice, Coupling, Dense, Diagonal, LowRank, Mass

# Up to here a dense matrix costs less than the overhead of a step, and is always used.
ALWAYS_DENSE = 64
MAX_COUPLED = 1024
_LEADING_SHARE = 4
MAX_GROWTH = 10
# One entry's share of a step's fixed work, in multiply-adds.
ENTRY_COST = 64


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


def empty_moments(dimension: int, dtype: np.dtype, coupled: bool) -> Moments:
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


def estimate_scale(
    moments: Moments, old: jax.Array, use_forces: bool, walled: bool, is_early: Array | bool = False
) -> jax.Array:
    """The scale of each entry, which stays as it was where the window shows no movement."""
    spread, stiffness = jnp.sqrt(jnp.maximum(moments.variance, 0))
    # Forces do not feel walls, and a constant force says nothing of the scale.
    ceiling = spread * (1 if walled or not use_forces else MAX_GROWTH)
    if use_forces:
        # An entry may have a long way yet to grow, unless its force presses it against a wall.
        hopeful = jnp.clip(1 / jnp.abs(moments.mean[1]), ceiling, MAX_GROWTH**2 * spread)
        ceiling = jnp.where(is_early, hopeful, ceiling)
    scale = jnp.fmin(jnp.sqrt(spread) / jnp.sqrt(stiffness), ceiling) if use_forces else ceiling
    usable = jnp.isfinite(scale) & (scale > 0)
    change = jnp.log(jnp.where(usable, scale, old) / old)
    # James–Stein shrinkage toward a common factor, limited so that true outliers keep theirs.
    noise = 1 / moments.total
    deviation = change - jnp.mean(change)
    shrinkage = jnp.minimum(noise / jnp.maximum(jnp.mean(deviation**2), noise / 2), 1)
    limit = 3 * jnp.sqrt(noise)
    return old * jnp.exp(change - jnp.clip(shrinkage * deviation, -limit, limit))


def eigen_power(matrix: jax.Array, power: float) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues, kept above their rounding and raised to a power, and the eigenvectors."""
    values, vectors = jnp.linalg.eigh(matrix)
    floor = jnp.finfo(matrix.dtype).eps * values[-1]
    return jnp.maximum(values, floor) ** power, vectors


def _log_spectrum(
    moments: Moments, scale: jax.Array, use_forces: bool
) -> tuple[jax.Array, jax.Array]:
    """The scaled entries' log eigenvalues, the furthest from zero first, and their eigenvectors."""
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
            roots, vectors = eigen_power(factor.T @ positions @ factor + ridge, 0.25)
            half = jax.scipy.linalg.solve_triangular(factor.T, vectors * roots)
            estimate = half @ half.T
        usable = jnp.all(jnp.isfinite(estimate)) & (jnp.min(jnp.diag(estimate)) > 0)
        values, vectors = eigen_power(jnp.where(usable, estimate, identity), 1)

        logs = jnp.log(values) - jnp.log(values[dimension // 2])
        # Sampling noise alone spreads the eigenvalues about this far (Marchenko and Pastur).
        logs = jnp.where(jnp.abs(logs) > 2 * jnp.log1p(jnp.sqrt(crowding)), logs, 0)
        order = jnp.argsort(-jnp.abs(logs))
        return logs[order], vectors.T[order]


def dense_coupling(logs: jax.Array, basis: jax.Array) -> Dense:
    """From the logarithms of its eigenvalues, and its eigenvectors in rows."""
    eigenvalues = jnp.exp(logs)
    return Dense(jnp.matmul(basis.T * eigenvalues, basis, precision="highest"), basis, eigenvalues)


def orbit_steps(logs: jax.Array) -> jax.Array:
    """The step shrinks with the stiffest directions, and the orbit grows with the widest."""
    return jnp.mean(jnp.exp(-2 * logs), -1) ** 0.25 * jnp.mean(jnp.exp(2 * logs), -1) ** 0.25


class MassEstimator(Node):
    """How warm-up learns one kind of mass."""

    @abc.abstractmethod
    def initial(self, like: PyTree) -> tuple[Mass, Moments]:
        """The mass to begin with, and the empty sums to learn from."""

    @abc.abstractmethod
    def estimate(self, old: Mass, moments: Moments) -> Mass:
        """The mass after a window."""


class FixedMass(MassEstimator):
    """The user's."""

    mass: Mass

    def initial(self, like: PyTree) -> tuple[Mass, Moments]:
        return self.mass, empty_moments(size(like), dtype_of(like), coupled=False)

    def estimate(self, old: Mass, moments: Moments) -> Mass:
        return old


class DiagonalEstimator(MassEstimator):
    """A scale for each entry."""

    use_forces: bool = static()
    is_constrained: bool = static()
    is_early: Array | bool = False  # whether later windows will correct this one

    def initial(self, like: PyTree) -> tuple[Mass, Moments]:
        moments = empty_moments(size(like), dtype_of(like), coupled=False)
        return Mass(jax.tree.map(jnp.ones_like, like)), moments

    def estimate(self, old: Mass, moments: Moments) -> Mass:
        scale = estimate_scale(
            moments, flatten(old.scale), self.use_forces, self.is_constrained, self.is_early
        )
        return old._replace(scale=unflatten(scale, old.scale))


class DenseEstimator(DiagonalEstimator):
    """The scales, and a dense coupling."""

    def coupling(self, logs: jax.Array, basis: jax.Array) -> Coupling:
        """From the estimated spectrum."""
        return dense_coupling(logs, basis)

    def initial(self, like: PyTree) -> tuple[Mass, Moments]:
        dimension, dtype = size(like), dtype_of(like)
        coupling = self.coupling(jnp.zeros(dimension, dtype), jnp.eye(dimension, dtype=dtype))
        mass = Mass(jax.tree.map(jnp.ones_like, like), coupling)
        return mass, empty_moments(dimension, dtype, coupled=True)

    def estimate(self, old: Mass, moments: Moments) -> Mass:
        scale = super().estimate(old, moments).scale
        coupling = jax.lax.cond(
            moments.total > size(scale),
            lambda: self.coupling(*_log_spectrum(moments, flatten(scale), self.use_forces)),
            lambda: old.coupling,
        )
        return Mass(scale, coupling)


class ChoosingEstimator(DenseEstimator):
    """Diagonal, low-rank or dense: whichever promises the least work for an orbit."""

    force_cost: int = static(kw_only=True)  # in multiply-adds

    def coupling(self, logs: jax.Array, basis: jax.Array) -> Coupling:
        dimension, rank = len(logs), len(logs) // _LEADING_SHARE
        kept = jnp.arange(dimension) < jnp.array([[0], [rank], [dimension]])
        left = jnp.where(kept, 0, logs)
        steps = orbit_steps(left)
        products = jnp.array([0, 2 * rank, dimension], logs.dtype)
        work = float(self.force_cost) + dimension * (ENTRY_COST + products)
        chosen = jnp.argmin(steps * work).astype(jnp.int32)
        dense = dense_coupling(jnp.where(kept[chosen], logs, 0), basis)
        return Choice((Diagonal(), LowRank(basis[:rank], dense.eigenvalues[:rank]), dense), chosen)


def estimator_for(
    dimension: int,
    use_forces: bool,
    is_constrained: bool,
    is_early: Array | bool,
    force_cost: int,
) -> MassEstimator:
    """The kind of mass that suits a problem without walls."""
    if not 1 < dimension <= MAX_COUPLED:
        return DiagonalEstimator(use_forces, is_constrained, is_early)
    if dimension <= ALWAYS_DENSE:
        return DenseEstimator(use_forces, is_constrained, is_early)
    return ChoosingEstimator(use_forces, is_constrained, is_early, force_cost=force_cost)
