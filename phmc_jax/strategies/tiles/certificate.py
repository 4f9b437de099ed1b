"""The *certificate*: a check that the tiles of a transition really were independent.

If they were, every local term of f and the force at every free entry have, after the transition,
their values at the proposal where their tile was accepted, and their old values elsewhere. The
terms also add up to f. Tiles rest on a reading of f's program or on the user's word, and this
verifies either.
"""

import jax
import jax.numpy as jnp

from phmc_jax.mcmc.leapfrog import Phase
from phmc_jax.mcmc.potential import Point
from phmc_jax.penalties.locality import grid_leaf
from phmc_jax.structure.locality import terms_of_f
from phmc_jax.target import Target

# A gap that is this share of a term's own size, plus one, is too small to bias a test.
_NEGLIGIBLE = 1e-3
# An FFT spreads rounding errors everywhere, of up to this many ulps of the largest entry.
_ULPS = 32


def _add_up(old_f: jax.Array, new_f: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
    """Whether f changed by as much as its terms did."""
    magnitude = jnp.abs(old_f) + jnp.abs(new_f) + jnp.sum(jnp.abs(old) + jnp.abs(new))
    rounding = _ULPS * jnp.finfo(new.dtype).eps * magnitude
    return ~(jnp.abs((new_f - old_f) - jnp.sum(new - old)) > 10 * _NEGLIGIBLE + rounding)


def are_independent(
    target: Target, old: Point, proposed: Phase, new: Point, is_taken: jax.Array, step: jax.Array
) -> jax.Array:
    """The certificate of a transition from ``old`` to ``new``.

    For each entry, ``is_taken`` tells whether its tile was accepted, and ``step`` how far a
    leapfrog step moves it, which is zero if it is frozen.
    """
    extent = jnp.maximum(*(jnp.max(jnp.abs(grid_leaf(at.position))) for at in (old, proposed)))
    rounding = _ULPS * jnp.finfo(step.dtype).eps * extent / jnp.where(step > 0, step, jnp.max(step))

    def differs(before: jax.Array, proposal: jax.Array, after: jax.Array) -> jax.Array:
        expected = jnp.where(is_taken, proposal, before)
        return jnp.any(
            jnp.abs(after - expected) > (_NEGLIGIBLE + rounding) * (1 + jnp.abs(expected))
        )

    terms = [terms_of_f(target, at.position).values for at in (old, proposed, new)]
    kicks = [step * grid_leaf(at.force) for at in (old, proposed, new)]
    is_whole = _add_up(old.energy.f, new.energy.f, terms[0], terms[2])
    return is_whole & ~(differs(*terms) | differs(*kicks))
