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

from phmc_jax._core.moments import sum_along, welford
from phmc_jax._core.platforms import full_precision, product
from phmc_jax._core.trees import Array, Node, PyTree, dtype_of, flatten, size, static, unflatten
from phmc_jax.mcmc.masses import Choice, Correlation, Dense, Diagonal, LowRank, Mass

# Up to here a dense matrix costs less than the overhead of a step, and is always used.
ALWAYS_DENSE = 64
# Up to this many entries warm-up can learn a dense mass at all.
MAX_COUPLED = 1024
# A low-rank mass keeps one direction in this many.
_LEADING_SHARE = 4
# An entry's scale may be at most this many times the spread of its draws in the window.
MAX_GROWTH = 10
# An entry that did not move in a window has its scale divided by this, relative to the others.
_STUCK_SHRINKAGE = 2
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
        """The variance of each entry of the positions and of the forces."""
        return self.squares / jnp.maximum(self.total - 1, 1)

    def leading(self, count: int) -> "Moments":
        """The moments of the first entries. Those of the coordinates themselves come first."""
        return self._replace(mean=self.mean[:, :count], squares=self.squares[:, :count])


def empty_moments(dimension: int, dtype: np.dtype, coupled: bool) -> Moments:
    """The sums before the first draw."""
    rows = jnp.zeros((2, dimension), dtype)
    products = jnp.zeros((2, dimension, dimension), dtype) if coupled else None
    return Moments(jnp.zeros((), dtype), rows, rows, products)


def accumulate(moments: Moments, batch: jax.Array) -> Moments:
    """Add a batch of shape (chain, 2, dimension)."""
    count = moments.total + len(batch)
    products = moments.products
    # Centring on a member of the first batch keeps identical draws at a variance of exactly 0.
    mean, before, after = welford(
        jnp.where(moments.total == 0, batch[0], moments.mean), batch, count
    )
    if products is not None:
        with full_precision():
            products = products + jnp.einsum("cki,ckj->kij", before, after)
    return Moments(count, mean, moments.squares + sum_along(before * after), products)


def estimate_scale(
    moments: Moments,
    old: jax.Array,
    use_forces: bool,
    is_constrained: bool,
    is_early: Array | bool = False,
) -> jax.Array:
    """The scale of each entry. All stay as they were if the window shows no movement."""
    spread, stiffness = jnp.sqrt(jnp.maximum(moments.variance, 0))
    # Forces do not show constraints, and a constant force says nothing of the scale.
    ceiling = spread * (1 if is_constrained or not use_forces else MAX_GROWTH)
    if use_forces:
        # An entry may have a long way yet to grow, unless its force presses it against a bound.
        hopeful = jnp.clip(1 / jnp.abs(moments.mean[1]), ceiling, MAX_GROWTH**2 * spread)
        ceiling = jnp.where(is_early, hopeful, ceiling)
    scale = jnp.fmin(jnp.sqrt(spread) / jnp.sqrt(stiffness), ceiling) if use_forces else ceiling
    usable = jnp.isfinite(scale) & (scale > 0)
    change = jnp.log(jnp.where(usable, scale, old) / old)
    # An entry that stood still while others moved had too long a step. Its old scale is in other
    # units than their new ones, so it takes their mean change, and shrinks further.
    of_others = jnp.mean(change, where=usable) - jnp.log(_STUCK_SHRINKAGE)
    change = jnp.where(usable | ~jnp.any(usable), change, of_others)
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
    dimension = len(scale)
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    crowding = dimension / moments.total

    ridge = jnp.maximum(crowding**2, 10 * jnp.finfo(scale.dtype).eps) * identity
    outer = scale * scale[:, None]
    positions = moments.products[0] / outer / moments.total
    spread = jnp.mean(jnp.diag(positions))

    with full_precision():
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


def dense_correlation(logs: jax.Array, basis: jax.Array) -> Dense:
    """The correlation factor with these log eigenvalues, and these eigenvectors in rows."""
    eigenvalues = jnp.exp(logs)
    return Dense(product(basis.T * eigenvalues, basis), basis, eigenvalues)


def orbit_steps(logs: jax.Array) -> jax.Array:
    """The relative number of leapfrog steps, if the covariance has these log eigenvalues.

    The step shrinks with the stiffest directions, and the trajectory grows with the widest.
    """
    return jnp.mean(jnp.exp(-2 * logs), -1) ** 0.25 * jnp.mean(jnp.exp(2 * logs), -1) ** 0.25


class MassEstimator(Node):
    """How warm-up learns one kind of mass."""

    @abc.abstractmethod
    def initial(self, like: PyTree) -> tuple[Mass, Moments]:
        """The mass to begin with, and the empty sums to learn from."""

    def observed(self, mass: Mass, tree: PyTree) -> jax.Array:
        """What the moments are taken of, for a position or a force. Its own entries come first."""
        return flatten(tree)

    @abc.abstractmethod
    def estimate(self, old: Mass, moments: Moments, is_early: Array | bool) -> Mass:
        """The mass after a window. ``is_early`` tells that later windows will correct it."""


class FixedMass(MassEstimator):
    """Keeps the mass that the user gave."""

    mass: Mass

    def initial(self, like: PyTree) -> tuple[Mass, Moments]:
        return self.mass, empty_moments(size(like), dtype_of(like), coupled=False)

    def estimate(self, old: Mass, moments: Moments, is_early: Array | bool) -> Mass:
        return old


class DiagonalEstimator(MassEstimator):
    """Learns a scale for each entry."""

    use_forces: bool = static()
    is_constrained: bool = static()

    def initial(self, like: PyTree) -> tuple[Mass, Moments]:
        moments = empty_moments(size(like), dtype_of(like), coupled=False)
        return Mass(jax.tree.map(jnp.ones_like, like)), moments

    def estimate(self, old: Mass, moments: Moments, is_early: Array | bool) -> Mass:
        scale = estimate_scale(
            moments, flatten(old.scale), self.use_forces, self.is_constrained, is_early
        )
        return old._replace(scale=unflatten(scale, old.scale))


class DenseEstimator(DiagonalEstimator):
    """Learns the scales, and a dense correlation factor."""

    def correlation(self, logs: jax.Array, basis: jax.Array) -> Correlation:
        """The factor that has the estimated spectrum."""
        return dense_correlation(logs, basis)

    def initial(self, like: PyTree) -> tuple[Mass, Moments]:
        dimension = size(like)
        dtype = dtype_of(like)
        correlation = self.correlation(jnp.zeros(dimension, dtype), jnp.eye(dimension, dtype=dtype))
        mass = Mass(jax.tree.map(jnp.ones_like, like), correlation)
        return mass, empty_moments(dimension, dtype, coupled=True)

    def estimate(self, old: Mass, moments: Moments, is_early: Array | bool) -> Mass:
        scale = super().estimate(old, moments, is_early).scale
        correlation = jax.lax.cond(
            moments.total > size(scale),
            lambda: self.correlation(*_log_spectrum(moments, flatten(scale), self.use_forces)),
            lambda: old.correlation,
        )
        return Mass(scale, correlation)


class ChoosingEstimator(DenseEstimator):
    """Chooses a diagonal, a low-rank or a dense mass, whichever promises the least work."""

    force_cost: int = static()  # in multiply-adds

    def correlation(self, logs: jax.Array, basis: jax.Array) -> Correlation:
        dimension = len(logs)
        rank = len(logs) // _LEADING_SHARE
        kept = jnp.arange(dimension) < jnp.array([[0], [rank], [dimension]])
        left = jnp.where(kept, 0, logs)
        steps = orbit_steps(left)
        products = jnp.array([0, 2 * rank, dimension], logs.dtype)
        work = float(self.force_cost) + dimension * (ENTRY_COST + products)
        chosen = jnp.argmin(steps * work).astype(jnp.int32)
        dense = dense_correlation(jnp.where(kept[chosen], logs, 0), basis)
        return Choice((Diagonal(), LowRank(basis[:rank], dense.eigenvalues[:rank]), dense), chosen)
