"""A dense mass between walls.

No force shows a wall, and positions alone need many more draws than there are entries. So the
precision is modelled: the curvature of U, plus a spring for each wall that the chains press on.
"""

import jax
import jax.numpy as jnp

from phmc_jax._trees import PyTree, dtype_of, flatten, size, static, unflatten
from phmc_jax.kernels.masses import Choice, Coupling, Diagonal, Mass
from phmc_jax.penalties.polytope import has_slanted_walls, polytope_of
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.target import Target
from phmc_jax.warmup.mass import (
    ENTRY_COST,
    MAX_GROWTH,
    DiagonalEstimator,
    Moments,
    dense_coupling,
    eigen_power,
    empty_moments,
    orbit_steps,
)
from phmc_jax.warmup.quadratic import Surrogate

# Beyond this, bounds keep a diagonal mass, with which all entries reflect at once.
MAX_BOUNDED = 256
_DRAWS_AN_ENTRY = 10
_BOUNCE_COST = 2


def _modelled_covariance(
    target: Target, like: PyTree, moments: Moments, scale: jax.Array
) -> jax.Array:
    assert moments.products is not None
    mean, covariance = moments.mean[0], moments.products[0] / moments.total
    weights = [each.mean(x) for each, x in unknown_weights(target.penalty, unflatten(mean, like))]
    terms = Surrogate(target, like, False).terms(mean, jnp.log(jnp.array(weights, mean.dtype)))
    curvature = jax.vmap(lambda v: sum(term.hessian(v) for term in terms))(jnp.diag(scale)) * scale

    polytope = polytope_of(target.penalty, like)
    rows = jax.jacfwd(polytope.apply)(mean)
    variance = jnp.maximum(jnp.sum((rows @ covariance) * rows, 1), 0)
    square = polytope.slack(mean) ** 2 + variance
    # An exponential slack gets its own precision, and a far wall nothing.
    springs = jnp.nan_to_num(2 / square * jnp.minimum(2 * variance / square, 1), posinf=0)
    precision = curvature + ((rows * scale).T * springs) @ (rows * scale)

    own = jnp.abs(jnp.diag(precision))
    ridge = jnp.where(own > 0, MAX_GROWTH**-2, jnp.ones_like(own))
    unit = jax.lax.rsqrt(own + ridge)
    values, vectors = jnp.linalg.eigh(precision * unit * unit[:, None])
    values = jnp.abs(values) + (ridge * unit**2) @ vectors**2
    half = (
        (scale * unit)[:, None] * vectors * jax.lax.rsqrt(values + 30 * jnp.finfo(unit.dtype).eps)
    )
    return half @ half.T


def _decomposed(covariance: jax.Array) -> tuple[jax.Array, ...]:
    """Its sds, whether it is sound, and the eigenvalues and eigenvectors of its correlation."""
    sd = jnp.sqrt(jnp.diag(covariance))
    correlation = covariance / sd / sd[:, None]
    is_sound, identity = jnp.all(jnp.isfinite(correlation)), jnp.eye(len(sd), dtype=sd.dtype)
    return sd, is_sound, *eigen_power(jnp.where(is_sound, correlation, identity), 1)


class WalledEstimator(DiagonalEstimator):
    """Dense under slanted walls; under bounds, only if that promises less work."""

    target: Target = None  # type: ignore[assignment]
    force_cost: int = static(default=0)

    def _coupling(self, logs: jax.Array, basis: jax.Array, is_dense: jax.Array) -> Coupling:
        identity = jnp.eye(len(logs), dtype=logs.dtype)
        dense = dense_coupling(jnp.where(is_dense, logs, 0), jnp.where(is_dense, basis, identity))
        if has_slanted_walls(self.target.penalty):
            return dense
        return Choice((Diagonal(), dense), is_dense.astype(jnp.int32))

    def initial(self, like: PyTree) -> tuple[Mass, Moments]:
        zeros = jnp.zeros(size(like), dtype_of(like))
        coupling = self._coupling(zeros, jnp.diag(zeros), jnp.asarray(False))
        moments = empty_moments(len(zeros), zeros.dtype, coupled=True)
        return Mass(jax.tree.map(jnp.ones_like, like), coupling), moments

    def estimate(self, old: Mass, moments: Moments) -> Mass:
        diagonal = super().estimate(old, moments)
        if moments.products is None:  # a warm-up that was stored without them
            return diagonal
        scale, dimension = flatten(diagonal.scale), size(old.scale)
        has_enough = (moments.total > _DRAWS_AN_ENTRY * dimension) & ~jnp.asarray(self.is_early)
        modelled = _modelled_covariance(self.target, old.scale, moments, scale)
        covariance = jnp.where(has_enough, moments.products[0] / moments.total, modelled)
        sd, is_dense, values, vectors = _decomposed(covariance)
        if not has_slanted_walls(self.target.penalty):
            # Chains in different modes look correlated too, but the curvature does not show it.
            steps = jnp.minimum(
                *(orbit_steps(jnp.log(v)) for v in (values, _decomposed(modelled)[2]))
            )
            work = float(self.force_cost) + dimension * ENTRY_COST
            is_dense &= steps * work > _BOUNCE_COST * (work + dimension**2)
            is_dense &= ~jnp.asarray(self.is_early)
        coupling = self._coupling(jnp.log(values), vectors.T, is_dense)
        return Mass(unflatten(jnp.where(is_dense, sd, scale), old.scale), coupling)
