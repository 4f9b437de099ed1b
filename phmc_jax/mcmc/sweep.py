"""One transition of one chain, which makes each of the sampler's moves in turn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core.trees import Array, Numeric, PyTree, dtype_of
from phmc_jax.mcmc.metropolis import Info
from phmc_jax.mcmc.move import Chain, Inputs, Space
from phmc_jax.mcmc.potential import Point
from phmc_jax.mcmc.tuning import Sampler
from phmc_jax.penalties.unknowns import draw_unknowns, names_of_unknowns
from phmc_jax.target import Target

# An occasional single step keeps a chain ergodic where long trajectories are all rejected.
ONE_STEP_PROBABILITY = 0.02
# The moves verify their assumptions in at least one transition of this many.
_CHECK_EVERY = 32


class Span(NamedTuple):
    """A range of transitions to make. It is all data, so another range needs no compilation."""

    shared_key: Array  # sets the phase of the sequence of trajectory lengths
    first: Array  # the index of the first transition
    num_draws: Array
    thin: Array
    tolerance: Array  # this and the next two fields are as in `Inputs`
    one_step_probability: Array
    adapts: Array


def sampling_span(shared_key: Array, first: int, num_draws: int, thin: int) -> Span:
    """The span of the ``num_draws`` draws that begin with this transition after warm-up."""
    counts = (np.array(each, np.int32) for each in (first, num_draws, thin))
    numbers = (np.array(each, np.float32) for each in (0, ONE_STEP_PROBABILITY))
    return Span(shared_key, *counts, *numbers, np.array(False))  # type: ignore[call-arg]


class Shared(NamedTuple):
    """What all chains have in common."""

    target: Target
    sampler: Sampler
    span: Span


def _low_discrepancy(key_data: Array, index: Array) -> jax.Array:
    """The golden-ratio sequence: uniform on [0, 1), and the same on every chain and device."""
    phase = key_data[0] + key_data[1] * jnp.uint32(0x85EBCA6B)
    word = phase + index.astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    return jnp.asarray(word >> 8, jnp.float32) / 2**24


class Sweep:
    """A sampler's moves, bound to a target. An ``offset`` counts transitions in the span."""

    def __init__(self, shared: Shared, is_sharded: bool = False) -> None:
        self.target, self.sampler, self.span = shared
        self.is_sharded = is_sharded
        potential = self.sampler.potential(self.target)
        # Under jit each is traced only once, however many moves call it.
        vars(potential).update(
            {k: jax.jit(getattr(potential, k), inline=True) for k in ("force", "energy")}
        )
        like = optax.tree.zeros_like(self.sampler.trajectory.mass.scale)
        self.space = Space(potential.target, self.sampler.transform, potential, like)
        self.steps = [move.bind(self.space) for move in self.sampler.moves]

    def _key(self, key_data: jax.Array, offset: Numeric, number: int) -> jax.Array:
        # Distinct keys are independent, so nothing needs folding in. This generator is quicker
        # than JAX's default. Philox is too, but JAX 0.10 cannot shard it.
        words = jnp.append(key_data, jnp.array([self.span.first + offset, number], jnp.uint32))
        return jax.random.wrap_key_data(words, impl="threefry4x32")

    def _inputs(self, key_data: jax.Array, offset: Numeric, number: int) -> Inputs:
        span = self.span
        index = jnp.asarray(self.span.first + offset)
        return Inputs(
            key=self._key(key_data, offset, number),
            uniform=_low_discrepancy(span.shared_key, index),
            tolerance=jnp.asarray(span.tolerance, dtype_of(self.space.like)),
            one_step_probability=span.one_step_probability,
            adapts=span.adapts,
            checks=index % _CHECK_EVERY == 0,
            is_sharded=self.is_sharded,
        )

    def randomness(self, key_data: jax.Array, offset: Numeric) -> list[PyTree]:
        """What each move can draw ahead of a transition."""
        moves = enumerate(self.sampler.moves)
        return [move.randomness(self.space, self._inputs(key_data, offset, k)) for k, move in moves]

    def start(self, point: Point) -> tuple[Chain, tuple]:
        """A chain before its first transition, and a blank report of each move."""
        zero = jnp.zeros_like(point.energy.f)
        no = jnp.asarray(False)
        chain = Chain(point, Info(zero, no, no, zero, zero, jnp.int32(0)), ~no)
        return chain, tuple(move.blank_report(point) for move in self.sampler.moves)

    def step(
        self, offset: Numeric, chain: Chain, key_data: jax.Array, drawn: list | None = None
    ) -> tuple[Chain, tuple]:
        """Make one transition. Returns the chain, and each move's report."""
        reports = []
        for number, step in enumerate(self.steps):
            inputs = self._inputs(key_data, offset, number)._replace(drawn=drawn and drawn[number])
            chain, report = step(chain, inputs)
            reports.append(report)
        return chain, tuple(reports)

    def read(
        self, offset: Numeric, point: Point, key_data: jax.Array
    ) -> tuple[PyTree, jax.Array, dict]:
        """The position that a point stands for, −U there, and the unknown weights.

        Weights that the transform does not hold are integrated out, and are drawn here.
        """
        target = self.space.target
        transform = self.space.transform
        x, _ = transform.forward(target, point.position)
        key = self._key(key_data, offset, len(self.steps))
        weights = transform.weights(target, point.position)
        if len(weights) < len(names_of_unknowns(target.penalty, x)):
            weights = draw_unknowns(key, target.penalty, x) | weights
        return x, transform.log_density(target, point), weights
