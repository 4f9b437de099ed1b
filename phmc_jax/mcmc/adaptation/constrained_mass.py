"""The mass of a target with constraints, and the choice among all kinds of mass.

No force shows a constraint, and positions alone need many more draws than there are entries. So
the precision is modelled, as the curvature of U plus a spring for each constraint that binds.
"""

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Array, PyTree, flatten, size, static, unflatten
from phmc_jax.mcmc.adaptation.mass import (
    ALWAYS_DENSE,
    ENTRY_COST,
    MAX_COUPLED,
    MAX_GROWTH,
    ChoosingEstimator,
    DenseEstimator,
    DiagonalEstimator,
    FixedMass,
    MassEstimator,
    Moments,
    dense_correlation,
    eigen_power,
    orbit_steps,
)
from phmc_jax.mcmc.masses import Choice, Correlation, Diagonal, Mass
from phmc_jax.mcmc.move import Context
from phmc_jax.mcmc.transform import Transform, Untransformed
from phmc_jax.penalties.bounds import has_bounds, is_constrained
from phmc_jax.penalties.polytope import has_linear_constraints, polytope_of
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.structure.approximation import Approximation
from phmc_jax.structure.hyperparameters import hyperparameters_of
from phmc_jax.structure.hyperparameters.weight import Weight
from phmc_jax.target import Target

# Beyond this, bounds keep a diagonal mass, with which all entries reflect at once.
MAX_BOUNDED = 256
# With this many draws for each entry, their own covariance is better than the model.
_DRAWS_AN_ENTRY = 10
# A step under a dense mass bounces off one bound at a time, which about doubles its work.
_BOUNCE_COST = 2


def _modelled_covariance(
    target: Target, transform: Transform, like: PyTree, moments: Moments, scale: jax.Array
) -> jax.Array:
    """The inverse of the modelled precision, at the mean of the window's draws.

    The transform must be affine. ``like`` is shaped like its coordinates, and ``scale`` holds their
    rough standard deviations.
    """
    assert moments.products is not None
    mean = moments.mean[0]
    covariance = moments.products[0] / moments.total
    position, along = jax.linearize(
        lambda z: transform.forward(target, unflatten(z, like))[0], mean
    )
    weights = [each.mean(x) for each, x in unknown_weights(target.penalty, position)]
    hyperparameters = hyperparameters_of(target, position, [Weight()])
    approximation = Approximation(transform.within(target), position, hyperparameters)
    terms = approximation.terms(flatten(position), jnp.log(jnp.array(weights, mean.dtype)))
    directions = jax.vmap(lambda z: flatten(along(z)))(jnp.diag(scale))
    curvature = (
        jax.vmap(lambda v: sum(term.hessian(v) for term in terms))(directions) @ directions.T
    )
    polytope = transform.polytope(target) or polytope_of(target.penalty, like)
    rows = jax.jacfwd(polytope.apply)(mean)
    variance = jnp.maximum(jnp.sum((rows @ covariance) * rows, 1), 0)
    square = polytope.slack(mean) ** 2 + variance
    # A constraint that binds has an exponential slack, and its spring is one over the variance of
    # that. The spring of a distant constraint fades to nothing.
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
    """The standard deviations, whether all are finite, and the spectrum of the correlation."""
    sd = jnp.sqrt(jnp.diag(covariance))
    correlation = covariance / sd / sd[:, None]
    is_sound = jnp.all(jnp.isfinite(correlation))
    identity = jnp.eye(len(sd), dtype=sd.dtype)
    return sd, is_sound, *eigen_power(jnp.where(is_sound, correlation, identity), 1)


class ConstrainedEstimator(DenseEstimator):
    """Learns a dense mass under linear constraints, and under bounds if it promises less work."""

    target: Target
    transform: Transform
    force_cost: int = static()  # in multiply-adds
    is_polytope: bool = static()  # False if there are only bounds

    def correlation(
        self, logs: jax.Array, basis: jax.Array, is_dense: Array | bool = False
    ) -> Correlation:
        identity = jnp.eye(len(logs), dtype=logs.dtype)
        dense = dense_correlation(
            jnp.where(is_dense, logs, 0), jnp.where(is_dense, basis, identity)
        )
        if self.is_polytope:
            return dense
        return Choice((Diagonal(), dense), jnp.asarray(is_dense, jnp.int32))

    def estimate(self, old: Mass, moments: Moments, is_early: Array | bool) -> Mass:
        assert moments.products is not None
        scale = flatten(DiagonalEstimator.estimate(self, old, moments, is_early).scale)
        dimension = size(old.scale)
        has_enough = (moments.total > _DRAWS_AN_ENTRY * dimension) & ~jnp.asarray(is_early)
        modelled = _modelled_covariance(self.target, self.transform, old.scale, moments, scale)
        covariance = jnp.where(has_enough, moments.products[0] / moments.total, modelled)
        sd, is_dense, values, vectors = _decomposed(covariance)
        if not self.is_polytope:
            # Chains in different modes look correlated too, but the curvature does not show it.
            steps = jnp.minimum(
                *(orbit_steps(jnp.log(v)) for v in (values, _decomposed(modelled)[2]))
            )
            work = float(self.force_cost) + dimension * ENTRY_COST
            is_dense &= steps * work > _BOUNCE_COST * (work + dimension**2)
            is_dense &= ~jnp.asarray(is_early)
        correlation = self.correlation(jnp.log(values), vectors.T, is_dense)
        return Mass(unflatten(jnp.where(is_dense, sd, scale), old.scale), correlation)


def estimator_for(context: Context, like: PyTree, is_diagonal: bool = False) -> MassEstimator:
    """The kind of mass that suits coordinates like these, unless it has to be diagonal."""
    target, transform, settings, _ = context
    if settings.mass is not None:
        return FixedMass(settings.mass)
    dimension = size(like)
    is_polytope = has_linear_constraints(target.penalty)
    cost = 2 * size((target.replace(derivative=None), transform))
    use_forces = not settings.method.force.is_zero
    # Forces under a fixed smoothing may miss the kinks, as all forces miss the constraints.
    common = (use_forces, is_constrained(target.penalty) or settings.smoothing is not None)
    if is_diagonal or not 1 < dimension <= MAX_COUPLED or transform.bounds(target).exist:
        return DiagonalEstimator(*common)
    if use_forces and transform.polytope(target) is not None:
        return ConstrainedEstimator(*common, target, transform, cost, True)
    if isinstance(transform, Untransformed) and (is_polytope or has_bounds(target.penalty, like)):
        # Without forces, f may have no derivative to model the mass with.
        can_model = use_forces and (is_polytope or dimension <= MAX_BOUNDED)
        modelled = ConstrainedEstimator(*common, target, transform, cost, is_polytope)
        return modelled if can_model else DiagonalEstimator(*common)
    return (
        DenseEstimator(*common) if dimension <= ALWAYS_DENSE else ChoosingEstimator(*common, cost)
    )
