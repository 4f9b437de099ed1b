"""A penalty whose weight α is sampled along with the position.

The Gamma prior of α is conjugate to the prior of x. So the target has α integrated out, and α given
x is Gamma again, from which each draw of x gets an exact draw of α.
"""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.noise import draw_numbers
from phmc_jax._core.trees import Array, Numeric, PyTree, dtype_of, size, static
from phmc_jax.penalties import seminorms
from phmc_jax.penalties.approximation import Approximated, prior_residual
from phmc_jax.penalties.base import Penalty, Zero, as_penalty, matched, summands
from phmc_jax.penalties.core import Composite, Term, contains, replace_each
from phmc_jax.penalties.equalities import Equality
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.locality import Local, LocalTerms, local_terms
from phmc_jax.penalties.smoothing import Smoothable, Smoothed, natural_smoothing, smoothed
from phmc_jax.penalties.splitting import NoProxError, Split, Splittable, split
from phmc_jax.prox.dual import Prox

# Of `draw_gamma`. Each candidate is accepted with probability 0.95 or more, so all fail once in
# 10²⁰ draws.
_NUM_CANDIDATES = 16


class _Default(float):
    """A default argument that can be told from the same number given by the user."""


_DEFAULT_RATE = _Default(1.0)


def draw_gamma(key: jax.Array, shape: jax.Array) -> jax.Array:
    """Draw a Gamma variable of rate one for each of some shapes, which must be above one.

    This is Marsaglia and Tsang's (2000) rejection sampler, with all its candidates drawn at once.
    JAX's own has nested loops, which on a CPU cost more than a whole transition.
    """
    d = shape - 1 / 3
    count = _NUM_CANDIDATES * shape.size
    normal, exponential = (
        each.reshape(-1, *shape.shape) for each in draw_numbers(key, count, count, shape.dtype)
    )
    t = normal * jax.lax.rsqrt(9 * d)
    log_ratio = 3 * d * (jnp.log1p(t) - t + t**2 / 2 - t**3 / 3)
    first = jnp.argmax(-exponential < log_ratio, 0, keepdims=True)
    return d * (1 + jnp.take_along_axis(t, first, 0, mode="clip")[0]) ** 3


class _OfNorm(Smoothable, Splittable):
    """A function of the value of a norm, whose weight is not part of the norm.

    Its smoothing is that of the bare norm, so the kinks keep their width however the weight moves.
    """

    takes_trees = True
    norm: Term

    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        return natural_smoothing(self.norm, displacement)


class UnknownWeight(Penalty, Composite, _OfNorm):
    """``α · penalty(x)`` for a norm or seminorm, with the prior α ~ Gamma(shape, rate).

    Given α, the prior of x has density ∝ ``α^rank · exp(−α · penalty(x))``. Its value is that with
    α integrated out: ``(shape + rank) · log(rate + penalty(x))``.

    Args:
        penalty: A norm or a seminorm. Or `GaussianSmoothness`, for which half the rank counts.
        shape: Of the Gamma prior.
        rate: Of the Gamma prior, in the units of ``penalty(x)``. If it is left out, `glm` and
            `inverse_problem` choose one in the units of the data.
        rank: The dimension of x less that of the penalty's null space. Needed where the
            penalty cannot tell it. It also confirms a prior that other terms alter.
        name: The draws of α are ``result.weights[name]``, with shape (chain, draw).

    Example:
        >>> round(float(UnknownWeight(phmc.penalties.L1())([1.0, -2.0])), 3)  # 3 · log 4
        4.159
    """

    shape: Numeric
    rate: Numeric
    known_rank: Array | int | None  # the user's, or else the one that `fitted` finds
    has_given_rank: bool = static()
    has_default_rate: bool = static()
    name: str = static()

    def __init__(
        self,
        penalty: PyTree,
        *,
        shape: Numeric = 1.0,
        rate: Numeric = _DEFAULT_RATE,
        rank: int | None = None,
        name: str = "weight",
    ) -> None:
        self.norm = as_penalty(penalty)
        self.name = str(name)
        self.shape = _inputs.positive_number(shape, "shape")
        self.rate = _inputs.positive_number(1.0 if rate is _DEFAULT_RATE else rate, "rate")
        self.has_given_rank = rank is not None
        self.has_default_rate = rate is _DEFAULT_RATE
        self.known_rank = None if rank is None else _inputs.count(rank, "rank")
        if self.norm.degree == 1 and not seminorms.is_seminorm(self.norm):
            raise ValueError(
                f"UnknownWeight needs a norm or a seminorm, which {self.norm!r} is not. Add "
                "bounds and other terms outside: UnknownWeight(TotalVariation()) + NonNegative()."
            )

    @property
    def children(self) -> tuple[Term, ...]:
        return (self.norm,)

    def inputs(self, x: PyTree) -> list[PyTree]:
        return [x]

    def with_children(self, children: list[Term]) -> Self:
        return self.replace(norm=children[0])

    def beside(self, others: tuple[Term, ...], like: PyTree) -> Self:
        """Lower the rank by the number of equalities that the same position must meet.

        The prior is then normalised over their subspace. The rank there is plain only for a norm
        with no null space; `normalisation` checks the other cases.
        """
        equalities = [each for each in others if isinstance(each, Equality)]
        if self.known_rank is not None or len(equalities) != 1:
            return self
        rank = seminorms.rank(matched(self.norm, like), like)
        if rank is None or not _inputs.is_concrete(rank) or rank != size(like):
            return self
        return self.replace(known_rank=rank - equalities[0].count(jax.tree.leaves(like)[0]))

    def fitted(self, like: PyTree) -> Self:
        rank = self.known_rank
        if rank is None:
            rank = seminorms.rank(matched(self.norm, like), like)
        if rank is None or (_inputs.is_concrete(rank) and not 0 < rank <= size(like)):
            raise ValueError(
                f"UnknownWeight has no usable rank for {self.norm!r} (got {rank}). Pass rank=, the "
                f"dimension of the position ({size(like)}) less that of the penalty's null space."
            )
        return self.replace(known_rank=rank)

    def posterior_shape(self, like: PyTree) -> jax.Array:
        """Given x, α is Gamma with this shape and the rate ``rate + penalty(x)``."""
        assert self.known_rank is not None
        rank = jnp.asarray(self.known_rank, dtype_of(like))
        return jnp.asarray(self.shape, rank.dtype) + rank / self.norm.degree

    def _marginal(self, x: PyTree, norm: jax.Array) -> jax.Array:
        """Return the penalty with α integrated out, given the value of the norm."""
        return self.posterior_shape(x) * jnp.log(self.rate + norm)

    def value(self, x: PyTree) -> jax.Array:
        return self._marginal(x, self.norm.value(x))

    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        norm = smoothed(self.norm, smoothing, smooth_abs)

        def gradient(x: PyTree) -> PyTree:
            weight = self.posterior_shape(x) / (self.rate + (norm.estimate or norm.value)(x))
            return optax.tree.scale(weight, norm.gradient(x))

        return Smoothed(lambda x: self._marginal(x, norm.value(x)), gradient)

    def mean(self, x: PyTree) -> jax.Array:
        """Return the mean of α given x."""
        return self.posterior_shape(x) / (self.rate + self.norm.value(x))

    def draw(self, key: jax.Array, x: PyTree) -> jax.Array:
        """Draw α exactly, given x."""
        return draw_weights(key, self, x)[self.name]

    def split(self) -> Split:
        raise NoProxError(
            "UnknownWeight is not convex, so it has no prox. Fix the "
            "weight first, for instance at the mean of result.weights."
        )


class _Weighted(_OfNorm, Local, Approximated):
    """``weight · norm(x)``: an `UnknownWeight` that is held at one value of its weight."""

    weight: jax.Array

    def value(self, x: PyTree) -> jax.Array:
        return self.weight * self.norm.value(x)

    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        norm = smoothed(self.norm, smoothing, smooth_abs)
        return Smoothed(
            lambda x: self.weight * norm.value(x),
            lambda x: optax.tree.scale(self.weight, norm.gradient(x)),
        )

    def prior_residual(self, x: PyTree) -> PyTree:
        return optax.tree.scale(self.weight ** (1 / self.norm.degree), prior_residual(self.norm, x))

    def split(self) -> Split:
        def scaled(prox: Prox) -> Prox:
            return lambda x, smoothing: prox(x, optax.tree.scale(self.weight, smoothing))

        parts = split(self.norm)
        terms = tuple(term._replace(prox=scaled(term.prox)) for term in parts.terms)
        return parts._replace(direct=parts.direct and scaled(parts.direct), terms=terms)

    def local_terms(self, x: PyTree, smoothing: PyTree, smooth_abs: SmoothAbs | None) -> LocalTerms:
        terms = local_terms(self.norm, x, smoothing, smooth_abs)
        return terms._replace(values=self.weight * terms.values)


def at_weights(term: Term, like: PyTree, weights: Mapping[str, Any]) -> Term:
    """Hold each unknown weight of a fitted term at the value of its name, or else at one."""
    return replace_each(
        term, UnknownWeight, lambda each: _Weighted(each.norm, weights.get(each.name, 1.0))
    )


def fixed_part(term: Term, like: PyTree) -> Term:
    """Return a fitted term with zero in place of each part whose weight is unknown."""
    return replace_each(term, UnknownWeight, lambda _: Zero())


def with_default_rate(term: Term, unit: Numeric) -> Term:
    """Set the rate of each unknown weight whose rate the user left out.

    ``unit`` is a size of x. A rate has the units of its penalty, so a squared norm gets unit².
    """

    def with_rate(each: UnknownWeight) -> UnknownWeight:
        return each.replace(rate=unit**each.norm.degree) if each.has_default_rate else each

    return replace_each(term, UnknownWeight, with_rate)


def unknown_weights(term: Term, x: PyTree) -> list[tuple[UnknownWeight, PyTree]]:
    """Return each part whose weight is unknown, with the branch of x that it sees."""
    found = []
    for part, piece in summands(term, x):
        if isinstance(part, UnknownWeight):
            found.append((part, piece))
        elif contains(part, UnknownWeight):
            raise ValueError(
                "An unknown weight inside Composed would be normalised in the wrong space. "
                "Write UnknownWeight(Composed(...)) instead."
            )
    names = [weighted.name for weighted, _ in found]
    if clash := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"Two unknown weights are called {clash}. Give each a name=.")
    return found


def terms_by_leaf(term: Term, indices: PyTree) -> list[tuple[Term, int]]:
    """Pair each term with the number of each leaf that it is a prior on.

    ``indices`` is the position with each leaf replaced by its number. Sums and trees are taken
    apart, and an `UnknownWeight` is replaced by its norm.
    """
    bare = replace_each(term, UnknownWeight, lambda each: each.norm)
    return [
        (part, index)
        for part, own in summands(bare, indices)
        for index in jax.tree.leaves(part.penalised(own))
    ]


def draw_weights(key: jax.Array, term: Term, x: PyTree) -> dict[str, jax.Array]:
    """Draw each unknown weight exactly given x, with one call of the random generator for all."""
    if not (found := unknown_weights(term, x)):
        return {}
    gammas = draw_gamma(key, jnp.stack([each.posterior_shape(piece) for each, piece in found]))
    return {
        each.name: gamma / (each.rate + each.norm.value(piece))
        for gamma, (each, piece) in zip(gammas, found, strict=True)
    }
