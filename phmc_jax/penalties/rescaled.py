"""Turn a penalty on standardised coefficients into one on the coefficients in their own units.

A regression states its prior for columns of sd one. The coefficient of such a column is the raw
coefficient times the sd of the raw column.
"""

import jax

from phmc_jax._core.trees import Array, PyTree
from phmc_jax.penalties.base import Sum
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.composed import LinearComposition
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.entrywise import L1, ElasticNet
from phmc_jax.penalties.horseshoe import Horseshoe
from phmc_jax.penalties.seminorms import rank
from phmc_jax.penalties.unknown_weight import UnknownWeight


class _Rescaled(LinearComposition):
    """``outer(scale · x)``, for a term that cannot take the scale into its own weights."""

    scale: Array

    def apply(self, x: jax.Array) -> jax.Array:
        return x * self.scale

    def image_displacement(self, displacement: PyTree) -> PyTree:
        return self.apply(displacement)

    def check_values(self, x: PyTree) -> None:
        self.outer.check_values(self.apply(x))

    def rank(self, like: PyTree) -> Array | int | None:
        return rank(self.outer, like)


def rescaled(term: Term, scale: Array) -> Term:
    """Return ``term(scale · x)``. Constraints, and the centre of an L1, stay in the units of x."""
    if isinstance(term, Sum | UnknownWeight):
        return term.with_children([rescaled(child, scale) for child in term.children])
    if isinstance(term, L1):
        return term.replace(weight=term.weight * scale)
    if isinstance(term, Horseshoe):
        return term.replace(gain=term.gain * scale)
    if isinstance(term, ElasticNet):
        return term.replace(l1=term.l1 * scale, l2=term.l2 * scale**2)
    return term if is_constrained(term) else _Rescaled(term, scale)
