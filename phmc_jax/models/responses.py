"""Read the response y of a generalised linear model. There is one reader for each kind of data.

The table in `families` says which reader serves which family. Each takes y as the user gave it, the
``offset`` of each row (0.0 if there is none) and its weight (None if there is none), and returns a
`Response`. Those that serve several families first take a function that builds the `Family`.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric
from phmc_jax.likelihoods.counts import Bernoulli, Binomial, Multinomial
from phmc_jax.likelihoods.families import Family
from phmc_jax.likelihoods.ordinal import LOG_GAPS, Ordinal
from phmc_jax.models import tables
from phmc_jax.models.labels import binary, declared_order, read_labels
from phmc_jax.models.scales import as_number, log_of, spread

_PASS_TRIALS = "For counts of successes, pass trials=."


class Response(NamedTuple):
    """The observations as numbers, and what the default priors need to know of them.

    Attributes:
        family: Their distribution, given the linear predictor.
        observed: One number for each row.
        level: The predictor that fits them without any covariate; or one for each class.
        row_error: The standard error of the predictor from a single row, which is one over the
            root of that row's Fisher information.
        scale: The unit of the predictor: the sd of a continuous response, and otherwise 1.
        caption: What the summary must say for the coefficients to be read rightly.
        leaves: The start of each parameter of the family's own, other than a noise level. Each is
            a logarithm, and gets a wide normal prior around zero.
        coords: The labels of the axes "class" and "cutpoint", if it has those.
        num_beyond: How many ordered categories lie below the lowest that occurs, and how many
            above the highest.
        follow_up: The `follow_up.FollowUp` of survival times.
    """

    family: Family
    observed: np.ndarray
    level: Any
    row_error: Numeric
    scale: Numeric = 1.0
    caption: str | None = None
    leaves: dict[str, Any] = {}  # noqa: RUF012  (it is never changed)
    coords: dict[str, list[Any]] = {}  # noqa: RUF012
    num_beyond: tuple[int, int] = (0, 0)
    follow_up: Any = None


def row_error_of(information: Numeric, num_rows: Numeric) -> Numeric:
    """`Response.row_error` of labels, counts or events, from the mean information of a row.

    A row counts for no more than one unit of information, and all rows together for no less.
    """
    xp = _inputs.library(information, num_rows)
    return as_number(xp.clip(information, 1 / num_rows, 1) ** -0.5)


def _numbers(y: Any) -> np.ndarray:
    """A vector of numbers, or an error that names the families for labels."""
    series = tables.as_series(y)
    if series is not None or (_inputs.is_concrete(y) and np.asarray(y).dtype.kind in "OUST"):
        cells = tables.cells_of(y if series is None else series).ravel()
        if all(isinstance(cell, str) and not any(map(str.isdigit, cell)) for cell in cells):
            raise TypeError(
                f"y holds labels such as {cells[0]!r}. Pass family='bernoulli' or 'multinomial'."
            )
    return tables.vector(tables.numbers(y, "y"), "y")


def _quantile(values: np.ndarray, share: float, weights: Any) -> Numeric:
    """A weighted quantile. With whole weights it is NumPy's quantile of the repeated values.

    Among the sorted values, one of weight w fills w consecutive places, and the quantile is
    interpolated between the first and the last place of each.
    """
    xp = _inputs.library(values, weights)
    if weights is None:
        return xp.quantile(values, share)
    # A row of weight zero goes to the first place, with the lowest value of any row that counts.
    values = xp.where(weights > 0, values, xp.where(weights > 0, values, np.inf).min())
    order = xp.argsort(values)
    widths = xp.asarray(weights)[order]
    ends = xp.cumsum(widths)
    places = xp.column_stack([ends - widths, ends - xp.minimum(widths, 1)]).ravel()
    places = xp.where(xp.repeat(widths, 2) > 0, places, 0)
    ordered = xp.argsort(places, stable=True)
    return as_number(
        xp.interp(share * places.max(), places[ordered], xp.repeat(values[order], 2)[ordered])
    )


def real_numbers(
    build: Callable[..., Family], y: Any, offset: Any, weights: Any, **options: Any
) -> Response:
    """Numbers that are the predictor plus an error. Their level is the median, or the quantile."""
    family = build(**options)
    values = _numbers(y)
    level = _quantile(values - offset, options.get("quantile", 0.5), weights)
    scale = spread(values - offset, weights)
    return Response(family, values, level, scale, scale)


def positive_numbers(build: Callable[[], Family], y: Any, offset: Any, weights: Any) -> Response:
    """Positive numbers, whose predictor is the logarithm of their mean."""
    values = _numbers(y)
    values = tables.refused_where(
        values <= 0,
        values,
        "y must be positive for this family, but is {value:g} at index {index}. Drop such rows, or "
        "choose another family.",
    )
    xp = _inputs.library(values, offset, weights)
    level = log_of(xp.average(values / xp.exp(offset), weights=weights))
    scale = spread(xp.log(values) - offset, weights)
    return Response(build(), values, level, scale, scale)


def whole_numbers(
    build: Callable[[], Family], y: Any, offset: Any, weights: Any, leaves: Any = ()
) -> Response:
    """Counts, whose predictor is the logarithm of their mean. ``leaves`` are as in `Response`."""
    values = tables.counts(_numbers(y), "y")
    xp = _inputs.library(values, offset, weights)
    weights = np.ones(len(values)) if weights is None else weights
    with np.errstate(divide="ignore"):
        log_exposure = xp.logaddexp.reduce(offset + xp.log(weights))
    total = (weights * values).sum()
    error = row_error_of(total / weights.sum(), weights.sum())
    return Response(build(), values, xp.log(total + 0.5) - log_exposure, error, leaves=dict(leaves))


def _with_logit_link(
    family: Family, values: Any, trials: Any, offset: Any, weights: Any, caption: str | None = None
) -> Response:
    """So many successes in so many trials. Half a success and half a failure keep it finite."""
    weights = np.ones(len(values)) if weights is None else weights
    num_rows = weights.sum()
    wins = (weights * values).sum()
    losses = (weights * (trials - values)).sum()
    level = log_of((wins + 0.5) / (losses + 0.5)) - (weights * offset).sum() / num_rows
    error = row_error_of(wins * losses / (wins + losses) / num_rows, num_rows)
    return Response(family, values, as_number(level), error, caption=caption)


def two_labels(y: Any, offset: Any, weights: Any, positive: Any = None) -> Response:
    """Any two labels, whose predictor is the log odds of the ``positive`` one."""
    if _inputs.is_concrete(y):
        try:
            ones, caption = binary(y, positive)
        except ValueError as error:
            raise ValueError(f"{error} {_PASS_TRIALS}") from None
        return _with_logit_link(Bernoulli(), ones, 1, offset, weights, caption)
    # Traced labels cannot be listed, so without `positive` any but −1, 0 and 1 becomes NaN.
    labels = _numbers(y)
    is_known = positive is not None or jnp.isin(labels, jnp.array([-1, 0, 1]))
    positive = 1 if positive is None else positive
    found = jnp.where(is_known, labels == positive, jnp.nan)
    return _with_logit_link(Bernoulli(), found, 1, offset, weights, f"log odds of y = {positive}")


def successes(
    y: Any, offset: Any, weights: Any, trials: Any = None, positive: Any = None
) -> Response:
    """Counts of successes in ``trials``; or two columns, successes and failures; or two labels."""
    if trials is None and np.shape(y)[1:] != (2,):
        if positive is None and _inputs.is_concrete(y):
            found = read_labels(y)[1]
            if not isinstance(found[0], str) and {*found} - {-1, 0, 1} and found != [1, 2]:
                raise ValueError(
                    f"y holds {found[:5]}, which do not look like two labels. {_PASS_TRIALS}"
                )
        return two_labels(y, offset, weights, positive)
    values = tables.counts(tables.numbers(y, "y"), "y")
    if trials is None:
        values, trials = values[:, 0], values.sum(1)
    values = tables.vector(values, "y")
    trials = tables.counts(trials, "trials")
    values = tables.refused_where(
        values > trials, values, "y is above trials at index {index}. Swap them?"
    )
    return _with_logit_link(Binomial(trials), values, trials, offset, weights)


def _classes(y: Any, weights: Any, order: list[Any] | None) -> Response:
    """Labels as the numbers of their classes, with the log frequency of each class as its level.

    A category of ``order`` that no row has is a class too, if it lies between two that occur.
    """
    tables.refuse_traced(y, "y, to find its classes")
    labels, found = read_labels(y)
    if not 1 < len(found) <= max(len(labels) / 2, 10):
        raise ValueError(f"y has {len(found)} classes in {len(labels)} rows. Pass its labels.")
    order = order or found
    low, high = order.index(found[0]), order.index(found[-1]) + 1
    numbers = {label: number for number, label in enumerate(order[low:high])}
    codes = np.array([numbers[label] for label in labels])
    xp = _inputs.library(weights)
    sizes = xp.bincount(codes, weights, **({} if xp is np else {"length": len(numbers)}))
    logs = xp.log(xp.where(np.bincount(codes) > 0, sizes, 0.5))
    share = 1 / len(numbers)  # a row tells of one class against the rest, as a Bernoulli trial does
    return Response(
        Multinomial(),
        codes.astype(float),
        logs - logs.mean(),
        (share * (1 - share)) ** -0.5,
        coords={"class": order},
        num_beyond=(low, len(order) - high),
    )


def unordered_classes(y: Any, offset: Any, weights: Any) -> Response:
    """Labels, with a predictor for each class."""
    if np.ndim(offset):
        raise ValueError("An offset that all classes share changes nothing. Leave it out.")
    return _classes(y, weights, None)


def ordered_classes(y: Any, offset: Any, weights: Any) -> Response:
    """Ordered categories or numbers, with one predictor and a cutpoint between each two classes."""
    order = declared_order(tables.as_series(y))
    response = _classes(y, weights, order)
    classes = response.coords["class"][response.num_beyond[0] :][: len(response.level)]
    if isinstance(classes[0], str) and order is None:
        raise ValueError(
            f"y holds the labels {classes[:5]}, which have no order. Give them one, as in "
            "pandas.Categorical(y, ['low', 'middle', 'high'], ordered=True), or number them."
        )
    xp = _inputs.library(response.level, offset)
    sums = xp.cumsum(xp.exp(response.level))
    cutpoints = xp.log(sums[:-1] / (sums[-1] - sums[:-1]))  # the cumulative log odds
    mean_offset = xp.average(offset, weights=weights) if np.ndim(offset) else 0
    return response._replace(
        family=Ordinal(xp.diff(cutpoints)),
        level=as_number(-cutpoints[0] - mean_offset),
        caption=f"log odds of a higher class, from {classes[0]} to {classes[-1]}",
        leaves={LOG_GAPS: xp.log(xp.diff(cutpoints))},
        coords=response.coords | {"cutpoint": [f"{a}|{b}" for a, b in itertools.pairwise(classes)]},
    )
