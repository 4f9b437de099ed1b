"""The host's loop over the iterations of warm-up."""

import time

import numpy as np

from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, pick
from phmc_jax.mcmc.adaptation.driver import close_window
from phmc_jax.mcmc.potential import Energy
from phmc_jax.mcmc.streams import Stream
from phmc_jax.run.progress import Interruption, Progress
from phmc_jax.run.rounding import RoundingWatch
from phmc_jax.run.run import Run
from phmc_jax.structure.locality import refuse_if_declared

_STRETCH_SECONDS = 2.0  # a longer window is cut, for the sake of Ctrl-C
_GAVE_WAY = "Warm-up found that the tiles were not independent, so one test serves them all."


def _iterate_once(run: Run, stream: Stream, progress: Progress) -> None:
    stage = pick(run.schedule, run.iteration)
    index = np.array(run.iteration, np.int32)
    run.state, chunk = run.warm_up.iterate(
        run.state, run.positions, stream, index, stage, run.placement
    )
    run.positions = chunk.positions
    run.iteration = run.iteration + 1
    if not stage.searches and progress.shown:
        progress.report(pick(chunk.record.stats, np.s_[:, :1]))


def _iterate_on_device(run: Run, stream: Stream, progress: Progress, longest: int) -> None:
    """Run up to ``longest`` iterations of the search or of one window, in one program."""
    placement = run.placement
    schedule = run.schedule
    first = run.iteration
    is_end = (
        schedule.closes_window
        | schedule.is_last
        | np.diff(schedule.searches, append=~schedule.searches[-1:])
    )
    count = min(longest, int(np.argmax(is_end[first:])) + 1)
    limits = np.array([first, first + count], np.int32)
    last = pick(schedule, first + count - 1)
    state, run.positions, acceptance, divergences = placement.warm(
        run.state, run.positions, run.warm_up, stream, schedule, limits
    )
    if last.closes_window and not placement.closes_windows:
        state = placement.pooled(close_window, state, run.warm_up, last, is_rare=True)
    run.state = state
    run.iteration = first + count
    if not last.searches:
        progress.update(count, float(acceptance) / count, int(divergences))


def _skip_if_settled(run: Run, num_searches: int, progress: Progress) -> None:
    skipped = int(run.schedule.shortcut[run.iteration - 1])
    if skipped and on_host(run.warm_up.has_settled(run.state)):
        count = run.iteration - num_searches
        reason = f"The chains had settled after {count} iterations, so warm-up skipped {skipped}."
        run.plan = run.plan.replace(reasons=(*run.plan.reasons, reason))
        run.iteration += skipped
        progress.skip(skipped)


def finish_warm_up(
    run: Run, rounding: RoundingWatch, interruption: Interruption, show: bool
) -> None:
    """Make the iterations that are left, or raise ``KeyboardInterrupt``."""
    placement = run.placement
    searches = int(run.schedule.searches.sum())
    longest = 1
    in_stretches = placement.warms_in_stretches(run.shared())
    stream = Stream(run.streams.warmup.shared, placement.scatter(run.streams.warmup.chains))
    total = len(run.schedule.gain) - searches

    def energy_at(positions: PyTree) -> Energy:
        return placement.gather(
            placement.initialise(run.shared(), placement.scatter(positions)).energy
        )

    with Progress("warm-up", max(run.iteration - searches, 0), total, show) as progress:
        while run.is_warming:
            first = run.iteration
            began = time.perf_counter()
            if in_stretches:
                _iterate_on_device(run, stream, progress, longest)
            else:
                _iterate_once(run, stream, progress)
            fitting = (run.iteration - first) * _STRETCH_SECONDS / (time.perf_counter() - began)
            trajectory = run.state.sampler.trajectory
            if _GAVE_WAY not in run.plan.reasons and not on_host(trajectory.is_certified):
                refuse_if_declared(run.target, pick(placement.gather(run.positions), 0), False)
                run.plan = run.plan.replace(reasons=(*run.plan.reasons, _GAVE_WAY))
            if rounding.is_due(run.iteration - searches):
                rounding.check(placement.gather(run.positions), energy_at, trajectory.num_tests)
            _skip_if_settled(run, searches, progress)
            stop, longest = run.pause(interruption, int(np.clip(fitting, 1, total + 1)))
            if stop:
                raise KeyboardInterrupt
