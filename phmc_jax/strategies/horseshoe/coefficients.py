"""Coordinates for a target with horseshoe priors, which hold the priors' scales too.

The first part is a linear function of the position. In it each horseshoe is a prior on single
entries, and a few free entries, such as an intercept, follow those so as to keep the fit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.platforms import renewed
from phmc_jax._core.trees import Array, PyTree, flatten, size, static, unflatten
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.potential import Point
from phmc_jax.mcmc.transform import UNSUITED, Recipe, Transform
from phmc_jax.penalties.bounds import Bounds, bounds_of
from phmc_jax.penalties.horseshoe import Horseshoe, Shrunk, horseshoes, without_horseshoes
from phmc_jax.penalties.polytope import has_linear_constraints
from phmc_jax.structure.hyperparameters.noise_level import NoiseLevel
from phmc_jax.structure.probes import VectorMap, probed_diagonal, shear_for, sheared
from phmc_jax.target import Target


class Parts(NamedTuple):
    """The coordinates, which are one vector, taken apart."""

    entries: jax.Array  # the linear function of the position
    log_locals: jax.Array  # the logarithm of each entry's scale τ·λ, if it has one
    log_scales: jax.Array  # log τ, for each horseshoe
    # Zero after `inverse`, which cannot know the scales. The next transition then draws them.
    has_scales: jax.Array


class Block(NamedTuple):
    """A horseshoe, and the entries that it is a prior on."""

    prior: Horseshoe
    span: slice
    shape: tuple[int, ...]

    def of(self, entries: jax.Array) -> jax.Array:
        """Its own entries, in the shape that the prior expects."""
        return entries[self.span].reshape(self.shape)


def is_orthogonal(shrunk: Shrunk) -> bool:
    """Whether the horseshoe sees its leaf itself, or that in another orthonormal basis."""
    return all(getattr(each, "orthogonal", False) for each in shrunk.maps)


def _shrunk(target: Target, like: PyTree) -> list[Shrunk]:
    if not (found := horseshoes(target.penalty, like)):
        raise ValueError(UNSUITED)
    return found


def noise_entry(target: Target, like: PyTree) -> int | None:
    """The place of the log noise level in the flattened position, if that is unknown."""
    if not NoiseLevel().found_in(target, like):
        return None
    return size([x for name, x in like.items() if name < NoiseLevel.leaf])


def free_entries(target: Target, like: PyTree) -> tuple[int, ...]:
    """The entries of the coordinates with no horseshoe and no bound, except a noise level."""
    leaves = jax.tree.leaves(like)
    bounds = bounds_of(target.penalty, like)
    is_free = [np.full(size(x), not own.exist) for x, own in zip(leaves, bounds, strict=True)]
    for each in _shrunk(target, like):
        is_free[each.leaf][: jax.eval_shape(each.image, leaves[each.leaf]).size] = False
    free = set(np.flatnonzero(np.concatenate(is_free)).tolist())
    return tuple(sorted(free - {noise_entry(target, like)}))


def matrix_of(shrunk: Shrunk, leaf: Array) -> jax.Array:
    """The matrix of the linear map through which the horseshoe sees its leaf."""
    return jax.jacfwd(lambda v: shrunk.image(v.reshape(leaf.shape)).ravel())(leaf.ravel())


def _completed(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The horseshoe's matrix with a basis of its null space below it, and the inverse of that."""
    left, values, right = jnp.linalg.svd(matrix)
    count = len(values)
    values = jnp.where(values > 10 * jnp.finfo(values.dtype).eps * values[0], values, jnp.nan)
    inverse = jnp.hstack([right[:count].T / values @ left.T, right[count:].T])
    return jnp.vstack([matrix, right[count:]]), inverse


@Compiled
def _current(shrunk: Shrunk, leaf: jax.Array, old: tuple[Array, Array] | None) -> tuple:
    """`_completed` for this horseshoe, which is ``old`` unless that was made for another matrix."""
    matrix = matrix_of(shrunk, leaf)
    if old is None:
        return _completed(matrix)
    return renewed(_completed, (matrix,), jnp.any(old[0][: len(matrix)] != matrix), old)


class CoefficientsRecipe(Recipe):
    """Fits `Coefficients`. The ``followers`` are the free entries that follow the others."""

    is_required = True
    followers: tuple[int, ...] = static()

    def describe(self) -> str:
        return "the coefficients of the horseshoe, with their scales"

    def check(self, target: Target, like: PyTree) -> None:
        super().check(target, like)
        are_free = set(self.followers) <= set(free_entries(target, like))
        if has_linear_constraints(target.penalty) or not are_free:
            raise ValueError(UNSUITED)

    def fit(self, target: Target, start: PyTree) -> Transform:
        flat = flatten(start)
        no_matrices = (None,) * len(_shrunk(target, start))
        found = Coefficients(self.followers, start, flat, no_matrices, None).renewed(target, start)
        found = found.replace(shear=shear_for(found.curvature(target, start), flat, self.followers))
        curvature = found.probed_curvature(target, start)
        sd = jax.lax.rsqrt(jnp.where(jnp.isfinite(curvature) & (curvature > 0), curvature, 1))
        return found.replace(sd=unflatten(sd, start))


class Coefficients(Transform, CoefficientsRecipe):
    """The linear map from the entries to the position. The scales do not affect the position.

    Its potential is all of U but the horseshoes, since the move accounts for those.
    """

    # A first guess at each entry's sd given all the others, shaped like the position.
    sd: PyTree
    start: Array  # the flattened position where that was taken
    matrices: tuple[tuple[Array, Array] | None, ...]  # for each horseshoe, from `_completed`
    shear: Array | None  # how far each follower moves with each entry

    def renewed(self, target: Target, like: PyTree) -> "Coefficients":
        # The matrices are the prior's. All else only preconditions, and may be another target's.
        leaves = jax.tree.leaves(self.sd)
        matrices = tuple(
            None if is_orthogonal(each) else _current(each, leaves[each.leaf], old)
            for each, old in zip(_shrunk(target, self.sd), self.matrices, strict=True)
        )
        return self.replace(matrices=matrices)

    def blocks(self, target: Target) -> list[Block]:
        """Where the coefficients of each horseshoe lie among the entries."""
        leaves = jax.tree.leaves(self.sd)
        found = []
        for each in _shrunk(target, self.sd):
            first = size(leaves[: each.leaf])
            image = jax.eval_shape(each.image, leaves[each.leaf])
            found.append(Block(each.prior, slice(first, first + image.size), image.shape))
        return found

    def parts(self, coordinates: jax.Array) -> Parts:
        """Undo `flatten` of the parts."""
        count = size(self.sd)
        entries, log_locals, log_scales = jnp.split(coordinates[:-1], [count, 2 * count])
        return Parts(entries, log_locals, log_scales, coordinates[-1])

    def forward(self, target: Target, coordinates: PyTree) -> tuple[PyTree, jax.Array]:
        """The coordinates may be the whole vector, its `Parts`, or only the entries."""
        entries = sheared(flatten(coordinates)[: size(self.sd)], self.shear, self.followers, 1)
        leaves, structure = jax.tree.flatten(unflatten(entries, self.sd))
        for each, matrices in zip(_shrunk(target, self.sd), self.matrices, strict=True):
            leaf = leaves[each.leaf]
            if matrices is not None:
                leaves[each.leaf] = (matrices[1] @ leaf.ravel()).reshape(leaf.shape)
            elif each.maps:
                image, transposed = jax.vjp(each.image, leaf)
                (leaves[each.leaf],) = transposed(leaf.reshape(image.shape))
        return jax.tree.unflatten(structure, leaves), jnp.zeros((), entries.dtype)

    def inverse(self, target: Target, position: PyTree) -> jax.Array:
        leaves = jax.tree.leaves(position)
        for each, matrices in zip(_shrunk(target, position), self.matrices, strict=True):
            leaf = leaves[each.leaf]
            leaves[each.leaf] = each.image(leaf) if matrices is None else matrices[0] @ leaf.ravel()
        entries = sheared(flatten(leaves), self.shear, self.followers, -1)
        return jnp.pad(entries, (0, len(entries) + len(self.matrices) + 1))

    def curvature(self, target: Target, position: PyTree) -> VectorMap:
        """Products with the curvature of f in the entries."""
        curve = target.curvature_function(position)
        _, transposed = jax.vjp(lambda v: self.forward(target, v)[0], flatten(position))
        return lambda v: transposed(curve(self.forward(target, v)[0]))[0]

    def probed_curvature(self, target: Target, position: PyTree) -> jax.Array:
        """An estimate of the curvature along each entry, or its standard error if that is more."""
        mean, error = probed_diagonal(self.curvature(target, position), flatten(position))
        return jnp.maximum(jnp.abs(mean), error)

    def spread(self, mass: Mass) -> PyTree:
        return unflatten(mass.scale[: size(self.sd)], self.sd)

    def weights(self, target: Target, coordinates: jax.Array) -> dict[str, jax.Array]:
        scales = jnp.exp(self.parts(coordinates).log_scales)
        priors = (each.prior for each in _shrunk(target, self.sd))
        return {each.name: scales[k] for k, each in enumerate(priors) if each.scale is None}

    def within(self, target: Target) -> Target:
        return target.replace(penalty=without_horseshoes(target.penalty, self.sd))

    def bounds(self, target: Target) -> Bounds:
        """The bounds of the entries.

        A leaf that a horseshoe sees through an operator has other entries than its own. Its
        bounds are therefore left out, and only reject the proposals that break them.
        """
        bounds = bounds_of(target.penalty, self.sd)
        for each in _shrunk(target, self.sd):
            bounds[each.leaf] = Bounds() if each.maps else bounds[each.leaf]
        return Bounds.joined(bounds, jax.tree.leaves(self.sd))

    def log_density(self, target: Target, point: Point) -> jax.Array:
        """The joint log density of the position and of each unknown log τ."""
        parts = self.parts(point.position)
        found = -(point.energy.f + point.energy.g)
        for block, log_scale in zip(self.blocks(target), parts.log_scales, strict=True):
            found += block.prior.mixture(block.of(parts.entries)).log_density(log_scale)
            found += block.prior.log_prior(log_scale)
        return found
