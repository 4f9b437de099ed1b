"""Warn from inside NumPyro's loop, which tells a kernel neither its length nor its end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax.diagnostics.checks import DIVERGED, warn_of_stuck_chains

_STUCK_AFTER = 100  # draws
_REMEDY = "After the run, phmc_jax.diagnostics.check(mcmc) tells where they occur and what to do."


class Watch(NamedTuple):
    """What the draws after warm-up have shown so far."""

    acceptance: jax.Array  # each chain's sum
    has_diverged: jax.Array


def _warn(is_first_divergence: np.ndarray, is_due: np.ndarray, acceptance: np.ndarray) -> None:
    if is_first_divergence:
        _inputs.warn(f"At least one draw {DIVERGED} {_REMEDY}")
    if is_due:
        warn_of_stuck_chains(np.asarray(acceptance) / _STUCK_AFTER, _STUCK_AFTER)


def watched(watch: Watch, stats: dict[str, jax.Array], num_draws: jax.Array) -> Watch:
    """Take in one transition, after which there are ``num_draws``. The host is seldom called."""
    diverges = jnp.any(stats["diverging"]) & (num_draws > 0)
    acceptance = watch.acceptance + jnp.where(num_draws > 0, stats["acceptance_rate"], 0)
    is_first = diverges & ~watch.has_diverged
    is_due = num_draws == _STUCK_AFTER
    jax.lax.cond(
        is_first | is_due,
        lambda: jax.debug.callback(_warn, is_first, is_due, acceptance),
        lambda: None,
    )
    return Watch(acceptance, watch.has_diverged | diverges)
