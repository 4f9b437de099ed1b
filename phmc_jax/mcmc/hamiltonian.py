"""A leapfrog trajectory and its Metropolis test."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.kinks.rounding import Widths
from phmc_jax._core.trees import Array, Numeric, PyTree, static
from phmc_jax.mcmc.drifts import drift_for
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.methods import METHODS
from phmc_jax.mcmc.metropolis import Proposal, draw_noise, trajectory_steps, transition
from phmc_jax.mcmc.move import Chain, Inputs, Move, Space, Step
from phmc_jax.mcmc.potential import Point, Potential
from phmc_jax.mcmc.transform import Transform
from phmc_jax.target import Target

# The number of steps varies by this share of its mean, so that no trajectory is a whole orbit.
JITTER = 0.4


class Hamiltonian(Move):
    """One HMC transition, which every sampler has among its moves.

    The mass is that of the transform's coordinates. The number of steps is random, with a mean of
    ``trajectory_length / step_size``. A subclass may run the trajectory or test it in another way.
    """

    is_one_trajectory: ClassVar[bool] = True  # False if a transition runs several
    method: str = static()
    step_size: Numeric
    trajectory_length: Numeric
    smoothing: Numeric  # the geometric mean of the smoothings of all terms
    smoothing_profile: PyTree  # the smoothing of each term, divided by that mean
    mass: Mass
    # The logarithm of each smoothing over its natural one. None if the user fixed the smoothing.
    width: Numeric | None = dataclasses.field(default=None, kw_only=True)
    # The width over which the force rounds each kink that is written into f, if there are any.
    kink_widths: Widths | None = dataclasses.field(default=None, kw_only=True)

    def describe(self) -> str:
        return "a trajectory, as tuned earlier"

    @property
    def smoothings(self) -> PyTree:
        """The smoothing of each term of the penalty."""
        return optax.tree.scale(self.smoothing, self.smoothing_profile)

    @property
    def num_tests(self) -> int:
        """How many Metropolis tests a trajectory gets."""
        return 1

    @property
    def is_certified(self) -> Array | bool:
        """False if warm-up found that an assumption of the move is wrong, and stopped using it."""
        return True

    @property
    def constant_stats(self) -> dict[str, int]:
        """What `run_chains` reports with every draw, for `diagnostics.check` to read."""
        return {}

    def potential(self, target: Target, transform: Transform) -> Potential:
        """The force and the energy at these settings."""
        force = METHODS[self.method].force
        force = force if self.kink_widths is None else force.replace(widths=self.kink_widths)
        return transform.potential(target, force, self.smoothings, self.mass)

    def check(self, target: Target, like: PyTree) -> None:
        METHODS[self.method].force.check(target, self.method)
        self.mass.correlation.check(target)

    def num_steps(self, inputs: Inputs) -> Numeric:
        """The number of leapfrog steps of one transition."""
        if METHODS[self.method].single_step:
            return 1
        mean = self.trajectory_length / self.step_size
        return trajectory_steps(inputs.uniform, mean, JITTER, inputs.one_step_probability)

    def blank_report(self, point: Point) -> Proposal:
        zeros = optax.tree.zeros_like(point.position)
        momentum = self.mass.correlation.momentum_of(zeros)
        return Proposal(zeros, momentum, jnp.zeros_like(point.energy.f), point.energy.smoothed)

    def randomness(self, space: Space, inputs: Inputs) -> PyTree:
        like = jax.eval_shape(self.mass.correlation.momentum_of, space.like)
        return draw_noise(inputs.key, like, inputs.is_sharded).under(self.mass)

    def bind(self, space: Space) -> Step:
        drift = drift_for(space.potential, self.mass, self.step_size)

        def step(chain: Chain, inputs: Inputs) -> tuple[Chain, Proposal]:
            point, info, proposal = transition(
                space.potential,
                self.mass,
                chain.point,
                inputs.drawn or self.randomness(space, inputs),
                self.step_size,
                self.num_steps(inputs),
                inputs.tolerance,
                drift,
            )
            return chain._replace(point=point, info=info), proposal

        return step
