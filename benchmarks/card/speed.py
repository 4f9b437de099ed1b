"""Our own speed on a card: the slow ESS a second, the floor under it, and where the time goes."""

import collections
import contextlib
import dataclasses
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import phmc_jax as phmc
from benchmarks import common, costs
from benchmarks.card import timing
from benchmarks.card.jobs import model_of
from benchmarks.card.tensor_cores import forces_by
from benchmarks.card.worker import Reporter
from phmc_jax.mcmc.masses import Choice
from phmc_jax.run.drawing import Drawing
from phmc_jax.run.run import Run

_BLOCK_SECONDS = 0.2
# Longer than a peer's timing, since our run counts only if R-hat passes, which takes some draws.
_LONGEST_SECONDS = 12.0
_KERNELS_SHOWN = 25


def rates(report: Reporter, seed: int, is_small: bool) -> None:
    """The card's bandwidth, from adding one to a large array, and its rate in a float32 product."""
    side = 256 if is_small else 8192
    matrix, long = jnp.ones((side, side), jnp.float32), jnp.ones(4 * side**2, jnp.float32)
    add, square = jax.jit(lambda x: x + 1), jax.jit(lambda x: jnp.dot(x, x, precision="highest"))
    jax.block_until_ready((add(long), square(matrix)))
    report.wait_for_turn()
    report(
        bytes_a_second=2 * long.nbytes / common.best_seconds(lambda: add(long)),
        operations_a_second=2 * side**3 / common.best_seconds(lambda: square(matrix)),
    )


class _WarmedUpError(Exception):
    """Carries a run out of `sample` at the moment that it would begin to draw."""


def _warmed_up(problem: str, chains: int, seed: int, is_small: bool) -> Run:
    def leave(drawing: Drawing, *_: Any) -> None:
        raise _WarmedUpError(drawing.run)

    model = model_of(problem, is_small)
    keep = timing.kept_entries(model.initial_position)
    try:
        with mock.patch.object(Drawing, "draw", leave):
            phmc.sample(jax.random.key(seed), model, num_chains=chains, num_draws=1, store=keep)
    except _WarmedUpError as carrier:
        (run,) = carrier.args
    run.points = run.placement.initialise(run.shared(), run.positions).without_smoothed()
    return run


@dataclasses.dataclass
class _First:
    """The filled part of a chunk of draws, which is copied only once the clock has stopped."""

    draws: jax.Array
    length: int

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.draws)[:, : self.length]


def _blocks(run: Run) -> Callable[[], tuple[Any, int]]:
    """Each call runs the program that `sample` draws with, for a growing number of transitions."""
    placement, done, length = run.placement, 0, 1
    keys = placement.scatter(run.streams.sampling.chains)
    # With tiles a transition evaluates one more force than it has steps.
    extra = run.state.sampler.trajectory.num_tests > 1

    def block() -> tuple[Any, int]:
        nonlocal done, length
        began, count = time.perf_counter(), length
        chunk = placement.advance(run.shared(count, done), run.points, keys)
        steps = np.asarray(chunk.record.stats["n_steps"])[:, :count]
        fitting = count * _BLOCK_SECONDS / (time.perf_counter() - began)
        run.points, done = chunk.points, done + count
        length = int(np.clip(fitting, 1, placement.capacity))
        return _First(chunk.record.draws, count), int(np.sum(steps + extra))

    block()
    return block


def _step_cost(run: Run) -> costs.Cost:
    """Of one step of all chains, under the form of the mass that warm-up chose."""
    shared, mass = run.shared(), run.state.sampler.trajectory.mass
    if isinstance(choice := mass.correlation, Choice):
        mass = mass._replace(correlation=choice.options[int(choice.chosen)])
    sampler = shared.sampler.with_trajectory(mass=mass)
    return costs.least_step_cost(shared._replace(sampler=sampler), run.points.position)


def run(
    report: Reporter, problem: str, chains: int, choice: str, seed: int, is_small: bool
) -> None:
    """Warm up on defaults, but for the number of chains, and time the transitions."""
    # A CPU has no TF32, so a rehearsal names the one algorithm that it does have.
    algorithm = "F32_F32_F32" if jax.default_backend() == "cpu" else "TF32_TF32_F32_X3"
    with forces_by(algorithm) if choice == "tf32" else contextlib.nullcontext():
        warmed = _warmed_up(problem, chains, seed, is_small)
        block, ready = _blocks(warmed), report.seconds
    report(sampler="phmc", plan=str(warmed.plan))
    try:
        report(step_cost=_step_cost(warmed))
    except Exception as error:  # the timing is worth more than its floor
        report(no_floor=repr(error))
    timing.measure(report, block, chains, ready, _LONGEST_SECONDS)


def profile(
    report: Reporter, problem: str, chains: int, choice: str, seed: int, is_small: bool
) -> None:
    """The kernels that take most of the device's time in sampling, and how busy it is."""
    block = _blocks(_warmed_up(problem, chains, seed, is_small))
    report.wait_for_turn()
    block()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            began = time.perf_counter()
            count = block()[0].length
            seconds = time.perf_counter() - began
        (path,) = Path(folder).rglob("*.xplane.pb")
        planes = list(jax.profiler.ProfileData.from_file(str(path)).planes)
    # On a GPU each event of a stream is a kernel. A CPU lists its kernels among the host's events.
    lines = [line for plane in planes for line in plane.lines]
    events = [each for line in lines if line.name.startswith("Stream") for each in line.events]
    events = events or [e for line in lines for e in line.events if "hlo_op" in dict(e.stats)]
    spent, calls = collections.Counter(), collections.Counter(each.name for each in events)
    for each in events:
        spent[each.name] += each.duration_ns / 1e9
    kernels = [
        {"kernel": name[:60], "share of the time": time / seconds, "calls": calls[name] / count}
        for name, time in spent.most_common(_KERNELS_SHOWN)
    ]
    report(kernels=kernels, busy=spent.total() / seconds, profiled_transitions=count)
