"""The horseshoe prior, which leaves a few large coefficients alone and pulls the rest to zero."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.noise import draw_numbers
from phmc_jax._core.trees import Numeric, PyTree, static
from phmc_jax.penalties.approximation import Approximated
from phmc_jax.penalties.base import Combination, Penalty, Zero
from phmc_jax.penalties.composed import LinearComposition
from phmc_jax.penalties.core import Composite, Term, descendants, rewrite
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.scale_mixture import Mixture, log_half_cauchy
from phmc_jax.penalties.smoothing import Smoothable, Smoothed
from phmc_jax.penalties.splitting import NoProxError, Split, Splittable
from phmc_jax.penalties.unknown_weight import draw_weights, unknown_weights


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

    scale: Numeric | None
    slab: Numeric | None
    prior_scale: Numeric
    gain: Numeric  # the prior is on gain · x, and leaves free an entry whose gain is zero
    has_default_prior: bool = static()
    name: str = static()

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
        self.gain = 1.0
        self.name = str(name)

    def __repr__(self) -> str:
        return f"Horseshoe(scale={self.scale}, slab={self.slab})"

    def fitted(self, like: jax.Array) -> Self:
        _inputs.broadcasts_to(self.gain, like.shape, "gain")
        return self

    def mixture(self, x: jax.Array) -> Mixture:
        """The coefficients that it is a prior on."""
        gains = jnp.broadcast_to(self.gain, x.shape).ravel()
        return Mixture(x.ravel() * gains.astype(x.dtype), gains > 0, self.slab)

    def value(self, x: jax.Array) -> jax.Array:
        if self.scale is None:
            return -self.mixture(x).marginal_log_density(self.prior_scale)
        return -self.mixture(x).log_density(jnp.log(self.scale))

    def log_prior(self, log_scale: jax.Array) -> Numeric:
        """The log density of log τ, or zero if that is known."""
        return log_half_cauchy(log_scale - jnp.log(self.prior_scale)) if self.scale is None else 0.0

    def draw_log_scale(self, uniforms: jax.Array, x: jax.Array) -> jax.Array:
        """log τ given x, from two uniform numbers."""
        if self.scale is None:
            return self.mixture(x).draw_global(uniforms, self.prior_scale)
        return jnp.log(self.scale).astype(x.dtype)

    def smoothed(self, smoothing: Numeric, smooth_abs: SmoothAbs) -> Smoothed:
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
    """A horseshoe on one leaf, or on a linear function of it."""

    prior: Horseshoe
    maps: tuple[LinearComposition, ...]  # in the order in which they apply
    leaf: int  # its number in the position

    def image(self, x: jax.Array) -> jax.Array:
        """What the horseshoe sees of its leaf."""
        for each in self.maps:
            x = each.apply(x)
        return x


def has_horseshoe(term: Term) -> bool:
    """Whether any part of the term is one."""
    return any(isinstance(each, Horseshoe) for each in descendants(term))


def horseshoes(term: Term, like: PyTree) -> list[Shrunk] | None:
    """Those of a fitted term; None unless each has one array of the position to itself."""

    def find(term: Term, index: PyTree) -> list[Shrunk | None]:
        if not has_horseshoe(term):
            return []
        if isinstance(term, Combination):
            return [found for part, own in term.pieces(index) for found in find(part, own)]
        maps = []
        while isinstance(term, LinearComposition):
            maps.append(term)
            term = term.outer
        if isinstance(term, Horseshoe) and isinstance(index, int):
            return [Shrunk(term, tuple(maps), index)]
        return [None]

    leaves, structure = jax.tree.flatten(like)
    found = find(term, jax.tree.unflatten(structure, range(len(leaves))))
    usable = [each for each in found if each is not None]
    return usable if len({each.leaf for each in usable}) == len(found) else None


def without_horseshoes(term: Term, like: PyTree) -> Term:
    """A fitted term without those that `horseshoes` finds."""

    def dropped(each: Term, _: PyTree) -> Term:
        return Zero() if has_horseshoe(each) and not isinstance(each, Combination) else each

    return rewrite(term, like, dropped)


def with_default_prior_scale(term: Term, scale: Numeric) -> Term:
    """Give this scale to the prior of each global scale whose own was left out."""
    return jax.tree.map(
        lambda node: (
            node.replace(prior_scale=scale) if getattr(node, "has_default_prior", False) else node
        ),
        term,
        is_leaf=lambda node: isinstance(node, Horseshoe),
    )


def with_slabs_in(term: Term, unit: Numeric) -> Term:
    """Take each horseshoe's slab as a multiple of this unit."""

    def scaled(node: Any) -> Any:
        has_slab = isinstance(node, Horseshoe) and node.slab is not None
        return node.replace(slab=node.slab * unit) if has_slab else node

    return jax.tree.map(scaled, term, is_leaf=lambda node: isinstance(node, Horseshoe))


def unknown_scales(term: Term, x: PyTree) -> list[tuple[Horseshoe, jax.Array]]:
    """Each horseshoe whose global scale is sampled, with the array that it sees."""
    if isinstance(term, Horseshoe):
        return [(term, x)] if term.scale is None else []
    if not (isinstance(term, Composite) and has_horseshoe(term)):
        return []
    return [found for child, piece in term.pieces(x) for found in unknown_scales(child, piece)]


def names_of_unknowns(term: Term, x: PyTree) -> list[str]:
    """The keys of ``result.weights``: the unknown weights, and the unknown global scales."""
    names = [each.name for each, _ in unknown_weights(term, x)]
    names += [each.name for each, _ in unknown_scales(term, x)]
    if clash := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"Two unknown scales are called {clash}. Give each a name=.")
    return names


def draw_unknowns(key: jax.Array, term: Term, x: PyTree) -> dict[str, jax.Array]:
    """An exact draw of each of those, given x."""
    drawn = draw_weights(key, term, x)
    for index, (prior, piece) in enumerate(unknown_scales(term, x)):
        _, exponentials = draw_numbers(jax.random.fold_in(key, index), 0, 2, piece.dtype)
        drawn[prior.name] = jnp.exp(prior.draw_log_scale(jnp.exp(-exponentials), piece))
    return drawn
