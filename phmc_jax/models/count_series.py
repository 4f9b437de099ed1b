"""The trend models of counts and of successes, which the table in `families` names."""

from collections.abc import Callable
from typing import Any

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric
from phmc_jax.likelihoods.counts import Binomial
from phmc_jax.likelihoods.families import Family
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.models import tables
from phmc_jax.models.building import as_given, assembled
from phmc_jax.models.imaging import Build, Data
from phmc_jax.models.model import Model
from phmc_jax.models.scales import weighted

# The rate of an unknown weight's exponential prior: a small change of a log mean or of log odds.
_TYPICAL_JUMP = 0.01


def _model(
    family: Family, data: Data, build: Build, weight: Numeric | None, offset: Any, *outcomes: Any
) -> Model:
    """``outcomes`` count each thing that must occur somewhere for the posterior to be proper."""
    if _inputs.is_concrete(outcomes) and not all(each.any() for each in outcomes):
        raise ValueError(
            "observed is all zeros or all successes, so nothing bounds the trend's level. Pass a "
            "series in which both occur."
        )
    observed, operator, start = data
    offset = tables.per_row(None, len(start), offset, "offset")
    likelihood = Likelihood(family, operator, observed, None, operator.observed_entries, offset)
    penalty = weighted(build, weight, _TYPICAL_JUMP)
    start = start if offset is None else start - offset
    return assembled(as_given, (likelihood,), penalty, start, {})


def series_of_counts(
    family: Callable[[], Family], data: Data, build: Build, weight: Any, offset: Any = None
) -> Model:
    """The trend is the logarithm of the counts' mean."""
    values = tables.counts(data.observed, "observed")
    start = _inputs.library(data.start).log(data.start + 0.5)
    return _model(family(), Data(values, data.operator, start), build, weight, offset, values)


def series_of_successes(
    data: Data, build: Build, weight: Any, offset: Any = None, trials: Any = None
) -> Model:
    """The trend is the log odds of a success."""
    if trials is None:
        raise ValueError("'binomial' needs trials=. Pass proportions as successes out of trials.")
    trials = tables.counts(tables.per_row(None, len(data.start), trials, "trials"), "trials")
    values = tables.refused_where(
        data.observed > trials,
        tables.counts(data.observed, "observed"),
        "observed is above its trials at index {index}.",
    )
    xp = _inputs.library(data, trials)
    start = xp.log(data.start + 0.5) - xp.log(xp.maximum(trials - data.start, 0) + 0.5)
    failures = data.operator.apply(trials - values)  # none where nothing was observed
    data = Data(values, data.operator, start)
    return _model(Binomial(trials), data, build, weight, offset, values, failures)
