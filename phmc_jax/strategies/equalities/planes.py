"""Transforms onto a set without volume, and that onto the plane of linear equalities."""

import abc
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.platforms import renewed, select
from phmc_jax._core.trees import Array, Numeric, PyTree, dtype_of, flatten, size, static, unflatten
from phmc_jax.mcmc.kernels.cache import fingerprint
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.transform import UNSUITED, Recipe, Transform
from phmc_jax.penalties.base import Zero
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.constraints import ROUNDING
from phmc_jax.penalties.core import Term, rewrite
from phmc_jax.penalties.equalities import leading_rows, without_equalities
from phmc_jax.penalties.hull import affine_hull
from phmc_jax.penalties.linear_system import LinearSystem, inequalities_of, linear_system, ranges_of
from phmc_jax.penalties.polytope import Polytope, only_rows
from phmc_jax.strategies.equalities.plane_geometry import (
    centre_and_units,
    interior_point,
    null_space,
)
from phmc_jax.target import Target

# A start on the boundary moves inward by this share of the way to a point well inside.
INWARD = 0.01
# A tuned mass belongs to one choice of pivots, which is kept unless another is this much better.
_LOYALTY = 64


class OntoSet(Transform):
    """A transform onto the set that equality constraints leave.

    Its coordinates are one vector, which is shorter than the position.
    """

    is_required = True
    meets_equalities = True
    sd: PyTree  # the spread of each entry of the position when that of the coordinates is one

    @abc.abstractmethod
    def embedded(self, scale: jax.Array) -> jax.Array:
        """For each entry of the position, the scale of the coordinate that moves it most."""

    def spread(self, mass: Mass) -> PyTree:
        return unflatten(self.embedded(mass.scale) * flatten(self.sd), self.sd)

    def within(self, target: Target) -> Target:
        return target.replace(penalty=without_equalities(target.penalty, self.sd))

    def feasible(self, target: Target, position: PyTree) -> PyTree:
        return self.forward(target, self.inverse(target, position))[0]


def constraints_of(target: Target, like: PyTree) -> Term:
    """The penalty without its other terms, whose numbers may be traced when these are not."""
    return rewrite(target.penalty, like, lambda term, _: term if is_constrained(term) else Zero())


def _signature(system: LinearSystem) -> jax.Array:
    """A checksum, which differs if any number of the constraints does. −0 counts as 0."""
    return fingerprint([jnp.where(each == 0, 0, each) for each in system])


@Compiled
def signature_of(constraints: Term, like: PyTree) -> jax.Array:
    """What `Plane.signature` is, if the plane was made for these constraints."""
    return _signature(linear_system(constraints, like))


class Plane(OntoSet):
    """``x = origin + sd · N·z``, where N is an orthonormal basis of the equalities' null space.

    Each equality is solved for one entry, its *pivot*, and the other entries are *free*. N·z is
    e − reflector · normalsᵀ · e, where e holds z in the free entries and zero in the pivots.
    Inequalities stay linear in z, and trajectories reflect from them. All but ``sd`` follows from
    the constraints, so `renewed` computes it again for a target with other ones.
    """

    origin: Array  # a point strictly inside the inequalities that leave room
    normals: Array
    reflector: Array
    free: Array  # the entries that are not pivots, one for each coordinate
    is_moving: Array  # false for an entry that the constraints fix
    is_open: Array  # for each inequality, whether it can be met with room to spare
    signature: Array  # a checksum of the constraints

    def renewed(self, target: Target, like: PyTree) -> "Plane":
        """Concrete constraints are solved on the host, where implied equalities can be found."""
        constraints = constraints_of(target, like)
        if not _inputs.is_concrete((constraints, self)):
            return _followed(self, target.penalty)
        with eval_context():
            if np.array_equal(signature_of(constraints, self.sd), self.signature):
                return self
            recipe = HullRecipe.of(constraints, unflatten(np.asarray(self.origin), self.sd))
            if recipe is None or recipe.num_equalities + len(self.free) != size(like):
                raise ValueError(UNSUITED)
            return Compiled(Plane.on, light=True)(self, recipe, constraints)

    def on(self, recipe: "PlaneRecipe", constraints: Term) -> "Plane":
        """The plane of other constraints, in the same units, so that a tuning still suits it."""
        preference = jnp.full_like(self.origin, _LOYALTY).at[self.free].set(1)
        system = linear_system(constraints, self.sd)
        return recipe.plane(system, jnp.asarray(self.origin), self.sd, preference)

    def describe(self) -> str:
        return f"onto the plane of the equalities, in {len(self.free)} coordinates"

    def within(self, target: Target) -> Target:
        # An inequality that the plane meets as an equality would be broken by rounding alone.
        inner = super().within(target)
        return inner.replace(penalty=only_rows(inner.penalty, self.sd, self.is_open))

    @property
    def fixed_entries(self) -> Array:
        return ~self.is_moving

    def embedded(self, scale: jax.Array) -> jax.Array:
        return jnp.full_like(self.origin, jnp.mean(scale)).at[self.free].set(scale)

    def along(self, coordinates: jax.Array) -> jax.Array:
        """The displacement sd · N·z."""
        embedded = jnp.zeros_like(self.origin).at[self.free].set(coordinates, unique_indices=True)
        white = embedded - self.reflector @ (embedded @ self.normals)
        return white * (flatten(self.sd) * self.is_moving)

    def across(self, white: jax.Array) -> jax.Array:
        """Nᵀ times a displacement in units of ``sd``, or times each row of a matrix of them."""
        white *= self.is_moving
        return (white - white @ self.reflector @ self.normals.T)[..., self.free]

    def forward(self, target: Target, coordinates: jax.Array) -> tuple[PyTree, jax.Array]:
        position = unflatten(self.origin + self.along(coordinates), self.sd)
        return position, jnp.zeros((), coordinates.dtype)

    def inverse(self, target: Target, position: PyTree) -> jax.Array:
        """The nearest point of the plane, moved inward if it is not strictly inside."""
        coordinates = self.across((flatten(position) - self.origin) / flatten(self.sd))
        if (polytope := self.polytope(target)) is not None:
            # The ray from the origin leaves the set at this multiple of the coordinates.
            rates = polytope.apply(coordinates)
            gaps = jnp.where(rates > 0, polytope.upper, polytope.lower)
            reach = jnp.min(gaps / rates, where=rates != 0, initial=jnp.inf)
            inward = (1 - INWARD) * reach * coordinates
            is_inside = reach > 1 + ROUNDING * jnp.finfo(rates.dtype).eps
            coordinates = jnp.where(is_inside, coordinates, inward)
        return coordinates

    def polytope(self, target: Target) -> Polytope | None:
        apply, lower, upper = inequalities_of(target.penalty, self.sd)
        if not len(lower):
            return None
        offset = apply(jnp.asarray(self.origin))
        return Polytope(
            lambda coordinates: apply(self.along(coordinates)),
            jnp.where(self.is_open, lower - offset, -jnp.inf),
            jnp.where(self.is_open, upper - offset, jnp.inf),
        )


@Compiled
def _followed(plane: Plane, constraints: Term) -> Plane:
    """`Plane.renewed` in pure JAX. It solves nothing while the constraints stay the same."""
    system = linear_system(constraints, plane.sd)
    signature = _signature(system)
    is_open = jnp.resize(plane.is_open, system.lower.shape)
    recipe = PlaneRecipe(len(plane.origin) - len(plane.free))
    return renewed(
        lambda plane, constraints: plane.on(recipe, constraints),
        (plane, constraints),
        jnp.any(signature != plane.signature),
        plane.replace(signature=signature, is_open=is_open),
    )


class _Equations(NamedTuple):
    """Independent equalities ``normals · x = levels``, and what else they imply."""

    normals: Array
    levels: Array
    is_open: Array
    is_moving: Array
    fixed: Array  # the value of each entry that is not moving


class PlaneRecipe(Recipe):
    """Fits a `Plane` to the stated equalities alone, which is all that traced constraints allow.

    The plane is NaN if the inequalities imply further equalities.
    """

    is_required = True
    meets_equalities = True
    num_equalities: int = static()  # that are independent

    def describe(self) -> str:
        return "onto the plane of the equalities"

    def equations(self, system: LinearSystem) -> _Equations:
        """As many of the stated rows as should be independent; NaN if the rank is another."""
        count = self.num_equalities
        normals = jnp.pad(system.normals, [(0, max(count - len(system.levels), 0)), (0, 0)])
        rank, order = leading_rows(normals)
        kept = jnp.sort(order[:count])
        levels = jnp.where(
            rank == count, jnp.resize(system.levels, normals.shape[:1])[kept], jnp.nan
        )
        is_open, is_moving = (jnp.ones(length, bool) for length in system.rows.shape)
        return _Equations(normals[kept], levels, is_open, is_moving, jnp.zeros_like(normals[0]))

    def fit(self, target: Target, start: PyTree) -> Plane:
        system = linear_system(target.penalty, start)
        x, units = centre_and_units(target, start, ranges_of(system))
        return self.plane(system, x, unflatten(units, start), 1.0)

    def plane(self, system: LinearSystem, x: jax.Array, sd: PyTree, preference: Numeric) -> Plane:
        """The plane in these units, with its origin inside the set and near the flat point x."""

        def projected(_: jax.Array, x: jax.Array) -> jax.Array:
            missed = space.solve(normals @ x - levels)
            return jnp.where(
                is_moving, x - units * missed + plane.along(plane.across(missed)), fixed
            )

        # The later passes remove what rounding left of a distant x.
        onto = functools.partial(jax.lax.fori_loop, 0, 3, projected)
        normals, levels, is_open, is_moving, fixed = self.equations(system)
        units = flatten(sd)
        space = null_space(normals * units, preference)
        plane = Plane(sd, x, *space[:3], is_moving, is_open, _signature(system))
        walls = jnp.vstack([-system.rows, system.rows])
        limits = jnp.where(jnp.tile(is_open, 2), jnp.append(-system.lower, system.upper), jnp.inf)
        origin = interior_point(
            onto(x),
            lambda x: limits - walls @ x,
            plane.across(walls * units),
            lambda x, z: onto(x + plane.along(z)),
        )
        origin = onto(jax.lax.stop_gradient(origin))
        # A row that was left out as dependent must not contradict the others.
        terms = jnp.abs(system.normals) @ (jnp.abs(origin) + units)
        misses = jnp.abs(system.normals @ origin - system.levels)
        is_solved = jnp.all(misses <= jnp.finfo(x.dtype).eps ** 0.5 * terms)
        return plane.replace(origin=jnp.where(is_solved, origin, jnp.nan))


class HullRecipe(PlaneRecipe):
    """Fits a `Plane` to the affine hull of concrete constraints, implied equalities included.

    If it is used on constraints with another ``signature``, it falls back on their stated ones.
    """

    found: _Equations
    signature: Array

    @classmethod
    def of(cls, constraints: Term, start: PyTree) -> "HullRecipe | None":
        """The recipe for concrete constraints and a concrete start; None if the set has volume."""
        if (hull := affine_hull(constraints, start)) is None:
            return None
        if len(hull.normals) == size(start):
            raise ValueError("The constraints fix every entry, so there is nothing to sample.")
        normals, levels, inside = (each.astype(dtype_of(start)) for each in hull[:3])
        with eval_context():
            signature = np.asarray(signature_of(constraints, start))
        found = _Equations(normals, levels, ~hull.is_tight, hull.is_moving, inside)
        return cls(len(levels), found, signature)

    def describe(self) -> str:
        return f"{super().describe()}, in {len(self.found.fixed) - self.num_equalities} coordinates"

    def equations(self, system: LinearSystem) -> _Equations:
        found = self.found._replace(is_open=jnp.resize(self.found.is_open, system.lower.shape))
        return select(_signature(system) == self.signature, found, super().equations(system))
