"""Moves that pass a large coefficient of a horseshoe from one entry to another.

An effect could otherwise move between correlated columns only through states in which both or
neither hold it. Each coefficient takes its local scale along, so the scales' prior is unchanged.
"""

import jax
import jax.numpy as jnp

from phmc_jax._core.noise import draw_numbers
from phmc_jax.mcmc.potential import Potential
from phmc_jax.strategies.horseshoe.coefficients import Block, Parts
from phmc_jax.strategies.horseshoe.shrinkage import State, gains_of, prior_precision
from phmc_jax.strategies.random_walk import metropolis

# A refit moves this many entries: the pair, and those that the prior holds least.
_REFITTED = 12
# Rounding blurs the curvature of nearly collinear columns, so one Newton step falls short.
NEWTON_STEPS = 3
_ROW = 64


def _pick(weights: jax.Array, exponential: jax.Array) -> jax.Array:
    """A random index, with chances in proportion to the weights, from an exponential number.

    A long cumulative sum is slow, so the weights are laid out in rows, and the row is found first.
    """
    rows = jnp.pad(weights, (0, -len(weights) % _ROW)).reshape(-1, _ROW)
    sums = jnp.cumsum(jnp.sum(rows, 1))
    level = jnp.exp(-exponential) * sums[-1]
    row = jnp.argmax(sums >= level)
    within = jnp.cumsum(rows[row])
    return row * _ROW + jnp.argmax(within >= within[-1] - (sums[row] - level))


def _exchanged(parts: Parts, pair: jax.Array, sign: jax.Array, units: jax.Array) -> Parts:
    """Exchange two entries' coefficients and scales. ``units`` are one over their gains."""
    values = sign * (parts.entries[pair] / units)[::-1] * units
    return parts._replace(
        entries=parts.entries.at[pair].set(values),
        log_locals=parts.log_locals.at[pair].set(parts.log_locals[pair[::-1]]),
    )


def swap(
    key: jax.Array, rest: Potential, state: State, block: Block, curvature: jax.Array
) -> State:
    """Exchange a large coefficient with another, perhaps with a new sign.

    The partner is chosen by how well it would fit what the effect explains, with Zanella's (2020)
    square root of a Gaussian guess at that.
    """
    parts = state[0]
    _, (first_draw, second_draw, threshold) = draw_numbers(key, 0, 3, curvature.dtype)
    gains = gains_of(block, curvature)
    counts = gains > 0
    units = jnp.where(counts, 1 / gains, 0)
    information = curvature[block.span] * units**2
    coefficients = parts.entries[block.span] * gains
    first = block.span.start
    places = jnp.arange(len(gains))

    def log_chances(entries: jax.Array, own: jax.Array, value: jax.Array) -> jax.Array:
        """The log chance of each sign and partner for entry ``own``, whose coefficient is given."""
        slope = rest.force(entries.at[first + own].set(0))[block.span] * units * value
        logs = (jnp.stack([-slope, slope]) - information * value**2 / 2) / 2
        return jax.nn.log_softmax(jnp.where(counts & (places != own), logs, -jnp.inf).ravel())

    # These weights move with the coefficients, so the reverse swap is begun just as often.
    squares = jnp.mean(information, where=counts) * coefficients**2
    own = _pick(squares**2 / (1 + squares) ** 2, first_draw)
    forward = log_chances(parts.entries, own, coefficients[own])
    chosen = _pick(jnp.exp(forward), second_draw)
    is_flipped, partner = jnp.divmod(chosen, len(gains))
    pair = jnp.stack([own, partner])
    proposed = _exchanged(parts, first + pair, jnp.where(is_flipped, -1, 1), units[pair])
    backward = log_chances(
        proposed.entries, partner, proposed.entries[first + partner] / units[partner]
    )
    error = forward[chosen] - backward[is_flipped * len(gains) + own]
    return metropolis(rest.energy, state, proposed, error, threshold)[0]


def swap_and_refit(
    key: jax.Array,
    rest: Potential,
    state: State,
    blocks: list[Block],
    index: int,
    curvature: jax.Array,
) -> State:
    """Exchange a large scale with that of a similar column, and draw the large coefficients anew.

    Among nearly collinear columns, large coefficients cancel each other, so that none can move
    unless the rest follow. The draw is from the Gaussian that the matrix ``curvature`` gives.
    """
    parts = state[0]
    block = blocks[index]
    count = min(_REFITTED, len(parts.entries))
    normal, (first_draw, second_draw, threshold) = draw_numbers(key, count, 3, curvature.dtype)
    gains = jnp.zeros_like(parts.entries).at[block.span].set(gains_of(block, curvature))
    diagonal = jnp.abs(jnp.diag(curvature))
    places = jnp.arange(len(gains))
    eps = jnp.finfo(gains.dtype).eps

    def chances(own: jax.Array) -> jax.Array:
        shared = jnp.nan_to_num(curvature[own] ** 2 / (diagonal * diagonal[own]))
        weights = jnp.where((gains > 0) & (places != own), 1 / jnp.maximum(1 - shared, eps), 0)
        return weights / jnp.sum(weights)

    prominence = jax.nn.softplus(parts.log_locals - parts.log_scales[index]) ** 4
    own = _pick(jnp.where(gains > 0, prominence, 0), first_draw)
    pair = jnp.stack([own, partner := _pick(chances(own), second_draw)])
    # The choice reads no scale of the pair, so the reverse move makes the same one.
    looseness = jnp.where(
        diagonal > 0, diagonal / (prior_precision(parts, blocks) + eps * diagonal), -1
    )
    moved = jax.lax.top_k(looseness.at[pair].set(jnp.inf), count)[1]
    sign = jnp.where(curvature[own, partner] < 0, -1, 1)

    def approximation(parts: Parts) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The mean of the moved entries, and the Cholesky factor and diagonal of the precision."""
        prior = prior_precision(parts, blocks)[moved]
        own = diagonal[moved] * (1 + 4 * eps) + prior
        own = jnp.where(own > 0, own, eps**-2)  # an entry that f does not curve all but stays
        precision = jnp.where(jnp.eye(count, dtype=bool), own, curvature[moved[:, None], moved])
        factor = jnp.linalg.cholesky(precision)

        def newton(_: int, mean: jax.Array) -> jax.Array:
            slope = rest.force(parts.entries.at[moved].set(mean))[moved] + prior * mean
            return mean - jax.scipy.linalg.cho_solve((factor, True), slope)

        return jax.lax.fori_loop(0, NEWTON_STEPS, newton, parts.entries[moved]), factor, prior

    def log_weight(
        values: jax.Array, mean: jax.Array, factor: jax.Array, prior: jax.Array
    ) -> jax.Array:
        """The normal prior's log density of some values, less the proposal's."""
        of_prior = jnp.sum(jnp.log(prior) / 2 - prior * values**2 / 2, where=prior > 0)
        return of_prior + jnp.sum(((values - mean) @ factor) ** 2 / 2 - jnp.log(jnp.diag(factor)))

    proposed = _exchanged(parts, pair, sign, 1 / gains[pair])
    mean, factor, _ = forward = approximation(proposed)
    values = mean + jax.scipy.linalg.solve_triangular(factor, normal, lower=True, trans=1)
    proposed = proposed._replace(entries=parts.entries.at[moved].set(values))
    backward = approximation(_exchanged(proposed, pair, sign, 1 / gains[pair]))
    error = log_weight(parts.entries[moved], *backward) - log_weight(values, *forward)
    error += jnp.log(chances(own)[partner] / chances(partner)[own])
    return metropolis(rest.energy, state, proposed, error, threshold)[0]
