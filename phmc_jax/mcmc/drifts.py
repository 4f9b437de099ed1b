"""The drift of a leapfrog step, with reflection at bounds and linear constraints."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.derivatives import forward_mode_only
from phmc_jax._core.trees import Numeric, PyTree, flatten, size, unflatten
from phmc_jax.mcmc.masses import Choice, Mass
from phmc_jax.mcmc.potential import Potential
from phmc_jax.penalties.bounds import Bounds
from phmc_jax.penalties.polytope import Polytope

# Up to this many entries of A, what a bounce needs is computed once for all constraints.
_LARGEST_TABLE = 2**20
_MOST_BOUNCES = 2**20
# How often an entry whose momentum is one may cross its box in a step. A few crossings already
# leave it uniform there.
_MOST_CROSSINGS = 16
_NO_REVERSE_MODE = (
    "A step has no reverse-mode derivative under linear constraints, or under bounds with a dense "
    "inverse_mass, because its number of bounces is not fixed. Use jax.jacfwd, or a diagonal mass."
)


class Drifted(NamedTuple):
    """Where a drift ends."""

    position: PyTree
    momentum: PyTree
    bounces: jax.Array  # of those that are made one at a time


Drift: TypeAlias = Callable[[PyTree, PyTree], Drifted]


def _reflect(x: jax.Array, momentum: jax.Array, bounds: Bounds) -> tuple[jax.Array, jax.Array]:
    """Mirror x back between its bounds, as many times as it takes."""
    if not bounds.exist:
        return x, momentum
    nearest = jnp.clip(x, *bounds).astype(x.dtype)
    overrun = x - nearest
    flipped = x != nearest
    if bounds.lower is not None and bounds.upper is not None:
        width = bounds.upper - bounds.lower
        lap = jnp.where(jnp.isfinite(width), jnp.abs(overrun) % (2 * width), jnp.abs(overrun))
        back_again = lap > width
        overrun = jnp.sign(overrun) * jnp.where(back_again, 2 * width - lap, lap)
        flipped &= ~back_again
    folded = jnp.clip(nearest - overrun, *bounds).astype(x.dtype)
    return folded, jnp.where(flipped, -momentum, momentum)


def _within_reach(displacement: jax.Array, bounds: Bounds) -> jax.Array:
    """Limit how often a drift crosses a box, since each crossing costs the position digits.

    Where U is nearly flat no rejection holds the step size down. A drift of any fixed length is
    reversible and preserves volume, so the draws stay exact.
    """
    if bounds.lower is None or bounds.upper is None:
        return displacement
    most = _MOST_CROSSINGS * (bounds.upper - bounds.lower)
    return jnp.minimum(displacement, most).astype(displacement.dtype)


def _folding(bounds: list[Bounds], mass: Mass, step_size: Numeric) -> Drift:
    """Reflect all entries at once. With bounds that needs a diagonal mass."""
    scales, structure = jax.tree.flatten(optax.tree.scale(step_size, mass.scale))
    displacement = jax.tree.unflatten(structure, map(_within_reach, scales, bounds))

    def drift(x: PyTree, momentum: PyTree) -> Drifted:
        velocity = mass.correlation.power(momentum, 1)
        x = jax.tree.map(lambda x, s, v: x + s * v, x, displacement, velocity)
        if not any(each.exist for each in bounds):
            return Drifted(x, momentum, jnp.int32(0))
        leaves, structure = jax.tree.flatten(x)
        inside, turned = zip(*map(_reflect, leaves, jax.tree.leaves(momentum), bounds), strict=True)
        x, momentum = (jax.tree.unflatten(structure, each) for each in (inside, turned))
        return Drifted(x, momentum, jnp.int32(0))

    return drift


class _Flight(NamedTuple):
    """A drift between two bounces, in flat vectors. A is the matrix of the constraints."""

    momentum: jax.Array
    velocity: jax.Array
    rates: jax.Array  # A times the velocity
    moved: jax.Array  # since the drift began
    risen: jax.Array  # A times that
    time_left: jax.Array
    bounces: jax.Array


def _bouncing(
    polytope: Polytope, bounds: list[Bounds], mass: Mass, step_size: Numeric, is_used: jax.Array
) -> Drift:
    """Fly to the first constraint, mirror the momentum in the mass's inner product, and repeat."""
    like = mass.scale
    apply, lower, upper = polytope
    scale = flatten(mass.scale)
    # Leaving the corner of a monotone cone is a bubble sort.
    most = min(len(scale) * (len(scale) + 100), _MOST_BOUNCES)

    def flight_of(momentum: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        velocity = scale * flatten(mass.correlation.power(unflatten(momentum, like), 1))
        return momentum, velocity, apply(velocity)

    def impulse(row: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        one_hot = (jnp.arange(len(lower)) == row).astype(lower.dtype)
        return flight_of(scale * jax.vjp(apply, scale)[1](one_hot)[0])

    table = None
    if len(lower) * (len(scale) + len(lower)) <= _LARGEST_TABLE:
        rows = jnp.arange(len(lower))
        every = jax.vmap(impulse)
        nothing = optax.tree.zeros_like(jax.eval_shape(every, rows))
        table = jax.lax.cond(is_used, every, lambda _: nothing, rows)

    def drift(x: PyTree, momentum: PyTree) -> Drifted:
        values = apply(flatten(x))
        below = lower - values
        above = upper - values

        def fly(flight: _Flight) -> _Flight:
            gaps = jnp.where(flight.rates > 0, above, below) - flight.risen
            times = jnp.where(flight.rates == 0, jnp.inf, jnp.maximum(gaps / flight.rates, 0))
            row = jnp.argmin(times)
            hits = times[row] < flight.time_left
            time = jnp.fmin(times[row], flight.time_left)
            changes = impulse(row) if table is None else tuple(each[row] for each in table)
            gain = jnp.where(hits, 2 * flight.rates[row] / changes[2][row], 0)
            momentum, velocity, rates = optax.tree.add_scale(flight[:3], -gain, changes)
            moved = flight.moved + time * flight.velocity
            risen = flight.risen + time * flight.rates
            left = jnp.where(hits, flight.time_left - time, 0)
            return _Flight(momentum, velocity, rates, moved, risen, left, flight.bounces + hits)

        zeros = optax.tree.zeros_like((scale, values))
        time = jnp.asarray(step_size, scale.dtype)
        start = _Flight(*flight_of(flatten(momentum)), *zeros, time, jnp.int32(0))  # type: ignore[call-arg]
        end = jax.lax.while_loop(lambda f: (f.time_left > 0) & (f.bounces < most), fly, start)
        end = forward_mode_only(end, _NO_REVERSE_MODE)
        # The reverse trajectory would bounce as often, so rejecting this one keeps the balance.
        moved = unflatten(jnp.where(end.time_left > 0, jnp.nan, end.moved), like)
        leaves = zip(jax.tree.leaves(optax.tree.add(x, moved)), bounds, strict=True)
        inside = [jnp.clip(leaf, *ends).astype(leaf.dtype) for leaf, ends in leaves]
        position = jax.tree.unflatten(jax.tree.structure(x), inside)
        return Drifted(position, unflatten(end.momentum, like), end.bounces)

    return drift


def drift_for(potential: Potential, mass: Mass, step_size: Numeric) -> Drift:
    """The cheapest drift that is exact. Ask for it outside a loop, since it may prepare a table."""
    correlation = mass.correlation
    bounds = potential.bounds
    fold = _folding(bounds, mass, step_size)
    is_diagonal = correlation.allows_reflection or size(mass.scale) == 1
    if not potential.is_polytope and (is_diagonal or not any(each.exist for each in bounds)):
        return fold
    polytope = potential.polytope(mass.scale)
    if potential.is_polytope or not isinstance(correlation, Choice):
        return _bouncing(polytope, bounds, mass, step_size, jnp.asarray(True))
    folds = jnp.array([each.allows_reflection for each in correlation.options])[correlation.chosen]
    bounce = _bouncing(polytope, bounds, mass, step_size, ~folds)
    return lambda x, momentum: jax.lax.cond(folds, fold, bounce, x, momentum)
