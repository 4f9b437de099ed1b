"""The transform onto the inside of simplices, and of the cones of positive-definite matrices."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.trees import PyTree, flatten, static, unflatten
from phmc_jax.mcmc.transform import UNSUITED
from phmc_jax.penalties.bounds import Bounds, bounds_of
from phmc_jax.penalties.constraints import Box, NonNegative
from phmc_jax.penalties.core import replace_each
from phmc_jax.penalties.definite import Definite, Symmetric
from phmc_jax.penalties.equalities import SumsToOne, has_equalities
from phmc_jax.penalties.polytope import has_linear_constraints
from phmc_jax.strategies.equalities import cholesky
from phmc_jax.strategies.equalities.planes import INWARD, OntoSet
from phmc_jax.structure.leaves import terms_on_leaves
from phmc_jax.target import Target

# What a leaf is: a simplex along this axis, a `MATRIX`, or None if its entries are its coordinates.
Kind: TypeAlias = int | str | None
MATRIX = "positive definite"
# The logarithms of the factors by which `Leafwise.fit` tries to scale the matrices of the start.
_LOG_FACTORS = np.arange(-24.0, 25.0)


def kinds_of_leaves(target: Target, like: PyTree) -> tuple[Kind, ...] | None:
    """The `Kind` of each leaf.

    The answer itself is None if there is no simplex and no such matrix, or if `Leafwise` cannot
    serve because there are other linear constraints, or bounds that cut into one of those sets.
    """
    kinds: list[Kind] = []
    for terms in jax.tree.leaves(terms_on_leaves(target.penalty, like)):
        own = next((term for term in terms if isinstance(term, SumsToOne | Symmetric)), None)
        linear = [term for term in terms if has_equalities(term) or has_linear_constraints(term)]
        boxes = [term for term in terms if isinstance(term, Box)]
        cuts = [b for b in boxes if isinstance(own, Symmetric) or type(b) is not NonNegative]
        is_pinned = any(Bounds(each.lower, each.upper).pin_an_entry for each in boxes)
        if (own is not None and cuts) or is_pinned or any(term is not own for term in linear):
            return None
        kinds.append(None if own is None else getattr(own, "axis", MATRIX))
    return tuple(kinds) if any(kind is not None for kind in kinds) else None


def _contrasts(values: jax.Array, is_inverse: bool) -> jax.Array:
    """Along the last axis, an orthonormal map from n − 1 numbers to n that sum to zero, or back."""
    count = values.shape[-1] + (not is_inverse)
    root = count**0.5
    if is_inverse:
        centred = values - jnp.mean(values, -1, keepdims=True)
        return centred[..., :-1] - centred[..., -1:] / (root + 1)
    total = jnp.sum(values, -1, keepdims=True)
    return jnp.concatenate([values - total / (count + root), -total / root], -1)


class Leafwise(OntoSet):
    """Each leaf has coordinates of its own, which cover the inside of its set.

    A simplex of n entries is the softmax of n numbers that sum to zero, and so has n − 1. A
    positive-definite matrix has those of `cholesky`. In both, a density that goes as a power of the
    distance from the boundary gets an exponential tail, which suits a trajectory.
    """

    kinds: tuple[Kind, ...] = static()

    @classmethod
    def of(cls, kinds: tuple[Kind, ...], like: PyTree) -> "Leafwise":
        """The transform for positions like this."""
        leaves, structure = jax.tree.flatten(like)
        pairs = zip(leaves, kinds, strict=True)
        sd = [
            np.full(x.shape, 1 / x.shape[k] if isinstance(k, int) else 1, x.dtype) for x, k in pairs
        ]
        return cls(jax.tree.unflatten(structure, sd), kinds)

    def describe(self) -> str:
        simplex = "onto the simplex, by a softmax"
        cone = "onto the positive-definite matrices, by a Cholesky factor"
        names = (cone if kind == MATRIX else simplex for kind in self.kinds if kind is not None)
        return "; ".join(dict.fromkeys(names))

    def check(self, target: Target, like: PyTree) -> None:
        if self.kinds != kinds_of_leaves(target, like):
            raise ValueError(UNSUITED)

    def within(self, target: Target) -> Target:
        penalty = super().within(target).penalty
        return target.replace(penalty=replace_each(penalty, Definite, lambda _: Definite(False)))

    def fit(self, target: Target, start: PyTree) -> "Leafwise":
        """Find the size of the matrices, which sets the width of the kinks of their penalties.

        It is that of the multiple of the start at which the coordinates' density is greatest.
        """
        if MATRIX not in self.kinds or not target.is_safe_anywhere:
            return self
        leaves, structure = jax.tree.flatten(self.feasible(target, start))
        pairs = list(zip(leaves, self.kinds, strict=True))
        count = sum(cholesky.lower_triangle(x).size for x, kind in pairs if kind == MATRIX)

        def energy(log: jax.Array) -> jax.Array:
            scaled = [x * jnp.exp(log) if kind == MATRIX else x for x, kind in pairs]
            return self.within(target)(jax.tree.unflatten(structure, scaled)) - count * log

        logs = jnp.asarray(_LOG_FACTORS, leaves[0].dtype)
        factor = jnp.exp(logs[jnp.nanargmin(jax.lax.map(energy, logs))])
        sd = jax.tree.leaves(self.sd)
        for index, (x, kind) in enumerate(pairs):
            if kind == MATRIX:
                roots = jnp.sqrt(factor * jnp.linalg.diagonal(x))
                sd[index] = roots[..., None] * roots[..., None, :]
        return self.replace(sd=jax.tree.unflatten(structure, sd))

    def _layout(self) -> list[jax.Array]:
        """Zeros, shaped like the coordinates of each leaf. A simplex has its axis last."""

        def of_leaf(x: jax.Array, kind: Kind) -> jax.Array:
            if isinstance(kind, int):
                return jnp.moveaxis(x, kind, -1)[..., 1:]
            return x if kind is None else cholesky.lower_triangle(x)

        return list(map(of_leaf, map(jnp.zeros_like, jax.tree.leaves(self.sd)), self.kinds))

    def embedded(self, scale: jax.Array) -> jax.Array:
        def of_leaf(own: jax.Array, x: jax.Array, kind: Kind) -> jax.Array:
            if isinstance(kind, int):
                return jnp.full_like(x, own.mean())
            return own if kind is None else cholesky.mirrored(own, x.shape[-1])

        scales = unflatten(scale, self._layout())
        return flatten(list(map(of_leaf, scales, jax.tree.leaves(self.sd), self.kinds)))

    def forward(self, target: Target, coordinates: jax.Array) -> tuple[PyTree, jax.Array]:
        leaves = unflatten(coordinates, self._layout())
        log_det = jnp.zeros((), coordinates.dtype)
        for index, (like, kind) in enumerate(
            zip(jax.tree.leaves(self.sd), self.kinds, strict=True)
        ):
            if isinstance(kind, int):
                logs = jax.nn.log_softmax(_contrasts(leaves[index], False))
                leaves[index] = jnp.moveaxis(jnp.exp(logs), -1, kind)
                log_det += jnp.sum(logs + np.log(logs.shape[-1]).item())
            elif kind == MATRIX:
                leaves[index], own = cholesky.to_matrices(leaves[index], like.shape[-1])
                log_det += own
        return jax.tree.unflatten(jax.tree.structure(self.sd), leaves), log_det

    def inverse(self, target: Target, position: PyTree) -> jax.Array:
        leaves = jax.tree.leaves(position)
        for index, kind in enumerate(self.kinds):
            if isinstance(kind, int):
                x = jnp.moveaxis(leaves[index], kind, -1)
                x = jnp.where(x <= 0, INWARD / x.shape[-1], x)
                leaves[index] = _contrasts(jnp.log(x), True)
            elif kind == MATRIX:
                leaves[index] = cholesky.from_matrices(leaves[index])
        return flatten(leaves)

    def bounds(self, target: Target) -> Bounds:
        pairs = zip(bounds_of(target.penalty, self.sd), self.kinds, strict=True)
        return Bounds.joined([own if k is None else Bounds() for own, k in pairs], self._layout())
