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
from phmc_jax._core.trees import (
    Array,
    Numeric,
    PyTree,
    flatten,
    random_signs,
    size,
    static,
    unflatten,
)
from phmc_jax.mcmc.forces import Force
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.potential import Energy, Point, Potential
from phmc_jax.mcmc.transform import Recipe, Transform
from phmc_jax.penalties.bounds import Bounds, bounds_of
from phmc_jax.penalties.horseshoe import Horseshoe, Shrunk, horseshoes, without_horseshoes
from phmc_jax.target import Target

_NUM_PROBES = 32


class Parts(NamedTuple):
    """The coordinates, which are one vector, taken apart."""

    entries: jax.Array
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
        raise ValueError("The plan or the tuning is for a Horseshoe. Make it anew for this target.")
    return found


def _matrix(shrunk: Shrunk, leaf: jax.Array) -> jax.Array:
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
    matrix = _matrix(shrunk, leaf)
    if old is None:
        return _completed(matrix)
    return renewed(_completed, (matrix,), jnp.any(old[0][: len(matrix)] != matrix), old)


class CoefficientsRecipe(Recipe):
    """``followers`` are the entries of the coordinates that follow the others."""

    is_required = True
    followers: tuple[int, ...] = static()

    def describe(self) -> str:
        return "the coefficients of the horseshoe, with their scales"

    def fit(self, target: Target, start: PyTree) -> "Coefficients":
        leaves = jax.tree.leaves(start)
        matrices = tuple(
            None if is_orthogonal(each) else _completed(_matrix(each, leaves[each.leaf]))
            for each in _shrunk(target, start)
        )
        transform = Coefficients(start, flatten(start), matrices, None, self.followers)
        if self.followers:
            index = np.array(self.followers)
            directions = jax.nn.one_hot(index, size(start), dtype=leaves[0].dtype)
            rows = transform.curvature_times(target, start, directions)
            shear = -jnp.linalg.pinv(rows[:, index]) @ rows
            transform = transform.replace(shear=jnp.nan_to_num(shear.at[:, index].set(0), posinf=0))
        curvature = transform.probed_curvature(target, start)
        sd = jax.lax.rsqrt(jnp.where(jnp.isfinite(curvature) & (curvature > 0), curvature, 1))
        return transform.replace(sd=unflatten(sd, start))


class Coefficients(Transform):
    """The linear map, and a first guess at each entry's sd given all the others."""

    is_required = True
    sd: PyTree  # shaped like the position
    start: Array  # the flattened position where that was taken
    matrices: tuple[tuple[Array, Array] | None, ...]  # for each horseshoe, from `_completed`
    shear: Array | None  # how far each follower moves with each entry
    followers: tuple[int, ...] = static()

    def describe(self) -> str:
        return "the coefficients of the horseshoe, as fitted earlier"

    def fit(self, target: Target, start: PyTree) -> "Coefficients":
        # The matrices are the prior's. All else only preconditions, and may be another target's.
        leaves = jax.tree.leaves(self.sd)
        matrices = tuple(
            None if is_orthogonal(each) else _current(each, leaves[each.leaf], old)
            for each, old in zip(_shrunk(target, self.sd), self.matrices, strict=True)
        )
        return self.replace(matrices=matrices)

    def blocks(self, target: Target) -> list[Block]:
        """One for each horseshoe."""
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

    def coordinates_like(self, position: PyTree) -> jax.Array:
        return jnp.zeros(2 * size(position) + len(self.matrices) + 1, flatten(position).dtype)

    def _followed(self, entries: jax.Array, sign: int) -> jax.Array:
        if self.shear is None:
            return entries
        return entries.at[np.array(self.followers)].add(sign * jnp.sum(self.shear * entries, 1))

    def position_of(self, target: Target, entries: jax.Array) -> PyTree:
        """The linear map."""
        leaves, structure = jax.tree.flatten(unflatten(self._followed(entries, 1), self.sd))
        for each, matrices in zip(_shrunk(target, self.sd), self.matrices, strict=True):
            leaf = leaves[each.leaf]
            if matrices is not None:
                leaves[each.leaf] = (matrices[1] @ leaf.ravel()).reshape(leaf.shape)
            elif each.maps:
                image, transposed = jax.vjp(each.image, leaf)
                (leaves[each.leaf],) = transposed(leaf.reshape(image.shape))
        return jax.tree.unflatten(structure, leaves)

    def forward(self, target: Target, coordinates: jax.Array) -> tuple[PyTree, jax.Array]:
        position = self.position_of(target, self.parts(coordinates).entries)
        return position, jnp.zeros((), coordinates.dtype)

    def inverse(self, target: Target, position: PyTree) -> jax.Array:
        leaves = jax.tree.leaves(position)
        for each, matrices in zip(_shrunk(target, position), self.matrices, strict=True):
            leaf = leaves[each.leaf]
            leaves[each.leaf] = each.image(leaf) if matrices is None else matrices[0] @ leaf.ravel()
        entries = self._followed(flatten(leaves), -1)
        return self.coordinates_like(position).at[: len(entries)].set(entries)

    def curvature_times(self, target: Target, position: PyTree, rows: jax.Array) -> jax.Array:
        """Some rows, times the curvature of f in the entries."""
        curve = target.curvature_function(position)
        _, transposed = jax.vjp(lambda v: self.position_of(target, v), rows[0])
        return jax.lax.map(
            lambda row: transposed(curve(self.position_of(target, row)))[0], rows, batch_size=64
        )

    def probed_curvature(self, target: Target, position: PyTree) -> jax.Array:
        """Hutchinson's estimate of the curvature along each entry, or else its standard error."""
        vector = flatten(position)
        signs = random_signs(0, (_NUM_PROBES, len(vector)), vector.dtype)
        products = signs * self.curvature_times(target, position, signs)
        return jnp.maximum(jnp.abs(products.mean(0)), products.std(0) / _NUM_PROBES**0.5)

    def spread(self, mass: Mass) -> PyTree:
        return unflatten(mass.scale[: size(self.sd)], self.sd)

    def inverse_mass(self, mass: Mass) -> PyTree:
        return Mass(self.spread(mass)).inverse

    def weights(self, target: Target, coordinates: jax.Array) -> dict[str, jax.Array]:
        scales = jnp.exp(self.parts(coordinates).log_scales)
        priors = (each.prior for each in _shrunk(target, self.sd))
        return {each.name: scales[k] for k, each in enumerate(priors) if each.scale is None}

    def rest_of(self, target: Target) -> Target:
        """The target without its horseshoes."""
        return target.replace(penalty=without_horseshoes(target.penalty, self.sd))

    def natural_smoothing(self, target: Target, force: Force, mass: Mass, step: Numeric) -> PyTree:
        return super().natural_smoothing(self.rest_of(target), force, mass, step)

    def potential(self, target: Target, force: Force, smoothing: PyTree, mass: Mass) -> Potential:
        inner = Potential(self.rest_of(target), force, smoothing, self.spread(mass))
        return Unshrunk(self, target, inner)

    def log_density(self, target: Target, point: Point) -> jax.Array:
        """That of the position and of each unknown log τ together."""
        parts = self.parts(point.position)
        found = -(point.energy.f + point.energy.g)
        for block, log_scale in zip(self.blocks(target), parts.log_scales, strict=True):
            found += block.prior.mixture(block.of(parts.entries)).log_density(log_scale)
            found += block.prior.log_prior(log_scale)
        return found


class Unshrunk(Potential):
    """All of U but the horseshoes. It takes the coordinates, or only their entries."""

    def __init__(self, transform: Coefficients, target: Target, inner: Potential) -> None:
        self.transform = transform
        self.target = target
        self.inner = inner
        self.is_flat = False
        self.bounds = [self._bounds()]

    def _bounds(self) -> Bounds:
        """Those of the leaves that keep their entries. The others only reject proposals."""
        leaves = jax.tree.leaves(self.transform.sd)
        bounds = bounds_of(self.target.penalty, self.transform.sd)
        for each in _shrunk(self.target, self.transform.sd):
            bounds[each.leaf] = Bounds() if each.maps else bounds[each.leaf]
        return Bounds.joined(bounds, leaves)

    def _position(self, x: jax.Array) -> PyTree:
        return self.transform.position_of(self.target, x[: size(self.transform.sd)])

    def force(self, x: jax.Array) -> jax.Array:
        position, pull_back = jax.vjp(self._position, x)
        return pull_back(self.inner.force(position))[0]

    def energy(self, x: jax.Array) -> Energy:
        return self.inner.energy(self._position(x))
