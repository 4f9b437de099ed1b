"""The public methods of a penalty, and the ways to combine penalties: zero, sums and trees."""

import abc
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import Array, Numeric, PyTree, size, static, total
from phmc_jax.penalties.approximation import Approximated
from phmc_jax.penalties.bounds import Bounded, Bounds, bounds_of
from phmc_jax.penalties.core import Composite, Term, rewrite, with_traced_functions
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.locality import Local, LocalTerms, local_terms, no_terms
from phmc_jax.penalties.seminorms import Seminorm, rank
from phmc_jax.penalties.smoothing import (
    Forceless,
    Smoothable,
    Smoothed,
    natural_smoothing,
    smoothed,
)
from phmc_jax.penalties.splitting import (
    Separable,
    Split,
    Splittable,
    iterative_prox,
    split,
    unrolled_prox,
)
from phmc_jax.prox.dual import MAX_ITERATIONS, DualTerm, Prox


class Penalty(Term):
    """A convex function g, perhaps with kinks or constraints: the common type of all penalties.

    Only ``g(x)``, `prox`, `force` and ``+`` are public. Each takes x as an array or a pytree.

    Example:
        >>> g = phmc.penalties.L1(1.0) + phmc.penalties.NonNegative()
        >>> float(g([1.0, 2.0])), g.prox([-1.0, 2.0], 0.5).tolist()
        (3.0, [0.0, 1.5])
    """

    @lenient
    def __call__(self, x: PyTree) -> jax.Array:
        """The value g(x), as one number."""
        x = _inputs.as_position(x)
        return matched(self, x).value(x)

    @lenient
    def prox(self, x: PyTree, smoothing: Numeric, *, num_iterations: int | None = None) -> PyTree:
        """``argmin_y g(y) + |y − x|² / (2 · smoothing)``.

        Args:
            x: An array or a pytree of arrays.
            smoothing: λ ≥ 0: a number, or for an entrywise penalty an array that fits x.
            num_iterations: Where the prox is iterative, run exactly this many, and not until it
                settles. Its derivatives are then those of the unrolled iterations, and a
                constraint among its terms may hold only roughly.

        Returns:
            The proximal point, shaped like x.

        Example:
            >>> float(phmc.penalties.L1(2.0).prox(3.0, 0.5))
            2.0
        """
        x = _inputs.as_position(x)
        smoothing = _inputs.non_negative(smoothing, "smoothing")
        count = None if num_iterations is None else _inputs.count(num_iterations, "num_iterations")
        term = matched(self, x)
        parts = split(term)
        if parts.terms or not parts.is_entrywise:
            _inputs.single(smoothing, "smoothing")
        if not parts.terms:
            return parts.direct_prox(x, smoothing)
        term = with_traced_functions(term, x)
        if count is not None:
            return unrolled_prox(term, x, smoothing, num_iterations=count)
        point, settled = iterative_prox(term, x, smoothing)
        if _inputs.is_concrete(settled) and not settled:
            _inputs.warn(
                f"The prox of {type(self).__name__} was still moving after {MAX_ITERATIONS} "
                "iterations, so it is approximate. Use float64 or a smaller smoothing."
            )
        return point

    @lenient
    def force(self, x: PyTree, smoothing: Numeric) -> PyTree:
        """∇g^λ(x), the gradient of the smoothed penalty, which drives the leapfrog.

        Args:
            x: An array or a pytree of arrays.
            smoothing: λ > 0.

        Returns:
            The gradient, shaped like x.

        Example:
            >>> phmc.penalties.L1(2.0).force([0.5, 3.0], 0.5).tolist()
            [1.0, 2.0]
        """
        x = _inputs.as_position(x)
        return smoothed(matched(self, x), _inputs.positive(smoothing, "smoothing")).gradient(x)

    def __add__(self, other: Any) -> "Penalty":
        if isinstance(other, int) and other == 0:  # the start of Python's sum()
            return self
        return Sum(self, as_penalty(other))

    __radd__ = __add__

    def __mul__(self, other: Any) -> "Penalty":
        raise TypeError(
            f"A penalty cannot be multiplied. Give it its weight, as in {type(self).__name__}(2.0)."
        )

    __rmul__ = __mul__

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            shape = getattr(value, "shape", ())
            return f"array{list(shape)}" if shape else str(value)

        fields = ", ".join(f"{k}={show(v)}" for k, v in vars(self).items() if v is not None)
        return f"{type(self).__name__}({fields})"


def _fit(term: Term, like: PyTree) -> Term:
    """Fit one term. If it acts on one array and is given a pytree, repeat it for each leaf."""
    if term.takes_trees or jax.tree_util.all_leaves([like]):
        return term.fitted(like)
    # A pytree with one leaf counts as that leaf: Flax, for one, wraps each array in a node.
    if isinstance(term, Separable) or len(jax.tree.leaves(like)) == 1:
        return Tree(jax.tree.map(lambda _: term, like))
    raise ValueError(
        f"{type(term).__name__} acts on one array, but the position is a pytree. Give a "
        "matching tree of penalties, such as {'image': penalty, 'offset': None}."
    )


def matched(term: Term, like: PyTree) -> Term:
    """Fit a penalty and all its parts to the structure and the shapes of a position."""
    return rewrite(term, like, _fit)


class Zero(Penalty, Forceless, Splittable, Seminorm, Approximated, Local):
    """No penalty."""

    takes_trees = True

    def value(self, x: PyTree) -> jax.Array:
        return total(optax.tree.zeros_like(x))

    def split(self) -> Split:
        return Split()

    def rank(self, like: PyTree) -> int:
        return 0

    def prior_residual(self, x: PyTree) -> PyTree:
        return ()

    def local_terms(self, x: PyTree, smoothing: PyTree, smooth_abs: SmoothAbs | None) -> LocalTerms:
        return no_terms(x)


class Combination(Penalty, Composite, Smoothable, Splittable, Bounded, Seminorm, Local):
    """A sum of parts, each of which sees the whole position (`Sum`) or one branch of it (`Tree`).

    Its smoothing is either one number for all the parts, or a tuple with a smoothing for each.
    """

    takes_trees = True
    parts: tuple[Term, ...]

    @abc.abstractmethod
    def assemble(self, gradients: list[PyTree]) -> PyTree:
        """Return the gradient in the position, given each part's gradient in its own input."""

    @property
    def children(self) -> tuple[Term, ...]:
        return self.parts

    def with_children(self, children: list[Term]) -> Self:
        return self.replace(parts=tuple(children))

    def value(self, x: PyTree) -> jax.Array:
        return total([part.value(piece) for part, piece in self.pieces(x)])

    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        shares = smoothing if isinstance(smoothing, tuple) else [smoothing] * len(self.parts)
        parts = [
            smoothed(p, share, smooth_abs) for p, share in zip(self.parts, shares, strict=True)
        ]

        def combine(functions: list[Callable], join: Callable) -> Callable[[PyTree], Any]:
            return lambda x: join([f(y) for f, y in zip(functions, self.inputs(x), strict=True)])

        return Smoothed(
            combine([part.value for part in parts], total),
            combine([part.gradient for part in parts], self.assemble),
            combine([part.estimate or part.value for part in parts], total),
        )

    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        return tuple(natural_smoothing(part, piece) for part, piece in self.pieces(displacement))

    def local_terms(self, x: PyTree, smoothing: PyTree, smooth_abs: SmoothAbs | None) -> LocalTerms:
        shares = smoothing if isinstance(smoothing, tuple) else [smoothing] * len(self.parts)
        pairs = zip(self.pieces(x), shares, strict=True)
        # A part on a single number, such as a noise level, lies beside the grid and not on it.
        parts = [
            local_terms(*piece, share, smooth_abs) for piece, share in pairs if size(piece[1]) > 1
        ]
        return functools.reduce(LocalTerms.plus, parts)

    @property
    def degree(self) -> int:
        return 2 if {part.degree for part in self.parts} == {2} else 1


def summands(term: Term, x: PyTree) -> list[tuple[Term, PyTree]]:
    """Take all sums and trees apart, and return each term that is left with its branch of x.

    Nothing is computed from x, so its leaves may be anything, such as their own numbers.
    """
    if isinstance(term, Combination):
        return [found for part, piece in term.pieces(x) for found in summands(part, piece)]
    return [] if isinstance(term, Zero) else [(term, x)]


class Sum(Combination):
    """Penalties added with ``+``."""

    def __init__(self, *parts: Term) -> None:
        self.parts = tuple(
            term for part in parts for term in (part.parts if isinstance(part, Sum) else [part])
        )

    def fitted(self, like: PyTree) -> Self:
        return self.with_children([part.beside(self.parts, like) for part in self.parts])

    def inputs(self, x: PyTree) -> list[PyTree]:
        return [x] * len(self.parts)

    def assemble(self, gradients: list[PyTree]) -> PyTree:
        return functools.reduce(optax.tree.add, gradients)

    def bounds(self, like: PyTree) -> list[Bounds]:
        def tightest(choose: Callable, bounds: list[Numeric | None]) -> Numeric | None:
            given = [bound for bound in bounds if bound is not None]
            return functools.reduce(choose, given) if given else None

        return [
            Bounds(
                tightest(jnp.maximum, [each.lower for each in of_leaf]),
                tightest(jnp.minimum, [each.upper for each in of_leaf]),
            )
            for of_leaf in zip(*(bounds_of(part, like) for part in self.parts), strict=True)
        ]

    def rank(self, like: PyTree) -> int | None:
        """The null spaces intersect, so the rank is known only if some part has none."""
        ranks = [rank(part, like) for part in self.parts]
        full = any(_inputs.is_concrete(each) and each == size(like) for each in ranks)
        return size(like) if full else None

    def split(self) -> Split:
        splits = [split(part) for part in self.parts]
        terms = tuple(term for each in splits for term in each.terms)
        directs = [each for each in splits if each.direct]
        if all(s.is_entrywise for s in directs) and sum(s.shrinks for s in directs) <= 1:
            # The prox of an entrywise penalty with bounds is that of the penalty, clipped.
            def in_turn(x: PyTree, smoothing: Numeric) -> PyTree:
                for each in sorted(directs, key=lambda each: not each.shrinks):
                    x = each.direct_prox(x, smoothing)
                return x

            return _joined(in_turn, terms, directs)
        # One part stays direct, and the dual solver gets the others. A constraint has the first
        # claim, because only the direct part is met exactly after any number of iterations.
        first, *others = sorted(directs, key=lambda each: not each.projects)
        return first._replace(
            terms=terms + tuple(DualTerm(lambda x: x, other.direct_prox) for other in others)
        )


def _joined(direct: Prox, terms: tuple[DualTerm, ...], splits: list[Split]) -> Split:
    """Return the split with this prox and these terms, whose direct part joins those of others."""
    return Split(
        direct if any(each.direct for each in splits) else None,
        terms,
        is_entrywise=all(each.is_entrywise for each in splits),
        projects=any(each.projects for each in splits),
        shrinks=any(each.shrinks for each in splits),
    )


class Tree(Combination):
    """A penalty for each branch of a pytree position."""

    structure: Any = static()  # of the user's pytree of penalties, whose leaves are the parts

    def __init__(self, tree: PyTree) -> None:
        parts, self.structure = jax.tree.flatten(
            tree, is_leaf=lambda node: node is None or isinstance(node, Penalty)
        )
        for part in parts:
            if part is not None and not isinstance(part, Penalty):
                raise TypeError(
                    "A penalty must come from phmc_jax.penalties, or be None or a pytree of "
                    f"these, but got {part!r}. Wrap your own in penalties.Custom(value)."
                )
        self.parts = tuple(Zero() if part is None else part for part in parts)

    def inputs(self, x: PyTree) -> list[PyTree]:
        try:
            return self.structure.flatten_up_to(x)
        except (ValueError, TypeError):
            raise ValueError(
                f"The penalty tree {self.structure} does not match the position "
                f"{jax.tree.structure(x)}. Give one entry for each branch, None for a free one."
            ) from None

    def assemble(self, gradients: list[PyTree]) -> PyTree:
        return self.structure.unflatten(gradients)

    def bounds(self, like: PyTree) -> list[Bounds]:
        return [each for part, piece in self.pieces(like) for each in bounds_of(part, piece)]

    def rank(self, like: PyTree) -> Array | int | None:
        ranks = [rank(part, piece) for part, piece in self.pieces(like)]
        known = [each for each in ranks if each is not None]
        return sum(known) if len(known) == len(ranks) else None

    def split(self) -> Split:
        splits = [split(part) for part in self.parts]

        def branch(index: int, x: PyTree) -> PyTree:
            return self.inputs(x)[index]

        def direct(x: PyTree, smoothing: Numeric) -> PyTree:
            is_shared = jax.tree_util.all_leaves([smoothing])
            shares = [smoothing] * len(splits) if is_shared else self.inputs(smoothing)
            return self.assemble(list(map(Split.direct_prox, splits, self.inputs(x), shares)))

        terms = tuple(
            term.after(functools.partial(branch, index))
            for index, each in enumerate(splits)
            for term in each.terms
        )
        return _joined(direct, terms, splits)


def as_penalty(penalty: PyTree) -> Penalty:
    """Make one penalty of what the user gave: a penalty, None, or a pytree of these."""
    if penalty is None:
        return Zero()
    return penalty if isinstance(penalty, Penalty) else Tree(penalty)
