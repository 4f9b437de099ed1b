"""What all penalties have in common: a value, and perhaps other penalties as parts.

A *term* is any function g of the position that the library builds a penalty from. The terms of a
penalty form a tree: ``L1() + Composed(Box(0, 1), K)`` is a sum of two terms, and the second has a
third inside it. This module defines that tree and the ways to walk it.

All else that a term may offer is optional, and has a module of its own: `smoothing`, `splitting`,
`bounds`, `seminorms`, `locality` and `approximation`. Each of those has a base class for the terms
that make the offer, and a function that answers for any term.

Throughout the package, an argument called ``like`` is a position of which only the structure, the
shapes and the type matter.
"""

import abc
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax

from phmc_jax._core.inputs import broadcasts_to
from phmc_jax._core.trees import Node, PyTree, shapes_of


class Term(Node):
    """A function g of the position."""

    # Whether `value` takes a whole pytree. Otherwise it takes one array.
    takes_trees: ClassVar[bool] = False
    # The fields that hold either one number, or one for each entry of the position.
    entrywise_fields: ClassVar[tuple[str, ...]] = ()
    # Whether the prior's density has a pole at zero, as a shrinkage prior's does.
    has_spike: ClassVar[bool] = False

    @property
    def degree(self) -> int:
        """The p for which g(c·x) = |c|ᵖ·g(x): 1 for a seminorm, and 2 for the square of one.

        It has no meaning for other terms.
        """
        return 1

    @abc.abstractmethod
    def value(self, x: PyTree) -> jax.Array:
        """g(x), exactly. The Metropolis test uses this."""

    def fitted(self, like: PyTree) -> "Term":
        """Return this term ready for positions of these shapes, or refuse them with the reason.

        A term may be fitted more than once.
        """
        for name, leaf in itertools.product(self.entrywise_fields, jax.tree.leaves(like)):
            broadcasts_to(getattr(self, name), leaf.shape, name)
        return self

    def beside(self, others: tuple["Term", ...], like: PyTree) -> "Term":
        """Return this term adjusted to all the terms of the sum that it is in, before `fitted`."""
        return self

    def check_values(self, x: PyTree) -> None:
        """Make those checks of the user's input that need concrete numbers."""

    def penalised(self, x: PyTree) -> PyTree:
        """Return the leaves of x on which this term is a prior. It may read others too."""
        return x


class Composite(Term):
    """A term that is made of other terms, its children."""

    @property
    @abc.abstractmethod
    def children(self) -> tuple[Term, ...]:
        """The terms that this one is made of."""

    @abc.abstractmethod
    def inputs(self, x: PyTree) -> list[PyTree]:
        """Return what each child is applied to: x itself, a branch of it, or a linear image."""

    @abc.abstractmethod
    def with_children(self, children: list[Term]) -> Self:
        """Return the same construction, made of other children."""

    def pieces(self, x: PyTree) -> list[tuple[Term, PyTree]]:
        """Pair each child with its input."""
        return list(zip(self.children, self.inputs(x), strict=True))

    def check_values(self, x: PyTree) -> None:
        for child, piece in self.pieces(x):
            child.check_values(piece)


class UserDefined(Term):
    """A term that calls functions which the user wrote."""

    @abc.abstractmethod
    def traced(self, like: PyTree) -> Self:
        """Return this term with each of those functions replaced by its `_core.tracing.trace`."""


def descendants(term: Term) -> Iterator[Term]:
    """Yield a term and all that it is made of, parents first."""
    yield term
    if isinstance(term, Composite):
        for child in term.children:
            yield from descendants(child)


def contains(term: Term, kind: type) -> bool:
    """Whether the term, or any that it is made of, is of this class."""
    return any(isinstance(each, kind) for each in descendants(term))


def find(term: Term, x: PyTree, kind: type) -> list[tuple[Any, PyTree]]:
    """Return each term of this class, with the input that it gets when the whole is given x."""
    if isinstance(term, kind):
        return [(term, x)]
    if isinstance(term, Composite) and contains(term, kind):
        return [found for child, piece in term.pieces(x) for found in find(child, piece, kind)]
    return []


def replace_each(term: Term, kind: type, change: Callable[[Any], Term]) -> Term:
    """Apply a change to each term of this class. Unlike `rewrite`, this needs no position."""
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, kind) else node,
        term,
        is_leaf=lambda node: isinstance(node, kind),
    )


def rewrite(term: Term, like: PyTree, change: Callable[[Term, PyTree], Term]) -> Term:
    """Replace a term by ``change(term, like)``, and then do so to each child of the result.

    The change of a child is given the shapes of that child's input.
    """
    changed = change(term, like)
    if not isinstance(changed, Composite):
        return changed
    inputs = jax.eval_shape(lambda x: changed.inputs(x), shapes_of(like))
    pairs = zip(changed.children, inputs, strict=True)
    return changed.with_children([rewrite(child, piece, change) for child, piece in pairs])


def with_traced_functions(term: Term, like: PyTree) -> Term:
    """Trace all of the user's functions in a fitted term, so that it can key a compiled program."""
    if not contains(term, UserDefined):
        return term
    return rewrite(term, like, lambda t, x: t.traced(x) if isinstance(t, UserDefined) else t)
