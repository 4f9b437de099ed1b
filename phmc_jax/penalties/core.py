"""The abstract core of a penalty: a value, and perhaps parts.

All else is optional, and has a module of its own: `smoothing`, `bounds`, `splitting`, `seminorms`.
Each holds what a penalty may offer, and a function that answers for any penalty.
"""

import abc
from collections.abc import Callable, Iterator
from typing import ClassVar, Self

import jax

from phmc_jax._core.trees import Node, PyTree, shapes_of


class Term(Node):
    """A function g of the position."""

    takes_trees: ClassVar[bool] = False

    @property
    def degree(self) -> int:
        """Of a seminorm it is 1, and of the square of one 2. Either may have an unknown weight."""
        return 1

    @abc.abstractmethod
    def value(self, x: PyTree) -> jax.Array:
        """g(x), exactly."""

    def fitted(self, like: PyTree) -> "Term":
        """This term, ready for positions of these shapes; or an error if it cannot be."""
        return self

    def beside(self, others: tuple["Term", ...], like: PyTree) -> "Term":
        """This term, told of all the terms of its sum, before it is fitted."""
        return self

    def check_values(self, x: PyTree) -> None:
        """Make the checks that need concrete numbers."""

    def penalised(self, x: PyTree) -> PyTree:
        """The leaves of x on which it is a prior."""
        return x


class Composite(Term):
    """A term that is made of others."""

    @property
    @abc.abstractmethod
    def children(self) -> tuple[Term, ...]:
        """The terms that this one is made of."""

    @abc.abstractmethod
    def inputs(self, x: PyTree) -> list[PyTree]:
        """What each child is applied to."""

    @abc.abstractmethod
    def with_children(self, children: list[Term]) -> Self:
        """The same construction from other terms."""

    def pieces(self, x: PyTree) -> list[tuple[Term, PyTree]]:
        """Each child, with its input."""
        return list(zip(self.children, self.inputs(x), strict=True))

    def check_values(self, x: PyTree) -> None:
        for child, piece in self.pieces(x):
            child.check_values(piece)


class UserDefined(Term):
    """A term that calls functions of the user's."""

    @abc.abstractmethod
    def traced(self, like: PyTree) -> Self:
        """This term with each of those functions traced."""


def descendants(term: Term) -> Iterator[Term]:
    """A term and all that it is made of."""
    yield term
    if isinstance(term, Composite):
        for child in term.children:
            yield from descendants(child)


def rewrite(term: Term, like: PyTree, change: Callable[[Term, PyTree], Term]) -> Term:
    """Change a term, and then each of its descendants, given the shapes of their inputs."""
    changed = change(term, like)
    if not isinstance(changed, Composite):
        return changed
    inputs = jax.eval_shape(lambda x: changed.inputs(x), shapes_of(like))
    pairs = zip(changed.children, inputs, strict=True)
    return changed.with_children([rewrite(child, piece, change) for child, piece in pairs])


def with_traced_functions(term: Term, like: PyTree) -> Term:
    """A fitted term whose every function of the user's is traced."""
    if not any(isinstance(each, UserDefined) for each in descendants(term)):
        return term
    return rewrite(term, like, lambda t, x: t.traced(x) if isinstance(t, UserDefined) else t)
