"""Notice a warm-up that is going badly: drop a transform that harms, and warn of long trajectories.

A transform is judged once, a fifth of the way through warm-up, and only if its trajectories are
very long or its step has collapsed. A second warm-up without it is then brought to the same
iteration, and the one whose chains travel further for each gradient goes on.
"""

import copy

import jax
import numpy as np

from phmc_jax._core.inputs import warn
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, size
from phmc_jax.mcmc.adaptation.driver import has_collapsed, mean_steps
from phmc_jax.mcmc.adaptation.mass import MAX_COUPLED
from phmc_jax.mcmc.move import Stage
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.run.progress import Interruption
from phmc_jax.run.run import Run

_MANY_STEPS = 200
# Long trajectories often end once the mass is learned, so a quick warm-up is left to finish first.
_PATIENCE_SECONDS = 15.0
_NUM_COMPARED = 8  # draws
# A transform is dropped only if it loses by this factor, which is beyond the noise of so few draws.
_CLEAR_LOSS = 4.0


def iteration_of_trial(schedule: Stage) -> int:
    """The last iteration of the last early window, or -1 if too few come before or after it."""
    return int(max(np.flatnonzero(schedule.may_refit & schedule.is_early), default=-1))


def _log_speed(run: Run) -> float:
    """The mean over entries of the logarithm of their squared jumps for each gradient."""
    placement = run.placement
    keys = placement.scatter(run.streams.warmup.chains)
    points = run.for_sampling(placement.initialise(run.shared(), run.positions))
    visited, steps = [], 0

    def flat(positions: PyTree) -> np.ndarray:
        leaves = jax.tree.leaves(placement.gather(positions))
        return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in leaves], dtype=float)

    for done in range(_NUM_COMPARED):
        chunk = placement.advance(run.shared(1, done), points, keys)
        points = chunk.points
        visited.append(flat(chunk.positions))
        steps += placement.gather(chunk.record.stats["n_steps"])[:, 0].sum()
    squares = np.nan_to_num(np.sum(np.diff(visited, axis=0) ** 2, (0, 1)))
    return float(np.mean(np.log(squares / steps + np.finfo(float).tiny)))


def judge_transform(run: Run, interruption: Interruption) -> None:
    """Go on without the transform if it has failed, and the chains do much better that way."""
    transform = run.state.sampler.transform
    if transform.is_required or isinstance(transform, Untransformed):
        return
    move = on_host(run.state.sampler.trajectory)
    if mean_steps(move) < _MANY_STEPS and not has_collapsed(move):
        return
    trial = copy.copy(run)
    trial.begin_without_transform(run.plan, run.schedule, run.placement.gather(run.positions))
    while trial.iteration < run.iteration:
        trial.warm(trial.iteration + 1)
        if run.placement.agree(interruption.requested)[0]:
            run.save()
            raise KeyboardInterrupt
    if _log_speed(trial) > _log_speed(run) + np.log(_CLEAR_LOSS):
        vars(run).update(vars(trial))
        run.report_dropped("The chains moved far more slowly under the transform than without it")


def _likely_cause(run: Run) -> str:
    settings = run.plan.settings
    given = {"step_size": settings.step_size, "inverse_mass": settings.mass}
    if fixed := [name for name, value in given.items() if value is not None]:
        return f"The likely cause is {' and '.join(fixed)} as given, so leave that to warm-up."
    if not isinstance(run.state.sampler.transform, Untransformed):
        return (
            "The likely cause is data that pin some directions far more tightly than the prior "
            "holds the others, in a pattern that the transform cannot follow. More kinds of data, "
            "a stronger prior or fewer unknowns would help."
        )
    if size(run.state.sampler.trajectory.mass.scale) > MAX_COUPLED:
        return (
            "The likely cause is strong correlation among more entries than a mass matrix can be "
            "learned for. Reparametrise, so that the entries are more nearly independent."
        )
    walls = ", entries pressed hard against a constraint" * is_constrained(run.target.penalty)
    return (
        f"The likely cause is a funnel or a curved ridge{walls}, chains in different modes, or a "
        "jump in f. Reparametrise, or start from a fitted position."
    )


def warn_if_slow(run: Run, seconds: float) -> bool:
    """Warn of very long trajectories, after so many seconds of warm-up. Returns whether it did."""
    settings = run.plan.settings
    is_tuned = settings.num_steps is None and not settings.method.single_step
    if not is_tuned or (run.is_warming and seconds < _PATIENCE_SECONDS):
        return False
    move = run.state.sampler.trajectory
    steps = on_host(move.trajectory_length) / on_host(move.step_size)
    if steps >= _MANY_STEPS:
        warn(
            f"Each draw is heading for about {steps:.0f} leapfrog steps, so this run will be slow. "
            f"{_likely_cause(run)}"
        )
    return bool(steps >= _MANY_STEPS)
