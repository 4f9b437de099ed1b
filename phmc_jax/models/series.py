"""Trend filtering of a series."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.labels import check_same_order
from phmc_jax._core.trees import Numeric
from phmc_jax.likelihoods.counts import Binomial, Poisson
from phmc_jax.likelihoods.families import Family
from phmc_jax.likelihoods.likelihood import FromArguments, Likelihood
from phmc_jax.likelihoods.operators import Mask
from phmc_jax.models import tables
from phmc_jax.models.design import per_row
from phmc_jax.models.imaging import Data, gaussian_model, whole, with_holes
from phmc_jax.models.model import Model, as_given, weighted
from phmc_jax.models.responses import counts
from phmc_jax.models.trends import Trend
from phmc_jax.penalties import TrendFilter
from phmc_jax.penalties.base import matched
from phmc_jax.target import Target

# Each family, with the options that it takes.
_FAMILIES = {
    "gaussian": ("noise",),
    "poisson": ("offset",),
    "binomial": ("trials", "offset"),
    "bernoulli": ("offset",),
}
_TYPICAL_JUMP = 0.01  # of a log mean or of log odds, under the prior of an unknown weight


def _of_counts(data: Data, name: str, trials: Any, offset: Any) -> tuple[Likelihood, np.ndarray]:
    """The likelihood, and a start."""
    if name == "binomial" and trials is None:
        raise ValueError("'binomial' needs trials=. Pass proportions as successes out of trials.")
    values = counts(data.observed, "observed")
    seen = data.operator.observed_entries
    xp = _inputs.library(data, trials, offset)
    failures = None
    family: Family = Poisson()
    start = xp.log(data.start + 0.5)
    if name != "poisson":
        trials = np.ones(len(values)) if trials is None else counts(trials, "trials")
        failures = (trials - values) * (1 if seen is None else seen)
        family = Binomial(trials)
        start = start - xp.log(xp.maximum(trials - data.start, 0) + 0.5)
    if _inputs.is_concrete((values, failures)):
        if failures is not None and failures.min() < 0:
            raise ValueError(f"observed is above its trials at index {failures.argmin()}.")
        if not values.any() or (failures is not None and not failures.any()):
            raise ValueError(
                "observed is all zeros or all successes, so nothing bounds the trend's level. Pass "
                "a series in which both occur."
            )
    elif failures is not None:
        values = _inputs.nan_where(failures < 0, values)
    likelihood = Likelihood(family, data.operator, values, None, seen, offset)
    return likelihood, start - (0 if offset is None else offset)


def _series(values: np.ndarray, places: np.ndarray, order: int) -> Data:
    """A series whose start bridges its gaps by straight lines. A traced one may have gaps."""
    if not _inputs.is_concrete(values):
        is_seen = ~jnp.isnan(values)
        # Gaps are sorted to the end, where they repeat the last point that was seen.
        rows = jnp.argsort(~is_seen)
        rows = jnp.where(is_seen[rows], rows, rows[jnp.sum(is_seen) - 1])
        places = (places - places[0]) / np.ptp(places)
        bridged = jnp.interp(places, jnp.asarray(places)[rows], values[rows])
        return Data(jnp.nan_to_num(values), Mask(is_seen), jnp.where(is_seen, values, bridged))  # type: ignore[arg-type]
    if (seen := ~np.isnan(values)).all():
        return whole(values)
    if seen.sum() <= order:
        raise ValueError(f"A trend of order {order} needs more than {order} observed points.")
    return with_holes(values, None)._replace(start=np.interp(places, places[seen], values[seen]))


def trend_filtering(
    observed: Any,
    *,
    weight: Numeric | None = None,
    noise: Numeric | None = None,
    order: int = 1,
    positions: Any = None,
    family: str = "gaussian",
    trials: Any = None,
    offset: Any = None,
) -> Model:
    """A trend x in a series of numbers, counts or labels, under `penalties.TrendFilter`.

    Args:
        observed: A series. NaN marks a gap, which the trend bridges.
        weight, noise: As in `tv_denoising`.
        order: The degree of the pieces: 0 for steps, 1 for straight lines.
        positions: Increasing numbers or dates, one for each point; by default 0, 1, 2, ...
        family: "gaussian"; "poisson", where x is the log mean; or "binomial" or "bernoulli", where
            it is the log odds of a one.
        trials: Of "binomial": a number, or one for each point.
        offset: Added to the trend of counts or labels, such as the logarithm of an exposure.

    Returns:
        A `Model`, whose position is the trend. Its `predict` interpolates and forecasts.

    Example:
        >>> trend_filtering([1.0, 2.0, 4.0, 3.0], weight=1.0, noise=0.5).initial_position.shape
        (4,)
    """
    values = tables.vector(tables.numbers(observed, "observed", missing_allowed=True), "observed")
    given = {"observed": observed, "positions": positions, "trials": trials, "offset": offset}
    check_same_order({name: each for name, each in given.items() if hasattr(each, "iloc")})
    if family not in _FAMILIES:
        raise ValueError(f"family must be one of {', '.join(_FAMILIES)}, but got {family!r}.")
    options = {"noise": noise, "trials": trials, "offset": offset}
    if extra := [k for k, v in options.items() if v is not None and k not in _FAMILIES[family]]:
        raise ValueError(f"A trend of the family {family!r} has no {extra[0]}. Leave it out.")
    if positions is None:
        tables.check_spacing(observed, "observed")
    trend = Trend.of(positions, len(values), order, tables.runs_backward(observed))
    places = None if positions is None else np.array(trend.places)
    data = _series(values, np.array(trend.places), order)

    def build(weight: Numeric) -> TrendFilter:
        return TrendFilter(weight, order=order, positions=places)

    if family == "gaussian":
        target, start = gaussian_model(data, build, weight, noise)
    else:
        trials, offset = (per_row(None, len(values), given[k], k) for k in ("trials", "offset"))
        likelihood, start = _of_counts(data, family, trials, offset)
        penalty = weighted(build, weight, _TYPICAL_JUMP)
        matched(penalty, start)
        target = Target(FromArguments(as_given), penalty, (likelihood,))
    return Model(target.replace(about=trend, **trend.labels), start)
