"""Integrate out, or draw, the scales of a horseshoe prior.

Each coefficient β is normal with precision 1/s² + 1/slab². Its *local scale* s is half-Cauchy with
scale τ, the *global scale*, which is either fixed or half-Cauchy in turn.

All integrals are over the logarithms of scales, by the trapezoid rule. For densities as smooth as
these, its error falls exponentially with the number of nodes, so the sum over a grid does not
depend on where the grid begins. It follows that picking a node of a randomly shifted grid, with a
probability in proportion to the density there, is a draw from the density itself.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.platforms import product
from phmc_jax._core.trees import Numeric

# The grid in log s. The rule's relative error is about exp(−π² / (2 · spacing)), or 2e-6.
_SPACING = 0.375
_NUM_NODES = 128
# The normal density of β has the factor exp(−β² / (2s²)). It is negligible where log s lies this
# far below log |β|, and is one where log s lies this far above.
_BELOW = 2
_ABOVE = 7
# The smallest |β| that the grid resolves, as a share of the largest.
_SMALLEST = math.exp(_BELOW + _ABOVE - _SPACING * _NUM_NODES)
# The grid in log τ is laid `_ZOOMS` times. Each time it narrows to where the log density of the
# last grid was within `_DEPTH` of its peak.
_DEPTH = 16
_GLOBAL_NODES = 64
_ZOOMS = 3


def log_half_cauchy(log_ratio: Numeric) -> jax.Array:
    """The log density of the logarithm of a standard half-Cauchy variable."""
    distance = jnp.abs(log_ratio)
    return math.log(2 / math.pi) - distance - jnp.log1p(jnp.exp(-2 * distance))


def log_sd(log_scale: jax.Array, slab: Numeric | None) -> jax.Array:
    """The logarithm of a coefficient's prior sd, which is its scale s capped by the slab."""
    return log_scale if slab is None else -jnp.logaddexp(-2 * log_scale, -2 * jnp.log(slab)) / 2


def _pick(weights: jax.Array, uniform: jax.Array) -> jax.Array:
    """Draw an index along the first axis, as a float, with chances in proportion to the weights."""
    total, sums = jax.lax.scan(lambda done, row: (done + row,) * 2, 0 * weights[0], weights)
    return jnp.sum(sums < uniform * total, 0, weights.dtype)


class Mixture(NamedTuple):
    """A vector of coefficients under a horseshoe prior."""

    coefficients: jax.Array
    counts: jax.Array  # for each coefficient, whether it has the prior; the others are left out
    slab: Numeric | None

    def _largest(self, otherwise: Numeric) -> jax.Array:
        """Return the largest |β|, which is the unit of the grids, unless all are zero."""
        largest = jnp.max(jnp.abs(self.coefficients), where=self.counts, initial=0)
        return jax.lax.stop_gradient(jnp.where(largest > 0, largest, otherwise))

    def _log_densities(self, unit: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """Return a function from some values of log τ to log p(β | τ), less `_slab_term`.

        Its result has a row for each coefficient and a column for each τ. The factor that depends
        on β does not depend on τ, so all the integrals over s are one matrix product. On the upper
        half of the grid that factor is one.
        """
        dtype = self.coefficients.dtype
        nodes = _ABOVE + _SPACING * jnp.arange(-_NUM_NODES, _NUM_NODES, dtype=dtype)
        sizes = jnp.clip(jnp.abs(self.coefficients) / unit, _SMALLEST, 1)
        kernel = jnp.exp(-((sizes[:, None] * jnp.exp(-nodes[:_NUM_NODES])) ** 2) / 2)
        heights = -log_sd(nodes, None if self.slab is None else self.slab / unit)

        def at(log_scales: jax.Array) -> jax.Array:
            ratios = nodes[:, None] - (log_scales - jnp.log(unit))
            weights = jnp.exp(heights[:, None] + log_half_cauchy(ratios))
            near = product(kernel, weights[:_NUM_NODES])
            sums = near + jnp.sum(weights[_NUM_NODES:], 0) + jnp.finfo(dtype).tiny
            logs = jnp.log(sums) + jnp.log(_SPACING / math.sqrt(2 * math.pi) / unit)
            return jnp.where(self.counts[:, None], logs, 0)

        return at

    def _slab_term(self) -> Numeric:
        """Return −Σ β² / (2 · slab²), the part of the log density that no scale affects."""
        if self.slab is None:
            return 0.0
        return -jnp.sum((self.coefficients / self.slab) ** 2, where=self.counts) / 2

    def log_density(self, log_scale: Numeric) -> jax.Array:
        """Return log p(β | τ) of all coefficients. The pole at zero is cut off at `_SMALLEST`."""
        log_scales = jnp.full(1, log_scale, self.coefficients.dtype)
        at = self._log_densities(self._largest(jnp.exp(log_scales[0])))
        return jnp.sum(at(log_scales)) + self._slab_term()

    def _global_grid(self, prior_scale: Numeric, shift: Numeric) -> tuple[jax.Array, ...]:
        """Return a grid in log τ, the log joint density on it less a constant, and the constant.

        The grid is shifted by the share ``shift`` of its spacing. The constant is taken out before
        the sum over coefficients, whose rounding would otherwise swamp the density's shape.
        """
        unit = self._largest(prior_scale)
        at = self._log_densities(unit)
        steps = jnp.arange(_GLOBAL_NODES, dtype=unit.dtype) / _GLOBAL_NODES

        def evaluate(low: jax.Array, high: jax.Array, shift: Numeric) -> tuple[jax.Array, ...]:
            nodes = low + (high - low) * (steps + shift / _GLOBAL_NODES)
            logs = at(nodes)
            middle = logs[:, _GLOBAL_NODES // 2]
            prior = log_half_cauchy(nodes - jnp.log(prior_scale))
            return nodes, jnp.sum(logs - middle[:, None], 0) + prior, jnp.sum(middle)

        def zoom(index: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            nodes, logs, _ = jax.lax.stop_gradient(evaluate(*ends, 0.5))
            matters = logs > jnp.max(logs) - _DEPTH
            spacing = nodes[1] - nodes[0]
            low = jnp.min(nodes, where=matters, initial=jnp.inf)
            return low - spacing, jnp.max(nodes, where=matters, initial=-jnp.inf) + spacing

        highest = jnp.log(jnp.maximum(unit, prior_scale)) + _DEPTH
        ends = jax.lax.stop_gradient((jnp.log(unit) + math.log(_SMALLEST) - _BELOW, highest))
        low, high = jax.lax.fori_loop(0, _ZOOMS - 1, zoom, ends)
        return evaluate(low, high, shift)

    def marginal_log_density(self, prior_scale: Numeric) -> jax.Array:
        """Return log p(β), where τ is half-Cauchy with this scale and is integrated out."""
        nodes, logs, constant = self._global_grid(prior_scale, 0.5)
        spacing = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
        return jax.nn.logsumexp(logs) + jnp.log(spacing) + constant + self._slab_term()

    def draw_global(self, uniforms: jax.Array, prior_scale: Numeric) -> jax.Array:
        """Draw log τ given the coefficients, from two uniform numbers.

        A coefficient is exactly zero only at the start of a chain. It would pull τ to zero, so it
        is left out.
        """
        informative = self._replace(counts=self.counts & (self.coefficients != 0))
        nodes, logs, _ = informative._global_grid(prior_scale, uniforms[0])
        drawn = nodes[_pick(jnp.exp(logs - jnp.max(logs)), uniforms[1]).astype(jnp.int32)]
        return jnp.where(jnp.any(informative.counts), drawn, jnp.log(prior_scale))

    def draw_local(self, uniforms: jax.Array, log_scale: jax.Array) -> jax.Array:
        """Draw each log s given its coefficient and log τ, from two rows of uniform numbers."""
        is_known = self.counts & (self.coefficients != 0)
        log_sizes = jnp.where(is_known, jnp.log(jnp.abs(self.coefficients)), log_scale)
        first = log_sizes - _BELOW + _SPACING * uniforms[0]
        nodes = first + _SPACING * jnp.arange(_NUM_NODES, dtype=first.dtype)[:, None]
        logs = log_half_cauchy(nodes - log_scale) - log_sd(nodes, self.slab)
        logs -= jnp.exp(2 * (log_sizes - nodes)) / 2
        drawn = first + _SPACING * _pick(jnp.exp(logs - jnp.max(logs, 0)), uniforms[1])
        return jnp.where(is_known, drawn, log_scale)

    def update_local(
        self, exponentials: jax.Array, log_locals: jax.Array, log_scale: jax.Array
    ) -> jax.Array:
        """Update each log s by an independence Metropolis step, which is cheaper than `draw_local`.

        Without a slab, w = β²/2 · (1/τ² + 1/s²) has a density ∝ exp(−w)/w above m = β²/(2τ²). The
        proposal has a density ∝ 1/w up to one, and ∝ exp(−w) from there on. Three rows of
        exponential numbers choose between these two parts, place w, and decide the test.
        """
        choice, place, threshold = exponentials
        log_m = 2 * (jnp.log(jnp.abs(self.coefficients)) - log_scale) - math.log(2)
        m = jnp.exp(log_m)
        flat_mass = jnp.maximum(-log_m, 0)
        is_flat = jnp.exp(-choice) * (flat_mass + 1 / math.e) < flat_mass
        # Both forms give τ²/s².
        ratio = jnp.where(
            is_flat, jnp.expm1(flat_mass * jnp.exp(-place)), (jnp.maximum(1 - m, 0) + place) / m
        )
        proposed = log_scale - jnp.log(ratio) / 2

        def log_weight(log_local: jax.Array) -> jax.Array:
            w = m * (1 + jnp.exp(2 * (log_scale - log_local)))
            return jnp.where(w < 1, -w, -jnp.log(w)) + log_local - log_sd(log_local, self.slab)

        is_accepted = log_weight(log_locals) - log_weight(proposed) < threshold
        return jnp.where(self.counts & is_accepted & jnp.isfinite(proposed), proposed, log_locals)
