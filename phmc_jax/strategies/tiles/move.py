"""One trajectory between frozen lines, and a Metropolis test for each tile."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.noise import draw_numbers
from phmc_jax._core.platforms import always_computed, computed_if, stored
from phmc_jax._core.trees import Array, PyTree, static
from phmc_jax.mcmc.hamiltonian import Hamiltonian
from phmc_jax.mcmc.leapfrog import Phase, leapfrog
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.methods import METHODS
from phmc_jax.mcmc.metropolis import DIVERGENCE, Info, Proposal
from phmc_jax.mcmc.move import Chain, Inputs, Space, Step
from phmc_jax.mcmc.potential import Energy, Point, Potential
from phmc_jax.mcmc.streams import substream
from phmc_jax.penalties.locality import LocalTerms, grid_leaf, local_terms
from phmc_jax.penalties.unknown_weight import at_weights, draw_weights, unknown_weights
from phmc_jax.strategies.tiles.certificate import are_independent
from phmc_jax.strategies.tiles.grid import Grid, tile_counts
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.structure.locality import reach_of_potential, terms_of_f
from phmc_jax.structure.patches import frees_every_entry
from phmc_jax.target import Target


def checked_reach(
    target: Target, like: PyTree, tile_size: tuple[int, ...], leaves: Hyperparameters
) -> LocalTerms:
    """How far the terms of U look. Raises if tiles of this size are not independent."""
    can_draw = all(each.found_in(target, like) for each in leaves.members) and leaves.can_draw(
        target
    )
    reach = reach_of_potential(target, like, leaves) if can_draw else None
    if reach is None or not frees_every_entry(reach, grid_leaf(like).shape, tile_size):
        raise ValueError(
            "The tuning or the plan has tiles, and the target's terms reach beyond them. Make it "
            "anew for this target."
        )
    return reach


class Draw(NamedTuple):
    """The randomness of a transition."""

    offsets: list[jax.Array]  # of the grid, along each axis
    is_free: jax.Array  # for each entry, false if it lies on a frozen line
    momentum: jax.Array  # zero on those lines
    threshold: jax.Array  # for each tile, −log u for a uniform u


def _noise(inputs: Inputs, like: jax.Array, counts: tuple[int, ...]) -> tuple[jax.Array, ...]:
    """Normal numbers for the entries, and exponential ones for the axes and for the tiles."""
    if inputs.is_sharded:
        return (
            jax.random.normal(substream(inputs.key, 0), like.shape, like.dtype),
            jax.random.exponential(substream(inputs.key, 1), (like.ndim,), like.dtype),
            jax.random.exponential(substream(inputs.key, 2), counts, like.dtype),
        )
    normal, rest = draw_numbers(inputs.key, like.size, like.ndim + math.prod(counts), like.dtype)
    return normal.reshape(like.shape), rest[: like.ndim], rest[like.ndim :].reshape(counts)


def _on_grid(change: Callable[[jax.Array], jax.Array], tree: PyTree) -> PyTree:
    """Change the array, and give zero for each hyperparameter beside it."""
    return jax.tree.map(lambda x: change(x) if x.ndim else 0 * x, tree)


def _penalty_terms(target: Target, x: PyTree) -> jax.Array:
    """The exact local terms of the penalty, shaped like the array."""
    return local_terms(target.penalty, x, None, None).values


def _point_at(potential: Potential, x: PyTree, old: Point) -> Point:
    """Only the tiles' own errors are ever read, so the smoothed energy is left as it was."""
    f, g = potential.target.smooth(x), jnp.sum(_penalty_terms(potential.target, x))
    energy = optax.tree.cast(Energy(f, g, old.energy.smoothed), old.energy.f.dtype)
    return Point(x, potential.force(x), energy)


class Tiled(Hamiltonian):
    """A trajectory in tiles, for a position that is one array, under a diagonal mass.

    It evaluates one more force than it has steps. The unknown weights, and the hyperparameters in
    ``leaves``, are first drawn given the array, and then held fixed.
    """

    tile_size: tuple[int, ...] = static()
    leaves: Hyperparameters
    # False once warm-up has found that the tiles are not independent. One test then serves all.
    is_split: Array

    def describe(self) -> str:
        return "a trajectory in tiles, as tuned earlier"

    @property
    def num_tests(self) -> int:
        return math.prod(tile_counts(grid_leaf(self.mass.scale).shape, self.tile_size))

    @property
    def is_certified(self) -> Array:
        return self.is_split

    def check(self, target: Target, like: PyTree) -> None:
        super().check(target, like)
        checked_reach(target, like, self.tile_size, self.leaves)

    def blank_report(self, point: Point) -> Proposal:
        error = jnp.zeros(self.num_tests, point.energy.f.dtype)
        offsets = jnp.zeros(len(self.tile_size), jnp.int32)
        zeros = optax.tree.zeros_like(point.position)
        return Proposal(
            zeros, zeros, error, None if point.energy.smoothed is None else error, offsets
        )

    def randomness(self, space: Space, inputs: Inputs) -> Draw:
        like = grid_leaf(space.like)
        reach = checked_reach(space.target, space.like, self.tile_size, self.leaves)
        counts = tile_counts(like.shape, self.tile_size)
        normal, of_axes, of_tiles = stored(lambda: _noise(inputs, like, counts))

        def place_lines() -> tuple[list[jax.Array], list[jax.Array]]:
            pairs = zip(jnp.exp(-of_axes), self.tile_size, strict=True)
            offsets = [jnp.minimum((u * side).astype(jnp.int32), side - 1) for u, side in pairs]
            lines = Grid(like.shape, self.tile_size, offsets).free_lines(reach)
            return offsets, [line | ~self.is_split for line in lines]

        offsets, lines = stored(place_lines)
        is_free = functools.reduce(jnp.logical_and, lines)
        return Draw(offsets, is_free, is_free * normal, of_tiles)

    def bind(self, space: Space) -> Step:
        target = space.target

        def step_with_hyperparameters(chain: Chain, inputs: Inputs) -> tuple[Chain, Proposal]:
            x = chain.point.position
            for index, each in enumerate(self.leaves.members):
                x = x | {each.leaf: each.draw(substream(inputs.key, 8 + index), target, x)}
            weights = draw_weights(substream(inputs.key, 3), target.penalty, x)
            held = target.replace(penalty=at_weights(target.penalty, space.like, weights))
            given = self.potential(held, space.transform)
            start = Point(
                x, given.force(x), given.energy(x)._replace(smoothed=chain.point.energy.smoothed)
            )
            chain, proposal = self._step(space, given, chain._replace(point=start), inputs)
            # Between transitions the energy has the weights integrated out.
            g = target.penalty.value(chain.point.position).astype(start.energy.g.dtype)
            point = chain.point._replace(energy=chain.point.energy._replace(g=g))
            return chain._replace(point=point), proposal

        if self.leaves or unknown_weights(target.penalty, space.like):
            return step_with_hyperparameters
        return functools.partial(self._step, space, space.potential)

    def _gap(self, target: Target, x: PyTree) -> jax.Array:
        """Each local term of the smoothed potential, less the exact one."""
        smooth_abs = METHODS[self.method].force.smooth_abs  # type: ignore[attr-defined]
        smoothed = local_terms(target.penalty, x, self.smoothings, smooth_abs)
        gap = smoothed.values - _penalty_terms(target, x)
        if (rounded := target.with_rounded_f(self.kink_widths, smooth_abs.gap)) is target:
            return gap
        return gap + (terms_of_f(rounded, x).values - terms_of_f(target, x).values)

    def _step(
        self, space: Space, potential: Potential, chain: Chain, inputs: Inputs
    ) -> tuple[Chain, Proposal]:
        """The trajectory and the tests, under a potential whose hyperparameters are fixed."""
        target = potential.target
        old = chain.point
        drawn = inputs.drawn or self.randomness(space, inputs)
        grid = Grid(drawn.momentum.shape, self.tile_size, drawn.offsets)
        # Across CPU hosts, collectives inside a branch can get out of step with those outside it.
        skip_unless = always_computed if inputs.is_sharded else computed_if

        mass = Mass(_on_grid(lambda scale: drawn.is_free * scale, self.mass.scale))
        start = Phase(old.position, _on_grid(lambda _: drawn.momentum, old.position), old.force)
        num_steps = self.num_steps(inputs)
        end = leapfrog(potential, mass, start, self.step_size, num_steps, freezes=True)

        # The energy error is taken entry by entry, and then summed over each tile.
        last = grid_leaf(end.momentum)
        kinetic = (last - drawn.momentum) * (last + drawn.momentum) / 2
        of_f = terms_of_f(target, end.position).values - terms_of_f(target, old.position).values
        of_g = _penalty_terms(target, end.position) - _penalty_terms(target, old.position)
        error = grid.sums(stored(lambda: kinetic + of_f + of_g))

        def all_at_once() -> tuple[jax.Array, jax.Array]:
            f, g, _ = potential.energy(end.position)
            whole = jnp.sum(kinetic) + (f - old.energy.f) + (g - old.energy.g)
            shared = drawn.threshold.ravel()[0] + inputs.tolerance
            return jnp.full_like(error, whole), jnp.full_like(error, shared)

        by_tile = (error, drawn.threshold + inputs.tolerance / self.num_tests)
        error, threshold = skip_unless(~self.is_split, all_at_once, by_tile)
        error = jnp.where(jnp.isneginf(error), jnp.nan, error)

        def without_gap() -> jax.Array:
            gaps = grid.sums(self._gap(target, end.position) - self._gap(target, old.position))
            return error + jnp.where(self.is_split, gaps, jnp.sum(gaps))

        integration_error = None
        if old.energy.smoothed is not None:  # which only warm-up keeps
            integration_error = skip_unless(inputs.adapts, without_gap, error)
            # A tile that starts flat sits on all its kinks, and the gap there would hold it for
            # good, since the smoothing suits the others. So a lenient test overlooks the gap.
            gap = jnp.nan_to_num(error - integration_error, posinf=0)
            threshold += jnp.where(inputs.tolerance > 0, jnp.maximum(gap, 0), 0)
            integration_error = integration_error.ravel()
        is_accepted = stored(lambda: error < threshold)
        is_taken = stored(lambda: grid.spread(is_accepted))
        x = jax.tree.map(
            lambda a, b: jnp.where(is_taken, a, b) if a.ndim else b, end.position, old.position
        )
        new = _point_at(potential, x, old)

        def certify() -> jax.Array:
            step = drawn.is_free * grid_leaf(self.mass.scale) * self.step_size
            return are_independent(target, old, end, new, is_taken, step)

        checks = jnp.logical_or(inputs.checks, inputs.adapts) & self.is_split
        is_certified = skip_unless(checks, certify, jnp.asarray(True))
        energy = new.energy.f + new.energy.g
        info = Info(
            acceptance_rate=jnp.mean(jnp.nan_to_num(jnp.exp(-jnp.maximum(error, 0)))),
            is_accepted=jnp.any(is_accepted),
            diverging=~jnp.all(error <= DIVERGENCE) | ~is_certified,
            energy=energy + jnp.sum(jnp.where(is_taken, last, drawn.momentum) ** 2) / 2,
            lp=-energy,
            n_steps=jnp.asarray(num_steps, jnp.int32),
        )
        moved = optax.tree.sub(end.position, old.position)
        offsets = jnp.stack(drawn.offsets)
        proposal = Proposal(moved, end.momentum, error.ravel(), integration_error, offsets)
        return Chain(new, info, chain.is_certified & is_certified), proposal
