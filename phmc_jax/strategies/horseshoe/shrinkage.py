"""Updates of a horseshoe's local and global scales."""

import jax
import jax.numpy as jnp

from phmc_jax._core.noise import draw_numbers
from phmc_jax._core.platforms import stored
from phmc_jax.mcmc.potential import Energy, Potential
from phmc_jax.penalties.scale_mixture import log_half_cauchy, log_sd
from phmc_jax.strategies.horseshoe.coefficients import Block, Parts
from phmc_jax.strategies.random_walk import metropolis

# The entries and the scales, with the energy of all of U but the horseshoes.
State = tuple[Parts, Energy]


def gains_of(block: Block, like: jax.Array) -> jax.Array:
    """The factor by which the prior multiplies each entry of its block. Zero leaves one free."""
    return jnp.broadcast_to(block.prior.gain, block.shape).ravel().astype(like.dtype)


def with_drawn_scales(key: jax.Array, parts: Parts, index: int, block: Block) -> Parts:
    """Draw one horseshoe's scales from their distribution given its coefficients."""
    x = block.of(parts.entries)
    uniforms = jnp.exp(-draw_numbers(key, 0, 2 * x.size + 2, x.dtype)[1]).reshape(2, -1)
    log_scale = block.prior.draw_log_scale(uniforms[:, 0], x)
    log_locals = block.prior.mixture(x).draw_local(uniforms[:, 1:], log_scale)
    return parts._replace(
        log_locals=parts.log_locals.at[block.span].set(log_locals),
        log_scales=parts.log_scales.at[index].set(log_scale),
    )


def with_new_local_scales(key: jax.Array, parts: Parts, index: int, block: Block) -> Parts:
    """Update each local scale, given its coefficient and the global scale."""
    x = block.of(parts.entries)
    exponentials = draw_numbers(key, 0, 3 * x.size, x.dtype)[1].reshape(3, -1)
    old = (parts.log_locals[block.span], parts.log_scales[index])
    log_locals = stored(lambda: block.prior.mixture(x).update_local(exponentials, *old))
    return parts._replace(log_locals=parts.log_locals.at[block.span].set(log_locals))


def move_global_scale(
    key: jax.Array,
    rest: Potential,
    state: State,
    index: int,
    block: Block,
    curvature: jax.Array,
    step: jax.Array,
) -> tuple[State, jax.Array]:
    """Shift log τ, and with it the scale and the coefficient of each entry that the data ignore.

    Let r be a local scale over the sd that the data alone would give its coefficient. The shift
    is added to log r below one and to r above it, so that no coefficient moves by many such sds.
    """
    parts = state[0]
    (normal,), (threshold,) = draw_numbers(key, 1, 1, step.dtype)
    shift = step * normal
    gains = gains_of(block, step)
    counts = gains > 0
    information = jnp.maximum(curvature[block.span], jnp.finfo(step.dtype).eps ** 4)
    log_unit = jnp.log(jnp.where(counts, gains, 1)) - jnp.log(information) / 2
    old = parts.log_locals[block.span]
    before = old - log_unit
    warped = jnp.where(before < 0, before, jnp.expm1(before)) + shift
    after = jnp.where(warped < 0, warped, jnp.log1p(jnp.maximum(warped, 0)))
    new = jnp.where(counts, old + (after - before), old)
    growth = jnp.exp(log_sd(new, block.prior.slab) - log_sd(old, block.prior.slab))
    log_scale = parts.log_scales[index]
    # A coefficient over its prior sd stays as it is, so the normal densities cancel.
    errors = log_half_cauchy(old - log_scale) - log_half_cauchy(new - log_scale - shift)
    errors += jnp.maximum(after, 0) - jnp.maximum(before, 0)
    error = block.prior.log_prior(log_scale) - block.prior.log_prior(log_scale + shift)
    proposed = parts._replace(
        entries=parts.entries.at[block.span].multiply(growth),
        log_locals=parts.log_locals.at[block.span].set(new),
        log_scales=parts.log_scales.at[index].add(shift),
    )
    error += jnp.sum(errors, where=counts)
    return metropolis(rest.energy, state, proposed, error, threshold)


def prior_precision(parts: Parts, blocks: list[Block]) -> jax.Array:
    """The normal prior's precision of each entry, given the scales; zero if it has no horseshoe."""
    precision = jnp.zeros_like(parts.entries)
    for block in blocks:
        gains = gains_of(block, precision)
        own = (gains * jnp.exp(-parts.log_locals[block.span])) ** 2
        own += 0 if block.prior.slab is None else (gains / block.prior.slab) ** 2
        # Fused with the padding, this loop would not be vectorised.
        precision = precision.at[block.span].set(jax.lax.optimization_barrier(own))
    return precision
