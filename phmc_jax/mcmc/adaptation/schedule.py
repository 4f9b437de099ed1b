"""What each iteration of warm-up does."""

import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array
from phmc_jax.mcmc.adaptation.settling import MANY_CHAINS
from phmc_jax.mcmc.move import Stage
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.sweep import ONE_STEP_PROBABILITY

# Single steps that find the step size's order of magnitude, before warm-up proper.
SEARCH_ITERATIONS = 24
MAX_STEPS = 1024
# The mass is renewed after these shares of warm-up.
_WINDOW_ENDS = (0.02, 0.04, 0.07, 0.12, 0.2, 0.4, 0.8)
_SHORTEST_WINDOW = 8
_SHORTEST_POOLED_WINDOW = 3  # with many chains
# Warm-up may end after these shares of its length, once it has made enough transitions in all to
# tune on, and enough iterations for the step size to converge.
_ROUND_ENDS = (1 / 16, 1 / 4)
_FEWEST_TRANSITIONS = 12_800
_SHORTEST_ROUND = 25
# Before this iteration the chains still drift, which makes any transform look poor.
_FIRST_REFIT = 25
_ESCAPE = 0.15  # the share of warm-up in which the Metropolis test is lenient
_FLAGS = ("adapts", "searches", "closes_window", "may_refit", "is_early", "is_halfway", "is_last")


def _stages(count: int, **fields: Array | float) -> Stage:
    """Flags that are not given are false, and numbers zero."""
    return Stage._make(
        np.full(count, fields.get(name, 0), bool if name in _FLAGS else np.float32)
        for name in Stage._fields
    )


def _joined(*parts: Stage) -> Stage:
    return Stage._make(map(np.concatenate, zip(*parts, strict=True)))


def build_schedule(num_warmup: int, dimension: int, search: bool, num_chains: int = 1) -> Stage:
    """The search for a step size, if wanted, and then ``num_warmup`` iterations."""
    shortest = _SHORTEST_WINDOW if num_chains < MANY_CHAINS else _SHORTEST_POOLED_WINDOW
    ends = [0]
    for fraction in _WINDOW_ENDS:
        end = round(fraction * num_warmup)
        if min(end - ends[-1], num_warmup - end) >= shortest:
            ends.append(end)
    index = np.arange(num_warmup)
    age = index - np.asarray(ends)[np.searchsorted(ends, index, side="right") - 1]
    averaged = index - (ends[-1] + (num_warmup - ends[-1]) // 3)
    # On a mode every entry sits on its kink, and leaving costs energy in proportion to the
    # dimension. A test that is lenient at first lets the chains get away.
    escape = np.clip(1 - index / max(_ESCAPE * num_warmup, 1), 0, 1)
    searching = _stages(
        SEARCH_ITERATIONS if search else 0,
        adapts=True,
        searches=True,
        averaging=1,
        max_steps=1,
        one_step_probability=1,
    )
    tuning = _stages(
        num_warmup,
        adapts=True,
        closes_window=np.isin(index + 1, ends),
        may_refit=np.isin(index + 1, [end for end in ends[:-1] if end >= _FIRST_REFIT]),
        is_early=index < ends[max(len(ends) - 3, 0)],
        is_halfway=index == num_warmup // 2,
        is_last=index == num_warmup - 1,
        gain=(age + 2.0) ** -0.6,
        averaging=1 / np.maximum(averaged + 1, 1),
        tolerance=0.02 * dimension * escape**4,
        # Drifting chains look as if they needed ever longer trajectories.
        max_steps=MAX_STEPS * (16 / MAX_STEPS) ** escape,
    )
    return _joined(searching, tuning)


def schedule_for(
    settings: Settings,
    num_warmup: int,
    dimension: int,
    *,
    num_chains: int = 1,
    counts_search: bool = False,
) -> Stage:
    """The schedule that suits the settings. With ``counts_search`` it is ``num_warmup`` long."""
    num_warmup = _inputs.count(num_warmup, "num_warmup", 0)
    searches = settings.step_size is None or (
        settings.mass is None and num_warmup >= 2 * SEARCH_ITERATIONS
    )
    if searches and counts_search and (num_warmup := num_warmup - SEARCH_ITERATIONS) < 0:
        raise ValueError(
            f"num_warmup must be {SEARCH_ITERATIONS} or more, unless step_size is given."
        )
    return build_schedule(num_warmup, dimension, searches, num_chains)


def schedule_in_rounds(
    settings: Settings, num_warmup: int, dimension: int, *, num_chains: int
) -> Stage:
    """A schedule of this length, which is cut short if the chains have settled.

    For many chains each round is a whole warm-up, and may be the last. A few chains have one round,
    and may skip its last and longest window.
    """
    shortest = max(_FEWEST_TRANSITIONS / num_chains, _SHORTEST_ROUND)
    ends = [end for share in _ROUND_ENDS if (end := round(share * num_warmup)) >= shortest]
    # The end of a round fits the mass to a fixed step size, which the next could not undo.
    if num_chains < MANY_CHAINS or settings.step_size is not None:
        ends = []
    first, *others = np.diff([0, *ends, num_warmup])
    schedule = _joined(
        schedule_for(settings, first, dimension, num_chains=num_chains),
        *(build_schedule(int(length), dimension, False, num_chains) for length in others),
    )
    index = np.arange(len(schedule.gain))
    closings = index[schedule.closes_window & ~schedule.is_early]
    if num_chains >= MANY_CHAINS:
        schedule.shortcut[:] = schedule.is_last * index[::-1]
    elif len(closings) > 1:
        schedule.shortcut[closings[-2]] = closings[-1] - closings[-2]
    return schedule


def schedule_onward(num_warmup: int, num_chains: int) -> Stage:
    """A schedule for chains that have arrived: with no search, no leniency and no cap on steps."""
    schedule = build_schedule(_inputs.count(num_warmup, "num_warmup", 0), 0, False, num_chains)
    return schedule._replace(max_steps=np.full_like(schedule.max_steps, MAX_STEPS))


def then_sampling(schedule: Stage) -> Stage:
    """The schedule with one more stage, which serves every iteration after warm-up."""
    return _joined(schedule, _stages(1, one_step_probability=ONE_STEP_PROBABILITY))
