"""What each iteration of warm-up does."""

from typing import NamedTuple

import numpy as np

from phmc_jax._trees import Numeric

# Single steps that find the step size's order of magnitude, before warm-up proper.
SEARCH_ITERATIONS = 24
MAX_STEPS = 1024
_WINDOW_ENDS = (0.02, 0.04, 0.07, 0.12, 0.2, 0.4, 0.8)
_SHORTEST_WINDOW = 8
_ESCAPE = 0.15


class Stage(NamedTuple):
    """One row of the schedule."""

    searching: Numeric
    gain: Numeric
    averaging: Numeric  # this iteration's weight in the running average of the controls
    slack: Numeric  # energy error that the Metropolis test forgives
    max_steps: Numeric
    closes_window: Numeric
    is_last: Numeric


def build_schedule(num_warmup: int, dimension: int, search: bool) -> np.ndarray:
    """A row of `Stage` fields for each iteration."""
    ends = [0]
    for fraction in _WINDOW_ENDS:
        end = round(fraction * num_warmup)
        if min(end - ends[-1], num_warmup - end) >= _SHORTEST_WINDOW:
            ends.append(end)
    index = np.arange(num_warmup)
    age = index - np.asarray(ends)[np.searchsorted(ends, index, side="right") - 1]
    averaged = index - (ends[-1] + (num_warmup - ends[-1]) // 3)
    # On a mode every entry sits on its kink, and leaving costs energy in proportion to the
    # dimension. A test that is lenient at first lets the chains get away.
    escape = np.clip(1 - index / max(_ESCAPE * num_warmup, 1), 0, 1)
    rows = np.column_stack(
        Stage(
            searching=np.zeros(num_warmup),
            gain=(age + 2.0) ** -0.6,
            averaging=1 / np.maximum(averaged + 1, 1),
            slack=0.02 * dimension * escape**4,
            # Drifting chains look as if they needed ever longer trajectories.
            max_steps=MAX_STEPS * (16 / MAX_STEPS) ** escape,
            closes_window=np.isin(index + 1, ends),
            is_last=index == num_warmup - 1,
        )
    )
    probing = np.tile(Stage(1, 0, 1, 0, 1, 0, 0), (SEARCH_ITERATIONS if search else 0, 1))
    return np.concatenate([probing, rows])
