"""The transform onto the inside of a simplex."""

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.trees import PyTree, flatten, static, unflatten
from phmc_jax.mcmc.transform import UNSUITED
from phmc_jax.penalties.bounds import Bounds, bounds_of
from phmc_jax.penalties.constraints import Box, NonNegative
from phmc_jax.penalties.equalities import SumsToOne, has_equalities
from phmc_jax.penalties.polytope import has_linear_constraints
from phmc_jax.strategies.equalities.planes import INWARD, OntoSet
from phmc_jax.structure.leaves import terms_on_leaves
from phmc_jax.target import Target


def simplex_axes(target: Target, like: PyTree) -> tuple[int | None, ...] | None:
    """For each leaf, the axis along which it is a simplex, or None if it is not one.

    The answer itself is None if there is no simplex, or if a softmax cannot serve because there
    are other linear constraints, or bounds that cut into a simplex.
    """
    axes = []
    for terms in jax.tree.leaves(terms_on_leaves(target.penalty, like)):
        simplex = next((term for term in terms if isinstance(term, SumsToOne)), None)
        linear = [term for term in terms if has_equalities(term) or has_linear_constraints(term)]
        boxes = [term for term in terms if isinstance(term, Box)]
        is_cut = simplex is not None and any(type(each) is not NonNegative for each in boxes)
        is_pinned = any(Bounds(each.lower, each.upper).pin_an_entry for each in boxes)
        if is_cut or is_pinned or any(term is not simplex for term in linear):
            return None
        axes.append(None if simplex is None else simplex.axis)
    return tuple(axes) if any(axis is not None for axis in axes) else None


def _contrasts(values: jax.Array, is_inverse: bool) -> jax.Array:
    """Along the last axis, an orthonormal map from n − 1 numbers to n that sum to zero, or back."""
    count = values.shape[-1] + (not is_inverse)
    root = count**0.5
    if is_inverse:
        centred = values - jnp.mean(values, -1, keepdims=True)
        return centred[..., :-1] - centred[..., -1:] / (root + 1)
    total = jnp.sum(values, -1, keepdims=True)
    return jnp.concatenate([values - total / (count + root), -total / root], -1)


class Softmax(OntoSet):
    """A simplex of n entries is the softmax of n numbers that sum to zero, and so has n − 1.

    A density like x^α near the boundary becomes an exponential tail, which suits a trajectory.
    """

    axes: tuple[int | None, ...] = static()  # from `simplex_axes`

    @classmethod
    def of(cls, axes: tuple[int | None, ...], like: PyTree) -> "Softmax":
        """The transform for positions like this."""
        leaves, structure = jax.tree.flatten(like)
        pairs = zip(leaves, axes, strict=True)
        sd = [np.full(x.shape, 1 if k is None else 1 / x.shape[k], x.dtype) for x, k in pairs]
        return cls(jax.tree.unflatten(structure, sd), axes)

    def describe(self) -> str:
        return "onto the simplex, by a softmax"

    def check(self, target: Target, like: PyTree) -> None:
        if self.axes != simplex_axes(target, like):
            raise ValueError(UNSUITED)

    def _layout(self) -> list[jax.Array]:
        """Zeros, shaped like the coordinates of each leaf. A simplex has its axis last."""
        pairs = zip(map(jnp.zeros_like, jax.tree.leaves(self.sd)), self.axes, strict=True)
        return [x if axis is None else jnp.moveaxis(x, axis, -1)[..., 1:] for x, axis in pairs]

    def embedded(self, scale: jax.Array) -> jax.Array:
        pairs = zip(
            unflatten(scale, self._layout()), jax.tree.leaves(self.sd), self.axes, strict=True
        )
        return flatten([s if k is None else jnp.full_like(x, s.mean()) for s, x, k in pairs])

    def forward(self, target: Target, coordinates: jax.Array) -> tuple[PyTree, jax.Array]:
        leaves = unflatten(coordinates, self._layout())
        log_det = jnp.zeros((), coordinates.dtype)
        for index, axis in enumerate(self.axes):
            if axis is not None:
                logs = jax.nn.log_softmax(_contrasts(leaves[index], False))
                leaves[index] = jnp.moveaxis(jnp.exp(logs), -1, axis)
                log_det += jnp.sum(logs + np.log(logs.shape[-1]).item())
        return jax.tree.unflatten(jax.tree.structure(self.sd), leaves), log_det

    def inverse(self, target: Target, position: PyTree) -> jax.Array:
        leaves = jax.tree.leaves(position)
        for index, axis in enumerate(self.axes):
            if axis is not None:
                x = jnp.moveaxis(leaves[index], axis, -1)
                x = jnp.where(x <= 0, INWARD / x.shape[-1], x)
                leaves[index] = _contrasts(jnp.log(x), True)
        return flatten(leaves)

    def bounds(self, target: Target) -> Bounds:
        pairs = zip(bounds_of(target.penalty, self.sd), self.axes, strict=True)
        return Bounds.joined([own if k is None else Bounds() for own, k in pairs], self._layout())
