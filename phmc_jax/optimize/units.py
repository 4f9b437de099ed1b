"""A diagonal preconditioner: a unit for each entry, so that one step and tolerance serve all."""

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import PyTree, flatten, random_signs, unflatten
from phmc_jax.penalties.approximation import flat_prior_residual
from phmc_jax.penalties.splitting import split
from phmc_jax.target import Target

_NUM_ROUNDS = 10
_NUM_PROBES = 4
_NUM_PRIOR_PROBES = 16
# Units that differ by less than this are not worth telling apart.
CONTRAST = 4


def contrast(units: PyTree) -> jax.Array:
    """The ratio of the largest unit to the smallest."""
    return jnp.max(flatten(units)) / jnp.min(flatten(units))


def find_units(target: Target, x: PyTree) -> PyTree:
    """Powers of two that give each row of the Hessian of f a length near one.

    This is Ruiz's equilibration, with the rows' lengths estimated from products with random signs.
    An entry in which f has no curvature takes the scale of its prior, times the typical ratio of
    unit to prior scale among the others. Where the prox is iterative, the prior's curvature is
    added to that of f: entries that f hardly depends on would otherwise get such large units that
    the prox could not converge.
    """
    flat = flatten(x)
    of_f = target.curvature_function(x)
    residuals, of_prior = jax.linearize(flat_prior_residual(target.penalty, x), flat)
    pull_back = jax.linear_transpose(of_prior, flat)
    is_iterative = bool(split(target.penalty).terms)

    def hessian(change: jax.Array) -> jax.Array:
        curved = flatten(of_f(unflatten(change, x)))
        return curved + pull_back(of_prior(change))[0] if is_iterative else curved

    def signs(index: jax.Array, like: jax.Array, count: int = _NUM_PROBES) -> jax.Array:
        return random_signs(index, (count, *like.shape), like.dtype)

    def equilibrate(index: jax.Array, state: tuple) -> tuple[jax.Array, jax.Array]:
        units, was_curved = state
        rows = jax.lax.map(lambda z: hessian(units * z), signs(index, flat))
        lengths = units * jnp.max(jnp.abs(rows), 0)
        is_curved = jnp.isfinite(lengths) & (lengths > 0)
        return jnp.where(is_curved, units * jax.lax.rsqrt(lengths), units), was_curved | is_curved

    start = (jnp.ones_like(flat), jnp.zeros(flat.shape, bool))
    units, is_curved = jax.lax.fori_loop(0, _NUM_ROUNDS, equilibrate, start)
    pulls = jax.lax.map(
        lambda z: pull_back(z)[0], signs(jnp.int32(0), residuals, _NUM_PRIOR_PROBES)
    )
    logs = jnp.log2(units)
    prior_logs = -jnp.log2(jnp.mean(pulls**2, 0)) / 2
    shift = jnp.mean(logs - prior_logs, where=is_curved & jnp.isfinite(prior_logs))
    logs = jnp.where(is_curved, logs, prior_logs + jnp.nan_to_num(shift))
    typical = jnp.nan_to_num(jnp.mean(logs, where=jnp.isfinite(logs)))
    logs = jnp.where(jnp.isfinite(logs), logs, typical)
    logs = jnp.where(jnp.ptp(logs) > jnp.log2(CONTRAST), logs, typical)
    return unflatten(jnp.ldexp(jnp.ones_like(flat), jnp.round(logs).astype(jnp.int32)), x)
