"""The trajectory length that the slowest direction asks for.

A direction of period 2πT, which holds a share s of some entry's variance, adds about s·(T/L)² to
that entry's autocorrelation time at length L. The gradients for one effective draw are then fewest
near L = (π/2)·T·√s. The direction comes from one step of the power method in each window.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.moments import sum_along, welford
from phmc_jax._core.trees import Numeric, flatten, probe, unflatten
from phmc_jax.mcmc.adaptation.mass import MAX_COUPLED
from phmc_jax.mcmc.masses import Mass

# A shorter window is mostly the drift toward the posterior.
_SHORTEST_WINDOW = 30


class SlowDirection(NamedTuple):
    """Welford's sums over a window of warm-up, and the length that the last window asked for.

    They are taken within chains, since no length helps chains that sit in different modes.
    """

    functional: jax.Array  # the direction is followed by its inner product with the coordinates
    count_per_chain: jax.Array
    means: jax.Array  # with axes (chain, entry)
    squares: jax.Array  # the sum of each entry's squared deviations
    products: jax.Array  # the sum of each entry's deviations times the direction's
    length: jax.Array

    @property
    def degrees_of_freedom(self) -> jax.Array:
        """What the sums are divided by, to give variances."""
        return len(self.means) * (self.count_per_chain - 1)

    def with_draw(self, positions: jax.Array, products_of: Callable) -> "SlowDirection":
        """Add one draw. ``products_of`` takes its deviations from the old and the new means."""
        count = self.count_per_chain + 1
        means, before, after = welford(self.means, positions[None], count)
        return self._replace(
            count_per_chain=count,
            means=means,
            squares=self.squares + sum_along(before[0] * after[0]),
            products=self.products + sum_along(products_of(before[0], after[0])),
        )

    def restarted(self, length: Numeric) -> "SlowDirection":
        """Empty sums for the next window, with this length if the window was long enough."""
        is_known = jnp.isfinite(length) & (self.count_per_chain >= _SHORTEST_WINDOW)
        fresh = no_direction(len(self.means), self.squares)
        return fresh._replace(length=jnp.where(is_known, length, fresh.length))


def no_direction(num_chains: int, entries: jax.Array) -> SlowDirection:
    """The sums before the first window."""
    zeros = jnp.zeros_like(entries)
    zero = jnp.zeros((), entries.dtype)
    return SlowDirection(probe(entries), zero, jnp.tile(zeros, (num_chains, 1)), zeros, zeros, zero)


def follow(slow: SlowDirection, positions: jax.Array) -> SlowDirection:
    """Add one draw of shape (chain, entry)."""
    return slow.with_draw(
        positions, lambda before, after: before * jnp.sum(after * slow.functional, 1, keepdims=True)
    )


def renew(
    slow: SlowDirection, mass: Mass, num_watched: int, relative_variance: jax.Array
) -> SlowDirection:
    """Close a window: find the length, and take one step of the power method.

    The last ``num_watched`` entries count as slow directions too. ``relative_variance`` is each
    entry's variance in the units of the mass, over the mean of those.
    """
    scale = flatten(mass.scale)

    def coupled(vector: jax.Array, exponent: float) -> jax.Array:
        return flatten(mass.correlation.power(unflatten(vector, mass.scale), exponent))

    def squared_speed(functional: jax.Array) -> jax.Array:
        return jnp.sum(coupled(scale * functional, 0.5) ** 2)

    # s·T², for the entry where it is largest.
    explained = jnp.nanmax((slow.products / jnp.sqrt(slow.squares)) ** 2)
    wanted = [explained / squared_speed(slow.functional)]
    for index in range(len(scale) - num_watched, len(scale)):
        wanted.append(slow.squares[index] / squared_speed(jnp.zeros_like(scale).at[index].set(1)))
    length = math.pi / 2 * jnp.sqrt(jnp.max(jnp.stack(wanted)) / slow.degrees_of_freedom)

    white = coupled(slow.products / scale, -0.5)
    if len(scale) > MAX_COUPLED and not num_watched:
        # Among so many entries a window's direction is mostly noise. Lean it toward the common
        # level of the entries that their scale serves worst.
        level = jnp.maximum(relative_variance - 1, 0)
        level *= jnp.where(jnp.sum(level * white) < 0, -1, 1)
        white = white / jnp.linalg.norm(white) / 2 + jnp.nan_to_num(level / jnp.linalg.norm(level))
    functional = coupled(white / jnp.max(jnp.abs(white)), -0.5) / scale
    functional = jnp.where(jnp.all(jnp.isfinite(functional)), functional, probe(scale) / scale)
    return slow.restarted(length)._replace(functional=functional)
