"""Constraints with volume: penalties that are zero inside a set and infinite outside.

Trajectories reflect from a `Box`. A curved set pushes them back with a force, and a proposal that
ends outside it is rejected. The prox of a constraint is the projection onto its set.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.labels import axis_labels, in_order
from phmc_jax._core.tracing import trace
from phmc_jax._core.trees import Numeric, PyTree, dtype_of, flatten, inner, largest, probe, size
from phmc_jax.penalties.base import Penalty
from phmc_jax.penalties.bounds import Bounded, Bounds, Constraint
from phmc_jax.penalties.core import UserDefined
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.locality import Local, LocalTerms, no_terms
from phmc_jax.penalties.smoothing import Forceless, Smoothable, Smoothed, moreau_envelope
from phmc_jax.penalties.splitting import Proximable, Separable

# A point counts as inside a set if it lies outside by at most this many of its own rounding errors.
ROUNDING = 32
_NO_VOLUME = (
    "has no volume, so no proposal could land in it. Use penalties.Simplex or LinearEqualities; "
    "for a curved set, sample free coordinates and map them onto it inside f."
)


def indicator(is_inside: jax.Array, like: PyTree) -> jax.Array:
    """Return zero or infinity, in the type of the position."""
    return jnp.where(is_inside, jnp.zeros((), dtype_of(like)), jnp.inf)


class _Interval(Constraint, Proximable):
    """A lower and an upper bound on each entry. A side that has no bound is None."""

    entrywise_fields = ("lower", "upper")
    lower: Numeric | None
    upper: Numeric | None

    def proximal_point(self, x: PyTree, smoothing: Numeric) -> PyTree:
        ends = [
            None if b is None else jnp.asarray(b, dtype_of(x)) for b in (self.lower, self.upper)
        ]
        return jax.tree.map(lambda leaf: jnp.clip(leaf, *ends), x)


class Box(Penalty, _Interval, Separable, Forceless, Bounded, Local):
    """``lower ≤ x ≤ upper``. Trajectories reflect from the bounds.

    Args:
        lower: A number or an array that fits x; None or −inf where there is no bound.
        upper: Likewise.

    Example:
        >>> Box(0.0, 1.0).prox([-1.0, 0.5, 2.0], 1.0).tolist()
        [0.0, 0.5, 1.0]
    """

    def __init__(self, lower: Numeric | None = None, upper: Numeric | None = None) -> None:
        self.lower = None if lower is None else _inputs.as_float(lower, "lower")
        self.upper = None if upper is None else _inputs.as_float(upper, "upper")
        for axis, labels in enumerate(axis_labels(self.lower)[: len(axis_labels(self.upper))]):
            self.upper = in_order(self.upper, axis, labels)
        if _inputs.is_concrete((self.lower, self.upper)):
            Bounds(self.lower, self.upper).check()

    def value(self, x: jax.Array) -> jax.Array:
        value = indicator(jnp.all(x == self.proximal_point(x, 0.0)), x)
        if self.lower is None or self.upper is None:
            return value
        # Traced bounds could not be checked, so any that cross give NaN.
        return _inputs.nan_where(~_inputs.library(self).all(self.lower <= self.upper), value)

    def bounds(self, like: jax.Array) -> list[Bounds]:
        return [Bounds(self.lower, self.upper)]

    def local_terms(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> LocalTerms:
        return no_terms(x)

    def as_set(self) -> "BoxSet":
        """Return the same bounds as a constraint on Kx, where they bound no single entry of x."""
        return BoxSet(self.lower, self.upper)


class NonNegative(Box):
    """``x ≥ 0``, for every entry.

    Example:
        >>> NonNegative().prox([-1.0, 2.0], 1.0).tolist()
        [0.0, 2.0]
    """

    def __init__(self) -> None:
        super().__init__(0.0)


class ProjectedSet(Penalty, Constraint, Proximable, Smoothable):
    """A convex set that is known by its projection. Its stand-in is distance² / (2 · smoothing)."""

    takes_trees = True

    @functools.wraps(Penalty.prox)
    def prox(self, x: PyTree, smoothing: Numeric, *, num_iterations: int | None = None) -> PyTree:
        # The projection of a distant x has the rounding error of x, and so may lie outside the set.
        # A second projection mends that.
        return super().prox(super().prox(x, smoothing, num_iterations=num_iterations), smoothing)

    def value(self, x: PyTree) -> jax.Array:
        # x is inside if the projection moves it by no more than rounding. But a projection may
        # round every entry as coarsely as the largest, which would loosen the bounds of small ones.
        # So we go on outward from the nearest point, and project again. If the set pushes back,
        # that push is its normal, and x may lie outside only by its own rounding along the normal.
        nearest = self.proximal_point(x, 0.0)
        rounding = ROUNDING * jnp.finfo(dtype_of(x)).eps
        excess = optax.tree.sub(x, nearest)
        reach = rounding * largest(x)
        distance = largest(excess)
        push = 8 * reach
        beyond = jax.tree.map(
            lambda v, e: v + push * (e / jnp.where(distance > 0, distance, 1)), nearest, excess
        )
        normal = optax.tree.sub(beyond, self.proximal_point(beyond, 0.0))
        allowed = rounding * inner(*jax.tree.map(jnp.abs, (normal, x)))
        is_outside = (largest(normal) > push / 8) & (inner(normal, excess) > allowed)
        return indicator((distance <= reach) & ~is_outside, x)

    def smoothed(self, smoothing: Numeric, smooth_abs: SmoothAbs) -> Smoothed:
        def value(x: PyTree) -> jax.Array:
            moved = optax.tree.sub(x, self.proximal_point(x, 0.0))
            return inner(moved, moved) / (2 * smoothing)

        return moreau_envelope(self, smoothing)._replace(value=value)

    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        return inner(displacement, displacement) / size(displacement)


class BoxSet(ProjectedSet, _Interval):
    """Bounds on a linear function Kx of the position. `polytope` collects these for reflection."""


def _project(projection: Callable[..., PyTree], x: PyTree, *args: Any) -> PyTree:
    """Call the user's projection, in the type of x if it allows that, and return that type."""
    try:
        return optax.tree.cast_like(projection(x, *args), x)
    except TypeError:  # some of Optax's take JAX's default precision only
        widened = optax.tree.cast(x, jax.dtypes.canonicalize_dtype(float))
        return optax.tree.cast_like(projection(widened, *args), x)


class ConvexSet(ProjectedSet, UserDefined):
    """The indicator of a convex set with volume: zero inside, and infinite outside.

    A force pushes trajectories back, and a proposal that ends outside is rejected. That grows
    slow when the mass presses on the boundary in high dimension, so prefer `Box` where it fits.

    Args:
        projection: ``projection(x, *args)`` is the nearest point of the set, shaped like x. The
            functions of ``optax.projections`` serve.
        *args: Arrays for ``projection``.

    Example:
        >>> import optax
        >>> float(ConvexSet(optax.projections.projection_l1_ball, 2.0)([1.5, 1.0]))
        inf
    """

    projection: Callable[..., PyTree]
    args: tuple[PyTree, ...]

    def __init__(self, projection: Callable[..., PyTree], *args: Any) -> None:
        for name in ("simplex", "hyperplane", "l1_sphere", "l2_sphere", "vector"):
            if projection is getattr(optax.projections, f"projection_{name}", None):
                raise ValueError(f"The set of projection_{name} {_NO_VOLUME}")
        self.projection = jax.tree_util.Partial(_project, jax.tree_util.Partial(projection))
        self.args = _inputs.map_arrays(_inputs.as_float, args, "args")

    def traced(self, like: PyTree) -> Self:
        return self.replace(projection=trace(self.projection, like, *self.args))

    def proximal_point(self, x: PyTree, smoothing: Numeric) -> PyTree:
        return self.projection(x, *self.args)

    def check_values(self, x: PyTree) -> None:
        if not _has_volume(self, x):
            raise ValueError(f"The set of this ConvexSet {_NO_VOLUME}")


@Compiled
def _has_volume(constraint: ConvexSet, x: PyTree) -> jax.Array:
    """Test whether the set has an interior.

    We project eight distant points onto the set. If it has an interior, their mean lies there, and
    the projection leaves small moves from that mean alone.
    """
    directions = [probe(x, seed) for seed in range(4)]
    directions += [optax.tree.scale(-1, direction) for direction in directions]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *directions)
    nearest = jax.vmap(lambda point: constraint.proximal_point(point, 0.0))
    points = nearest(optax.tree.add_scale(x, 1 + largest(x), batch))
    centre = jax.tree.map(lambda leaf: leaf.mean(0), points)
    nudge = largest(optax.tree.sub(points, centre)) / (100 * size(x))
    nudged = optax.tree.add_scale(centre, nudge, batch)
    distance = largest(optax.tree.sub(nearest(nudged), nudged))
    is_round = (nudge > 0) & (distance <= 4 * jnp.finfo(dtype_of(x)).eps * largest(nudged))
    # A set may also be long and thin, so try moves that follow its extent in each entry.
    own = jax.tree.map(lambda v, c: jnp.max(jnp.abs(v - c), 0) / (100 * size(x)), points, centre)
    nudged = jax.tree.map(lambda c, step, d: c + step * d, centre, own, batch)
    is_kept = jnp.all(flatten(nearest(nudged)) == flatten(nudged))
    return is_round | (is_kept & jnp.all(flatten(centre) + flatten(own) != flatten(centre)))


class Ball(ProjectedSet):
    """``‖x − center‖₂ ≤ radius``, over all entries of an array or a pytree.

    Args:
        radius: A positive number.
        center: A number, or an array that fits x.

    Example:
        >>> Ball(2.0).prox([0.0, 4.0], 1.0).tolist()
        [0.0, 2.0]
    """

    entrywise_fields = ("center",)
    radius: Numeric
    center: Numeric

    def __init__(self, radius: Numeric = 1.0, *, center: Numeric = 0.0) -> None:
        self.radius = _inputs.positive_number(radius, "radius")
        self.center = _inputs.finite(center, "center")

    def proximal_point(self, x: PyTree, smoothing: Numeric) -> PyTree:
        offset = jax.tree.map(lambda leaf: leaf - self.center, x)
        outside = inner(offset, offset) > self.radius**2
        # Inside the ball the projection is not needed, and at the centre its derivative is NaN.
        share = self.radius * jax.lax.rsqrt(jnp.where(outside, inner(offset, offset), 1))
        on_sphere = jax.tree.map(lambda leaf: share * leaf + self.center, offset)
        return optax.tree.cast_like(optax.tree.where(outside, on_sphere, x), x)
