"""Penalties as a sum of *local terms*: one for each entry, which reads only nearby entries.

If all of U is such a sum, patches of the array that lie far enough apart are independent given the
rest. The tile strategy then accepts or rejects each patch by a Metropolis test of its own.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Array, PyTree, size
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.kinks import SmoothAbs


class NotLocalError(Exception):
    """We know of no way to write a function as a sum of local terms."""


class LocalTerms(NamedTuple):
    """The value of the local term of each entry, and which other entries such a term may read."""

    values: jax.Array
    back: tuple[int, ...]  # for each axis, how many entries before its own a term reads
    ahead: tuple[int, ...]  # and how many after its own
    wraps: bool = False  # whether a term at one edge reads entries at the opposite edge

    @classmethod
    def pointwise(cls, values: Array) -> "LocalTerms":
        """Return terms that each read their own entry alone."""
        return cls(jnp.asarray(values), (0,) * values.ndim, (0,) * values.ndim)

    @classmethod
    def forward(cls, values: jax.Array, axes: tuple[int, ...], reach: int) -> "LocalTerms":
        """Return terms that each read their own entry, and the next ``reach`` along these axes."""
        ahead = tuple(reach * (axis in axes) for axis in range(values.ndim))
        return cls(values, (0,) * values.ndim, ahead)

    def plus(self, other: "LocalTerms") -> "LocalTerms":
        """Return the local terms of the sum of two functions."""
        back = map(max, self.back, other.back)
        ahead = map(max, self.ahead, other.ahead)
        return LocalTerms(
            self.values + other.values, tuple(back), tuple(ahead), self.wraps or other.wraps
        )


class Local(Term):
    """A term that is a sum of local terms."""

    @abc.abstractmethod
    def local_terms(self, x: PyTree, smoothing: PyTree, smooth_abs: SmoothAbs | None) -> LocalTerms:
        """Return terms that sum to the smoothed value; to the exact one if ``smooth_abs`` is None.

        Bounds count as zero, since trajectories never leave them.
        """


def local_terms(
    term: Term, x: PyTree, smoothing: PyTree, smooth_abs: SmoothAbs | None
) -> LocalTerms:
    """`Local.local_terms`, for any term."""
    if not isinstance(term, Local):
        raise NotLocalError(type(term).__name__)
    return term.local_terms(x, smoothing, smooth_abs)


def grid_leaf(tree: PyTree) -> jax.Array:
    """Return the array that tiles divide: the largest leaf. Others may hold a noise level or so."""
    return max(jax.tree.leaves(tree), key=size)


def no_terms(x: PyTree) -> LocalTerms:
    """Return the local terms of the zero function."""
    return LocalTerms.pointwise(jnp.zeros_like(grid_leaf(x)))
