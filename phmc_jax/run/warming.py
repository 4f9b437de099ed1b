"""The host's side of warm-up, which runs it in stretches and attends to the user between them."""

import time

import numpy as np

from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, pick
from phmc_jax.mcmc.move import Stage
from phmc_jax.mcmc.potential import Energy
from phmc_jax.run.progress import Interruption, Progress
from phmc_jax.run.rounding import RoundingWatch
from phmc_jax.run.run import Run
from phmc_jax.run.slowness import iteration_of_trial, judge_transform, warn_if_slow
from phmc_jax.structure.locality import refuse_if_declared

_STRETCH_SECONDS = 1.0  # how long Ctrl-C or a checkpoint may have to wait
_GAVE_WAY = "Warm-up found that the tiles were not independent, so one test serves them all."


def _end_of_window(schedule: Stage, first: int) -> int:
    """The iteration after the search or the window that ``first`` is in.

    A stretch ends there at the latest, since trajectories may be much longer in the next window.
    """
    ends_search = np.diff(schedule.searches, append=~schedule.searches[-1:])
    is_end = schedule.closes_window | schedule.is_last | ends_search
    return first + 1 + int(np.argmax(is_end[first:]))


def finish_warm_up(
    run: Run, rounding: RoundingWatch, interruption: Interruption, show: bool
) -> None:
    """Make the iterations that are left, or raise ``KeyboardInterrupt``."""
    placement = run.placement
    searches = int(run.schedule.searches.sum())
    total = len(run.schedule.gain) - searches
    trial = iteration_of_trial(run.schedule)
    is_called_slow = False
    seconds = 0.0
    longest = 1

    def energy_at(positions: PyTree) -> Energy:
        points = placement.initialise(run.shared(), placement.scatter(positions))
        return placement.gather(points.energy)

    with Progress("warm-up", max(run.iteration - searches, 0), total, show) as progress:
        while run.is_warming:
            if run.iteration == trial:
                judge_transform(run, interruption)
            began = time.perf_counter()
            first = run.iteration
            next_check = (
                np.inf if rounding.has_warned else max(searches + rounding.next_check, first + 1)
            )
            end = int(min(first + longest, _end_of_window(run.schedule, first), next_check))
            end = min(end, trial) if first < trial else end
            warmed = run.warm(end)
            fitting = (end - first) * _STRETCH_SECONDS / (time.perf_counter() - began)
            if first >= searches:
                seconds += time.perf_counter() - began
                sums = placement.gather(warmed.stats)
                acceptance = sums["acceptance_rate"].mean() / (end - first)
                progress.report(run.iteration - first, acceptance, int(sums["diverging"].sum()))
            if run.iteration > end:
                run.plan = run.plan.noting(
                    f"The chains had settled after {end - searches} iterations, so warm-up "
                    f"skipped {run.iteration - end}."
                )
            trajectory = run.state.sampler.trajectory
            if _GAVE_WAY not in run.plan.reasons and not on_host(trajectory.is_certified):
                refuse_if_declared(run.target, pick(placement.gather(run.positions), 0), False)
                run.plan = run.plan.noting(_GAVE_WAY)
            if end == next_check:
                rounding.check(placement.gather(run.positions), energy_at, trajectory.num_tests)
            if not (is_called_slow or rounding.has_warned):
                is_called_slow = warn_if_slow(run, seconds)
            stop, longest = run.pause(interruption, int(np.clip(fitting, 1, total + 1)))
            if stop:
                raise KeyboardInterrupt
