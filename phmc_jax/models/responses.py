"""Read the response of a generalised linear model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric
from phmc_jax.likelihoods.counts import Bernoulli, Binomial, Multinomial, NegativeBinomial, Poisson
from phmc_jax.likelihoods.families import Family, Gaussian, Kinked, StudentT
from phmc_jax.likelihoods.gamma import Gamma
from phmc_jax.likelihoods.ordinal import Ordinal
from phmc_jax.models import tables
from phmc_jax.models.follow_up import FollowUp, read_follow_up
from phmc_jax.models.labels import binary, cells_of, declared_order, read_labels
from phmc_jax.models.model import as_number, log_of, spread

# Each family, with the options that it takes.
FAMILIES = {
    "gaussian": ("noise",),
    "student_t": ("noise", "dof"),
    "quantile": ("noise", "quantile"),
    "bernoulli": ("positive",),
    "binomial": ("trials", "positive"),
    "multinomial": (),
    "poisson": (),
    "negative_binomial": (),
    "gamma": ("noise",),
    "ordinal": (),
    "cox": ("ties",),
}


class Response(NamedTuple):
    """The observations, and the rough level and scale of their predictor."""

    family: Family
    observed: np.ndarray
    level: Any
    scale: Numeric = 1.0
    caption: str | None = None
    classes: list[Any] | None = None
    follow_up: FollowUp | None = None  # if the observations are events
    # The ordered categories below the lowest and above the highest that occur.
    beyond: tuple[list[Any], list[Any]] = ([], [])


def counts(values: np.ndarray, name: str) -> np.ndarray:
    """Refuse what are no counts. If they are traced, those become NaN."""
    if not _inputs.is_concrete(values):
        return _inputs.nan_where((values < 0) | (values % 1 != 0), values)
    for is_wrong, what in ((values < 0, "negative"), (values % 1 != 0, "not whole")):
        if is_wrong.any():
            where = ", ".join(map(str, np.argwhere(is_wrong)[0]))
            raise ValueError(
                f"{name} must hold counts, but {values[is_wrong][0]:g} at index {where} is {what}. "
                "Pass the raw counts, with any exposure or background apart."
            )
    return values


def _log_odds(successes: np.ndarray, trials: np.ndarray, weights: Any) -> Numeric:
    odds = ((weights * successes).sum() + 0.5) / ((weights * (trials - successes)).sum() + 0.5)
    return log_of(odds)


def _quantile(values: np.ndarray, share: float, weights: np.ndarray | None) -> Numeric:
    """A weighted quantile. With whole weights it is NumPy's quantile of the repeated values."""
    xp = _inputs.library(values, weights)
    if weights is None:
        return xp.quantile(values, share)
    # A row that does not count gets no width, and the value of the lowest row that does.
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


def _binomial(y: Any, trials: np.ndarray | None, weights: Any) -> Response:
    successes = counts(tables.numbers(y, "y"), "y")
    if trials is None:
        successes, trials = successes[:, 0], successes.sum(1)
    successes = tables.vector(successes, "y")
    is_above = successes > (trials := counts(trials, "trials"))
    if _inputs.is_concrete(is_above) and is_above.any():
        raise ValueError(f"y is above trials at index {np.argmax(successes > trials)}. Swap them?")
    successes = _inputs.nan_where(is_above, successes)
    return Response(Binomial(trials), successes, _log_odds(successes, trials, weights))


def _traced_labels(y: Any, positive: Any, weights: Any) -> Response:
    """The classes cannot be read, so a label other than −1, 0 and 1 makes the likelihood NaN."""
    labels = tables.vector(tables.numbers(y, "y"), "y")
    is_known = positive is not None or jnp.isin(labels, jnp.array([-1, 0, 1]))
    positive = 1 if positive is None else positive
    ones: Any = jnp.where(is_known, labels == positive, jnp.nan)
    level = _log_odds(ones, 1 + 0 * ones, weights)
    return Response(Bernoulli(), ones, level, 1, f"log odds of y = {positive}")


def _labels(y: Any, positive: Any, is_binomial: bool, weights: Any) -> Response:
    if not _inputs.is_concrete(y):
        return _traced_labels(y, positive, weights)
    try:
        found = read_labels(y)[1]
        are_counts = not isinstance(found[0], str) and {*found} - {-1, 0, 1} and found != [1, 2]
        if is_binomial and positive is None and are_counts:
            raise ValueError(f"y holds {found[:5]}, which do not look like two labels.")
        ones, positive = binary(y, positive)
    except ValueError as error:
        raise ValueError(f"{error} For counts of successes, pass trials=.") from None
    caption = f"log odds of y = {'1' if positive == 1 else positive}"
    return Response(Bernoulli(), ones, _log_odds(ones, 1 + 0 * ones, weights), 1, caption)


def _classes(y: Any, weights: np.ndarray | None, is_ordinal: bool = False) -> Response:
    tables.refuse_traced(y, "y, to find its classes")
    labels, classes = read_labels(y)
    if not 1 < len(classes) <= max(len(labels) / 2, 10):
        raise ValueError(f"y has {len(classes)} classes in {len(labels)} rows. Pass its labels.")
    # An ordered category that no row has is a class too, if it lies between two that occur.
    order = (is_ordinal and declared_order(tables.as_series(y))) or classes
    low, high = order.index(classes[0]), order.index(classes[-1]) + 1
    numbers = {label: number for number, label in enumerate(order[low:high])}
    codes = np.array([numbers[label] for label in labels])
    xp = _inputs.library(weights)
    sizes = xp.bincount(codes, weights, **({} if xp is np else {"length": len(numbers)}))
    logs = xp.log(xp.where(np.bincount(codes) > 0, sizes, 0.5))
    response = Response(Multinomial(), codes.astype(float), logs - logs.mean())
    return response._replace(classes=list(numbers), beyond=(order[:low], order[high:]))


def _ordered_classes(y: Any, weights: np.ndarray | None) -> Response:
    response = _classes(y, weights, is_ordinal=True)
    assert response.classes is not None
    if isinstance(response.classes[0], str) and declared_order(tables.as_series(y)) is None:
        raise ValueError(
            f"y holds the labels {response.classes[:5]}, which have no order. Give them one, as in "
            "pandas.Categorical(y, ['low', 'middle', 'high'], ordered=True), or number them."
        )
    xp = _inputs.library(response.level)
    sums = xp.cumsum(xp.exp(response.level))
    thresholds = xp.log(sums[:-1] / (sums[-1] - sums[:-1]))
    caption = f"log odds of a higher class, from {response.classes[0]} to {response.classes[-1]}"
    family = Ordinal(xp.diff(thresholds))
    return response._replace(family=family, level=as_number(-thresholds[0]), caption=caption)


def _positive(values: np.ndarray, shift: Any, weights: np.ndarray | None) -> Response:
    if _inputs.is_concrete(values) and values.min() <= 0:
        raise ValueError(
            f"y must be positive for 'gamma', but is {values.min():g} at index {values.argmin()}. "
            "Drop such rows, or choose another family."
        )
    values = _inputs.nan_where(values <= 0, values)
    xp = _inputs.library(values, shift, weights)
    level = log_of(xp.average(values / xp.exp(shift), weights=weights))
    return Response(Gamma(), values, level, spread(xp.log(values) - shift, weights))


def read_response(
    name: str,
    y: Any,
    offset: np.ndarray | None,
    weights: np.ndarray | None,
    strata: np.ndarray | None = None,
    **options: Any,
) -> Response:
    """``options`` holds those of all families, with None for each that is not given."""
    if name not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}, but got {name!r}.")
    if extra := [
        k for k, value in options.items() if value is not None and k not in FAMILIES[name]
    ]:
        raise ValueError(f"The family {name!r} has no {extra[0]}. Leave it out.")
    xp = _inputs.library(y, offset, weights)
    if weights is not None and _inputs.is_concrete((y, weights)) and not weights.all():
        # Rows that do not count may hold anything, so they take the response of one that does.
        rows = np.where(weights > 0, np.arange(len(weights)), np.argmax(weights > 0))
        y = tables.taken(y, rows)
        options["trials"] = None if options["trials"] is None else options["trials"][rows]
        strata = None if strata is None else strata[rows]
    shift = 0.0 if offset is None else offset
    times = 1 if weights is None else weights
    if name == "multinomial":
        if offset is not None:
            raise ValueError("An offset that all classes share changes nothing. Leave it out.")
        return _classes(y, weights)
    if name == "cox":
        partial, follow_up = read_follow_up(y, weights, options["ties"], strata)
        return Response(
            partial, follow_up.events * times, 0.0, 1.0, "log hazard ratio", None, follow_up
        )
    if name in ("bernoulli", "binomial", "ordinal"):
        if name == "ordinal":
            response = _ordered_classes(y, weights)
        elif name == "binomial" and (options["trials"] is not None or np.shape(y)[1:] == (2,)):
            response = _binomial(y, options["trials"], times)
        else:
            response = _labels(y, options["positive"], name == "binomial", times)
        return response._replace(
            level=response.level - (0 if offset is None else xp.average(offset, weights=weights))
        )
    series = tables.as_series(y)
    if series is not None or (_inputs.is_concrete(y) and np.asarray(y).dtype.kind in "OUST"):
        cells = np.ravel(np.array(y, object) if series is None else cells_of(series))
        if all(isinstance(cell, str) and not any(map(str.isdigit, cell)) for cell in cells):
            raise TypeError(
                f"y holds labels such as {cells[0]!r}. Pass family='bernoulli' or 'multinomial'."
            )
    values = tables.vector(tables.numbers(y, "y"), "y")
    if name in ("poisson", "negative_binomial"):
        with np.errstate(divide="ignore"):
            exposure = xp.logaddexp.reduce(shift + xp.log(times + 0 * values))
        level = xp.log((times * (values := counts(values, "y"))).sum() + 0.5) - exposure
        return Response(Poisson() if name == "poisson" else NegativeBinomial(), values, level)
    if name == "gamma":
        return _positive(values, shift, weights)
    family: Family = Gaussian()
    share = 0.5 if options["quantile"] is None else options["quantile"]
    if name == "student_t":
        dof = 5.0 if options["dof"] is None else options["dof"]
        family = StudentT(_inputs.positive_number(dof, "dof"))
    elif name == "quantile":
        if _inputs.positive_number(share, "quantile") >= 1:
            raise ValueError(f"quantile must be below 1, such as 0.9, but got {share}.")
        family = Kinked(float(share), 1 - float(share))
    return Response(
        family, values, _quantile(values - shift, share, weights), spread(values - shift, weights)
    )
