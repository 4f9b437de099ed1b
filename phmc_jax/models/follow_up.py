"""Read the response of Cox's model: when each row was at risk, and how that ended."""

from typing import Any, NamedTuple

import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax.likelihoods.survival import Cox, IntervalCox
from phmc_jax.models import tables
from phmc_jax.models.responses import Response, row_error_of


class FollowUp(NamedTuple):
    """For each row: the time at which it left, 1 if that was by an event, and its stratum."""

    times: Any
    events: Any
    strata: np.ndarray


def rounding(values: Any, times: Any) -> Any:
    """How far from each value a time may lie, and yet differ from it only by rounding.

    That is a share of the value, or of the range of the times if they count from a distant origin.
    The share is 1.5e-8, as in R's survival package, or 1e-6 for times that have been through
    float32. Whole numbers are exact, unless float32 has no room for their last digits.
    """
    xp = _inputs.library(values, times)
    is_single = xp.all(times == times.astype(np.float32))
    is_rounded = xp.any(times % 1 != 0) | (is_single & (times.max() > 2**24))
    share = xp.where(is_single, 1e-6, 1.5e-8) * is_rounded
    return share * xp.clip(values, 1e-4 * xp.median(times), xp.ptp(times))


def _tied(times: Any) -> Any:
    """Replace each time by the lowest of those that differ from it only by rounding."""
    xp = _inputs.library(times)
    ordered = xp.sort(times.ravel())
    is_first = xp.diff(ordered, prepend=-np.inf) > rounding(ordered, times)
    lowest = xp.maximum.accumulate(xp.where(is_first, ordered, -np.inf))
    return lowest[xp.searchsorted(ordered, times)]


def _times_and_events(y: Any) -> tuple[Any, Any]:
    """The times, with axes (column of y, row), and the events as zeros and ones."""
    if np.shape(y)[1:] not in ((2,), (3,)):
        raise ValueError(
            f"y has shape {np.shape(y)}, but 'cox' needs two columns: the time, and whether the "
            "event happened then; or three, with the time of entry first. Pass "
            "numpy.column_stack([time, event]), or write Surv(time, event) in a formula."
        )
    cells = np.asarray(y)[:, -1] if _inputs.is_concrete(y) else ()
    if words := [cell for cell in cells if isinstance(cell, str) and not cell[-1:].isdigit()]:
        raise TypeError(
            f"The event, which is the last column of y, holds text such as {str(words[0])!r}. "
            "Say which label is the event, as in Surv(time, status == 'dead')."
        )
    columns = tables.numbers(y, "y").T
    times, events = _tied(columns[:-1]), columns[-1]
    events = tables.refused_where(
        events * (1 - events) != 0,
        events,
        "The last column of y holds {value:g}, but must be 1 for an event and 0 for a censored "
        "time. Put the time first, and recode, as in status == 2.",
    )
    events = tables.refused_where(
        ~(times[-1] >= 0), events, "The time in row {index} is negative. Count from the start."
    )
    return times, tables.refused_where(
        ~events.any(), events, "y has no events: every time is censored. Mark an event with 1."
    )


def survival_times(
    y: Any, offset: Any, weights: Any, ties: str = "efron", strata: np.ndarray | None = None
) -> Response:
    """Read the columns (time, event) or (start, stop, event), as a reader of `responses` does."""
    times, events = _times_and_events(y)
    if ties not in ("efron", "breslow"):
        raise ValueError(f"ties must be 'efron' or 'breslow', but got {ties!r}.")
    if weights is not None and ties == "efron":
        raise ValueError(
            "Efron's rule for ties has no form for weighted rows. Pass ties='breslow'."
        )
    weights = np.ones(len(events)) if weights is None else weights
    found = FollowUp(times[-1], events, np.zeros(len(events), int) if strata is None else strata)
    if len(times) == 1 and strata is None:
        family: Any = Cox.of(found.times, events, weights, ties == "efron")
    else:
        tables.refuse_traced(times, "y, to find who is at risk after a delayed entry")
        starts = tables.refused_where(
            (times[:-1] >= found.times).any(0),
            times[0] if len(times) == 2 else np.full(len(events), -np.inf),
            "Row {index} stops no later than it starts, so it is never at risk. The order is "
            "Surv(start, stop, event). Drop such rows, or move their start a little back.",
        )
        family = IntervalCox.of(starts, found.times, found.strata, events, weights, ties == "efron")
    error = row_error_of((events * weights).sum() / weights.sum(), weights.sum())
    return Response(
        family, events * weights, 0.0, error, caption="log hazard ratio", follow_up=found
    )
