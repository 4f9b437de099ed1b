"""Constraints: penalties that are zero inside a set and infinite outside."""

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
from phmc_jax.penalties.base import Penalty, Zero
from phmc_jax.penalties.bounds import Bounded, Bounds, Constraint
from phmc_jax.penalties.core import UserDefined
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.locality import Local, LocalTerms, no_terms
from phmc_jax.penalties.smoothing import Smoothable, Smoothed, moreau_envelope
from phmc_jax.penalties.splitting import Proximable, Separable

# In units of the type's epsilon: how far outside a set a point still counts as inside.
ROUNDING = 32
_NO_VOLUME = (
    "has no volume, so no proposal could land in it. Use penalties.Simplex or LinearEqualities; "
    "for a curved set, sample free coordinates and map them onto it inside f."
)


def _indicator(inside: jax.Array, like: PyTree) -> jax.Array:
    return jnp.where(inside, jnp.zeros((), dtype_of(like)), jnp.inf)


def project(projection: Callable[..., PyTree], x: PyTree, *args: Any) -> PyTree:
    """Project in the type of x, if the projection allows it."""
    try:
        return optax.tree.cast_like(projection(x, *args), x)
    except TypeError:  # some of Optax's take JAX's default precision only
        widened = optax.tree.cast(x, jax.dtypes.canonicalize_dtype(float))
        return optax.tree.cast_like(projection(widened, *args), x)


class Box(Penalty, Constraint, Separable, Smoothable, Bounded, Local):
    """``lower ≤ x ≤ upper``. Trajectories reflect from the bounds.

    Args:
        lower: A number or an array that fits x; None or −inf where there is no bound.
        upper: Likewise.

    Example:
        >>> Box(0.0, 1.0).prox([-1.0, 0.5, 2.0], 1.0).tolist()
        [0.0, 0.5, 1.0]
    """

    lower: Numeric | None
    upper: Numeric | None

    def __init__(self, lower: Numeric | None = None, upper: Numeric | None = None) -> None:
        self.lower = None if lower is None else _inputs.as_float(lower, "lower")
        self.upper = None if upper is None else _inputs.as_float(upper, "upper")
        for axis, labels in enumerate(axis_labels(self.lower)[: len(axis_labels(self.upper))]):
            self.upper = in_order(self.upper, axis, labels)
        if _inputs.is_concrete((self.lower, self.upper)):
            Bounds(self.lower, self.upper).check()

    def fitted(self, like: jax.Array) -> Self:
        _inputs.broadcasts_to(self.lower, like.shape, "lower")
        _inputs.broadcasts_to(self.upper, like.shape, "upper")
        return self

    def value(self, x: jax.Array) -> jax.Array:
        value = _indicator(jnp.all(x == self.proximal_point(x, 0.0)), x)
        if self.lower is None or self.upper is None:
            return value
        return _inputs.nan_where(~_inputs.library(self).all(self.lower <= self.upper), value)

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        return _clip(x, self.lower, self.upper)

    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        # Trajectories reflect from bounds, which so have no part in the force, nor in its error.
        return Zero().smoothed(smoothing, smooth_abs)._replace(value=self.value)

    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        return ()

    def bounds(self, like: jax.Array) -> list[Bounds]:
        return [Bounds(self.lower, self.upper)]

    def local_terms(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> LocalTerms:
        return no_terms(x)

    def as_set(self) -> "BoxSet":
        """The same constraint, for use after a linear map."""
        return BoxSet(self.lower, self.upper)


def _clip(x: PyTree, lower: Numeric | None, upper: Numeric | None) -> PyTree:
    def clip(leaf: jax.Array) -> jax.Array:
        low, high = (None if b is None else jnp.asarray(b, leaf.dtype) for b in (lower, upper))
        return jnp.clip(leaf, low, high)

    return jax.tree.map(clip, x)


class NonNegative(Box):
    """``x ≥ 0``, for every entry.

    Example:
        >>> NonNegative().prox([-1.0, 2.0], 1.0).tolist()
        [0.0, 2.0]
    """

    def __init__(self) -> None:
        super().__init__(0.0)


class ConvexSet(Penalty, Constraint, Proximable, Smoothable, UserDefined):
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

    takes_trees = True
    projection: Callable[..., PyTree]
    args: tuple[PyTree, ...]

    def __init__(self, projection: Callable[..., PyTree], *args: Any) -> None:
        flat = ("simplex", "hyperplane", "l1_sphere", "l2_sphere", "vector")
        for name in flat:
            if projection is getattr(optax.projections, f"projection_{name}", None):
                raise ValueError(f"The set of projection_{name} {_NO_VOLUME}")
        self.projection = jax.tree_util.Partial(project, jax.tree_util.Partial(projection))
        self.args = _inputs.map_arrays(_inputs.as_float, args, "args")

    def traced(self, like: PyTree) -> Self:
        return self.replace(projection=trace(self.projection, like, *self.args))

    def proximal_point(self, x: PyTree, smoothing: Numeric) -> PyTree:
        return self.projection(x, *self.args)

    @functools.wraps(Penalty.prox)
    def prox(self, x: PyTree, smoothing: Numeric, *, num_iterations: int | None = None) -> PyTree:
        # From far away, the rounding of x lands the first projection outside the set.
        return super().prox(super().prox(x, smoothing, num_iterations=num_iterations), smoothing)

    def value(self, x: PyTree) -> jax.Array:
        # A projection may round every entry as coarsely as the largest. So push on, to see whether
        # the set pushes back, and then allow only the rounding of x along its normal.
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
        return _indicator((distance <= reach) & ~is_outside, x)

    def smoothed(self, smoothing: Numeric, smooth_abs: SmoothAbs) -> Smoothed:
        def value(x: PyTree) -> jax.Array:
            moved = optax.tree.sub(x, self.proximal_point(x, 0.0))
            return inner(moved, moved) / (2 * smoothing)

        return moreau_envelope(self, smoothing)._replace(value=value)

    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        return inner(displacement, displacement) / size(displacement)

    def check_values(self, x: PyTree) -> None:
        if not _has_volume(self, x):
            raise ValueError(f"The set of this ConvexSet {_NO_VOLUME}")


class BoxSet(ConvexSet):
    """Bounds on a linear function of the position. ``args`` holds the two bounds."""

    def __init__(self, lower: Numeric | None, upper: Numeric | None) -> None:
        super().__init__(_clip, lower, upper)

    def fitted(self, like: PyTree) -> Self:
        for leaf in jax.tree.leaves(like):
            for bound, name in zip(self.args, ("lower", "upper"), strict=True):
                _inputs.broadcasts_to(bound, leaf.shape, name)
        return self

    def check_values(self, x: PyTree) -> None:
        pass  # `polytope` checks all linear constraints together


@Compiled
def _has_volume(constraint: ConvexSet, x: PyTree) -> jax.Array:
    """An average of points of the set is interior, so small moves from it must stay inside."""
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
    # A set may also be long and thin, with each entry in units of its own.
    own = jax.tree.map(lambda v, c: jnp.max(jnp.abs(v - c), 0) / (100 * size(x)), points, centre)
    nudged = jax.tree.map(lambda c, step, d: c + step * d, centre, own, batch)
    is_kept = jnp.all(flatten(nearest(nudged)) == flatten(nudged))
    return is_round | (is_kept & jnp.all(flatten(centre) + flatten(own) != flatten(centre)))


def _project_onto_ball(x: PyTree, radius: Numeric, center: Numeric) -> PyTree:
    offset = jax.tree.map(lambda leaf: leaf - center, x)
    outside = inner(offset, offset) > radius**2
    # Inside the ball the projection is not needed, and at the centre its derivative is NaN.
    share = radius * jax.lax.rsqrt(jnp.where(outside, inner(offset, offset), 1))
    return optax.tree.where(outside, jax.tree.map(lambda leaf: share * leaf + center, offset), x)


class Ball(ConvexSet):
    """``‖x − center‖₂ ≤ radius``, over all entries of an array or a pytree.

    Args:
        radius: A positive number.
        center: A number, or an array that fits x.

    Example:
        >>> Ball(2.0).prox([0.0, 4.0], 1.0).tolist()
        [0.0, 2.0]
    """

    def __init__(self, radius: Numeric = 1.0, *, center: Numeric = 0.0) -> None:
        radius = _inputs.single(_inputs.positive(radius, "radius"), "radius")
        super().__init__(_project_onto_ball, radius, _inputs.finite(center, "center"))

    def fitted(self, like: PyTree) -> Self:
        _, center = self.args
        for leaf in jax.tree.leaves(like):
            _inputs.broadcasts_to(center, leaf.shape, "center")
        return self

    def check_values(self, x: PyTree) -> None:
        pass  # a positive radius gives it volume
