"""Generalised linear models with a penalty."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.labels import check_same_order
from phmc_jax._core.trees import Numeric, PyTree, size
from phmc_jax.likelihoods.counts import Bernoulli, Binomial, NegativeBinomial
from phmc_jax.likelihoods.families import Gaussian, Kinked, StudentT
from phmc_jax.likelihoods.gamma import Gamma
from phmc_jax.likelihoods.likelihood import LOG_DISPERSION, LOG_NOISE, FromArguments, Likelihood
from phmc_jax.likelihoods.ordinal import LOG_GAPS, Ordinal
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.models.design import (
    Coding,
    check_rows,
    design,
    per_row,
    warn_of_ones,
    warn_of_outcome,
    warn_of_response,
)
from phmc_jax.models.formulas import Formula, Groups, read_formula
from phmc_jax.models.mixed import Mixed, mixed_energy
from phmc_jax.models.model import Model, as_given, as_number, inside, keeps_shards, log_of
from phmc_jax.models.moments import column_moments, warn_of_units
from phmc_jax.models.predictions import Regression, recorded_draw
from phmc_jax.models.priors import (
    WEAK_PRIOR_SD,
    Units,
    WeakPrior,
    coefficient_prior,
    former_prior,
    unpenalised_columns,
)
from phmc_jax.models.readers import row_labels
from phmc_jax.models.responses import FAMILIES, Response, read_response
from phmc_jax.penalties import Penalty
from phmc_jax.target import Target

# A column whose mean is this many times its sd is all but the intercept's.
_LEANING = 30
# One label, count or event tells its predictor to about this much: 1/√(p·(1 − p)) at p = ½.
_DOUBT_WITHOUT_NOISE = 2.0


class _Data(NamedTuple):
    """The rows, as a table or a formula gives them."""

    table: Any
    y: Any
    matrix: Any
    coding: Coding
    has_intercept: bool
    formula: Formula | None = None

    @property
    def groups(self) -> dict[str, Groups]:
        """Each term of random effects, under the name that its leaves end in."""
        return self.formula.groups if self.formula else {}


def _read(X: Any, y: Any, family: str, intercept: bool) -> _Data:
    # Cutpoints and a baseline hazard take the intercept's place, also in the coding of factors.
    is_built_in = family in ("ordinal", "cox")
    if not isinstance(X, str):
        return _Data(X, y, *design(X, y, intercept or is_built_in), intercept or is_built_in)
    formula, response = read_formula(X, y, intercept or is_built_in, family == "cox")
    if is_built_in and not formula.fixed.has_intercept:
        raise ValueError(f"The family {family!r} has a level of its own. Leave out the 0 or −1.")
    if formula.groups and family == "multinomial":
        raise ValueError("Random effects need one predictor a row, and 'multinomial' has several.")
    data = _Data(
        y, response, formula.matrix(y), formula.coding, formula.fixed.has_intercept, formula
    )
    check_rows(None, len(data.matrix), response, "response")
    warn_of_ones(data.matrix, data.coding, data.has_intercept)
    return data


def _by_row(data: _Data, **given: Any) -> list[Any]:
    """The offset, the weights and the trials, each as a vector or None."""
    check_same_order({k: v for k, v in (given | {"y": data.y}).items() if hasattr(v, "iloc")})
    offset, weights, trials = (
        per_row(data.table, data.matrix.shape[0], values, name) for name, values in given.items()
    )
    if weights is not None:
        weights = _inputs.non_negative(weights, "sample_weight")  # type: ignore[assignment]
        if _inputs.is_concrete(weights) and not np.any(weights):
            raise ValueError("sample_weight is zero in every row.")
    if data.formula is not None and data.formula.offsets:
        if offset is not None:
            raise ValueError("The formula has an offset, so leave out offset=.")
        offset = data.formula.offset(data.table)
    return [offset, weights, trials]


def _operator(matrix: Any, means: Any, scale: Any, has_intercept: bool, is_cox: bool) -> Design:
    # Where the means are traced, assume the case that would do harm if it were overlooked.
    is_known = _inputs.is_concrete(means)
    leans = not is_cox and (not is_known or bool(np.any(np.abs(means) > _LEANING * scale)))
    if not has_intercept or _inputs.is_sparse(matrix):
        return Design(matrix, None, leans)
    # Hazard ratios are to the mean row, since any common factor cancels.
    return Design(matrix - means, None if is_cox else means, leans)


def _doubt(response: Response, noise: Numeric | None, weights: Any) -> Numeric:
    """How far one row leaves its predictor in doubt: one over the root of its information.

    Rare labels, counts and events tell less than common ones.
    """
    family, observed = response.family, response.observed
    if noise is not None or isinstance(family, Gaussian | StudentT | Kinked | Gamma):
        return response.scale if noise is None else noise
    xp = _inputs.library(observed, weights)
    if response.classes:  # one class against the rest
        share = 1 / len(response.classes)
        return (share * (1 - share)) ** -0.5
    observed = observed if response.follow_up is None else response.follow_up.events
    mean = xp.average(observed, weights=weights)
    if isinstance(family, Bernoulli | Binomial):
        mean = mean * (
            1 - mean / xp.average(getattr(family, "trials", 1) + 0 * observed, weights=weights)
        )
    return as_number(
        xp.clip(mean, 1 / (len(observed) if weights is None else weights.sum()), 1) ** -0.5
    )


def _free_leaves(response: Response, level: Any, noise_level: Numeric | None) -> dict[str, Any]:
    free = {} if level is None else {"intercept": level}
    if isinstance(response.family, NegativeBinomial):
        free[LOG_DISPERSION] = 0.0
    if isinstance(response.family, Ordinal):
        free[LOG_GAPS] = _inputs.library(response.family).log(response.family.gaps)
    return free if noise_level is None else free | {LOG_NOISE: log_of(noise_level)}


def _labels(data: _Data, response: Response, has_level: bool) -> tuple[dict, dict]:
    """The dims and the coords of the draws."""
    dims = {"beta": ["covariate"]}
    coords: dict[str, Any] = {"covariate": data.coding.names}
    if isinstance(response.family, Ordinal):
        classes = response.classes or []
        dims["cutpoints"] = ["cutpoint"]
        coords["cutpoint"] = [f"{low}|{high}" for low, high in itertools.pairwise(classes)]
    elif response.classes:
        dims = {"beta": ["covariate", "class"]} | ({"intercept": ["class"]} if has_level else {})
    coords["class"] = [*response.beyond[0], *(response.classes or ()), *response.beyond[1]]
    for name, groups in data.groups.items():
        levels, effects, pairs = (f"{name}_{axis}" for axis in ("level", "effect", "pair"))
        coords[levels] = [k[0] if len(k) == 1 else ":".join(map(str, k)) for k in groups.by.levels]
        dims[f"effects_{name}"] = [levels]
        if len(names := groups.names) > 1:
            dims[f"effects_{name}"] += [effects]
            dims |= {f"sd_{name}": [effects], f"correlation_{name}": [pairs]}
            coords[effects] = names
            coords[pairs] = [f"{a} & {b}" for k, b in enumerate(names) for a in names[:k]]
    return dims, {axis: labels for axis, labels in coords.items() if labels}


def _model(data: _Data, response: Response, f: Likelihood, penalty: Any, start: PyTree) -> Model:
    """Add any random effects, and what reads the draws."""
    function: Any = FromArguments(as_given)
    argument: Likelihood | Mixed = f
    if groups := {k: each.read(data.table) for k, each in data.groups.items()}:
        argument = Mixed.of(f, start, float(response.scale), groups)
        function = mixed_energy
        start = start | {k: v for term in argument.terms for k, v in term.start().items()}
    if not size(start):
        raise ValueError(
            "The model has no parameter: no covariate, no group, and no intercept, which Cox's "
            "model never has. Add a term to the formula."
        )
    dims, coords = _labels(data, response, "intercept" in start)
    target = Target(
        function,
        dict.fromkeys(start) | {"beta": penalty},
        (argument,),
        output=recorded_draw if groups or LOG_GAPS in start else None,
        dims=dims,
        coords=coords,
    )
    reader = Regression(
        data.coding,
        row_labels(data.table, data.y),
        data.formula,
        response.follow_up if _inputs.is_concrete(response.follow_up) else None,
        tuple(coords.get("class", ())),
        (len(response.beyond[0]), len(response.beyond[1])),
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
        weight: Of the L1 penalty: a number, one for each column, or None to sample it.
        penalty: Any other, in its place. A `GroupLasso` without groups gets one for each column
            of the table, weighted by the square root of its size. A `Horseshoe`'s slab counts
            in standard deviations of a continuous y.
        offset: Added to each row's predictor, such as the logarithm of an exposure.
        sample_weight: How many times each row counts.
        standardize: Penalise each coefficient times its column's sd. The draws, and any
            constraints, are in the data's own units either way.
        intercept: Add one, with a wide normal prior at the mean row.
        noise: The scale of the errors of the first three families, or the coefficient of
            variation of "gamma"; None samples it.
        dof: Of "student_t"; 5 by default.
        quantile: Of "quantile"; the median by default.
        trials: Of "binomial": a number, or one for each row.
        positive: The label that counts as 1, as in `logistic_regression`.
        ties: Of "cox": "efron", the default, or "breslow".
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
    data = _read(X, y, family, intercept)
    matrix, coding = data.matrix, data.coding
    offset, weights, trials = _by_row(
        data, offset=offset, sample_weight=sample_weight, trials=trials
    )
    options = {"noise": noise, "dof": dof, "quantile": quantile, "positive": positive, "ties": ties}
    strata = data.formula.stratum(data.table) if data.formula else None
    response = read_response(family, data.y, offset, weights, strata, trials=trials, **options)
    is_cox = not response.family.is_by_row
    if noise is None and not is_cox:
        has_classes = bool(response.classes or response.caption)
        warn_of_response(matrix, coding, response.observed, has_classes)

    means, sds = column_moments(matrix, weights)
    if (follow_up := response.follow_up) is not None:
        warn_of_outcome(matrix, coding, time=follow_up.times, event=follow_up.events)
    shape = (coding.width, *np.shape(response.level))
    xp = _inputs.library(means)
    scale = xp.where(sds > 0, sds, xp.where(means != 0, abs(means), 1))
    if not standardize and weight is None and penalty is None:
        warn_of_units(sds)
    is_noise_unknown = "noise" in FAMILIES[family] and noise is None
    level = None if noise is None else _inputs.positive_number(noise, "noise")
    level = response.scale / 3 if is_noise_unknown else level
    units = Units(
        columns=scale.reshape(coding.width, *[1] * (len(shape) - 1)),
        predictor=response.scale,
        noise=_DOUBT_WITHOUT_NOISE if level is None else level,
        num_rows=matrix.shape[0] if weights is None else weights.sum(),
        doubt=_doubt(response, level if noise is not None else None, weights),
    )
    if isinstance(unpenalized, bool | np.bool_):
        is_unpenalised = np.full(coding.width, unpenalized)
    else:
        is_unpenalised = unpenalised_columns(unpenalized, coding)
    term = coefficient_prior(weight, penalty, coding, shape, units, standardize, is_unpenalised)
    weak = units.columns * is_unpenalised.reshape(units.columns.shape)
    likelihood = Likelihood(
        response.family,
        _operator(matrix, means, scale, data.has_intercept, is_cox),
        response.observed,
        level,
        None if is_cox else weights,  # Cox's own sums count them
        offset,
        WeakPrior(
            means,
            response.level,
            WEAK_PRIOR_SD * response.scale,
            weak if is_unpenalised.any() else None,
        ),
    )

    beta = inside(term, np.zeros(shape))
    first_level = response.level - means @ beta if data.has_intercept and not is_cox else None
    free = _free_leaves(response, first_level, response.scale if is_noise_unknown else None)
    target, start = _model(data, response, likelihood, term, {"beta": beta} | free)
    former = former_prior(weight, penalty, units, standardize)
    return Model(target.replace(about=dataclasses.replace(target.about, former=former)), start)
