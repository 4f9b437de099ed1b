"""The unknown numbers of a penalty that U has integrated out, and that a result reports as weights.

They are the weight of each `UnknownWeight`, and the global scale of each `Horseshoe`.
"""

import jax
import jax.numpy as jnp

from phmc_jax._core.noise import draw_numbers
from phmc_jax._core.trees import PyTree
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.horseshoe import unknown_scales
from phmc_jax.penalties.unknown_weight import draw_weights, unknown_weights


def names_of_unknowns(term: Term, x: PyTree) -> list[str]:
    """Return the keys of ``result.weights``: the unknown weights and global scales."""
    names = [each.name for each, _ in unknown_weights(term, x)]
    names += [each.name for each, _ in unknown_scales(term, x)]
    if clash := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"Two unknown scales are called {clash}. Give each a name=.")
    return names


def draw_unknowns(key: jax.Array, term: Term, x: PyTree) -> dict[str, jax.Array]:
    """Draw each unknown weight and global scale exactly, given x."""
    drawn = draw_weights(key, term, x)
    for index, (prior, piece) in enumerate(unknown_scales(term, x)):
        _, exponentials = draw_numbers(jax.random.fold_in(key, index), 0, 2, piece.dtype)
        drawn[prior.name] = jnp.exp(prior.draw_log_scale(jnp.exp(-exponentials), piece))
    return drawn


def typical_unknowns(term: Term, x: PyTree) -> dict[str, jax.Array]:
    """Return the mean of each unknown weight and the median of each global scale, given x."""
    found = {each.name: each.mean(piece) for each, piece in unknown_weights(term, x)}
    for prior, piece in unknown_scales(term, x):
        found[prior.name] = jnp.exp(prior.draw_log_scale(jnp.full(2, 0.5, piece.dtype), piece))
    return found
