"""The one loop of warm-up, which every entry point and every platform uses.

An iteration makes one transition of every chain, and shows it to the adapter of each move. At the
end of a window of iterations, the adapters also renew what they estimate from it, such as the mass.
If trajectories are then much longer than a good transform would make them, the transform is fitted
again, to the chains' positions, and the adapters begin anew in its coordinates.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.platforms import run_if
from phmc_jax._core.trees import Array, Node, PyTree, chain_count, pick, size, static
from phmc_jax.mcmc.chains import Chunk
from phmc_jax.mcmc.executor import Executor
from phmc_jax.mcmc.hamiltonian import Hamiltonian
from phmc_jax.mcmc.move import Adapter, Context, Observation, Stage
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.streams import Stream
from phmc_jax.mcmc.sweep import Shared, Span
from phmc_jax.mcmc.transform import Transform, coordinates_like
from phmc_jax.mcmc.tuning import Sampler
from phmc_jax.target import Target

# On a standard normal of d entries a trajectory takes about d^¼ steps, and kinks double that.
_SLOW = 4.0
_FEWEST_SLOW_STEPS = 16
_COLLAPSED_STEP = 1e-3


class WarmUpState(NamedTuple):
    """Everything that warm-up remembers, besides the chains' positions."""

    sampler: Sampler
    adapters: tuple[PyTree, ...]  # the state of each move's adapter


class WarmUp(Node):
    """What stays the same while the moves of a plan are tuned on a prepared target."""

    target: Target
    adapters: tuple[Adapter, ...]
    settings: Settings
    num_chains: int = static()

    def context(self, transform: Transform) -> Context:
        """What the adapters are told."""
        return Context(self.target, transform, self.settings, self.num_chains)

    def shared(self, state: WarmUpState, stream: Stream, index: Array, stage: Stage) -> Shared:
        """What the chains need for the transition of one iteration."""
        one = np.array(1, np.int32)
        rest = (stage.tolerance, stage.one_step_probability, stage.adapts)
        return Shared(self.target, state.sampler, Span(stream.shared, index, one, one, *rest))

    def learn(
        self, state: WarmUpState, chunk: Chunk, stage: Stage, executor: Executor
    ) -> WarmUpState:
        """Show a transition to the adapters, and close the window if the stage says so."""
        seen = Observation(chunk.points, chunk.is_certified, chunk.reports)
        state = _when(stage.adapts, lambda s: executor.pooled(update, s, self, seen, stage), state)
        state = _when(
            stage.closes_window, lambda s: executor.pooled(close_window, s, self, stage), state
        )
        is_never = _inputs.is_concrete(stage.may_refit) and not stage.may_refit
        if is_never or not state.sampler.transform.can_refit:
            return state
        is_due = stage.may_refit & _is_slow(state.sampler.trajectory)
        refitted = functools.partial(executor.pooled, refit, state, self, chunk.positions)
        if _inputs.is_concrete(is_due):
            return refitted() if is_due else state
        return run_if(is_due, refitted, state)  # type: ignore[arg-type]

    def has_settled(self, state: WarmUpState) -> Array:
        """Whether every adapter agrees to cut warm-up short."""
        pairs = zip(self.adapters, state.adapters, strict=True)
        verdicts = [each.has_settled(own) for each, own in pairs]
        return _inputs.library(verdicts).asarray(verdicts).all()


def _collected(transform: Transform, pairs: list[tuple]) -> WarmUpState:
    moves, states = zip(*pairs, strict=True)
    return WarmUpState(Sampler(transform, moves), states)


def _when(
    condition: Array, change: Callable[[WarmUpState], WarmUpState], state: WarmUpState
) -> WarmUpState:
    if _inputs.is_concrete(condition):
        return change(state) if condition else state
    return jax.lax.cond(condition, change, lambda state: state, state)


def mean_steps(move: Hamiltonian) -> Array:
    """The mean number of leapfrog steps of a trajectory."""
    return _inputs.library(move).divide(move.trajectory_length, move.step_size)


def has_collapsed(move: Hamiltonian) -> Array:
    """Whether a step hardly moves a typical coordinate, whose spread a transform makes about 1."""
    library = _inputs.library(move)
    scales = library.concatenate([library.ravel(x) for x in jax.tree.leaves(move.mass.scale)])
    return library.log(move.step_size) + library.log(scales).mean() < np.log(_COLLAPSED_STEP)


def _is_slow(move: Hamiltonian) -> Array:
    """Whether trajectories fare far worse than they would on a standard normal."""
    usual = max(_SLOW * size(move.mass.scale) ** 0.25, _FEWEST_SLOW_STEPS)
    return (mean_steps(move) > usual) | has_collapsed(move)


def begin(transform: Transform, warm_up: WarmUp, positions: PyTree) -> WarmUpState:
    """The state before the first iteration."""
    like = coordinates_like(transform, warm_up.target, pick(positions, 0))
    context = warm_up.context(transform)
    return _collected(transform, [each.init(context, like) for each in warm_up.adapters])


def resume(sampler: Sampler, warm_up: WarmUp, positions: PyTree) -> WarmUpState:
    """The state before the first iteration, where warm-up goes on from a tuned sampler."""
    fresh = begin(sampler.transform, warm_up, positions).adapters
    each = zip(warm_up.adapters, sampler.moves, fresh, strict=True)
    return WarmUpState(sampler, tuple(a.resumed(move, own) for a, move, own in each))


def update(state: WarmUpState, warm_up: WarmUp, seen: Observation, stage: Stage) -> WarmUpState:
    """Update every adapter. ``seen`` holds the reports of all moves."""
    # Any rows beyond the number of chains only fill up a device.
    seen = pick(seen, slice(warm_up.num_chains))
    context = warm_up.context(state.sampler.transform)
    each = zip(warm_up.adapters, state.sampler.moves, state.adapters, seen.report, strict=True)
    pairs = [
        a.update(context, move, own, seen._replace(report=r), stage) for a, move, own, r in each
    ]
    return _collected(context.transform, pairs)


def close_window(state: WarmUpState, warm_up: WarmUp, stage: Stage) -> WarmUpState:
    """Close the window of every adapter."""
    context = warm_up.context(state.sampler.transform)
    each = zip(warm_up.adapters, state.sampler.moves, state.adapters, strict=True)
    return _collected(
        context.transform, [a.close_window(context, m, own, stage) for a, m, own in each]
    )


def refit(state: WarmUpState, warm_up: WarmUp, positions: PyTree) -> WarmUpState:
    """Begin anew, under a transform that is fitted to the chains, unless that is not finite."""
    positions = pick(positions, slice(warm_up.num_chains))
    transform = state.sampler.transform.refitted(warm_up.target, positions)
    is_finite = jnp.isfinite(optax.tree.sum(optax.tree.scale(0, transform)))
    return optax.tree.where(is_finite, begin(transform, warm_up, positions), state)


class Warmed(NamedTuple):
    """Where warm-up stands after some iterations."""

    state: WarmUpState
    positions: PyTree
    iteration: Array  # the index of the next one
    stats: dict[str, Array]  # for the progress bar: each chain's sums over those iterations


def run_iterations(
    state: WarmUpState,
    positions: PyTree,
    warm_up: WarmUp,
    stream: Stream,
    schedule: Stage,
    limits: Array,
    *,
    executor: Executor,
) -> Warmed:
    """Make the iterations from ``limits[0]`` to ``limits[1]``, less any that can be skipped.

    If it is compiled, this is one loop on the device. Called as it is, it loops on the host, and
    the executor compiles the transition and the updates one by one.
    """

    def iterate(warmed: Warmed) -> Warmed:
        state, positions, index, sums = warmed
        stage = pick(schedule, index)._replace(adapts=np.array(True))
        shared = warm_up.shared(state, stream, index, stage)
        # The last iteration changed the sampler, and with it the force at each chain's position.
        chunk = executor.advance_from(shared, positions, stream.chains)
        state = warm_up.learn(state, chunk, stage, executor)
        count = 1 + stage.shortcut * warm_up.has_settled(state)
        stats = {k: sums[k] + chunk.record.stats[k][:, 0].astype(np.float32) for k in sums}
        return Warmed(state, chunk.positions, index + count.astype(np.int32), stats)

    def goes_on(warmed: Warmed) -> Array:
        return warmed.iteration < limits[1]

    zeros = np.zeros(chain_count(positions), np.float32)
    warmed = Warmed(state, positions, limits[0], {"acceptance_rate": zeros, "diverging": zeros})
    if _inputs.is_concrete(limits):
        while goes_on(warmed):
            warmed = iterate(warmed)
        return warmed
    warmed = jax.lax.while_loop(goes_on, iterate, warmed)
    # On a mesh, this tells the compiler where the state has to end up.
    return warmed._replace(state=executor.pooled(lambda state: state, warmed.state))
