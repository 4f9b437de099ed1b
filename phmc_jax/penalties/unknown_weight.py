"""A penalty whose weight is sampled along with the position."""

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
from phmc_jax.penalties.base import Combination, Penalty, Zero, as_penalty, matched
from phmc_jax.penalties.core import Composite, Term, descendants, rewrite
from phmc_jax.penalties.equalities import Equality
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.locality import Local, LocalTerms, local_terms
from phmc_jax.penalties.smoothing import Smoothable, Smoothed, natural_smoothing, smoothed
from phmc_jax.penalties.splitting import NoProxError, Split, Splittable, split
from phmc_jax.prox.dual import Prox

# Each candidate is accepted with probability 0.95 or more, so all fail once in 10²⁰ draws.
_NUM_CANDIDATES = 16


class _Default(float):
    """A number that the user did not give."""


_DEFAULT_RATE = _Default(1.0)


def draw_gamma(key: jax.Array, shape: jax.Array) -> jax.Array:
    """Marsaglia and Tsang's sampler, for each of some shapes above one.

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


class UnknownWeight(Penalty, Composite, Smoothable, Splittable):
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

    takes_trees = True
    norm: Term
    shape: Numeric
    rate: Numeric
    known_rank: Array | int | None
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
        self.shape = _inputs.single(_inputs.positive(shape, "shape"), "shape")
        self.rate = _inputs.single(
            _inputs.positive(1.0 if rate is _DEFAULT_RATE else rate, "rate"), "rate"
        )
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
        """Equalities take their dimensions from the prior of a norm, and so from its rank."""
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
        return self.posterior_shape(x) * jnp.log(self.rate + norm)

    def value(self, x: PyTree) -> jax.Array:
        return self._marginal(x, self.norm.value(x))

    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        # The smoothing is that of the bare norm, so kinks keep their width however α moves.
        norm = smoothed(self.norm, smoothing, smooth_abs)

        def gradient(x: PyTree) -> PyTree:
            weight = self.posterior_shape(x) / (self.rate + (norm.estimate or norm.value)(x))
            return optax.tree.scale(weight, norm.gradient(x))

        return Smoothed(lambda x: self._marginal(x, norm.value(x)), gradient)

    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        return natural_smoothing(self.norm, displacement)

    def mean(self, x: PyTree) -> jax.Array:
        """The mean of α, given x."""
        return self.posterior_shape(x) / (self.rate + self.norm.value(x))

    def draw(self, key: jax.Array, x: PyTree) -> jax.Array:
        """An exact draw of α, given x."""
        return draw_weights(key, self, x)[self.name]

    def split(self) -> Split:
        raise NoProxError(
            "UnknownWeight is not convex, so it has no prox. Fix the "
            "weight first, for instance at the mean of result.weights."
        )


class _Weighted(Smoothable, Local, Splittable, Approximated):
    """An `UnknownWeight` at one value of its weight. Its smoothing is that of the bare norm too."""

    takes_trees = True
    norm: Term
    weight: jax.Array

    def value(self, x: PyTree) -> jax.Array:
        return self.weight * self.norm.value(x)

    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        norm = smoothed(self.norm, smoothing, smooth_abs)
        return Smoothed(
            lambda x: self.weight * norm.value(x),
            lambda x: optax.tree.scale(self.weight, norm.gradient(x)),
        )

    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        return natural_smoothing(self.norm, displacement)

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
    """A fitted term with each unknown weight held at its value, or else at one."""

    def held(each: Term, _: PyTree) -> Term:
        is_unknown = isinstance(each, UnknownWeight)
        return _Weighted(each.norm, weights.get(each.name, 1.0)) if is_unknown else each  # type: ignore[attr-defined]

    return rewrite(term, like, held)


def with_default_rate(term: Term, unit: Numeric) -> Term:
    """Give this rate, in the units of the data, to each unknown weight whose rate was left out."""

    def with_rate(node: Any) -> Any:
        if not getattr(node, "has_default_rate", False):
            return node
        return node.replace(rate=unit if node.norm.degree == 1 else unit**2)

    return jax.tree.map(with_rate, term, is_leaf=lambda node: isinstance(node, UnknownWeight))


def _find(term: Term, x: PyTree) -> list[tuple[UnknownWeight, PyTree]]:
    if isinstance(term, UnknownWeight):
        return [(term, x)]
    if isinstance(term, Combination):
        return [found for part, piece in term.pieces(x) for found in _find(part, piece)]
    if any(isinstance(each, UnknownWeight) for each in descendants(term)):
        raise ValueError(
            "An unknown weight inside Composed would be normalised in the wrong space. "
            "Write UnknownWeight(Composed(...)) instead."
        )
    return []


def unknown_weights(term: Term, x: PyTree) -> list[tuple[UnknownWeight, PyTree]]:
    """Each term of unknown weight, with the piece of x that it sees."""
    found = _find(term, x)
    names = [weighted.name for weighted, _ in found]
    if clash := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"Two unknown weights are called {clash}. Give each a name=.")
    return found


def terms_by_leaf(term: Term, indices: PyTree) -> list[tuple[Term, int]]:
    """Each plain term with each leaf that it sees, given a tree of the leaves' numbers."""
    if isinstance(term, Combination | UnknownWeight):
        return [found for part, own in term.pieces(indices) for found in terms_by_leaf(part, own)]
    seen = [] if isinstance(term, Zero) else jax.tree.leaves(term.penalised(indices))
    return [(term, index) for index in seen]


def fixed_part(term: Term, like: PyTree) -> Term:
    """A fitted term without its parts of unknown weight."""
    return rewrite(term, like, lambda each, _: Zero() if isinstance(each, UnknownWeight) else each)


def draw_weights(key: jax.Array, term: Term, x: PyTree) -> dict[str, jax.Array]:
    """An exact draw of each unknown weight given x, from one call to the generator."""
    if not (found := unknown_weights(term, x)):
        return {}
    gammas = draw_gamma(key, jnp.stack([each.posterior_shape(piece) for each, piece in found]))
    return {
        each.name: gamma / (each.rate + each.norm.value(piece))
        for gamma, (each, piece) in zip(gammas, found, strict=True)
    }
