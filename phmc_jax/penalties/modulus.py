"""Turn a penalty on a real image into one on a complex image.

The position holds the real and the imaginary part along a new first axis. The penalty's linear map
is applied to both parts, and each absolute value becomes a modulus.
"""

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Array, PyTree
from phmc_jax.penalties.approximation import OnGrid
from phmc_jax.penalties.base import Sum, Zero, matched
from phmc_jax.penalties.composed import LinearComposition
from phmc_jax.penalties.core import Term, with_traced_functions
from phmc_jax.penalties.differences import TotalVariation
from phmc_jax.penalties.entrywise import L1
from phmc_jax.penalties.groups import L2Norm
from phmc_jax.penalties.seminorms import rank
from phmc_jax.penalties.unknown_weight import UnknownWeight


class _OnParts(LinearComposition):
    """The linear map of a real penalty, applied to the real and to the imaginary part."""

    real: LinearComposition

    def apply(self, x: jax.Array) -> jax.Array:
        return jnp.stack([self.real.apply(part) for part in x])

    def rank(self, like: PyTree) -> Array | int | None:
        half = rank(self.real, jax.ShapeDtypeStruct(like.shape[1:], like.dtype))
        return None if half is None else 2 * half


class _OnGridParts(_OnParts, OnGrid):
    """The same for a penalty on a grid, whose axes all move up by one."""

    def grid_axes(self, x: jax.Array) -> tuple[int, ...]:
        assert isinstance(self.real, OnGrid)
        part = jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
        return tuple(axis + 1 for axis in self.real.grid_axes(part))  # type: ignore[arg-type]


def on_modulus(term: Term, part: jax.Array) -> Term:
    """Return the penalty with moduli for absolute values. ``part`` is shaped like the image."""
    if isinstance(term, Sum | UnknownWeight):
        return term.with_children([on_modulus(child, part) for child in term.children])
    term = with_traced_functions(matched(term, part), part)
    if isinstance(term, Zero):
        return term
    if isinstance(term, TotalVariation) and term.isotropic and term.is_plain:
        return _OnGridParts(L2Norm(term.outer.weight, axis=(0, 1)), term)
    outer = term.outer if isinstance(term, LinearComposition) else term
    if not isinstance(outer, L1) or outer.center is not None:
        raise TypeError(
            f"{type(term).__name__} has no form for a complex image. Use L1, a wavelet, Composed "
            "with L1, or a TotalVariation that is not coupled and, if isotropic, has one weight; "
            "or pass complex_image=False."
        )
    norm = L2Norm(outer.weight, axis=0)
    if not isinstance(term, LinearComposition):
        return norm
    return (_OnGridParts if isinstance(term, OnGrid) else _OnParts)(norm, term)
