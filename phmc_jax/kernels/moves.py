"""Moves: each leaves the target invariant, and a transition is a sequence of them."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from phmc_jax._trees import Node, Numeric, PyTree
from phmc_jax.kernels.drifts import drift_for
from phmc_jax.kernels.landscapes import Charted, Landscape
from phmc_jax.kernels.masses import Mass
from phmc_jax.kernels.metropolis import Info, Proposal, draw_noise, trajectory_steps, transition
from phmc_jax.kernels.potential import Point
from phmc_jax.kernels.rescaling import may_separate, rescale
from phmc_jax.kernels.streams import substream
from phmc_jax.penalties.unknown_weight import draw_weights
from phmc_jax.target import Target

JITTER = 0.4


class Chain(NamedTuple):
    """One chain, as a move finds it and leaves it."""

    point: Point
    weights: dict[str, jax.Array]
    info: Info
    proposal: Proposal


class Cue(NamedTuple):
    """What a move needs that changes from one transition to the next."""

    key: jax.Array
    uniform: jax.Array  # sets the number of steps, and is the same for all chains
    tolerance: Numeric  # energy error that the Metropolis test forgives; zero after warm-up
    one_step_probability: Numeric
    adapts: Numeric = False  # whether warm-up will look at the outcome
    is_sharded: bool = False  # whether the position is, so that its noise must be too
    drawn: PyTree = None  # the move's `randomness`, if that was drawn ahead


Step: TypeAlias = Callable[[Chain, Cue], Chain]


class Move(Node):
    """A Markov kernel with its settings."""

    @abc.abstractmethod
    def bind(self, target: Target, like: PyTree) -> Step:
        """The move on this target. What all its calls share is computed here."""

    def randomness(self, target: Target, like: PyTree, cue: Cue) -> PyTree:
        """What the move draws whatever the state, if it can take that from ``cue.drawn``."""
        return None


class Hamiltonian(Move):
    """A trajectory of the position, and the Metropolis test."""

    landscape: Landscape
    mass: Mass
    step_size: Numeric
    mean_steps: Numeric | None  # None for exactly one

    def num_steps(self, cue: Cue) -> Numeric:
        """Of this transition's trajectory."""
        if self.mean_steps is None:
            return 1
        return trajectory_steps(cue.uniform, self.mean_steps, JITTER, cue.one_step_probability)

    def randomness(self, target: Target, like: PyTree, cue: Cue) -> PyTree:
        return cue.drawn or draw_noise(cue.key, like, cue.is_sharded).under(self.mass)

    def bind(self, target: Target, like: PyTree) -> Step:
        potential = self.landscape.potential(target, like)
        drift = drift_for(potential, self.mass, self.step_size)

        def step(chain: Chain, cue: Cue) -> Chain:
            noise, num_steps = self.randomness(target, like, cue), self.num_steps(cue)
            point, info, proposal = transition(
                potential,
                self.mass,
                chain.point,
                noise,
                self.step_size,
                num_steps,
                cue.tolerance,
                drift,
            )
            proposal = proposal._replace(start=chain.proposal.start)
            return chain._replace(point=point, info=info, proposal=proposal)

        return step


class DrawWeights(Move):
    """An exact draw of each unknown weight, given the position."""

    def bind(self, target: Target, like: PyTree) -> Step:
        def step(chain: Chain, cue: Cue) -> Chain:
            with jax.default_matmul_precision("highest"):
                weights = draw_weights(cue.key, target.penalty, chain.point.position)
            return chain._replace(weights=weights)

        return step


class RedrawWeights(Move):
    """The same, where the weights are among the coordinates. Classifiers are rescaled first."""

    landscape: Charted

    def bind(self, target: Target, like: PyTree) -> Step:
        chart, potential = self.landscape.chart, self.landscape.potential(target, like)
        rescales = may_separate(target)

        def step(chain: Chain, cue: Cue) -> Chain:
            old = chain.point
            with jax.default_matmul_precision("highest"):
                x = chart.place(target, old.position).position
                x = rescale(substream(cue.key, 7), target, x) if rescales else x
                logs = jnp.log(jnp.stack(list(draw_weights(cue.key, target.penalty, x).values())))
            point = potential.point(
                chart.locate(target, x, logs)
                if rescales
                else chart.reweigh(target, old.position, logs)
            )
            return chain._replace(
                point=point.without_smoothed() if old.energy.smoothed is None else point,
                proposal=chain.proposal._replace(start=point.position),
            )

        return step
