"""Penalties that sum, over the entries of one array, terms that see only their neighbours."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Array, PyTree, size
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.kinks import SmoothAbs


class NotLocalError(Exception):
    """A function has no form as local terms that we know of."""


class LocalTerms(NamedTuple):
    """A term for each entry, and how far back and ahead they look along each axis."""

    values: jax.Array
    back: tuple[int, ...]
    ahead: tuple[int, ...]
    wraps: bool = False  # whether they look across an edge, to the opposite one

    @classmethod
    def pointwise(cls, values: Array) -> "LocalTerms":
        """Each term sees its own entry alone."""
        return cls(jnp.asarray(values), (0,) * values.ndim, (0,) * values.ndim)

    @classmethod
    def forward(cls, values: jax.Array, axes: tuple[int, ...], reach: int) -> "LocalTerms":
        """Each term sees its own entry and the next ``reach`` along these axes."""
        ahead = tuple(reach * (axis in axes) for axis in range(values.ndim))
        return cls(values, (0,) * values.ndim, ahead)

    def plus(self, other: "LocalTerms") -> "LocalTerms":
        """The terms of a sum."""
        back = map(max, self.back, other.back)
        ahead = map(max, self.ahead, other.ahead)
        return LocalTerms(
            self.values + other.values, tuple(back), tuple(ahead), self.wraps or other.wraps
        )


class Local(Term):
    """A term that can be tested a patch at a time."""

    @abc.abstractmethod
    def local_terms(self, x: PyTree, smoothing: PyTree, smooth_abs: SmoothAbs | None) -> LocalTerms:
        """They sum to the smoothed value; without ``smooth_abs``, to the exact one less bounds."""


def local_terms(
    term: Term, x: PyTree, smoothing: PyTree, smooth_abs: SmoothAbs | None
) -> LocalTerms:
    """`Local.local_terms`, for any term."""
    if not isinstance(term, Local):
        raise NotLocalError(type(term).__name__)
    return term.local_terms(x, smoothing, smooth_abs)


def grid_leaf(tree: PyTree) -> jax.Array:
    """The array that tiles divide. An unknown noise level may stand beside it."""
    return max(jax.tree.leaves(tree), key=size)


def no_terms(x: PyTree) -> LocalTerms:
    """Zeros."""
    return LocalTerms.pointwise(jnp.zeros_like(grid_leaf(x)))
