"""`glm`: generalised linear models with a penalty.

`design` or `formulas` reads the covariates, the family's reader in `responses` reads y, `priors`
scales the priors to both, and `mixed` adds any random effects.
"""

import dataclasses
from typing import Any

import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric, size
from phmc_jax.likelihoods.likelihood import LOG_NOISE, FromArguments, Likelihood
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.models import tables
from phmc_jax.models.building import as_given, inside, keeps_shards
from phmc_jax.models.column_checks import (
    warn_of_ones,
    warn_of_outcome,
    warn_of_response,
    warn_of_units,
)
from phmc_jax.models.design import design
from phmc_jax.models.families import Entry, family_named, given
from phmc_jax.models.formulas import read_formula
from phmc_jax.models.mixed import Mixed, mixed_energy
from phmc_jax.models.model import Model
from phmc_jax.models.predictions import Regression, recorded_draw, row_labels
from phmc_jax.models.priors import (
    WEAK_PRIOR_SD,
    Units,
    WeakPrior,
    coefficient_prior,
    former_prior,
    unpenalised_columns,
)
from phmc_jax.models.responses import Response
from phmc_jax.models.scales import column_moments, log_of
from phmc_jax.penalties import Penalty
from phmc_jax.target import Target

# A column whose mean is this many times its sd is nearly collinear with the intercept.
_NEARLY_CONSTANT = 30


def _covariates(X: Any, y: Any, entry: Entry, intercept: bool) -> tuple[Any, Any, Any, Regression]:
    """The user's table, the response, the design matrix, and the reader that codes new rows.

    X and y are those of `glm`, so with a formula y is the table.
    """
    # Cutpoints and a baseline hazard take the intercept's place, also in the coding of factors.
    intercept = intercept or entry.has_own_level
    if not isinstance(X, str):
        matrix, coding = design(X, y, intercept)
        return X, y, matrix, Regression(coding, row_labels(X, y))
    formula, response = read_formula(X, y, intercept, "strata" in entry.options)
    matrix = formula.matrix(y)
    tables.check_rows(None, len(matrix), response, "response")
    if formula.coding.has_intercept:
        warn_of_ones(matrix, formula.coding.names)
    elif entry.has_own_level:
        raise ValueError("This family has a level of its own. Leave out the formula's 0 or −1.")
    return y, response, matrix, Regression(formula.coding, row_labels(y, response), formula)


def _response(
    entry: Entry, y: Any, offset: Any, weights: Any, options: dict[str, Any], **by_row: Any
) -> Response:
    """Read y with the family's reader. ``by_row`` are those of its options that are vectors."""
    by_row = given(**by_row)
    if weights is not None and _inputs.is_concrete(weights) and not weights.any():
        raise ValueError("sample_weight is zero in every row.")
    if weights is not None and _inputs.is_concrete((y, weights)) and not weights.all():
        # A row of weight zero may hold anything, so it takes the response of one that counts.
        rows = np.where(weights > 0, np.arange(len(weights)), np.argmax(weights > 0))
        y = tables.taken(y, rows)
        by_row = {name: values[rows] for name, values in by_row.items()}
    return entry.glm(y, 0.0 if offset is None else offset, weights, **options, **by_row)


def _operator(matrix: Any, means: Any, sds: Any, has_intercept: bool, is_partial: bool) -> Design:
    """The linear predictor. A dense matrix is centred, so that float32 keeps its digits.

    In a partial likelihood any common shift cancels, so there the means are not added back.
    """
    # Where the means are traced, assume the case that would do harm if it were overlooked.
    leans = not _inputs.is_concrete(means) or bool(np.any(np.abs(means) > _NEARLY_CONSTANT * sds))
    if not has_intercept or _inputs.is_sparse(matrix):
        return Design(matrix, None, leans and not is_partial)
    return Design(matrix - means, None if is_partial else means, leans and not is_partial)


def _axes(reader: Regression, response: Response, start: dict[str, Any]) -> dict[str, Any]:
    """The ``dims`` and the ``coords`` of the target: the names and labels of the draws' axes."""
    by_class = ["class"] * np.ndim(response.level)
    dims = {"beta": ["covariate", *by_class]}
    coords = given(covariate=reader.coding.names) | response.coords
    if by_class and "intercept" in start:
        dims["intercept"] = by_class
    if "cutpoint" in coords:
        dims["cutpoints"] = ["cutpoint"]
    for name, term in reader.groups.items():
        levels, effects, pairs = (f"{name}_{axis}" for axis in ("level", "effect", "pair"))
        coords[levels] = [k[0] if len(k) == 1 else ":".join(map(str, k)) for k in term.by.levels]
        dims[f"effects_{name}"] = [levels, effects] if len(term.names) > 1 else [levels]
        if len(term.names) > 1:
            dims |= {f"sd_{name}": [effects], f"correlation_{name}": [pairs]}
            coords[effects] = term.names
            coords[pairs] = [f"{a} & {b}" for k, b in enumerate(term.names) for a in term.names[:k]]
    return {"dims": dims, "coords": coords}


def _model(
    table: Any, reader: Regression, response: Response, f: Any, penalty: Any, start: dict[str, Any]
) -> Model:
    """Add any random effects to the likelihood f, and assemble the target."""
    if reader.groups:
        if np.ndim(response.level):
            raise ValueError(
                "Random effects need one predictor a row, and this family has one for each class."
            )
        groups = {name: term.read(table) for name, term in reader.groups.items()}
        f = Mixed.of(f, start, float(response.scale), groups)
        start = start | {name: leaf for term in f.terms for name, leaf in term.start().items()}
    if not size(start):
        raise ValueError(
            "The model has no parameter: no covariate, no group, and no intercept, which Cox's "
            "model never has. Add a term to the formula."
        )
    target = Target(
        mixed_energy if reader.groups else FromArguments(as_given),
        dict.fromkeys(start) | {"beta": penalty},
        (f,),
        output=recorded_draw if reader.groups or "cutpoint" in response.coords else None,
        **_axes(reader, response, start),
    )
    reader = dataclasses.replace(
        reader,
        follow_up=response.follow_up if _inputs.is_concrete(response.follow_up) else None,
        classes=tuple(response.coords.get("class", ())),
        num_beyond=response.num_beyond,
    )
    return Model(target.replace(about=reader, caption=response.caption), start)


@keeps_shards
def glm(
    X: Any,
    y: Any,
    family: str = "gaussian",
    *,
    weight: Numeric | None = None,
    penalty: Penalty | None = None,
    offset: Any = None,
    sample_weight: Any = None,
    standardize: bool = True,
    intercept: bool = True,
    noise: Numeric | None = None,
    dof: Numeric | None = None,
    quantile: float | None = None,
    trials: Any = None,
    positive: Any = None,
    ties: str | None = None,
    unpenalized: Any = None,
) -> Model:
    """A generalised linear model, by default under an L1 penalty of unknown weight.

    Args:
        X: A table, an array or a sparse matrix. Categories and text become indicators.
            Or a formula such as ``"y ~ a * b + (1 + a | g)"``, which is evaluated as code.
        y: The response of each row. For "binomial" it may be two columns: successes, failures.
            For "cox" it is two: the time, and whether the event happened; or three, with the
            time of entry first.
            With a formula, it is the table.
        family: "gaussian", "student_t", "quantile", "bernoulli", "binomial", "multinomial",
            "ordinal", "poisson", "negative_binomial", "gamma" or "cox". Labels have a logit link,
            and the last four a log link.
        weight: The weight of the L1 penalty: a number, one for each column, or None to sample it.
        penalty: Any other penalty, in place of L1. A `GroupLasso` without groups gets one for each
            column of the table, weighted by the square root of its size. A `Horseshoe`'s slab
            counts in standard deviations of a continuous y.
        offset: Added to each row's predictor, such as the logarithm of an exposure.
        sample_weight: How many times each row counts.
        standardize: Penalise each coefficient times its column's sd. The draws, and any
            constraints, are in the data's own units either way.
        intercept: Add one, with a wide normal prior at the mean row.
        noise: The scale of the errors of the first three families, or the coefficient of
            variation of "gamma"; None samples it.
        dof: The degrees of freedom of "student_t"; 5 by default.
        quantile: The quantile that the family "quantile" predicts; the median by default.
        trials: The trials of "binomial": a number, or one for each row.
        positive: The label that counts as 1, as in `logistic_regression`.
        ties: How "cox" treats tied times: "efron", the default, or "breslow".
        unpenalized: Names of columns or terms, or numbers of an array's columns, that get only a
            wide normal prior. True means all of them.

    Returns:
        A `Model`, with the leaves ``beta``, ``intercept``, and ``log_noise`` or
        ``log_dispersion``. For "multinomial" the first two have a last axis of classes.
        "ordinal" has ``cutpoints`` in place of the intercept, and "cox" has none. Random effects by
        g add ``effects_g``, ``sd_g`` and, if there are several, ``correlation_g``.

    Example:
        >>> import pandas as pd
        >>> X = pd.DataFrame({"dose": [1.0, 2.0, 4.0, 3.0], "site": ["a", "b", "c", "a"]})
        >>> glm(X, [0, 2, 5, 1], family="poisson").target.coords
        (('covariate', ('dose', 'site=b', 'site=c')),)
    """
    options = given(dof=dof, quantile=quantile, positive=positive, ties=ties)
    entry = family_named(family, "glm", noise=noise, trials=trials, **options)
    table, y, matrix, reader = _covariates(X, y, entry, intercept)
    coding, formula = reader.coding, reader.formula
    num_rows = matrix.shape[0]

    # The arguments that have a value for each row, and the response.
    tables.check_aligned(offset=offset, sample_weight=sample_weight, trials=trials, y=y)
    offset = tables.per_row(table, num_rows, offset, "offset")
    if formula and formula.offsets:
        if offset is not None:
            raise ValueError("The formula has an offset, so leave out offset=.")
        offset = formula.offset(table)
    weights: Any = tables.per_row(table, num_rows, sample_weight, "sample_weight")
    weights = None if weights is None else _inputs.non_negative(weights, "sample_weight")
    trials = tables.per_row(table, num_rows, trials, "trials")
    strata = formula.stratum(table) if formula else None
    response = _response(entry, y, offset, weights, options, trials=trials, strata=strata)
    if (follow_up := response.follow_up) is not None:
        warn_of_outcome(matrix, coding.names, time=follow_up.times, event=follow_up.events)
    elif noise is None:
        has_classes = bool(response.coords or response.caption)
        warn_of_response(matrix, coding.names, response.observed, has_classes)

    # The priors, in the units of the data. A constant column counts in units of its value.
    means, sds = column_moments(matrix, weights)
    if not standardize and weight is None and penalty is None:
        warn_of_units(sds)
    xp = _inputs.library(means)
    sds = xp.where(sds > 0, sds, xp.where(means != 0, abs(means), 1))
    is_noise_unknown = "noise" in entry.options and noise is None
    noise = None if noise is None else _inputs.positive_number(noise, "noise")
    typical_noise = response.scale / 3 if is_noise_unknown else noise
    units = Units(
        shape=(coding.width, *np.shape(response.level)),
        columns=sds[:, None] if np.ndim(response.level) else sds,
        predictor=response.scale,
        noise=typical_noise,
        num_rows=num_rows if weights is None else weights.sum(),
        row_error=response.row_error if noise is None else noise,
    )
    is_unpenalised = unpenalised_columns(unpenalized, coding).reshape(units.columns.shape)
    term = coefficient_prior(weight, penalty, coding, units, standardize, is_unpenalised)
    reader = dataclasses.replace(reader, former=former_prior(weight, penalty, units, standardize))

    is_partial = not response.family.is_by_row  # as Cox's likelihood is, which has no intercept
    likelihood = Likelihood(
        response.family,
        _operator(matrix, means, sds, coding.has_intercept, is_partial),
        response.observed,
        typical_noise,
        None if is_partial else weights,  # its sums over the rows at risk hold the weights
        offset,
        WeakPrior(
            means,
            response.level,
            WEAK_PRIOR_SD * response.scale,
            units.columns * is_unpenalised if is_unpenalised.any() else None,
            tuple(response.leaves),
        ),
    )
    start: dict[str, Any] = {"beta": inside(term, np.zeros(units.shape))}
    if coding.has_intercept and not is_partial:
        start["intercept"] = response.level - means @ start["beta"]
    start |= response.leaves | ({LOG_NOISE: log_of(response.scale)} if is_noise_unknown else {})
    return _model(table, reader, response, likelihood, term, start)
