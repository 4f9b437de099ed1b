"""Transforms onto a set without volume: a plane, or the inside of a simplex."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context

from phmc_jax import _inputs
from phmc_jax._compiling import Compiled
from phmc_jax._trees import (
    Array,
    PyTree,
    dtype_of,
    flatten,
    largest,
    probe,
    size,
    static,
    unflatten,
)
from phmc_jax.kernels.forces import Force
from phmc_jax.kernels.masses import Mass
from phmc_jax.kernels.potential import Point, Potential
from phmc_jax.penalties.bounds import Bounds, bounds_of
from phmc_jax.penalties.constraints import ROUNDING
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.equalities import without_equalities
from phmc_jax.penalties.hull import Hull, all_residuals, inequalities_of
from phmc_jax.penalties.polytope import Polytope, only_rows
from phmc_jax.target import Target
from phmc_jax.transforms.base import PulledBack, Recipe, Transform

# A start on the boundary moves inward by this share of the way to a point well inside.
_INWARD = 0.01
_SAME = 1e-5  # the relative difference that rounding may explain


class OntoSet(Transform):
    """Its coordinates are one vector, shorter than the position."""

    is_required = True
    sd: PyTree  # the spread of each entry of the position when that of the coordinates is one

    @abc.abstractmethod
    def embedded(self, scale: jax.Array) -> jax.Array:
        """For each entry of the position, the scale of the coordinate that moves it most."""

    def spread(self, mass: Mass) -> PyTree:
        return unflatten(self.embedded(mass.scale) * flatten(self.sd), self.sd)

    def inverse_mass(self, mass: Mass) -> PyTree:
        return Mass(self.spread(mass)).inverse

    def within(self, target: Target) -> Target:
        return target.replace(penalty=without_equalities(target.penalty, self.sd))

    def feasible(self, target: Target, position: PyTree) -> PyTree:
        return self.forward(target, self.inverse(target, position))[0]

    def potential(self, target: Target, force: Force, smoothing: PyTree, mass: Mass) -> Potential:
        potential = PulledBack(
            self, Potential(self.within(target), force, smoothing, self.spread(mass))
        )
        potential.target = target
        potential.bounds = [self.bounds(target)]
        potential.is_polytope = self.polytope(target) is not None
        return potential

    def natural_smoothing(self, target: Target, force: Force, mass: Mass, step: Any) -> PyTree:
        return super().natural_smoothing(self.within(target), force, mass, step)

    def log_density(self, target: Target, point: Point) -> jax.Array:
        return super().log_density(self.within(target), point)


def _signature(penalty: Term, like: PyTree) -> jax.Array:
    """Numbers that differ if the constraints do, and below them the scale of their rounding."""
    apply, lower, upper = inequalities_of(penalty, like)
    point = flatten(probe(like))
    levels, residuals = jax.linearize(lambda x: all_residuals(penalty, like, x), 0 * point)
    images = jnp.concatenate([residuals(point), apply(point)])
    limits = jnp.concatenate([levels, lower, upper])
    sizes = jnp.concatenate([jnp.full_like(images, largest(images)), jnp.zeros_like(limits)])
    return jnp.stack([jnp.concatenate([images, limits]), sizes])


def _signature_and_bounds(penalty: Term, like: PyTree) -> tuple[jax.Array, Bounds]:
    return _signature(penalty, like), Bounds.joined(bounds_of(penalty, like), jax.tree.leaves(like))


def _reflector(normals: Any, pivots: np.ndarray) -> Any:
    """Y, for which I − Y·Uᵀ turns the axes other than the pivots into the plane normal to U.

    U has orthonormal columns. This is a block of Householder reflections, so it is orthogonal and
    leaves alone the entries that no equality mentions.
    """
    xp = _inputs.library(normals)
    left, values, right = xp.linalg.svd(normals[pivots])
    polar = (np.arange(len(normals))[:, None] == pivots).astype(normals.dtype) @ left @ right
    return (normals + polar) @ (right.T / (1 + values) @ right)


class Plane(OntoSet):
    """``x = origin + N·z``, for an orthonormal basis N. Trajectories reflect from inequalities."""

    origin: Array
    normals: Array  # U, as in `_reflector`
    reflector: Array
    free: Array  # the entries that are not pivots, one for each coordinate
    is_moving: Array  # false for an entry that the constraints fix
    is_open: Array  # for each inequality, whether it can be met with room to spare
    inside: Array  # coordinates that do so
    signature: Array

    @classmethod
    def through(cls, hull: Hull, constraints: Term, start: PyTree) -> "Plane":
        """The plane of a hull, with its origin where a concrete start projects onto it."""
        from scipy import linalg

        if len(hull.normals) == size(start):
            raise ValueError("The constraints fix every entry, so there is nothing to sample.")
        normals, triangle = np.linalg.qr(hull.normals.T)
        pivots = linalg.qr(normals.T, mode="r", pivoting=True)[1][: len(triangle)]
        x = np.nan_to_num(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(start)]))
        origin = x - normals @ (normals.T @ x - np.linalg.solve(triangle.T, hull.levels))
        dtype = dtype_of(start)
        is_moving = 1 - np.sum(normals**2, 1) > max(ROUNDING * np.finfo(dtype).eps, 1e-7) ** 2
        with eval_context():
            found = Compiled(_signature_and_bounds, light=True)(constraints, start)
        signature, bounds = jax.tree.map(np.asarray, found)
        # An entry that is fixed on a bound must not round to just beyond it, nor to just short.
        for bound in (each for each in bounds if each is not None):
            is_on = np.abs(origin - bound) <= ROUNDING * np.finfo(dtype).eps * np.abs(origin).max()
            origin = np.where(is_on & ~is_moving, bound, origin)
        free = np.setdiff1d(np.arange(len(x), dtype=np.int32), pivots).astype(np.int32)
        reflector = _reflector(normals, pivots)
        moved = hull.inside - origin
        inside = (moved - normals @ (reflector.T @ moved))[free]
        origin, normals, reflector, inside = (
            each.astype(dtype) for each in (origin, normals, reflector, inside)
        )
        sd = jax.tree.map(np.ones_like, start)
        return cls(
            sd, origin, normals, reflector, free, is_moving, ~hull.is_tight, inside, signature
        )

    def describe(self) -> str:
        return f"onto the plane of the equalities, in {len(self.free)} coordinates"

    def within(self, target: Target) -> Target:
        # An inequality that the plane meets as an equality would be broken by rounding alone.
        inner = super().within(target)
        return inner.replace(penalty=only_rows(inner.penalty, self.sd, self.is_open))

    @property
    def fixed_entries(self) -> Array:
        return ~self.is_moving

    def coordinates_like(self, position: PyTree) -> jax.Array:
        return jnp.zeros_like(self.inside)

    def embedded(self, scale: jax.Array) -> jax.Array:
        return jnp.full_like(self.origin, jnp.mean(scale)).at[self.free].set(scale)

    def _along(self, coordinates: jax.Array) -> jax.Array:
        """N·z."""
        embedded = jnp.zeros_like(self.origin).at[self.free].set(coordinates, unique_indices=True)
        return (embedded - self.reflector @ (embedded @ self.normals)) * self.is_moving

    def forward(self, target: Target, coordinates: jax.Array) -> tuple[PyTree, jax.Array]:
        position = unflatten(self.origin + self._along(coordinates), self.sd)
        return position, jnp.zeros((), coordinates.dtype)

    def inverse(self, target: Target, position: PyTree) -> jax.Array:
        """The nearest point of the plane, moved inward if it is not strictly inside."""
        moved = flatten(position) - self.origin
        coordinates = (moved - self.normals @ (moved @ self.reflector))[self.free]
        if (polytope := self.polytope(target)) is not None:
            rates = polytope.apply(coordinates - self.inside)
            gaps = jnp.where(rates > 0, polytope.upper, polytope.lower)
            gaps -= polytope.apply(jnp.asarray(self.inside))
            reach = jnp.min(gaps / rates, where=rates != 0, initial=jnp.inf)
            inward = self.inside + (1 - _INWARD) * reach * (coordinates - self.inside)
            is_inside = reach > 1 + ROUNDING * jnp.finfo(rates.dtype).eps
            coordinates = jnp.where(is_inside, coordinates, inward)
        # Under other constraints this plane would be the wrong one, so then nothing is finite.
        found = _signature(target.penalty, position)
        is_same = jnp.allclose(found[0], self.signature[0], _SAME, _SAME * found[1])
        return jnp.where(is_same, coordinates, jnp.nan)

    def polytope(self, target: Target) -> Polytope | None:
        apply, lower, upper = inequalities_of(target.penalty, self.sd)
        if not len(lower):
            return None
        offset = apply(jnp.asarray(self.origin))
        return Polytope(
            lambda coordinates: apply(self._along(coordinates)),
            jnp.where(self.is_open, lower - offset, -jnp.inf),
            jnp.where(self.is_open, upper - offset, jnp.inf),
        )


class PlaneRecipe(Recipe):
    """For traced constraints. They must imply no more equalities, and the start must be inside."""

    is_required = True
    num_equalities: int = static()

    def describe(self) -> str:
        return "onto the plane of the equalities"

    def fit(self, target: Target, start: PyTree) -> Plane:
        x = flatten(start)
        count = self.num_equalities
        matrix = jax.jacrev(all_residuals, 2)(target.penalty, start, x)
        lengths = jnp.linalg.norm(matrix, axis=1)
        lengths = jnp.where(lengths > 0, lengths, 1)
        left, values, right = jnp.linalg.svd(matrix / lengths[:, None], full_matrices=False)
        values = jnp.where(values > ROUNDING * jnp.finfo(x.dtype).eps, values, jnp.nan)[:count]
        normals = right[:count].T
        residuals = all_residuals(target.penalty, start, x) / lengths
        return Plane(
            sd=jax.tree.map(jnp.ones_like, start),
            origin=x - normals @ (residuals @ left[:, :count] / values),
            normals=normals,
            reflector=_reflector(normals, np.arange(count)),
            free=jnp.arange(count, len(x), dtype=jnp.int32),
            is_moving=jnp.ones(len(x), bool),
            is_open=jnp.ones(len(inequalities_of(target.penalty, start).lower), bool),
            inside=jnp.zeros(len(x) - count, x.dtype),
            signature=_signature(target.penalty, start),
        )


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
    """Each simplex is the softmax of contrasts, which gives a density like x^α a smooth tail."""

    axes: tuple[int | None, ...] = static()  # for each leaf, that of its simplex if it is one

    @classmethod
    def of(cls, axes: tuple[int | None, ...], like: PyTree) -> "Softmax":
        """The transform for positions like this."""
        leaves, structure = jax.tree.flatten(like)
        pairs = zip(leaves, axes, strict=True)
        sd = [np.full(x.shape, 1 if k is None else 1 / x.shape[k], x.dtype) for x, k in pairs]
        return cls(jax.tree.unflatten(structure, sd), axes)

    def describe(self) -> str:
        return "onto the simplex, by a softmax"

    def _layout(self) -> list[jax.Array]:
        """Zeros, shaped like the coordinates of each leaf. A simplex has its axis last."""
        pairs = zip(map(jnp.zeros_like, jax.tree.leaves(self.sd)), self.axes, strict=True)
        return [x if axis is None else jnp.moveaxis(x, axis, -1)[..., 1:] for x, axis in pairs]

    def coordinates_like(self, position: PyTree) -> jax.Array:
        return flatten(self._layout())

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
                x = jnp.where(x <= 0, _INWARD / x.shape[-1], x)
                leaves[index] = _contrasts(jnp.log(x), True)
        return flatten(leaves)

    def bounds(self, target: Target) -> Bounds:
        pairs = zip(bounds_of(target.penalty, self.sd), self.axes, strict=True)
        return Bounds.joined([own if k is None else Bounds() for own, k in pairs], self._layout())
