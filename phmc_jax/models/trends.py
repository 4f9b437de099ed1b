"""The positions of a series, and the reader that predicts its trend at other positions."""

import dataclasses
import sys
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax.likelihoods.families import Gaussian
from phmc_jax.models import tables
from phmc_jax.models.readers import Reader
from phmc_jax.penalties import TrendFilter
from phmc_jax.penalties.core import descendants
from phmc_jax.penalties.differences import in_spacings
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target

# The longest forecast, in spacings. A *spacing* is the median gap between the series' positions.
_FURTHEST = 100_000


def check_spacing(series: Any, name: str) -> None:
    """Warn of a pandas series whose index shows that its points are not evenly spaced."""
    if not hasattr(series, "iloc") or len(index := series.index) < 3:
        return
    if index.inferred_type in ("date", "datetime"):
        index = sys.modules["pandas"].to_datetime(index)
    ticks = np.asarray(getattr(index, "asi8", index) if index.dtype.kind in "mMO" else index)
    # pandas warns that the type of the frequency will change. Any type will do.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        if ticks.dtype.kind not in "iuf" or getattr(index, "inferred_freq", None) is not None:
            return
    gaps = np.diff(ticks).astype(float)
    if np.ptp(gaps) > 0.15 * np.abs(gaps).min():  # months differ by a tenth
        place = int(np.argmax(np.abs(gaps - np.median(gaps))))
        _inputs.warn(
            f"{name} is taken as evenly spaced, but its index is not: it goes from {index[place]} "
            f"to {index[place + 1]}. Use trend_filtering with positions={name}.index, or pass "
            f"{name}.to_numpy() if the index means nothing."
        )


def _listed(positions: Any) -> Any:
    series = tables.as_series(positions)
    return np.ravel(np.asarray(positions)) if series is None else series.to_list()


def _as_numbers(positions: Any, zone: Any = None) -> tuple[np.ndarray, bool, Any]:
    """The positions as numbers, whether they were dates, and their time zone.

    Dates and durations become seconds. Dates without a zone of their own are read in ``zone``.
    """
    import pandas as pd

    index = pd.Index(_listed(positions))
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if index.inferred_type in ("string", "mixed"):
        raise TypeError(
            "positions holds text. Parse it first, with pandas.to_datetime and its format=."
        )
    is_dated = index.inferred_type in ("date", "datetime", "datetime64")
    if is_dated:
        if (own := getattr(index[0], "tzinfo", None)) is None and zone is not None:
            index = pd.to_datetime(index).tz_localize(zone)
        zone = own or zone
        index = pd.to_datetime(index, utc=True) - pd.Timestamp(0, tz="UTC")
    numbers = index.total_seconds() if isinstance(index, pd.TimedeltaIndex) else index
    return tables.numbers(np.asarray(numbers), "positions"), is_dated, zone


def _continued(trend: np.ndarray, places: np.ndarray, jumps: np.ndarray, order: int) -> np.ndarray:
    """The points after ``trend`` whose differences of order + 1 are ``jumps``.

    These are the divided differences of `TrendFilter`, so each is undone by a cumulative sum from
    its last known value. ``places`` holds the positions of the known points and of the new ones.
    """
    known = trend.shape[-1]
    gains = [np.ones_like(places), *(k / (places[k:] - places[:-k]) for k in range(1, order + 1))]
    differences = [trend.astype(float)]
    for k in range(1, order + 1):
        differences.append(np.diff(differences[-1]) * gains[k][: known - k])
    for k in reversed(range(order + 1)):
        jumps = (differences[k][..., -1:] + np.cumsum(jumps, -1)) / gains[k][known - k :]
    return jumps


@dataclasses.dataclass(frozen=True)
class Trend(Reader):
    """Between its points a trend is a line, or at order 0 a step. Beyond them it follows its prior.

    Attributes:
        places: The positions of the series, as numbers.
        order: The degree of the trend's pieces.
        is_dated, zone: Whether the positions were dates, and their time zone.
        runs_backward: Whether the series came with its newest point first.
    """

    places: tuple[float, ...]
    order: int
    is_dated: bool = False
    zone: Any = dataclasses.field(default=None, compare=False)
    runs_backward: bool = False

    def predict(
        self,
        target: Target,
        result: Result,
        new: Any,
        offset: Any,
        times: Any,
        groups: bool,
        generator: np.random.Generator,
    ) -> np.ndarray:
        if new is None or times is not None:
            return super().predict(target, result, None, offset, times, groups, generator)
        likelihood = self.likelihood(target)
        if (offset is None) != (likelihood.offset is None):
            raise ValueError(
                "Pass the offset of the new positions if the model has one, or offset=0."
            )
        # The mean of a Gaussian is the predictor, which without the offset is the trend itself.
        bare = likelihood.replace(family=Gaussian(), offset=None)
        trend = self.mean_response(bare, self.positions(result))
        trend = self._at(target, result, trend, new, generator)
        if offset is not None:
            trend = trend + tables.per_row(None, trend.shape[-1], offset, "offset")
        family = likelihood.family
        return trend if family.is_quadratic else np.asarray(family.mean(jnp.asarray(trend)))

    def _at(
        self,
        target: Target,
        result: Result,
        trend: np.ndarray,
        new: Any,
        generator: np.random.Generator,
    ) -> np.ndarray:
        """Draws of the trend at new positions, from those at the model's own."""
        if self.runs_backward:
            raise ValueError(
                "The series has its newest point first, so a forecast would go into the past. Fit "
                "observed.sort_index(), with positions= set to its index."
            )
        wanted, is_dated, zone = _as_numbers(new, self.zone)
        if is_dated and self.is_dated and zone is not None and self.zone is None:
            raise ValueError("The new dates have a time zone, and the model's none. Drop it first.")
        if is_dated != self.is_dated or wanted.min() < self.places[0]:
            raise ValueError(
                f"The new positions must be {'dates' if self.is_dated else 'numbers'}, and none "
                "before the model's first."
            )
        wanted = (wanted - self.places[0]) / np.median(np.diff(self.places))
        places = in_spacings(np.array(self.places))
        # A forecast goes on one spacing at a time, with the Laplace jumps of the prior.
        if (ahead := int(np.ceil(wanted.max() - places[-1]))) > 0:
            (term,) = (t for t in descendants(target.penalty) if isinstance(t, TrendFilter))
            if np.size(term.outer.weight) > 1 or ahead > _FURTHEST:
                raise ValueError(
                    f"A forecast needs one weight, and ends {_FURTHEST} spacings ahead."
                )
            weight = result.weights["weight"][..., None] if result.weights else term.outer.weight
            jumps = generator.laplace(size=(*trend.shape[:2], ahead)) / weight
            places = np.append(places, places[-1] + np.arange(1, ahead + 1))
            trend = np.dstack([trend, _continued(trend, places, jumps, self.order)])
        index = np.interp(wanted, places, np.arange(len(places)))
        low = np.floor(index + 1e-9).astype(int)
        share = (index - low) * (self.order > 0)
        return trend[..., low] * (1 - share) + trend.take(low + 1, -1, mode="clip") * share


def read_positions(positions: Any, observed: Any, length: int, order: int) -> tuple[Trend, dict]:
    """The reader of a series of this length, and the target's fields that label its draws."""
    if positions is None:
        check_spacing(observed, "observed")
        index = observed.index if hasattr(observed, "iloc") and length > 1 else None
        falls = index is not None and index.is_monotonic_decreasing and index.is_unique
        return Trend(tuple(range(length)), order, runs_backward=falls), {}
    tables.refuse_traced(positions, "positions")
    places, is_dated, zone = _as_numbers(positions)
    if len(places) != length:
        raise ValueError(f"positions has length {len(places)}, but observed has {length}.")
    in_spacings(places)  # which raises unless they increase
    axes = {"dims": (("x", ("position",)),), "coords": (("position", tuple(_listed(positions))),)}
    return Trend(tuple(places.tolist()), order, is_dated, zone), axes
