"""Generalised linear models with a penalty."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._labels import check_same_order
from phmc_jax._trees import Array, Node, Numeric, PyTree
from phmc_jax.likelihoods.counts import NegativeBinomial
from phmc_jax.likelihoods.likelihood import LOG_DISPERSION, LOG_NOISE, FromArguments, Likelihood
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.models.design import (
    Coding,
    aligned,
    design,
    per_row,
    warn_of_response,
    weight_by_name,
)
from phmc_jax.models.model import Model, as_given, as_number, inside, keeps_shards, log_of, weighted
from phmc_jax.models.readers import Regression, row_labels
from phmc_jax.models.responses import FAMILIES, Response, read_response
from phmc_jax.penalties import L1, GroupLasso, Penalty, UnknownWeight
from phmc_jax.penalties.base import Sum, matched
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.rescaled import rescaled
from phmc_jax.penalties.unknown_weight import with_default_rate
from phmc_jax.target import Target

_INTERCEPT_PRIOR_SD = 10.0  # in units of the predictor's scale
_LOG_DISPERSION_PRIOR_SD = 2.0
# A column whose mean is this many times its sd is all but the intercept's.
_LEANING = 30


class _Prior(Node):
    """Normal, for the predictor at the mean row and for the logarithm of a dispersion."""

    means: Array
    level: Numeric
    sd: Numeric

    def __call__(self, position: PyTree) -> jax.Array:
        value = jnp.zeros((), position["beta"].dtype)
        if "intercept" in position:
            level = position["intercept"] + self.means @ position["beta"]
            value += jnp.sum(((level - self.level) / self.sd) ** 2) / 2
        return value + (position.get(LOG_DISPERSION, 0) / _LOG_DISPERSION_PRIOR_SD) ** 2 / 2


def _moments(X: Any, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the sd of each column."""
    shares = np.full(X.shape[0], 1 / X.shape[0]) if weights is None else weights / weights.sum()
    if not _inputs.is_concrete((X, shares)):
        return _traced_moments(X, shares)
    if not _inputs.is_sparse(X):
        means = shares @ X
        variances = shares @ (X - means) ** 2
    else:
        rows, columns = np.asarray(X.indices).T
        entries = np.asarray(X.data, float)
        total = functools.partial(np.bincount, columns, minlength=X.shape[1])
        means = total(shares[rows] * entries)
        # The share of the rows that hold no entry must be exactly zero for a full column.
        absent = (1 - total(shares[rows])) * (total(shares[rows] > 0) < np.count_nonzero(shares))
        variances = total(shares[rows] * (entries - means[columns]) ** 2) + absent * means**2
    return means, np.sqrt(np.where(variances > (1e-13 * means) ** 2, variances, 0))


def _traced_moments(X: Any, shares: Array) -> tuple[Any, Any]:
    shares = jnp.asarray(shares)
    with jax.default_matmul_precision("highest"):
        if _inputs.is_sparse(X):
            means = shares @ X
            variances = shares @ (X * X) - means**2
            rounding = 8 * jnp.finfo(means.dtype).eps * means**2
        else:
            # Measured from a row that counts, a constant column has a variance of exactly zero.
            origin = jnp.asarray(X)[jnp.argmax(shares)]
            means = origin + shares @ (X - origin)
            variances = shares @ (X - means) ** 2
            rounding = 0
    return means, jnp.sqrt(jnp.where(variances > rounding, variances, 0))


def _grouped(term: Term, coding: Coding, shape: tuple[int, ...]) -> Term:
    """Give a `GroupLasso` its groups, from the columns of the table."""
    if isinstance(term, Sum | UnknownWeight):
        return term.with_children([_grouped(child, coding, shape) for child in term.children])
    if not isinstance(term, GroupLasso) or getattr(term.index, "shape", None) == shape:
        return term
    groups: Any = coding.sources
    weight = term.weight
    if term.index is None:
        groups = np.unique(groups, return_inverse=True)[1]
        weight = weight * np.sqrt(np.bincount(groups))
    elif term.index.shape == (len(coding.columns),):
        groups = term.index[groups]
    elif term.index.shape == shape[:1]:
        groups = term.index
    else:
        return term
    return GroupLasso(weight, np.broadcast_to(groups, shape[::-1]).T)


def _penalty(
    weight: Any, penalty: Any, coding: Coding, shape: tuple[int, ...], unit: Numeric
) -> Term:
    if penalty is None:
        weight = weight_by_name(weight, coding)
        if len(shape) == 2 and np.ndim(weight) == 1:
            weight = _inputs.library(weight).asarray(weight)[:, None]
        return weighted(L1, weight, unit)
    if weight is not None or not isinstance(penalty, Penalty):
        raise TypeError(
            "penalty must be one of phmc.penalties, and carries its own weight: leave out weight=, "
            "and wrap it in UnknownWeight to sample that."
        )
    return _grouped(with_default_rate(aligned(penalty, coding), unit), coding, shape)


def _free_leaves(response: Response, level: Any, noise_level: Numeric | None) -> dict[str, Any]:
    free = {} if level is None else {"intercept": level}
    if isinstance(response.family, NegativeBinomial):
        free[LOG_DISPERSION] = 0.0
    return free if noise_level is None else free | {LOG_NOISE: log_of(noise_level)}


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
) -> Model:
    """A generalised linear model, by default under an L1 penalty of unknown weight.

    Args:
        X: A table, an array or a sparse matrix. Categories and text become indicators.
        y: The response of each row. For "binomial" it may be two columns: successes, failures.
        family: "gaussian", "student_t", "quantile", "bernoulli", "binomial", "multinomial",
            "poisson" or "negative_binomial". Labels have a logit link, and counts a log link.
        weight: Of the L1 penalty: a number, one for each column, or None to sample it.
        penalty: Any other, in its place. A `GroupLasso` without groups gets one for each column
            of the table, weighted by the square root of its size.
        offset: Added to each row's predictor, such as the logarithm of an exposure.
        sample_weight: How many times each row counts.
        standardize: Penalise each coefficient times its column's sd. The draws, and any
            constraints, are in the data's own units either way.
        intercept: Add one, with a wide normal prior at the mean row.
        noise: The scale of the errors of the first three families, or None to sample it.
        dof: Of "student_t"; 5 by default.
        quantile: Of "quantile"; the median by default.
        trials: Of "binomial": a number, or one for each row.
        positive: The label that counts as 1, as in `logistic_regression`.

    Returns:
        A `Model`, with the leaves ``beta``, ``intercept``, and ``log_noise`` or
        ``log_dispersion``. For "multinomial" the first two have a last axis of classes.

    Example:
        >>> import pandas as pd
        >>> X = pd.DataFrame({"dose": [1.0, 2.0, 4.0, 3.0], "site": ["a", "b", "c", "a"]})
        >>> glm(X, [0, 2, 5, 1], family="poisson").target.coords
        (('covariate', ('dose', 'site=b', 'site=c')),)
    """
    matrix, coding = design(X, y, intercept)
    rows = {"offset": offset, "sample_weight": sample_weight, "trials": trials}
    check_same_order({k: v for k, v in (rows | {"y": y}).items() if hasattr(v, "iloc")})
    offset, weights, trials = (per_row(X, matrix.shape[0], v, k) for k, v in rows.items())
    is_checked = weights is not None and _inputs.is_concrete(weights)
    if is_checked and not np.any(_inputs.non_negative(weights, "sample_weight")):
        raise ValueError("sample_weight is zero in every row.")
    options = {"noise": noise, "dof": dof, "quantile": quantile, "positive": positive}
    response = read_response(family, y, offset, weights, trials=trials, **options)
    if noise is None:
        warn_of_response(
            matrix, coding, response.observed, bool(response.classes or response.caption)
        )

    means, sds = _moments(matrix, weights)
    shape = (coding.width, *np.shape(response.level))
    xp = _inputs.library(means)
    scale = xp.where(sds > 0, sds, xp.where(means != 0, abs(means), 1))
    scale = scale.reshape(-1, *[1] * (len(shape) - 1))
    unit = response.scale / 100 / (1 if standardize else as_number(xp.median(scale)))
    term = _penalty(weight, penalty, coding, shape, unit)
    matched(term, np.zeros(shape))
    term = rescaled(term, scale) if standardize else term

    is_centred = intercept and not _inputs.is_sparse(matrix)
    # Where the means are traced, assume the case that would do harm if it were overlooked.
    leans = xp is not np or bool(np.any(np.abs(means) > _LEANING * np.ravel(scale)))
    operator = Design(matrix - means, means, leans) if is_centred else Design(matrix, None, leans)
    has_noise = "noise" in FAMILIES[family]
    typical = response.scale / 3 if has_noise and noise is None else None
    likelihood = Likelihood(
        response.family,
        operator,
        response.observed,
        typical if noise is None else _inputs.positive_number(noise, "noise"),
        weights,
        offset,
        _Prior(means, response.level, _INTERCEPT_PRIOR_SD * response.scale),
    )
    beta = inside(term, np.zeros(shape))
    level = response.level - means @ beta if intercept else None
    free = _free_leaves(response, level, None if typical is None else response.scale)
    dims = {"beta": ["covariate"]}
    coords = {"covariate": coding.names, "class": response.classes}
    if response.classes:
        dims = {"beta": ["covariate", "class"]} | ({"intercept": ["class"]} if intercept else {})
    target = Target(
        FromArguments(as_given),
        {"beta": term} | dict.fromkeys(free),
        (likelihood,),
        dims=dims,
        coords={axis: labels for axis, labels in coords.items() if labels},
    )
    target = target.replace(about=Regression(coding, row_labels(X, y)), caption=response.caption)
    return Model(target, {"beta": beta} | free)
