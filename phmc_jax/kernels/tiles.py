"""A Metropolis test for each patch of an image, a series or a volume.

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

from phmc_jax._platforms import computed_if, stored
from phmc_jax._trees import Array, PyTree, static
from phmc_jax.kernels.forces import PenaltyEnvelope
from phmc_jax.kernels.grid import Grid, tile_counts
from phmc_jax.kernels.leapfrog import Phase, leapfrog
from phmc_jax.kernels.masses import Mass
from phmc_jax.kernels.metropolis import DIVERGENCE, Info, Proposal, draw_both
from phmc_jax.kernels.moves import Chain, Cue, Hamiltonian, Step
from phmc_jax.kernels.noise_level import draw_noise_level
from phmc_jax.kernels.potential import Energy, Point, Potential
from phmc_jax.kernels.streams import substream
from phmc_jax.likelihoods.families import Gaussian
from phmc_jax.likelihoods.likelihood import LOG_NOISE
from phmc_jax.locality import reach_of, terms_of_f
from phmc_jax.penalties.locality import LocalTerms, grid_leaf, local_terms
from phmc_jax.penalties.unknown_weight import (
    at_weights,
    draw_weights,
    terms_by_leaf,
    unknown_weights,
)
from phmc_jax.target import Target


def reach_of_potential(target: Target, like: PyTree) -> LocalTerms | None:
    """How far the terms of f + g look at given weights, or None if they are not local."""
    penalty = at_weights(target.penalty, like, {})
    return reach_of(lambda x: terms_of_f(target, x).plus(local_terms(penalty, x, None, None)), like)


def allows_tiles(target: Target, like: PyTree) -> bool:
    """Whether the position is one array, perhaps with a free level of Gaussian noise."""
    if len(jax.tree.leaves(like)) == 1:
        return True
    if target.likelihood is None or not isinstance(target.likelihood.family, Gaussian):
        return False
    if set(like) != {LOG_NOISE, "x"}:
        return False
    return all(index == 1 for _, index in terms_by_leaf(target.penalty, {LOG_NOISE: 0, "x": 1}))


class _Draw(NamedTuple):
    """The randomness of a transition."""

    offsets: list[jax.Array]
    is_free: jax.Array
    momentum: jax.Array
    allowance: Array  # the energy error that each tile may have


def _noise(cue: Cue, like: jax.Array, counts: tuple[int, ...]) -> tuple[jax.Array, ...]:
    """Normal numbers for the entries, and uniform ones for the axes and for the tiles."""
    if cue.is_sharded:
        normal = jax.random.normal(substream(cue.key, 0), like.shape, like.dtype)
        shapes = enumerate([(like.ndim,), counts], 1)
        return normal, *(
            jax.random.uniform(substream(cue.key, k), s, like.dtype) for k, s in shapes
        )
    normal, uniform = draw_both(cue.key, like.size, like.ndim + math.prod(counts), like.dtype)
    return normal.reshape(like.shape), uniform[: like.ndim], uniform[like.ndim :].reshape(counts)


def _draw(cue: Cue, like: jax.Array, periods: tuple[int, ...], reach: LocalTerms) -> _Draw:
    is_true, counts = cue.uniform >= 0, tile_counts(like.shape, periods)
    words = stored(is_true, lambda: jax.random.key_data(cue.key))
    cue = cue._replace(key=jax.random.wrap_key_data(words, impl=jax.random.key_impl(cue.key)))
    normal, of_axes, of_tiles = stored(is_true, lambda: _noise(cue, like, counts))

    def place_lines() -> tuple[list[jax.Array], list[jax.Array]]:
        pairs = zip(of_axes, periods, strict=True)
        offsets = [jnp.minimum((u * period).astype(jnp.int32), period - 1) for u, period in pairs]
        return offsets, Grid(like.shape, periods, offsets).free_lines(reach)

    offsets, lines = stored(is_true, place_lines)
    is_free = functools.reduce(jnp.logical_and, lines)
    allowance = cue.tolerance / math.prod(counts) - jnp.log1p(-of_tiles)
    return _Draw(offsets, is_free, is_free * normal, allowance)


def _on_grid(change: Callable[..., jax.Array], tree: PyTree, *others: PyTree) -> PyTree:
    """Change the array, and give zero for the noise level."""
    return jax.tree.map(lambda x, *rest: change(x, *rest) if x.ndim else 0 * x, tree, *others)


class Tiled(Hamiltonian):
    """For one array and a diagonal mass. It takes one more force than steps.

    Unknown weights are drawn first, and then held fixed along with the noise level.
    """

    periods: tuple[int, ...] = static()

    def randomness(self, target: Target, like: PyTree, cue: Cue) -> _Draw:
        reach = reach_of_potential(target, like)
        assert reach is not None
        return _draw(cue, grid_leaf(like), self.periods, reach)

    def bind(self, target: Target, like: PyTree) -> Step:
        potential, reach = self.landscape.potential(target, like), reach_of_potential(target, like)
        has_unknowns = bool(unknown_weights(target.penalty, like)) or len(jax.tree.leaves(like)) > 1
        assert reach is not None

        def step(chain: Chain, cue: Cue) -> Chain:
            old = chain.point
            chain, f_and_g = self._move(potential, reach, chain, cue)
            x = chain.point.position
            point = Point(x, potential.force(x), Energy(*f_and_g, old.energy.smoothed))
            return chain._replace(point=point)

        def step_at_new_weights(chain: Chain, cue: Cue) -> Chain:
            old = chain.point
            weights = draw_weights(substream(cue.key, 3), target.penalty, old.position)
            x = draw_noise_level(substream(cue.key, 4), target, old.position)
            held = target.replace(penalty=at_weights(target.penalty, like, weights))
            given = self.landscape.potential(held, like)
            chain = chain._replace(point=Point(x, given.force(x), old.energy), weights=weights)
            chain, _ = self._move(given, reach, chain, cue)
            x, force = chain.point.position, old.force
            if old.energy.smoothed is not None:  # only warm-up reads the force
                force = computed_if(cue.adapts, lambda: given.force(x), force)
            energy = potential.energy(x)._replace(smoothed=old.energy.smoothed)
            return chain._replace(point=Point(x, force, energy))

        return step_at_new_weights if has_unknowns else step

    def _move(
        self, potential: Potential, reach: LocalTerms, chain: Chain, cue: Cue
    ) -> tuple[Chain, tuple[jax.Array, jax.Array]]:
        """The chain with its new position, and f and g there. Its point is otherwise stale."""
        target, force, old = potential.target, self.landscape.force, chain.point
        assert isinstance(force, PenaltyEnvelope)

        def terms(x: PyTree) -> tuple[jax.Array, jax.Array]:
            return terms_of_f(target, x).values, local_terms(target.penalty, x, None, None).values

        def gap(x: PyTree) -> jax.Array:
            smoothed = local_terms(target.penalty, x, self.landscape.smoothing, force.rounding)
            return smoothed.values - terms(x)[1]

        leaf, num_steps, is_true = grid_leaf(old.position), self.num_steps(cue), cue.uniform >= 0
        offsets, is_free, white, allowance = cue.drawn or _draw(cue, leaf, self.periods, reach)
        grid = Grid(leaf.shape, self.periods, offsets)
        mass = Mass(_on_grid(lambda scale: is_free * scale, self.mass.scale))
        start = Phase(old.position, _on_grid(lambda _: white, old.position), old.force)
        end = leapfrog(potential, mass, start, self.step_size, num_steps, True)
        x, last = end.position, grid_leaf(end.momentum)

        (f_old, g_old), (f_new, g_new) = terms(old.position), terms(x)
        kinetic = (last - white) * (last + white) / 2
        error = grid.sums(stored(is_true, lambda: kinetic + (f_new - f_old) + (g_new - g_old)))
        error = jnp.where(jnp.isneginf(error), jnp.nan, error)
        is_accepted = stored(is_true, lambda: error < allowance)
        is_taken = stored(is_true, lambda: grid.spread(is_accepted))
        new = jax.tree.map(lambda a, b: jnp.where(is_taken, a, b) if a.ndim else b, x, old.position)
        f, g = optax.tree.cast((target.smooth(new), jnp.sum(terms(new)[1])), leaf.dtype)

        integration_error = None
        if old.energy.smoothed is not None:
            integration_error = computed_if(
                cue.adapts, lambda: error + grid.sums(gap(x) - gap(old.position)), error
            )
        info = Info(
            acceptance_rate=jnp.mean(jnp.nan_to_num(jnp.exp(-jnp.maximum(error, 0)))),
            is_accepted=jnp.any(is_accepted),
            diverging=~jnp.all(error <= DIVERGENCE),
            energy=f + g + jnp.sum(jnp.where(is_taken, last, white) ** 2) / 2,
            lp=-(f + g),
            n_steps=jnp.asarray(num_steps, jnp.int32),
        )
        error, integration_error = jax.tree.map(jnp.ravel, (error, integration_error))
        proposal = Proposal(x, end.momentum, error, integration_error, offsets=jnp.stack(offsets))
        return Chain(old._replace(position=new), chain.weights, info, proposal), (f, g)
