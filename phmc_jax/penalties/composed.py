"""Penalties of the form h(Kx), for a linear map K. We call h the *outer* term, and Kx the *image*.

Only h is smoothed, so the force is Kᵀ∇h^λ(Kx), and needs no inner solver.
"""

import abc
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.platforms import full_precision
from phmc_jax._core.tracing import trace_linear
from phmc_jax._core.trees import (
    Array,
    Numeric,
    PyTree,
    as_pytree,
    dtype_of,
    largest,
    probe,
    size,
    static,
)
from phmc_jax.penalties.approximation import Approximated, prior_residual
from phmc_jax.penalties.base import Penalty, as_penalty
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.constraints import ROUNDING, Box
from phmc_jax.penalties.core import Composite, Term, UserDefined, replace_each
from phmc_jax.penalties.entrywise import L1
from phmc_jax.penalties.groups import L2Norm
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.matrix_rank import matrix_rank
from phmc_jax.penalties.seminorms import Seminorm, rank
from phmc_jax.penalties.smoothing import Smoothable, Smoothed, natural_smoothing, smoothed
from phmc_jax.penalties.splitting import Split, Splittable, split
from phmc_jax.prox.dual import DualTerm, LinearMap


class LinearComposition(Penalty, Composite, Smoothable, Splittable, Seminorm, Approximated):
    """The penalty ``outer`` of Kx, where K is the linear map `apply`."""

    outer: Term
    # Whether KᵀK = KKᵀ = I. The prox of h(Kx) is then Kᵀ·prox_h(Kx).
    orthogonal = False

    @abc.abstractmethod
    def apply(self, x: PyTree) -> PyTree:
        """Return Kx."""

    def image_shapes(self, like: PyTree) -> PyTree:
        """Return the shapes of Kx, without computing it."""
        return jax.eval_shape(lambda x: self.apply(x), like)

    def image_displacement(self, displacement: PyTree) -> PyTree:
        """Estimate how far the entries of Kx move if those of x move this far, independently."""
        images = [
            self.apply(jax.tree.map(jnp.multiply, displacement, probe(displacement, seed)))
            for seed in (0, 1)
        ]
        # The entries of a probe have a mean square of 1/3, so 3/2 of the sum of two is unbiased.
        return jax.tree.map(
            lambda a, b: jnp.full_like(a, jnp.sqrt(1.5 * jnp.mean(a**2 + b**2))), *images
        )

    @property
    def children(self) -> tuple[Term, ...]:
        return (self.outer,)

    def inputs(self, x: PyTree) -> list[PyTree]:
        return [self.apply(x)]

    def with_children(self, children: list[Term]) -> Self:
        return self.replace(outer=children[0])

    def check_values(self, x: PyTree) -> None:
        """The outer term is not checked, since Kx need not reach all of its domain."""

    def value(self, x: PyTree) -> jax.Array:
        image = self.apply(x)
        return self.outer.value(self._forgiven(image, x) if is_constrained(self.outer) else image)

    def _forgiven(self, image: PyTree, x: PyTree) -> PyTree:
        """Return Kx, with each entry that only rounding keeps out of the set moved into it.

        The rounding of an entry goes with the sizes of the products Kᵢⱼ·xⱼ that it sums. We
        estimate those by applying K to x with irregular signs, which keeps them from cancelling.
        """
        terms = [self.apply(jax.tree.map(jnp.multiply, x, probe(x, seed))) for seed in range(3)]

        def nudged(v: jax.Array, nearest: jax.Array, *terms: jax.Array) -> jax.Array:
            magnitude = jnp.minimum(sum(map(jnp.abs, terms)), largest(image))
            slack = ROUNDING * jnp.finfo(v.dtype).eps * magnitude
            return jnp.where(jnp.abs(nearest - v) <= slack, nearest, v)

        return jax.tree.map(nudged, image, split(self.outer).direct_prox(image, 0.0), *terms)

    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        outer = smoothed(self.outer, smoothing, smooth_abs)

        def gradient(x: PyTree) -> PyTree:
            image, adjoint = jax.vjp(self.apply, x)
            return adjoint(optax.tree.cast_like(outer.gradient(image), image))[0]

        estimate = outer.estimate or outer.value
        return Smoothed(
            lambda x: outer.value(self.apply(x)), gradient, lambda x: estimate(self.apply(x))
        )

    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        return natural_smoothing(self.outer, self.image_displacement(displacement))

    def split(self) -> Split:
        outer = split(self.outer)

        def rotated_prox(x: PyTree, smoothing: Numeric) -> PyTree:
            if _inputs.is_concrete((x, self)) and _inputs.is_concrete(probe(x)):
                self.check_values(x)
            with full_precision():
                image, adjoint = jax.vjp(self.apply, x)
                return adjoint(outer.direct_prox(image, smoothing))[0]

        if self.orthogonal and not outer.terms:
            return outer._replace(direct=rotated_prox, is_entrywise=False)
        own = [DualTerm(self.apply, outer.direct)] if outer.direct else []
        return Split(terms=(*own, *(term.after(self.apply) for term in outer.terms)))

    def prior_residual(self, x: PyTree) -> PyTree:
        image = self.apply(x)
        # The mean of h is at most the number of entries. If K has more rows than that, the rows
        # share it, so each is smaller than under h alone and has a larger precision.
        redundancy = max(size(image) / size(x), 1)
        return optax.tree.scale(redundancy**0.5, prior_residual(self.outer, image))

    def rank(self, like: PyTree) -> Array | int | None:
        """Unless K is orthogonal, only a subclass can know the rank."""
        return rank(self.outer, self.image_shapes(like)) if self.orthogonal else None


def _as_pairs(operator: LinearMap, x: PyTree) -> jax.Array:
    """Apply a complex operator, and stack the real and imaginary parts along a new first axis."""
    image = operator(x)
    return jnp.stack([image.real, image.imag])


class Composed(LinearComposition, UserDefined):
    """``penalty(K x)``, for a linear operator K.

    Args:
        penalty: Any penalty, or a tree of them that matches Kx.
        operator: K: a dense or sparse matrix of shape (m, n), for x of shape (n,) or (n, k); or a
            linear function. Where that returns complex numbers, `L1` sums their moduli.
        orthogonal: Declares KᵀK = KKᵀ = I, which gives the prox a closed form.

    Example:
        >>> float(Composed(phmc.penalties.L1(2.0), [[1.0, -1.0]])([5.0, 2.0]))
        6.0
    """

    takes_trees = True
    operator: Any  # a dense or a sparse matrix, or a function
    orthogonal: bool = static()

    def __init__(
        self,
        penalty: PyTree,
        operator: Any | Callable[[PyTree], PyTree],
        *,
        orthogonal: bool = False,
    ) -> None:
        self.outer = replace_each(as_penalty(penalty), Box, Box.as_set)
        self.orthogonal = bool(orthogonal)
        if callable(operator):
            self.operator = as_pytree(operator)
        elif _inputs.is_sparse(operator):
            self.operator = _inputs.as_sparse(operator, "operator")
            _inputs.finite(self.operator.data, "operator")
        else:
            self.operator = _inputs.finite(operator, "operator")

    def apply(self, x: PyTree) -> PyTree:
        return self.operator(x) if callable(self.operator) else self.operator @ jnp.asarray(x)

    def fitted(self, like: PyTree) -> Self:
        if callable(self.operator):
            is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(self.image_shapes(like))))
            return self._on_modulus(self.operator) if is_complex else self
        shape = getattr(self.operator, "shape", ())
        if len(shape) != 2 or getattr(like, "shape", ())[:1] != shape[1:] or like.ndim > 2:
            raise ValueError(
                f"operator has shape {shape}, which cannot multiply the position. Pass a matrix "
                "with one column for each row of the position, or a function."
            )
        return self

    def _on_modulus(self, operator: LinearMap) -> Self:
        """Write a norm of complex numbers as one of pairs of real numbers."""
        outer = self.outer
        if isinstance(outer, L1) and outer.center is None:
            outer = L2Norm(outer.weight, axis=0)
        elif not isinstance(outer, L2Norm) or outer.axis is not None:
            raise TypeError(
                "operator returns complex numbers, which only L1 and L2Norm take, with no center "
                "or axis. Return the real and the imaginary parts, stacked."
            )
        return self.replace(outer=outer, operator=Partial(_as_pairs, operator), orthogonal=False)

    def traced(self, like: PyTree) -> Self:
        if not callable(self.operator):
            return self
        return self.replace(operator=trace_linear(self.operator, like))

    def check_values(self, x: PyTree) -> None:
        """Test K on two irregular vectors: is it linear, and orthogonal if it was declared so?"""
        first = probe(x, 0)
        second = probe(x, 1)
        tolerance = jnp.finfo(dtype_of(x)).eps ** 0.5
        with full_precision():
            image = self.apply(first)
            joint = self.apply(optax.tree.add_scale(first, -2, second))
            apart = optax.tree.add_scale(image, -2, self.apply(second))
        if optax.tree.norm(optax.tree.sub(joint, apart)) > tolerance * optax.tree.norm(apart):
            raise ValueError("operator is not linear. Move an offset into the penalty's center.")
        stretch = abs(optax.tree.norm(image) / optax.tree.norm(first) - 1)
        if self.orthogonal and (size(image) != size(x) or stretch > tolerance):
            raise ValueError("operator is not orthogonal. Leave out orthogonal=True.")

    def rank(self, like: PyTree) -> Array | int | None:
        """If h is a norm and K a concrete matrix, the rank is that of K for each column of x."""
        if self.orthogonal or callable(self.operator):
            return super().rank(like)
        image = self.image_shapes(like)
        outer_rank = rank(self.outer, image)
        if not _inputs.is_concrete((self.operator, outer_rank)) or outer_rank != size(image):
            return None
        found = matrix_rank(self.operator)
        return None if found is None else found * (like.size // like.shape[0])
