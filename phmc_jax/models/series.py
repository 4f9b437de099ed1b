"""`trend_filtering`: a piecewise polynomial trend in a series."""

import functools
from typing import Any

import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric
from phmc_jax.likelihoods.masks import Mask
from phmc_jax.likelihoods.operators import Identity
from phmc_jax.models import tables
from phmc_jax.models.building import keeps_shards
from phmc_jax.models.families import family_named, given
from phmc_jax.models.imaging import Data
from phmc_jax.models.model import Model
from phmc_jax.models.trends import read_positions
from phmc_jax.penalties import TrendFilter


def _bridged(values: np.ndarray, places: np.ndarray, order: int) -> Data:
    """A series whose start bridges its gaps, which are NaN, by straight lines.

    A traced series may have gaps, so it always gets a mask.
    """
    xp = _inputs.library(values)
    is_seen = ~xp.isnan(values)
    if xp is np and is_seen.all():
        return Data(values, Identity(), values)
    if xp is np and is_seen.sum() <= order:
        raise ValueError(f"A trend of order {order} needs more than {order} observed points.")
    # Gaps are sorted to the end, where they repeat the last point that was seen.
    rows = xp.argsort(~is_seen, stable=True)
    rows = xp.where(is_seen[rows], rows, rows[is_seen.sum() - 1])
    places = xp.asarray((places - places[0]) / np.ptp(places))
    bridged = xp.interp(places, places[rows], values[rows])
    return Data(xp.nan_to_num(values), Mask(is_seen), xp.where(is_seen, values, bridged))


@keeps_shards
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
        trials: The trials of "binomial": a number, or one for each point.
        offset: Added to the trend of counts or labels, such as the logarithm of an exposure.

    Returns:
        A `Model`, whose position is the trend. Its `predict` interpolates and forecasts.

    Example:
        >>> trend_filtering([1.0, 2.0, 4.0, 3.0], weight=1.0, noise=0.5).initial_position.shape
        (4,)
    """
    values = tables.vector(tables.numbers(observed, "observed", missing_allowed=True), "observed")
    tables.check_aligned(observed=observed, positions=positions, trials=trials, offset=offset)
    options = given(noise=noise, trials=trials, offset=offset)
    entry = family_named(family, "trend_filtering", **options)
    reader, axes = read_positions(positions, observed, len(values), order)
    places = np.array(reader.places)
    build = functools.partial(
        TrendFilter, order=order, positions=None if positions is None else places
    )
    target, start = entry.trend_filtering(_bridged(values, places, order), build, weight, **options)
    return Model(target.replace(about=reader, **axes), start)
