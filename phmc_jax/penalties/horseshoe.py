"""The horseshoe prior, which leaves a few large coefficients alone and pulls the rest to zero.

It is due to Carvalho, Polson and Scott (2010). `scale_mixture` has the integrals over its scales,
and the horseshoe strategy has the moves that sample it quickly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric, PyTree, static
from phmc_jax.penalties.approximation import Approximated
from phmc_jax.penalties.base import Combination, Penalty, Zero, summands
from phmc_jax.penalties.composed import LinearComposition
from phmc_jax.penalties.core import Term, contains, find, replace_each, rewrite
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.scale_mixture import Mixture, log_half_cauchy
from phmc_jax.penalties.smoothing import Smoothable, Smoothed
from phmc_jax.penalties.splitting import NoProxError, Split, Splittable


class Horseshoe(Penalty, Smoothable, Splittable, Approximated):
    """Each entry is normal with sd τ·λ, where λ is a standard half-Cauchy variable of its own.

    Its value is minus the log density, with every scale integrated out. It is not convex, and has
    no prox.

    Args:
        scale: The global scale τ. None samples it, under a half-Cauchy prior.
        slab: The sd c that caps the largest entries: the variance is 1 / (1/(τλ)² + 1/c²), as in
            Piironen and Vehtari's regularised horseshoe. None leaves Cauchy's heavy tails.
        prior_scale: That of the prior of τ. It is 1 by default, but `glm` and `inverse_problem`
            choose one that suits the size and the units of the data.
        name: The draws of τ are ``result.weights[name]``, with shape (chain, draw).

    Example:
        >>> round(float(Horseshoe(1.0)([1.0])), 3)
        2.144
    """

    entrywise_fields = ("gain",)
    has_spike = True
    scale: Numeric | None
    slab: Numeric | None
    prior_scale: Numeric
    has_default_prior: bool = static()  # whether the user left prior_scale out
    name: str = static()
    gain: Numeric = 1.0  # the prior is on gain · x, and leaves free an entry whose gain is zero

    def __init__(
        self,
        scale: Numeric | None = None,
        *,
        slab: Numeric | None = None,
        prior_scale: Numeric | None = None,
        name: str = "scale",
    ) -> None:
        if scale is not None and prior_scale is not None:
            raise ValueError("prior_scale is for a scale that is sampled. Leave out one of them.")
        self.scale = None if scale is None else _inputs.positive_number(scale, "scale")
        self.slab = None if slab is None else _inputs.positive_number(slab, "slab")
        self.has_default_prior = prior_scale is None
        self.prior_scale = _inputs.positive_number(
            1.0 if prior_scale is None else prior_scale, "prior_scale"
        )
        self.name = str(name)

    def __repr__(self) -> str:
        return f"Horseshoe(scale={self.scale}, slab={self.slab})"

    def mixture(self, x: jax.Array) -> Mixture:
        """Return gain · x as the coefficients of a scale mixture of normals."""
        gains = jnp.broadcast_to(self.gain, x.shape).ravel()
        return Mixture(x.ravel() * gains.astype(x.dtype), gains > 0, self.slab)

    def value(self, x: jax.Array) -> jax.Array:
        if self.scale is None:
            return -self.mixture(x).marginal_log_density(self.prior_scale)
        return -self.mixture(x).log_density(jnp.log(self.scale))

    def log_prior(self, log_scale: jax.Array) -> Numeric:
        """Return the log prior density of log τ, or zero if τ is fixed."""
        return log_half_cauchy(log_scale - jnp.log(self.prior_scale)) if self.scale is None else 0.0

    def draw_log_scale(self, uniforms: jax.Array, x: jax.Array) -> jax.Array:
        """Draw log τ given x, from two uniform numbers. A fixed τ is returned as it is."""
        if self.scale is None:
            return self.mixture(x).draw_global(uniforms, self.prior_scale)
        return jnp.log(self.scale).astype(x.dtype)

    def smoothed(self, smoothing: Numeric, smooth_abs: SmoothAbs) -> Smoothed:
        # The density has a pole at zero, which √(x² + smoothing) in place of x stays clear of.
        def value(x: jax.Array) -> jax.Array:
            return self.value(jnp.sqrt(x**2 + smoothing))

        return Smoothed(value, jax.grad(value))

    def natural_smoothing(self, displacement: jax.Array) -> jax.Array:
        return displacement**2

    def prior_residual(self, x: jax.Array) -> jax.Array:
        return x * self.gain / (self.prior_scale if self.scale is None else self.scale)

    def split(self) -> Split:
        raise NoProxError(
            "Horseshoe is not convex and has a pole at zero, so it has no prox and no useful mode. "
            "Sample it, and read the posterior mean or median."
        )


class Shrunk(NamedTuple):
    """A horseshoe prior on one leaf of the position, or on a linear function of that leaf."""

    prior: Horseshoe
    maps: tuple[LinearComposition, ...]  # from the leaf to the prior, in the order of application
    leaf: int  # the number of the leaf

    def image(self, x: jax.Array) -> jax.Array:
        """Apply the maps to the leaf, which gives the coefficients that have the prior."""
        for each in self.maps:
            x = each.apply(x)
        return x


def has_horseshoe(term: Term) -> bool:
    """Whether any part of the term is a horseshoe."""
    return contains(term, Horseshoe)


def horseshoes(term: Term, like: PyTree) -> list[Shrunk] | None:
    """Return the horseshoes of a fitted term; None unless each has exactly one leaf to itself."""
    leaves, structure = jax.tree.flatten(like)
    found = []
    for part, index in summands(term, jax.tree.unflatten(structure, range(len(leaves)))):
        maps = []
        while isinstance(part, LinearComposition):
            maps.append(part)
            part = part.outer
        if isinstance(part, Horseshoe) and isinstance(index, int):
            found.append(Shrunk(part, tuple(maps), index))
        elif has_horseshoe(part):
            return None
    return found if len({each.leaf for each in found}) == len(found) else None


def without_horseshoes(term: Term, like: PyTree) -> Term:
    """Return a fitted term with zero in place of each part that `horseshoes` finds."""

    def dropped(each: Term, _: PyTree) -> Term:
        return Zero() if has_horseshoe(each) and not isinstance(each, Combination) else each

    return rewrite(term, like, dropped)


def with_default_prior_scale(term: Term, scale: Numeric) -> Term:
    """Set the ``prior_scale`` of each horseshoe for which the user left it out."""
    return replace_each(
        term, Horseshoe, lambda h: h.replace(prior_scale=scale) if h.has_default_prior else h
    )


def with_slabs_in(term: Term, unit: Numeric) -> Term:
    """Read the ``slab`` of each horseshoe as a multiple of this unit."""
    return replace_each(
        term, Horseshoe, lambda h: h if h.slab is None else h.replace(slab=h.slab * unit)
    )


def unknown_scales(term: Term, x: PyTree) -> list[tuple[Horseshoe, jax.Array]]:
    """Return each horseshoe whose global scale is sampled, with the array that it sees."""
    return [(prior, piece) for prior, piece in find(term, x, Horseshoe) if prior.scale is None]
