"""The positions of a series, and its trend at other ones."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from phmc_jax.likelihoods.families import Gaussian
from phmc_jax.models import tables
from phmc_jax.models.design import per_row
from phmc_jax.models.readers import Reader
from phmc_jax.penalties import TrendFilter
from phmc_jax.penalties.core import descendants
from phmc_jax.penalties.differences import in_spacings
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target

_FURTHEST = 100_000  # spacings


def _read(positions: Any, zone: Any = None) -> tuple[np.ndarray, bool, Any]:
    """The positions as numbers, whether those are seconds, and their time zone or else this one."""
    import pandas as pd

    series = tables.as_series(positions)
    index = pd.Index(np.ravel(np.asarray(positions)) if series is None else series.to_list())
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
    """The points after ``trend`` whose differences are ``jumps``. ``places`` covers both."""
    known = trend.shape[-1]
    differences = [trend.astype(float)]
    gains = []
    for k in range(1, order + 1):
        gains.append(k / (places[k:] - places[:-k]))
        differences.append(np.diff(differences[-1]) * gains[-1][: known - k])
    for k in reversed(range(order + 1)):
        jumps = differences[k][..., -1:] + np.cumsum(jumps, -1)
        jumps = jumps / gains[k - 1][known - k :] if k else jumps
    return jumps


@dataclasses.dataclass(frozen=True)
class Trend(Reader):
    """Between its points a trend is a line, or a step. Beyond the last it follows its prior."""

    places: tuple[float, ...]
    is_dated: bool
    order: int
    labels: dict[str, Any] = dataclasses.field(compare=False)  # fields of the target
    zone: Any = dataclasses.field(default=None, compare=False)
    runs_backward: bool = False  # whether the series came with its newest point first

    @classmethod
    def of(cls, positions: Any, length: int, order: int, runs_backward: bool) -> Self:
        """Read and check the positions of a series of this length."""
        if positions is None:
            return cls(tuple(range(length)), False, order, {}, None, runs_backward)
        tables.refuse_traced(positions, "positions")
        places, is_dated, zone = _read(positions)
        if len(places) != length:
            raise ValueError(f"positions has length {len(places)}, but observed has {length}.")
        in_spacings(places)
        series = tables.as_series(positions)
        coords = tuple(np.ravel(np.asarray(positions)) if series is None else series.to_list())
        labels = {"dims": (("x", ("position",)),), "coords": (("position", coords),)}
        return cls(tuple(places.tolist()), is_dated, order, labels, zone)

    def predict(
        self, target: Target, result: Result, new: Any, offset: Any, generator: np.random.Generator
    ) -> np.ndarray:
        if new is None:
            return super().predict(target, result, None, offset, generator)
        likelihood = self.likelihood(target)
        if (offset is None) != (likelihood.offset is None):
            raise ValueError(
                "Pass the offset of the new positions if the model has one, or offset=0."
            )
        bare = likelihood.replace(family=Gaussian(), offset=None)
        trend = self._at(
            target, result, self.mean_response(bare, self.positions(result)), new, generator
        )
        if offset is not None:
            trend = trend + per_row(None, trend.shape[-1], offset, "offset")
        return (
            trend
            if likelihood.family.is_quadratic
            else np.asarray(likelihood.family.mean(jnp.asarray(trend)))
        )

    def _at(
        self,
        target: Target,
        result: Result,
        trend: np.ndarray,
        new: Any,
        generator: np.random.Generator,
    ) -> np.ndarray:
        """The trend at new positions."""
        places = np.array(self.places)
        if self.runs_backward:
            raise ValueError(
                "The series has its newest point first, so a forecast would go into the past. Fit "
                "observed.sort_index(), with positions= set to its index."
            )
        wanted, is_dated, zone = _read(new, self.zone)
        if is_dated and self.is_dated and zone is not None and self.zone is None:
            raise ValueError("The new dates have a time zone, and the model's none. Drop it first.")
        if is_dated != self.is_dated or wanted.min() < places[0]:
            kind = "dates" if self.is_dated else "numbers"
            raise ValueError(
                f"The new positions must be {kind}, and none before the model's first."
            )
        wanted = (wanted - places[0]) / np.median(np.diff(places))
        places = in_spacings(places)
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
        low = np.minimum(np.floor(index + 1e-9).astype(int), len(places) - 1)
        share = (index - low) * (self.order > 0)
        high = np.minimum(low + 1, len(places) - 1)
        return trend[..., low] * (1 - share) + trend[..., high] * share
