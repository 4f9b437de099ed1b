"""A Metropolis test for each tile of an image, a series or a volume.

One test for a whole image forces the step down as the image grows. Where U is a sum of local terms,
freezing a grid of lines as wide as their reach makes the tiles between them independent. One
trajectory then moves them all, and each is accepted by itself. The grid shifts at random.
"""

import functools

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.platforms import always_computed, by_platform, computed_if, stored
from phmc_jax._core.trees import Array, PyTree
from phmc_jax.mcmc.leapfrog import Phase
from phmc_jax.mcmc.metropolis import Proposal
from phmc_jax.mcmc.move import Chain, Inputs, Space, Step
from phmc_jax.mcmc.potential import Energy, Point, Potential
from phmc_jax.penalties.locality import LocalTerms, grid_leaf, local_terms
from phmc_jax.penalties.unknown_weight import at_weights, terms_by_leaf, unknown_weights
from phmc_jax.strategies.tiles.acceptance import (
    Draw,
    Tally,
    accept_tiles,
    kinetic_changes,
    tile_noise,
)
from phmc_jax.strategies.tiles.certificate import Evaluation, add_up, are_independent
from phmc_jax.strategies.tiles.grid import Grid, frees_every_entry, tile_counts
from phmc_jax.strategies.tiles.strip_by_strip import move_strips
from phmc_jax.strategies.tiles.strips import Strips, strips_of
from phmc_jax.strategies.tiles.trajectory import TileTrajectory, energy_terms
from phmc_jax.strategies.whitening.gibbs import draw_hyperparameters
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.structure.locality import reach_of, terms_of_f
from phmc_jax.target import Target


def reach_of_potential(
    target: Target, like: PyTree, hyperparameters: Hyperparameters
) -> LocalTerms | None:
    """How far the terms of U look, given the hyperparameters. None unless all are local."""
    leaves, structure = jax.tree.flatten(like)
    indices = jax.tree.unflatten(structure, range(len(leaves)))
    signal = jax.tree.leaves(hyperparameters.signal_of(indices))
    if len(signal) > 1 or any(
        index not in signal for _, index in terms_by_leaf(target.penalty, indices)
    ):
        return None
    penalty = at_weights(target.penalty, like, {})
    return reach_of(lambda x: terms_of_f(target, x).plus(local_terms(penalty, x, None, None)), like)


def check_tiles(
    target: Target, like: PyTree, tile_size: tuple[int, ...], leaves: Hyperparameters
) -> None:
    """Refuse tiles that were chosen for another target, and are not independent on this one."""
    can_draw = all(each.found_in(target, like) and each.has_draw(target) for each in leaves.members)
    reach = reach_of_potential(target, like, leaves) if can_draw else None
    if reach is None or not frees_every_entry(reach, grid_leaf(like).shape, tile_size):
        raise ValueError(
            "The tuning or the plan has tiles, and the target's terms reach beyond them. Make it "
            "anew for this target."
        )


def _point_at(potential: Potential, x: PyTree, old: Point) -> Point:
    """Only the tiles' own errors are ever read, so the smoothed energy is left as it was."""
    f, g = potential.target.smooth(x), jnp.sum(energy_terms(potential.target, x)[1])
    energy = optax.tree.cast(Energy(f, g, old.energy.smoothed), old.energy.f.dtype)
    return Point(x, potential.force(x), energy)


def _are_independent(
    target: Target, old: Point, end: Phase, new: Point, is_taken: jax.Array, step: jax.Array
) -> jax.Array:
    """The certificate of a transition from ``old`` to ``new``, whose proposal was ``end``."""
    before, proposed, after = (
        Evaluation(
            grid_leaf(at.position), energy_terms(target, at.position)[0], grid_leaf(at.force)
        )
        for at in (old, end, new)
    )
    is_whole = add_up(old.energy.f, new.energy.f, before.terms, after.terms)
    return is_whole & are_independent(before, proposed, after, is_taken, step)


class Tiled(TileTrajectory):
    """A trajectory in tiles, for a position that is one array, under a diagonal mass.

    It evaluates one more force than it has steps. The unknown weights, and the hyperparameters in
    ``leaves``, are drawn first and then held fixed.
    """

    leaves: Hyperparameters
    # False once warm-up has found that the tiles are not independent. One test then serves all.
    is_split: Array

    def describe(self) -> str:
        return "a trajectory in tiles, as tuned earlier"

    @property
    def is_certified(self) -> Array:
        return self.is_split

    def check(self, target: Target, like: PyTree) -> None:
        super().check(target, like)
        check_tiles(target, like, self.tile_size, self.leaves)

    def blank_report(self, point: Point) -> Proposal:
        error = jnp.zeros(self.num_tests, point.energy.f.dtype)
        offsets = jnp.zeros(len(self.tile_size), jnp.int32)
        zeros = optax.tree.zeros_like(point.position)
        return Proposal(
            zeros, zeros, error, None if point.energy.smoothed is None else error, offsets
        )

    def _reach(self, space: Space) -> LocalTerms:
        reach = reach_of_potential(space.target, space.like, self.leaves)
        assert reach is not None
        return reach

    def randomness(self, space: Space, inputs: Inputs) -> Draw:
        like = grid_leaf(space.like)
        counts = tile_counts(like.shape, self.tile_size)
        normal, of_axes, of_tiles = stored(lambda: tile_noise(inputs, like, counts))

        def place_lines() -> tuple[list[jax.Array], list[jax.Array]]:
            offsets = self.offsets(of_axes)
            lines = Grid(like.shape, self.tile_size, offsets).free_lines(self._reach(space))
            return offsets, [line | ~self.is_split for line in lines]

        offsets, lines = stored(place_lines)
        is_free = functools.reduce(jnp.logical_and, lines)
        return Draw(offsets, is_free, is_free * normal, of_tiles)

    def bind(self, space: Space) -> Step:
        target = space.target
        like = space.like
        reach = self._reach(space)
        strips = strips_of(target, grid_leaf(like).shape, self.tile_size[0], reach)

        def move(potential: Potential, chain: Chain, inputs: Inputs) -> tuple[Chain, Proposal]:
            def whole() -> tuple[Chain, Proposal]:
                drawn = inputs.drawn or self.randomness(space, inputs)
                return self._move(potential, chain, inputs, drawn)

            if strips is None or inputs.is_sharded:
                return whole()
            # The certificate needs the whole proposal and its forces, which strips do not keep.
            lean = functools.partial(self._move_in_strips, potential, chain, inputs, strips, reach)
            return by_platform(
                cpu=lambda: jax.lax.cond(inputs.checks | ~self.is_split, whole, lean),
                accelerator=whole,
            )

        def step_with_hyperparameters(chain: Chain, inputs: Inputs) -> tuple[Chain, Proposal]:
            x, weights = draw_hyperparameters(inputs.key, target, chain.point.position, self.leaves)
            held = target.replace(penalty=at_weights(target.penalty, like, weights))
            given = self.potential(held, space.transform)
            start = Point(
                x, given.force(x), given.energy(x)._replace(smoothed=chain.point.energy.smoothed)
            )
            chain, proposal = move(given, chain._replace(point=start), inputs)
            g = target.penalty.value(chain.point.position).astype(start.energy.g.dtype)
            point = chain.point._replace(energy=chain.point.energy._replace(g=g))
            return chain._replace(point=point), proposal

        if self.leaves or unknown_weights(target.penalty, like):
            return step_with_hyperparameters
        return functools.partial(move, space.potential)

    def _move(
        self, potential: Potential, chain: Chain, inputs: Inputs, drawn: Draw
    ) -> tuple[Chain, Proposal]:
        target = potential.target
        old = chain.point
        # Across CPU hosts, collectives inside a branch can get out of step with those outside it.
        skip_unless = always_computed if inputs.is_sharded else computed_if
        end, errors = self.trajectory(potential, old, inputs, drawn)
        grid = Grid(drawn.momentum.shape, self.tile_size, drawn.offsets)
        error = grid.sums(errors)
        by_tile = (error, drawn.threshold + inputs.tolerance / self.num_tests)

        def all_at_once() -> tuple[jax.Array, jax.Array]:
            f, g, _ = potential.energy(end.position)
            whole = jnp.sum(kinetic_changes(drawn, end)) + (f - old.energy.f) + (g - old.energy.g)
            shared = drawn.threshold.ravel()[0] + inputs.tolerance
            return jnp.full_like(error, whole), jnp.full_like(error, shared)

        tested = accept_tiles(
            grid, old.position, end, drawn, *skip_unless(~self.is_split, all_at_once, by_tile)
        )
        point = _point_at(potential, tested.position, old)

        def certify() -> jax.Array:
            step = drawn.is_free * grid_leaf(self.mass.scale) * self.step_size
            return _are_independent(target, old, end, point, tested.is_taken, step)

        checks = jnp.logical_or(inputs.checks, inputs.adapts) & self.is_split
        is_certified = skip_unless(checks, certify, jnp.asarray(True))
        integration_error = None
        if old.energy.smoothed is not None:

            def without_gap() -> jax.Array:
                gaps = grid.sums(self.gap_changes(target, old.position, end.position))
                return tested.error + jnp.where(self.is_split, gaps, jnp.sum(gaps))

            integration_error = skip_unless(inputs.adapts, without_gap, tested.error).ravel()
        tally = Tally.of(tested, jnp.ones_like(tested.error))
        info = tally.info(point, self.num_steps(inputs))
        info = info._replace(diverging=info.diverging | ~is_certified)
        moved = optax.tree.sub(end.position, old.position)
        proposal = Proposal(
            moved, end.momentum, tested.error.ravel(), integration_error, jnp.stack(drawn.offsets)
        )
        return Chain(point, info, chain.is_certified & is_certified), proposal

    def _move_in_strips(
        self, potential: Potential, chain: Chain, inputs: Inputs, strips: Strips, reach: LocalTerms
    ) -> tuple[Chain, Proposal]:
        """The same move, a strip at a time."""
        position, tally, report = move_strips(
            self, potential.target, chain.point, inputs, strips, reach
        )
        point = _point_at(potential, position, chain.point)
        chain = chain._replace(point=point, info=tally.info(point, self.num_steps(inputs)))
        return chain, self.blank_report(point) if report is None else report
