"""The check that the tiles of a transition really were independent.

If they were, every local term and the force at every free entry now have their values at the
proposal where their tile was accepted, and their old values elsewhere. The terms also add up to f.
Tiles rest on a reading of f's program or on the user's word, and this verifies either.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

# A gap that is this share of a term's own size, plus one, is too small to bias a test.
_NEGLIGIBLE = 1e-3
# An FFT spreads rounding errors everywhere, of up to this many ulps of the largest entry.
_ULPS = 32


class Evaluation(NamedTuple):
    """What was computed at one position. Each array is shaped like the grid."""

    position: jax.Array
    terms: jax.Array
    force: jax.Array


def are_independent(
    old: Evaluation, proposed: Evaluation, new: Evaluation, is_taken: jax.Array, step: jax.Array
) -> jax.Array:
    """``step`` is how far a leapfrog step moves each entry, which is zero if it is frozen."""
    extent = jnp.maximum(jnp.max(jnp.abs(old.position)), jnp.max(jnp.abs(proposed.position)))
    rounding = _ULPS * jnp.finfo(step.dtype).eps * extent / jnp.where(step > 0, step, jnp.max(step))

    def differs(before: jax.Array, proposal: jax.Array, after: jax.Array) -> jax.Array:
        expected = jnp.where(is_taken, proposal, before)
        return jnp.any(
            jnp.abs(after - expected) > (_NEGLIGIBLE + rounding) * (1 + jnp.abs(expected))
        )

    stages = (old, proposed, new)
    return ~(differs(*(x.terms for x in stages)) | differs(*(step * x.force for x in stages)))


def add_up(old_f: jax.Array, new_f: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
    """Whether f changed by as much as its terms did."""
    magnitude = jnp.abs(old_f) + jnp.abs(new_f) + jnp.sum(jnp.abs(old) + jnp.abs(new))
    rounding = _ULPS * jnp.finfo(new.dtype).eps * magnitude
    return ~(jnp.abs((new_f - old_f) - jnp.sum(new - old)) > 10 * _NEGLIGIBLE + rounding)
