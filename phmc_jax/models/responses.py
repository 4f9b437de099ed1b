"""Read the response of a generalised linear model."""

from typing import Any, NamedTuple

import numpy as np

from phmc_jax import _inputs
from phmc_jax.likelihoods.counts import Bernoulli, Binomial, Multinomial, NegativeBinomial, Poisson
from phmc_jax.likelihoods.families import Family, Gaussian, Kinked, StudentT
from phmc_jax.models import tables
from phmc_jax.models.labels import binary, read_labels
from phmc_jax.models.model import spread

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
}


class Response(NamedTuple):
    """The observations, and the rough level and scale of their predictor."""

    family: Family
    observed: np.ndarray
    level: Any
    scale: float = 1.0
    caption: str | None = None
    classes: list[Any] | None = None


def counts(values: np.ndarray, name: str) -> np.ndarray:
    """Refuse what are no counts."""
    for is_wrong, what in ((values < 0, "negative"), (values % 1 != 0, "not whole")):
        if is_wrong.any():
            where = ", ".join(map(str, np.argwhere(is_wrong)[0]))
            raise ValueError(
                f"{name} must hold counts, but {values[is_wrong][0]:g} at index {where} is {what}. "
                "Pass the raw counts, with any exposure or background apart."
            )
    return values


def _log_odds(successes: np.ndarray, trials: np.ndarray) -> float:
    return float(np.log((successes.sum() + 0.5) / ((trials - successes).sum() + 0.5)))


def _binomial(y: Any, trials: np.ndarray | None) -> Response:
    successes = counts(tables.numbers(y, "y"), "y")
    if trials is None:
        successes, trials = successes[:, 0], successes.sum(1)
    successes = tables.vector(successes, "y")
    if (successes > counts(trials, "trials")).any():
        raise ValueError(f"y is above trials at index {np.argmax(successes > trials)}. Swap them?")
    return Response(Binomial(trials), successes, _log_odds(successes, trials))


def _classes(y: Any) -> Response:
    labels, classes = read_labels(y)
    if not 1 < len(classes) <= max(len(labels) / 2, 10):
        raise ValueError(f"y has {len(classes)} classes in {len(labels)} rows. Pass its labels.")
    numbers = {label: number for number, label in enumerate(classes)}
    codes = np.array([numbers[label] for label in labels])
    logs = np.log(np.bincount(codes))
    return Response(Multinomial(), codes.astype(float), logs - logs.mean(), classes=classes)


def read_response(name: str, y: Any, offset: np.ndarray | None, **options: Any) -> Response:
    """``options`` holds those of all families, with None for each that is not given."""
    if name not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}, but got {name!r}.")
    if extra := [
        k for k, value in options.items() if value is not None and k not in FAMILIES[name]
    ]:
        raise ValueError(f"The family {name!r} has no {extra[0]}. Leave it out.")
    shift = 0.0 if offset is None else offset
    if name == "multinomial":
        if offset is not None:
            raise ValueError("An offset that all classes share changes nothing. Leave it out.")
        return _classes(y)
    if name == "binomial" and (options["trials"] is not None or np.shape(y)[1:] == (2,)):
        response = _binomial(y, options["trials"])
        return response._replace(level=response.level - np.mean(shift))
    if name in ("bernoulli", "binomial"):
        try:
            ones, positive = binary(y, options["positive"])
        except ValueError as error:
            raise ValueError(f"{error} For counts of successes, pass trials=.") from None
        caption = f"log odds of y = {'1' if positive == 1 else positive}"
        return Response(
            Bernoulli(), ones, _log_odds(ones, 1 + 0 * ones) - np.mean(shift), 1, caption
        )
    values = tables.vector(tables.numbers(y, "y"), "y")
    if name in ("poisson", "negative_binomial"):
        level = np.log(counts(values, "y").sum() + 0.5) - np.logaddexp.reduce(shift + 0 * values)
        return Response(Poisson() if name == "poisson" else NegativeBinomial(), values, level)
    family: Family = Gaussian()
    share = 0.5 if options["quantile"] is None else options["quantile"]
    if name == "student_t":
        dof = 5.0 if options["dof"] is None else options["dof"]
        family = StudentT(_inputs.positive_number(dof, "dof"))
    elif name == "quantile":
        if _inputs.positive_number(share, "quantile") >= 1:
            raise ValueError(f"quantile must be below 1, such as 0.9, but got {share}.")
        family = Kinked(float(share), 1 - float(share))
    return Response(family, values, np.quantile(values - shift, share), spread(values - shift))
