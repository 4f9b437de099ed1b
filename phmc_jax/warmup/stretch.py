"""Many iterations of warm-up in one program, so that a device need not wait for its host."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._trees import Array, PyTree, pick
from phmc_jax.kernels.executor import Executor
from phmc_jax.kernels.streams import Stream
from phmc_jax.warmup.adaptation import Adaptation
from phmc_jax.warmup.learning import AdaptationState
from phmc_jax.warmup.schedule import Stage


class Warmed(NamedTuple):
    """Where warm-up stands, and sums over the chains and the iterations that led there."""

    state: AdaptationState
    positions: PyTree
    acceptance: Array
    divergences: Array


def stretch(
    state: AdaptationState,
    positions: PyTree,
    adaptation: Adaptation,
    stream: Stream,
    schedule: Stage,
    span: Array,
    *,
    executor: Executor,
) -> Warmed:
    """The iterations from ``span[0]`` to ``span[1]``. It leaves the window open."""

    def iterate(index: jax.Array, warmed: Warmed) -> Warmed:
        stage = pick(schedule, index)._replace(adapts=np.array(True), closes_window=np.array(False))
        state, chunk = adaptation.iterate(*warmed[:2], stream, index, stage, executor)
        stats = pick(chunk.record.stats, slice(len(state.failures)))
        return Warmed(
            state,
            chunk.positions,
            warmed.acceptance + jnp.mean(stats["acceptance_rate"], dtype=jnp.float32),
            warmed.divergences + jnp.sum(stats["diverging"], dtype=jnp.int32),
        )

    start = Warmed(state, positions, jnp.float32(0), jnp.int32(0))
    warmed = jax.lax.fori_loop(span[0], span[1], iterate, start)
    return warmed._replace(state=executor.pooled(lambda state: state, warmed.state))
