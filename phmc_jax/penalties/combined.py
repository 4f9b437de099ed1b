"""The two ways to combine penalties: sums and trees."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from phmc_jax import _inputs
from phmc_jax._trees import Numeric, PyTree, size, total
from phmc_jax.penalties.base import Penalty, Terms, Walls, Zero
from phmc_jax.prox.dual import LinearMap


class _Combination(Penalty):
    """Penalties whose values add. Its smoothing is one number, or a tuple with one for each."""

    parts: tuple[Penalty, ...]

    def pieces(self, x: PyTree) -> list[tuple[Penalty, PyTree]]:
        """Each part, with the piece of x that it sees."""
        raise NotImplementedError

    def each(self, method: str, x: PyTree, smoothing: PyTree, *rest: Any) -> list[Any]:
        """Call a method of each part with its own piece and smoothing."""
        shares = smoothing if isinstance(smoothing, tuple) else [smoothing] * len(self.parts)
        return [
            getattr(part, method)(piece, share, *rest)
            for (part, piece), share in zip(self.pieces(x), shares, strict=True)
        ]

    @property
    def children(self) -> tuple[Penalty, ...]:
        return self.parts

    def matched(self, x: PyTree) -> Penalty:
        return self.replace(parts=tuple(part.matched(piece) for part, piece in self.pieces(x)))

    def check_values(self, x: PyTree) -> None:
        for part, piece in self.pieces(x):
            part.check_values(piece)

    def value(self, x: PyTree) -> jax.Array:
        return total([part.value(piece) for part, piece in self.pieces(x)])

    def values(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> tuple[jax.Array, jax.Array]:
        exact, smoothed = zip(*self.each("values", x, smoothing, overshoot), strict=True)
        return total(exact), total(smoothed)

    def cheap_value(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> jax.Array:
        return total(self.each("cheap_value", x, smoothing, overshoot))

    def natural_smoothing(self, stride: PyTree) -> PyTree:
        return tuple(part.natural_smoothing(piece) for part, piece in self.pieces(stride))

    def spikes(self, x: PyTree) -> list[jax.Array]:
        return [spike for part, piece in self.pieces(x) for spike in part.spikes(piece)]

    def draw_weights(self, key: jax.Array, x: PyTree) -> dict[str, jax.Array]:
        weights: dict[str, jax.Array] = {}
        for index, (part, piece) in enumerate(self.pieces(x)):
            drawn = part.draw_weights(jax.random.fold_in(key, index), piece)
            if clash := weights.keys() & drawn.keys():
                raise ValueError(f"Two unknown weights are called {clash}. Give each a name=.")
            weights |= drawn
        return weights


class Sum(_Combination):
    """Penalties added with ``+``."""

    def __init__(self, *parts: Penalty) -> None:
        self.parts = tuple(
            term for part in parts for term in (part.parts if isinstance(part, Sum) else [part])
        )

    def pieces(self, x: PyTree) -> list[tuple[Penalty, PyTree]]:
        return [(part, x) for part in self.parts]

    def slope(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> PyTree:
        return functools.reduce(optax.tree.add, self.each("slope", x, smoothing, overshoot))

    def walls(self, x: PyTree) -> list[Walls]:
        def tightest(choose: Any, bounds: tuple[Numeric, ...]) -> Numeric | None:
            given = [bound for bound in bounds if bound is not None]
            return functools.reduce(choose, given) if given else None

        by_leaf = zip(*(part.walls(x) for part in self.parts), strict=True)
        sides = (zip(*walls, strict=True) for walls in by_leaf)
        return [(tightest(jnp.maximum, low), tightest(jnp.minimum, high)) for low, high in sides]

    def rank(self, x: PyTree) -> Numeric | None:
        ranks = [part.rank(x) for part in self.parts]
        full = any(_inputs.is_concrete(rank) and rank == size(x) for rank in ranks)
        return size(x) if full else None

    @property
    def is_separable(self) -> bool:
        # Clipping the prox of one separable penalty gives the prox with bounds.
        unbounded = [part for part in self.parts if not part.is_constrained]
        return len(unbounded) <= 1 and all(part.is_separable for part in self.parts)

    def exact_prox(self, x: PyTree, smoothing: Numeric) -> PyTree:
        for part in sorted(self.parts, key=lambda part: part.is_constrained):
            x = part.exact_prox(x, smoothing)
        return x

    def split(self) -> tuple[Penalty, Terms]:
        if self.is_separable:
            return self, []
        splits = [part.split() for part in self.parts]
        directs = [direct for direct, _ in splits if type(direct) is not Zero] or [Zero()]
        # A constraint goes first, because only the direct part is met exactly.
        first, *others = sorted(directs, key=lambda part: not part.is_constrained)
        terms = [term for _, terms in splits for term in terms]
        return first, terms + [(lambda x: x, other) for other in others]

    @property
    def has_closed_form(self) -> bool:
        return self.is_separable


class Tree(_Combination):
    """A penalty for each branch of a pytree position."""

    static = ("structure",)
    structure: Any

    def __init__(self, tree: PyTree) -> None:
        parts, self.structure = jax.tree.flatten(
            tree, is_leaf=lambda node: node is None or isinstance(node, Penalty)
        )
        for part in parts:
            if part is not None and not isinstance(part, Penalty):
                raise TypeError(
                    "A penalty must come from phmc_jax.penalties, or be None or a pytree of "
                    f"these, but got {part!r}. Wrap your own in penalties.Custom(value, prox)."
                )
        self.parts = tuple(Zero() if part is None else part for part in parts)

    def pieces(self, x: PyTree) -> list[tuple[Penalty, PyTree]]:
        try:
            return list(zip(self.parts, self.structure.flatten_up_to(x), strict=True))
        except (ValueError, TypeError):
            raise ValueError(
                f"The penalty tree {self.structure} does not match the position "
                f"{jax.tree.structure(x)}. Give one entry for each branch, None for a free one."
            ) from None

    def exact_prox(self, x: PyTree, smoothing: Numeric) -> PyTree:
        return self.structure.unflatten(self.each("exact_prox", x, smoothing))

    def slope(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> PyTree:
        return self.structure.unflatten(self.each("slope", x, smoothing, overshoot))

    def walls(self, x: PyTree) -> list[Walls]:
        return [walls for part, piece in self.pieces(x) for walls in part.walls(piece)]

    def rank(self, x: PyTree) -> Numeric | None:
        ranks: list[Any] = [part.rank(piece) for part, piece in self.pieces(x)]
        return None if any(rank is None for rank in ranks) else sum(ranks)

    @property
    def is_separable(self) -> bool:
        kinds = {part.is_constrained for part in self.parts if type(part) is not Zero}
        return len(kinds) <= 1 and all(
            part.is_separable and not part.children for part in self.parts
        )

    def split(self) -> tuple[Penalty, Terms]:
        def on_branch(index: int, operator: LinearMap) -> LinearMap:
            return lambda x: operator(self.structure.flatten_up_to(x)[index])

        splits = [part.split() for part in self.parts]
        terms = [(on_branch(i, K), h) for i, (_, own) in enumerate(splits) for K, h in own]
        return self.replace(parts=tuple(direct for direct, _ in splits)), terms

    @property
    def has_closed_form(self) -> bool:
        return all(part.has_closed_form for part in self.parts)


def as_penalty(penalty: PyTree) -> Penalty:
    """A penalty, from a penalty, None or a pytree of these."""
    if penalty is None:
        return Zero()
    return penalty if isinstance(penalty, Penalty) else Tree(penalty)
