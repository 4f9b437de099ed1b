"""A Metropolis test for each tile of an image, a series or a volume.

One test for a whole image forces the step down as the image grows. Where U is a sum of local terms,
freezing a grid of lines as wide as their reach makes the tiles between them independent. One
trajectory then moves them all, and each is accepted by itself. The grid shifts at random.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._noise import draw_numbers
from phmc_jax._platforms import always_computed, computed_if, stored
from phmc_jax._trees import Array, PyTree, static
from phmc_jax.hyperparameters.base import Hyperparameters
from phmc_jax.kernels.forces import PenaltyEnvelope
from phmc_jax.kernels.leapfrog import Phase, leapfrog
from phmc_jax.kernels.masses import Mass
from phmc_jax.kernels.methods import METHODS
from phmc_jax.kernels.metropolis import DIVERGENCE, Info, Proposal
from phmc_jax.kernels.potential import Energy, Point, Potential
from phmc_jax.kernels.streams import substream
from phmc_jax.locality import reach_of, terms_of_f
from phmc_jax.moves.base import Chain, Inputs, Space, Step
from phmc_jax.moves.certificate import Evaluation, add_up, are_independent
from phmc_jax.moves.gibbs import draw_hyperparameters
from phmc_jax.moves.grid import Grid, frees_every_entry, tile_counts
from phmc_jax.moves.hamiltonian import Hamiltonian
from phmc_jax.penalties.locality import LocalTerms, grid_leaf, local_terms
from phmc_jax.penalties.unknown_weight import at_weights, terms_by_leaf, unknown_weights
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


class _Draw(NamedTuple):
    """The randomness of a transition."""

    offsets: list[jax.Array]
    is_free: jax.Array
    momentum: jax.Array
    threshold: jax.Array  # −log u for each tile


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


def _on_grid(change: Callable[..., jax.Array], tree: PyTree) -> PyTree:
    """Change the array, and give zero for each hyperparameter beside it."""
    return jax.tree.map(lambda x: change(x) if x.ndim else 0 * x, tree)


def _terms(target: Target, x: PyTree) -> tuple[jax.Array, jax.Array]:
    """The local terms of f and those of the penalty, each shaped like the grid."""
    return terms_of_f(target, x).values, local_terms(target.penalty, x, None, None).values


def _are_independent(
    target: Target, old: Point, end: Phase, new: Point, is_taken: jax.Array, step: jax.Array
) -> jax.Array:
    """The certificate of a transition from ``old`` to ``new``, whose proposal was ``end``."""
    before, proposed, after = (
        Evaluation(grid_leaf(at.position), _terms(target, at.position)[0], grid_leaf(at.force))
        for at in (old, end, new)
    )
    is_whole = add_up(old.energy.f, new.energy.f, before.terms, after.terms)
    return is_whole & are_independent(before, proposed, after, is_taken, step)


class Tiled(Hamiltonian):
    """A trajectory in tiles, for a position that is one array, under a diagonal mass.

    It evaluates one more force than it has steps. The unknown weights, and the hyperparameters in
    ``leaves``, are drawn first and then held fixed.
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
        check_tiles(target, like, self.tile_size, self.leaves)

    def blank_report(self, point: Point) -> Proposal:
        error = jnp.zeros(self.num_tests, point.energy.f.dtype)
        offsets = jnp.zeros(len(self.tile_size), jnp.int32)
        zeros = optax.tree.zeros_like(point.position)
        return Proposal(
            zeros, zeros, error, None if point.energy.smoothed is None else error, offsets
        )

    def randomness(self, space: Space, inputs: Inputs) -> _Draw:
        like = grid_leaf(space.like)
        reach = reach_of_potential(space.target, space.like, self.leaves)
        counts = tile_counts(like.shape, self.tile_size)
        assert reach is not None
        normal, of_axes, of_tiles = stored(lambda: _noise(inputs, like, counts))

        def place_lines() -> tuple[list[jax.Array], list[jax.Array]]:
            pairs = zip(jnp.exp(-of_axes), self.tile_size, strict=True)
            offsets = [jnp.minimum((u * side).astype(jnp.int32), side - 1) for u, side in pairs]
            lines = Grid(like.shape, self.tile_size, offsets).free_lines(reach)
            return offsets, [line | ~self.is_split for line in lines]

        offsets, lines = stored(place_lines)
        is_free = functools.reduce(jnp.logical_and, lines)
        return _Draw(offsets, is_free, is_free * normal, of_tiles)

    def bind(self, space: Space) -> Step:
        target = space.target
        like = space.like

        def step(chain: Chain, inputs: Inputs) -> tuple[Chain, Proposal]:
            drawn = inputs.drawn or self.randomness(space, inputs)
            return self._move(space.potential, chain, inputs, drawn)

        def step_with_hyperparameters(chain: Chain, inputs: Inputs) -> tuple[Chain, Proposal]:
            drawn = inputs.drawn or self.randomness(space, inputs)
            x, weights = draw_hyperparameters(inputs.key, target, chain.point.position, self.leaves)
            held = target.replace(penalty=at_weights(target.penalty, like, weights))
            given = self.potential(held, space.transform)
            start = Point(
                x, given.force(x), given.energy(x)._replace(smoothed=chain.point.energy.smoothed)
            )
            chain, proposal = self._move(given, chain._replace(point=start), inputs, drawn)
            g = target.penalty.value(chain.point.position).astype(start.energy.g.dtype)
            point = chain.point._replace(energy=chain.point.energy._replace(g=g))
            return chain._replace(point=point), proposal

        if self.leaves or unknown_weights(target.penalty, like):
            return step_with_hyperparameters
        return step

    def _smoothing_gap(self, target: Target, x: PyTree) -> jax.Array:
        """How much smoothing changes each local term of the penalty."""
        force = METHODS[self.method].force
        assert isinstance(force, PenaltyEnvelope)
        smoothed = local_terms(target.penalty, x, self.smoothings, force.smooth_abs).values
        return smoothed - _terms(target, x)[1]

    def _move(
        self, potential: Potential, chain: Chain, inputs: Inputs, drawn: _Draw
    ) -> tuple[Chain, Proposal]:
        target = potential.target
        old = chain.point
        # Across CPU hosts, collectives inside a branch can get out of step with those outside it.
        skip_unless = always_computed if inputs.is_sharded else computed_if
        offsets, is_free, white, threshold = drawn
        grid = Grid(white.shape, self.tile_size, offsets)
        mass = Mass(_on_grid(lambda scale: is_free * scale, self.mass.scale))
        start = Phase(old.position, _on_grid(lambda _: white, old.position), old.force)
        num_steps = self.num_steps(inputs)
        end = leapfrog(potential, mass, start, self.step_size, num_steps, freezes=True)
        x = end.position
        last = grid_leaf(end.momentum)
        kinetic = (last - white) * (last + white) / 2

        def by_tile() -> tuple[jax.Array, jax.Array]:
            f_old, g_old = _terms(target, old.position)
            f_new, g_new = _terms(target, x)
            error = grid.sums(stored(lambda: kinetic + (f_new - f_old) + (g_new - g_old)))
            return error, threshold + inputs.tolerance / self.num_tests

        def all_at_once() -> tuple[jax.Array, jax.Array]:
            f, g, _ = potential.energy(x)
            error = jnp.sum(kinetic) + (f - old.energy.f) + (g - old.energy.g)
            shared = threshold.ravel()[0] + inputs.tolerance
            return jnp.full_like(threshold, error), jnp.full_like(threshold, shared)

        error, threshold = skip_unless(~self.is_split, all_at_once, by_tile())
        error = jnp.where(jnp.isneginf(error), jnp.nan, error)
        is_accepted = stored(lambda: error < threshold)
        is_taken = stored(lambda: grid.spread(is_accepted))
        new = jax.tree.map(lambda a, b: jnp.where(is_taken, a, b) if a.ndim else b, x, old.position)
        f, g = optax.tree.cast((target.smooth(new), jnp.sum(_terms(target, new)[1])), white.dtype)
        point = Point(new, potential.force(new), Energy(f, g, old.energy.smoothed))

        def certify() -> jax.Array:
            step = grid_leaf(mass.scale) * self.step_size
            return _are_independent(target, old, end, point, is_taken, step)

        is_certified = skip_unless(inputs.checks & self.is_split, certify, jnp.asarray(True))
        integration_error = None
        if old.energy.smoothed is not None:

            def without_gap() -> jax.Array:
                before = self._smoothing_gap(target, old.position)
                gaps = grid.sums(self._smoothing_gap(target, x) - before)
                return error + jnp.where(self.is_split, gaps, jnp.sum(gaps))

            integration_error = skip_unless(inputs.adapts, without_gap, error).ravel()
        info = Info(
            acceptance_rate=jnp.mean(jnp.nan_to_num(jnp.exp(-jnp.maximum(error, 0)))),
            is_accepted=jnp.any(is_accepted),
            diverging=~(jnp.all(error <= DIVERGENCE) & is_certified),
            energy=f + g + jnp.sum(jnp.where(is_taken, last, white) ** 2) / 2,
            lp=-(f + g),
            n_steps=jnp.asarray(num_steps, jnp.int32),
        )
        moved = optax.tree.sub(x, old.position)
        proposal = Proposal(
            moved, end.momentum, error.ravel(), integration_error, jnp.stack(offsets)
        )
        return Chain(point, info, chain.is_certified & is_certified), proposal
