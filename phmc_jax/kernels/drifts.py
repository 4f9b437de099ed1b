"""The drift of a leapfrog step, with reflection at walls."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from phmc_jax._trees import Numeric, PyTree, flatten, size, unflatten
from phmc_jax.kernels.masses import Choice, Mass
from phmc_jax.kernels.potential import Potential
from phmc_jax.penalties.polytope import Polytope, polytope_of
from phmc_jax.penalties.walls import Walls

# Up to this many entries of A, what a bounce needs is computed once for all walls.
_LARGEST_TABLE = 2**20
_MOST_BOUNCES = 2**20


class Drifted(NamedTuple):
    """Where a drift ends."""

    position: PyTree
    momentum: PyTree
    bounces: jax.Array  # of those that are made one at a time


Drift: TypeAlias = Callable[[PyTree, PyTree], Drifted]


def _reflect(x: jax.Array, momentum: jax.Array, walls: Walls) -> tuple[jax.Array, jax.Array]:
    """Mirror x back between its walls, as many times as it takes."""
    if not walls.exist:
        return x, momentum
    nearest = jnp.clip(x, *walls).astype(x.dtype)
    overrun, flipped = x - nearest, x != nearest
    if walls.lower is not None and walls.upper is not None:
        width = walls.upper - walls.lower
        lap = jnp.where(jnp.isfinite(width), jnp.abs(overrun) % (2 * width), jnp.abs(overrun))
        back_again = lap > width
        overrun = jnp.sign(overrun) * jnp.where(back_again, 2 * width - lap, lap)
        flipped &= ~back_again
    folded = jnp.clip(nearest - overrun, *walls).astype(x.dtype)
    return folded, jnp.where(flipped, -momentum, momentum)


def _folding(walls: list[Walls], mass: Mass, step_size: Numeric) -> Drift:
    """All entries at once, which needs upright walls and a diagonal mass, or no walls."""
    displacement = optax.tree.scale(step_size, mass.scale)

    def drift(x: PyTree, momentum: PyTree) -> Drifted:
        velocity = mass.coupling.power(momentum, 1)
        x = jax.tree.map(lambda x, s, v: x + s * v, x, displacement, velocity)
        leaves, structure = jax.tree.flatten(x)
        inside, turned = zip(*map(_reflect, leaves, jax.tree.leaves(momentum), walls), strict=True)
        x, momentum = (jax.tree.unflatten(structure, each) for each in (inside, turned))
        return Drifted(x, momentum, jnp.int32(0))

    return drift


class _Flight(NamedTuple):
    """Flattened, and measured from where the drift began."""

    momentum: jax.Array
    velocity: jax.Array
    rates: jax.Array  # A times the velocity
    moved: jax.Array
    risen: jax.Array  # A times that
    time_left: jax.Array
    bounces: jax.Array


def _bouncing(
    polytope: Polytope, walls: list[Walls], mass: Mass, step_size: Numeric, is_used: jax.Array
) -> Drift:
    """To the first wall, where the momentum is mirrored in the mass's inner product; and so on."""
    like, (apply, lower, upper), scale = mass.scale, polytope, flatten(mass.scale)
    # Leaving the corner of a monotone cone is a bubble sort.
    most = min(len(scale) * (len(scale) + 100), _MOST_BOUNCES)

    def flight_of(momentum: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        velocity = scale * flatten(mass.coupling.power(unflatten(momentum, like), 1))
        return momentum, velocity, apply(velocity)

    def impulse(row: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        one_hot = (jnp.arange(len(lower)) == row).astype(lower.dtype)
        return flight_of(scale * jax.vjp(apply, scale)[1](one_hot)[0])

    table = None
    if len(lower) * (len(scale) + len(lower)) <= _LARGEST_TABLE:
        rows, every = jnp.arange(len(lower)), jax.vmap(impulse)
        nothing = optax.tree.zeros_like(jax.eval_shape(every, rows))
        table = jax.lax.cond(is_used, every, lambda _: nothing, rows)

    def drift(x: PyTree, momentum: PyTree) -> Drifted:
        values = apply(flatten(x))
        below, above = lower - values, upper - values

        def fly(flight: _Flight) -> _Flight:
            gaps = jnp.where(flight.rates > 0, above, below) - flight.risen
            times = jnp.where(flight.rates == 0, jnp.inf, jnp.maximum(gaps / flight.rates, 0))
            row = jnp.argmin(times)
            hits, time = times[row] < flight.time_left, jnp.fmin(times[row], flight.time_left)
            changes = impulse(row) if table is None else tuple(each[row] for each in table)
            gain = jnp.where(hits, 2 * flight.rates[row] / changes[2][row], 0)
            momentum, velocity, rates = optax.tree.add_scale(flight[:3], -gain, changes)
            moved, risen = flight.moved + time * flight.velocity, flight.risen + time * flight.rates
            left = jnp.where(hits, flight.time_left - time, 0)
            return _Flight(momentum, velocity, rates, moved, risen, left, flight.bounces + hits)

        zeros, time = optax.tree.zeros_like((scale, values)), jnp.asarray(step_size, scale.dtype)
        start = _Flight(*flight_of(flatten(momentum)), *zeros, time, jnp.int32(0))  # type: ignore[call-arg]
        end = jax.lax.while_loop(lambda f: (f.time_left > 0) & (f.bounces < most), fly, start)
        # The reverse trajectory would bounce as often, so rejecting this one keeps the balance.
        moved = unflatten(jnp.where(end.time_left > 0, jnp.nan, end.moved), like)
        leaves = zip(jax.tree.leaves(optax.tree.add(x, moved)), walls, strict=True)
        inside = [jnp.clip(leaf, *ends).astype(leaf.dtype) for leaf, ends in leaves]
        position = jax.tree.unflatten(jax.tree.structure(x), inside)
        return Drifted(position, unflatten(end.momentum, like), end.bounces)

    return drift


def drift_for(potential: Potential, mass: Mass, step_size: Numeric) -> Drift:
    """The cheapest that is exact. Ask for it outside a loop, since it may prepare a table."""
    coupling, walls, fold = (
        mass.coupling,
        potential.walls,
        _folding(potential.walls, mass, step_size),
    )
    is_upright = coupling.allows_reflection or size(mass.scale) == 1
    if not potential.is_slanted and (is_upright or not any(each.exist for each in walls)):
        return fold
    polytope = polytope_of(potential.target.penalty, mass.scale)
    if potential.is_slanted or not isinstance(coupling, Choice):
        return _bouncing(polytope, walls, mass, step_size, jnp.asarray(True))
    folds = jnp.array([each.allows_reflection for each in coupling.options])[coupling.chosen]
    bounce = _bouncing(polytope, walls, mass, step_size, ~folds)
    return lambda x, momentum: jax.lax.cond(folds, fold, bounce, x, momentum)
