"""The one driver of warm-up, which `sample`, `warm_up` and the NumPyro kernel all use.

An iteration makes one transition of every chain, and shows it to the adapter of each move. What
the adapters do with it is their own affair.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Node, PyTree, pick, static
from phmc_jax.mcmc.chains import Chunk
from phmc_jax.mcmc.executor import Executor
from phmc_jax.mcmc.move import Adapter, Context, Observation, Stage
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.streams import Stream
from phmc_jax.mcmc.sweep import Shared, Span
from phmc_jax.mcmc.transform import Transform
from phmc_jax.mcmc.tuning import Sampler
from phmc_jax.target import Target


class WarmUpState(NamedTuple):
    """Everything that warm-up remembers, besides the chains' positions."""

    sampler: Sampler
    adapters: tuple[PyTree, ...]  # the state of each move's adapter


class WarmUp(Node):
    """Tunes the moves of a plan on a prepared target: `init`, and then `iterate` on a schedule."""

    target: Target
    adapters: tuple[Adapter, ...]
    settings: Settings
    num_chains: int = static()

    def context(self, transform: Transform) -> Context:
        """What the adapters are told."""
        return Context(self.target, transform, self.settings, self.num_chains)

    def init(self, transform: Transform, positions: PyTree) -> WarmUpState:
        """The state before the first iteration."""
        like = transform.coordinates_like(pick(positions, 0))
        return _collected(
            transform, [each.init(self.context(transform), like) for each in self.adapters]
        )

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
        close = functools.partial(executor.pooled, close_window, is_rare=True)
        return _when(stage.closes_window, lambda s: close(s, self, stage), state)

    def has_settled(self, state: WarmUpState) -> Array | bool:
        """Whether every adapter is content to take the schedule's shortcut, if it has one here."""
        pairs = zip(self.adapters, state.adapters, strict=True)
        verdicts = [each.has_settled(own) for each, own in pairs]
        # On the host, even an "and" with True would compile a program.
        in_doubt = [verdict for verdict in verdicts if verdict is not True]
        return functools.reduce(operator.and_, in_doubt) if in_doubt else True

    def iterate(
        self,
        state: WarmUpState,
        positions: PyTree,
        stream: Stream,
        index: Array,
        stage: Stage,
        executor: Executor,
    ) -> tuple[WarmUpState, Chunk]:
        """Make one transition of every chain, and learn from it."""
        chunk = executor.restart(self.shared(state, stream, index, stage), positions, stream.chains)
        return self.learn(state, chunk, stage, executor), chunk


def _collected(transform: Transform, pairs: list[tuple]) -> WarmUpState:
    moves, states = zip(*pairs, strict=True)
    return WarmUpState(Sampler(transform, moves), states)


def _when(
    condition: Array, change: Callable[[WarmUpState], WarmUpState], state: WarmUpState
) -> WarmUpState:
    if _inputs.is_concrete(condition):
        return change(state) if condition else state
    return jax.lax.cond(condition, change, lambda state: state, state)


def update(state: WarmUpState, warm_up: WarmUp, seen: Observation, stage: Stage) -> WarmUpState:
    """Update every adapter. ``seen`` holds the reports of all moves."""
    # Any slots beyond the number of chains only fill up a device.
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


class Warmed(NamedTuple):
    """Where warm-up stands, and sums over the chains and the iterations that led there."""

    state: WarmUpState
    positions: PyTree
    acceptance: Array
    divergences: Array


def run_iterations(
    state: WarmUpState,
    positions: PyTree,
    warm_up: WarmUp,
    stream: Stream,
    schedule: Stage,
    limits: Array,
    *,
    executor: Executor,
    closes_windows: bool = False,
) -> Warmed:
    """The iterations from ``limits[0]`` to ``limits[1]`` in one program, less any shortcut."""

    def iterate(carry: tuple[jax.Array, Warmed]) -> tuple[jax.Array, Warmed]:
        index, warmed = carry
        stage = pick(schedule, index)._replace(adapts=np.array(True))
        stage = stage if closes_windows else stage._replace(closes_window=np.array(False))
        state, chunk = warm_up.iterate(*warmed[:2], stream, index, stage, executor)
        stats = pick(chunk.record.stats, slice(warm_up.num_chains))
        skipped = (stage.shortcut * warm_up.has_settled(state)).astype(index.dtype)
        return index + 1 + skipped, Warmed(
            state,
            chunk.positions,
            warmed.acceptance + jnp.mean(stats["acceptance_rate"], dtype=jnp.float32),
            warmed.divergences + jnp.sum(stats["diverging"], dtype=jnp.int32),
        )

    start = Warmed(state, positions, jnp.float32(0), jnp.int32(0))
    _, warmed = jax.lax.while_loop(lambda carry: carry[0] < limits[1], iterate, (limits[0], start))
    return warmed._replace(state=executor.pooled(lambda state: state, warmed.state))
