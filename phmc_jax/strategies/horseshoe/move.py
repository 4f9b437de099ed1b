"""The transition under a horseshoe, which is a normal prior once its scales are given.

A sweep updates the scales, swaps coefficients, and then runs a trajectory with the scales held
fixed. Its mass is the curvature of f plus the precision of that normal prior, so it may differ
from one sweep to the next, and the step need not resolve the prior's pole. Throughout, ``rest`` is
the potential of all of U but the horseshoes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core.noise import draw_numbers
from phmc_jax._core.platforms import run_if, stored
from phmc_jax._core.trees import Array, Numeric, PyTree, flatten, pick, static
from phmc_jax.mcmc.hamiltonian import Hamiltonian
from phmc_jax.mcmc.masses import Correlation, Diagonal, Mass
from phmc_jax.mcmc.metropolis import Proposal, Transition, draw_noise, transition
from phmc_jax.mcmc.move import Chain, Inputs, Space, Step
from phmc_jax.mcmc.potential import Energy, Point, Potential
from phmc_jax.mcmc.streams import substream
from phmc_jax.strategies.horseshoe import shrinkage, swaps
from phmc_jax.strategies.horseshoe.coefficients import Block, Coefficients, Parts
from phmc_jax.strategies.horseshoe.shrinkage import State
from phmc_jax.strategies.random_walk import metropolis

_STREAMS_A_BLOCK = 5
# Where the step shrinks, a trajectory takes at most this many times its usual number.
_MOST_STRETCH = 8
# The mass is factorised in each sweep. Up to the first size it is dense, and beyond that only on
# so many entries, those that the prior holds least.
LARGEST_DENSE = 256
DENSE_ENTRIES = 64


class Report(NamedTuple):
    """What warm-up learns from a transition. The first axis of each array counts its sweeps."""

    proposal: Proposal  # only its errors
    rates: jax.Array  # of acceptance, for each random walk
    log_stiffness: jax.Array


class _DenseOnSome(Correlation):
    """C⁻¹ is L·Lᵀ on the entries in ``index``, and the identity on the others.

    L and its inverse serve as the square roots, which need not be symmetric.
    """

    index: jax.Array
    factor: jax.Array
    inverse: jax.Array

    def power(self, tree: jax.Array, exponent: float) -> jax.Array:
        part = (self.factor if exponent < 0 else self.inverse) @ tree[self.index]
        part = part @ self.inverse if exponent == 1 else part
        return tree.at[self.index].set(part, unique_indices=True, mode="promise_in_bounds")


class _GivenScales(Potential):
    """The rest of U, and a normal prior on each entry.

    The force is stronger by the factor that makes a leapfrog step an exact rotation at unit
    frequency. The many entries that the mass whitens well then add no error, at any step size.
    """

    def __init__(self, rest: Potential, precision: jax.Array, step_size: Numeric) -> None:
        self.strength = 2 / (1 + jnp.sqrt(jnp.maximum(1 - step_size**2, 0)))
        self.rest = rest
        self.precision = precision
        self.target = rest.target
        self.bounds = rest.bounds

    def force(self, x: jax.Array) -> jax.Array:
        return self.strength * (self.rest.force(x) + self.precision * x)

    def energy(self, x: jax.Array) -> Energy:
        f, g, smoothed = self.rest.energy(x)
        prior = jnp.sum(self.precision * x**2) / 2
        return Energy(f, g + prior, None if smoothed is None else smoothed + prior)


class ScaleMixture(Hamiltonian):
    """Sweeps in the coordinates of `Coefficients`. Its ``mass`` gives only their rough scales."""

    # The curvature of f in the entries. None if only its diagonal is used, which the mass holds.
    curvature: Array | None
    # The entry that is the logarithm of a noise level, and its value where the curvature was taken.
    noise_entry: int | None = static()
    log_noise: Array
    # The sds of the proposals: two for each log τ, and last for that entry.
    random_walk_steps: Array
    # The usual value of `_log_stiffness`. Under scales that exceed it, the step shrinks.
    log_stiffness: Array
    is_collinear: Array  # whether some columns are so alike that `swap_and_refit` pays
    num_sweeps: int = static()
    is_one_trajectory = False

    def describe(self) -> str:
        return "sweeps over the scales and the coefficients, as tuned earlier"

    @property
    def constant_stats(self) -> dict[str, int]:
        return {"num_sweeps": self.num_sweeps}

    def blank_report(self, point: Point) -> Report:  # type: ignore[override]
        errors = jnp.zeros(self.num_sweeps, point.energy.f.dtype)
        rates = jnp.zeros((self.num_sweeps, len(self.random_walk_steps)), errors.dtype)
        return Report(Proposal(None, None, errors, errors), rates, errors)

    def randomness(self, space: Space, inputs: Inputs) -> PyTree:
        return None

    @property
    def _refits(self) -> bool:
        """Whether the curvature is a matrix that is small enough for `swap_and_refit`."""
        return self.curvature is not None and len(self.curvature) <= LARGEST_DENSE

    def _data_weight(self, entries: jax.Array) -> jax.Array:
        """The factor by which the noise level has changed the curvature since it was taken."""
        if self.noise_entry is None:
            return jnp.ones((), entries.dtype)
        return jnp.exp(2 * (self.log_noise - entries[self.noise_entry]))

    def _diagonal(self, entries: jax.Array) -> jax.Array:
        """The curvature of f along each entry, at the present noise level."""
        return self._data_weight(entries) / self.mass.scale[: len(entries)] ** 2

    def _mass_given(self, entries: jax.Array, precision: jax.Array) -> Mass:
        """The mass of one trajectory, given the precision of the normal prior.

        It depends on no entry but the noise level, which the trajectory leaves where it is. So it
        is the same at both ends, as reversibility requires.
        """
        diagonal = self._diagonal(entries)
        scale = jax.lax.rsqrt(diagonal + precision)
        scale = scale if self.noise_entry is None else scale.at[self.noise_entry].set(0)
        if self.curvature is None:
            return Mass(scale, Diagonal())
        index = jnp.arange(len(scale))
        block = self.curvature
        if len(scale) > LARGEST_DENSE:
            index = jax.lax.top_k(diagonal * scale**2, DENSE_ENTRIES)[1]
            pairs = jnp.asarray(block).at[index[:, None], index]
            block = stored(lambda: pairs.get(mode="promise_in_bounds"))
        identity = jnp.eye(len(index), dtype=scale.dtype)
        block = self._data_weight(entries) * block * scale[index] * scale[index, None]
        ridge = 16 * jnp.finfo(scale.dtype).eps
        factor = jnp.linalg.cholesky(jnp.where(identity > 0, 1 + ridge, block))
        # The curvature of an f that is not convex may have no factor.
        factor = jnp.where(jnp.isfinite(factor[-1, -1]), factor, identity)
        inverse = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
        return Mass(scale, _DenseOnSome(index, factor, inverse))

    def _move_noise(self, key: jax.Array, rest: Potential, state: State) -> tuple[State, jax.Array]:
        """A random-walk step in the logarithm of the noise level."""
        step = self.random_walk_steps[-1]
        (normal,), (threshold,) = draw_numbers(key, 1, 1, step.dtype)
        entries = state[0].entries.at[self.noise_entry].add(step * normal)
        return metropolis(rest.energy, state, state[0]._replace(entries=entries), 0, threshold)

    def _move_global_scale(
        self, key: jax.Array, rest: Potential, state: State, index: int, block: Block
    ) -> tuple[State, jax.Array]:
        """Two random-walk steps in log τ.

        The first leaves in place the coefficients that the data determine, and the second scales
        them all. That serves where the data determine only sums of many, or classes are separated.
        """
        diagonal = self._diagonal(state[0].entries)

        def move(state: State, number: jax.Array) -> tuple[State, jax.Array]:
            step = jnp.asarray(self.random_walk_steps)[2 * index + number]
            curvature = jnp.where(number == 0, diagonal, 0)
            own = substream(key, number)
            return shrinkage.move_global_scale(own, rest, state, index, block, curvature, step)

        return jax.lax.scan(move, state, jnp.arange(2))

    def _move_scales(
        self, key: jax.Array, rest: Potential, blocks: list[Block], parts: Parts
    ) -> tuple[Parts, jax.Array]:
        """All of a sweep but its trajectory. Returns the acceptance of the random walks too."""
        state = (parts, rest.energy(parts.entries)._replace(smoothed=None))
        rates = jnp.zeros_like(self.random_walk_steps)
        if self.noise_entry is not None:
            state, rate = self._move_noise(substream(key, 0), rest, state)
            rates = rates.at[-1].set(rate)
        diagonal = self._diagonal(state[0].entries)
        for index, block in enumerate(blocks):
            first = 1 + index * _STREAMS_A_BLOCK
            parts = shrinkage.with_new_local_scales(substream(key, first), state[0], index, block)
            state = (parts, state[1])
            if block.prior.scale is None:
                state, own = self._move_global_scale(
                    substream(key, first), rest, state, index, block
                )
                rates = rates.at[2 * index : 2 * index + 2].set(own)
            state = swaps.swap(substream(key, first + 3), rest, state, block, diagonal)
            if self._refits and self.curvature is not None:
                matrix = self._data_weight(state[0].entries) * self.curvature
                own_key = substream(key, first + 4)
                refit = partial(swaps.swap_and_refit, own_key, rest, state, blocks, index, matrix)
                state = run_if(jnp.asarray(self.is_collinear), refit, state)
        return state[0], rates

    def _log_stiffness(self, entries: jax.Array, mass: Mass) -> jax.Array:
        """The log of a bound on the largest eigenvalue of the Hessian, in the units of the mass.

        The correlations that the mass leaves out may all add up, so the bound is their trace.
        """
        shares = self._diagonal(entries) * mass.scale**2
        if isinstance(mass.correlation, _DenseOnSome):
            shares = shares.at[mass.correlation.index].set(0)
        return jnp.log1p(jnp.sum(shares))

    def _trajectory(
        self, rest: Potential, blocks: list[Block], parts: Parts, inputs: Inputs
    ) -> tuple[Transition, jax.Array]:
        """One HMC transition of the entries given the scales, and `_log_stiffness` under those."""
        precision = shrinkage.prior_precision(parts, blocks)
        mass = self._mass_given(parts.entries, precision)
        log_stiffness = self._log_stiffness(parts.entries, mass)
        share = jnp.exp(jnp.minimum(self.log_stiffness - log_stiffness, 0) / 2)
        move = self.replace(step_size=share * self.step_size)
        potential = _GivenScales(rest, precision, move.step_size)
        noise = draw_noise(inputs.key, parts.entries)
        start = potential.point(parts.entries)
        num_steps = jnp.minimum(move.num_steps(inputs), _MOST_STRETCH * self.num_steps(inputs))
        found = transition(
            potential, mass, start, noise, move.step_size, num_steps, inputs.tolerance
        )
        return found, log_stiffness

    def bind(self, space: Space) -> Step:
        target, transform, rest, _ = space
        assert isinstance(transform, Coefficients)
        blocks = transform.blocks(target)
        num_streams = 2 + len(blocks) * _STREAMS_A_BLOCK

        refits = jnp.asarray(self.is_collinear & self._refits, jnp.int32)
        swapping_forces = 2 * len(blocks) * (1 + refits * swaps.NEWTON_STEPS)

        def with_scales(key: jax.Array, parts: Parts) -> Parts:
            for index, block in enumerate(blocks):
                parts = shrinkage.with_drawn_scales(substream(key, index), parts, index, block)
            return parts._replace(has_scales=jnp.ones_like(parts.has_scales))

        def step(chain: Chain, inputs: Inputs) -> tuple[Chain, Report]:
            def sweep(parts: Parts, number: jax.Array) -> tuple[Parts, PyTree]:
                key = substream(inputs.key, (number + 1) * num_streams)
                parts, rates = self._move_scales(key, rest, blocks, parts)
                uniform = (
                    inputs.uniform + number.astype(inputs.uniform.dtype) / self.num_sweeps
                ) % 1
                own = inputs._replace(key=key, uniform=uniform)
                (end, info, proposal), log_stiffness = self._trajectory(rest, blocks, parts, own)
                errors = proposal._replace(displacement=None, momentum=None)
                report = Report(errors, rates, log_stiffness)
                return parts._replace(entries=end.position), (info, report)

            known = transform.parts(chain.point.position)
            parts = run_if(known.has_scales == 0, lambda: with_scales(inputs.key, known), known)
            parts, (infos, report) = jax.lax.scan(
                sweep, parts, jnp.arange(self.num_sweeps, dtype=jnp.int32)
            )
            info = pick(infos, -1)._replace(
                acceptance_rate=jnp.mean(infos.acceptance_rate),
                is_accepted=jnp.any(infos.is_accepted),
                diverging=jnp.any(infos.diverging),
                # The force at each trajectory's start and those of the swaps count as steps.
                n_steps=jnp.sum(infos.n_steps + 1 + swapping_forces, dtype=jnp.int32),
            )
            return chain._replace(point=rest.point(flatten(parts), chain.point), info=info), report

        return step
