"""Read the response of Cox's model: when each row was at risk, and how that ended."""

from typing import Any, NamedTuple

import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax.likelihoods.survival import Cox, IntervalCox, PartialLikelihood
from phmc_jax.models import tables

# Times that differ by less than this share are tied. The first is the tolerance of R's survival
# package, and the second serves times that have been through float32.
_DOUBLE_ROUNDING = 1.5e-8
_SINGLE_ROUNDING = 1e-6


class FollowUp(NamedTuple):
    """For each row, the time at which it left, whether by an event, and its stratum."""

    times: Any
    events: Any
    strata: np.ndarray


def rounding(values: Any, times: Any) -> Any:
    """How far from each value a time may lie and yet differ from it only by rounding.

    That is a share of the value, or of the times' range if they count from a distant origin.
    Whole numbers are exact, unless float32 has no room for their last digits.
    """
    xp = _inputs.library(values, times)
    is_single = xp.all(times == times.astype(np.float32))
    is_rounded = xp.any(times % 1 != 0) | (is_single & (times.max() > 2**24))
    share = xp.where(is_single, _SINGLE_ROUNDING, _DOUBLE_ROUNDING) * is_rounded
    return share * xp.clip(values, 1e-4 * xp.median(times), xp.ptp(times))


def _tied(times: Any) -> Any:
    """Each time, as the lowest of those that differ from it only by rounding."""
    xp = _inputs.library(times)
    ordered = xp.sort(times.ravel())
    is_first = xp.diff(ordered, prepend=-np.inf) > rounding(ordered, times)
    lowest = xp.maximum.accumulate(xp.where(is_first, ordered, -np.inf))
    return lowest[xp.searchsorted(ordered, times)]


def _numbers(y: Any) -> Any:
    """The columns of y as the rows of an array."""
    if np.shape(y)[1:] not in ((2,), (3,)):
        raise ValueError(
            f"y has shape {np.shape(y)}, but 'cox' needs two columns: the time, and whether the "
            "event happened then; or three, with the time of entry first. Pass "
            "numpy.column_stack([time, event]), or write Surv(time, event) in a formula."
        )
    if _inputs.is_concrete(y) and (cells := np.asarray(y)).dtype.kind in "OU":
        for label in [c for c in cells[:, -1] if isinstance(c, str) and not c[-1:].isdigit()][:1]:
            raise TypeError(
                f"The event, which is the last column of y, holds text such as {str(label)!r}. "
                "Say which label is the event, as in Surv(time, status == 'dead')."
            )
    return tables.numbers(y, "y").T


def read_follow_up(
    y: Any, weights: np.ndarray | None, ties: str | None, strata: np.ndarray | None
) -> tuple[PartialLikelihood, FollowUp]:
    """The family and the follow-up, from the columns (time, event) or (start, stop, event)."""
    columns = _numbers(y)
    if ties not in (None, "efron", "breslow"):
        raise ValueError(f"ties must be 'efron' or 'breslow', but got {ties!r}.")
    if weights is not None and ties != "breslow":
        raise ValueError(
            "Efron's rule for ties has no form for weighted rows. Pass ties='breslow'."
        )
    times, events = _tied(columns[:-1]), columns[-1]
    weights = np.ones(len(events)) if weights is None else weights
    if _inputs.is_concrete(columns):
        if (is_wrong := ~np.isin(events, (0, 1))).any():
            raise ValueError(
                f"The last column of y holds {events[is_wrong][0]:g}, but must be 1 for an event "
                "and 0 for a censored time. Put the time first, and recode, as in status == 2."
            )
        if (stops := times[-1]).min() < 0:
            raise ValueError(f"The time in row {stops.argmin()} is negative. Count from the start.")
        if not events.any():
            raise ValueError("y has no events: every time is censored. Mark an event with 1.")
    else:
        is_wrong = (events * (1 - events) != 0) | ~(times[-1] >= 0) | ~events.any()
        events = _inputs.nan_where(is_wrong, events)
    found = FollowUp(times[-1], events, np.zeros(len(events), int) if strata is None else strata)
    if len(times) == 1 and strata is None:
        return Cox.of(found.times, events, weights, ties != "breslow"), found
    tables.refuse_traced(columns, "y, to find who is at risk after a delayed entry")
    starts = times[0] if len(times) == 2 else np.full(len(events), -np.inf)
    if (is_empty := starts >= found.times).any():
        raise ValueError(
            f"Row {is_empty.argmax()} stops no later than it starts, so it is never at risk. The "
            "order is Surv(start, stop, event). Drop such rows, or move their start a little back."
        )
    return IntervalCox.of(
        starts, found.times, found.strata, events, weights, ties != "breslow"
    ), found
