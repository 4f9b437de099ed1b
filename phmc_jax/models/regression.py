"""Sparse regression.

The position is ``{"beta": ...}``, with the leaves ``"intercept"`` (free, with a flat prior) and
``"log_noise"`` where they apply. ``weight`` is the L1 weight, one number or one for each column;
None samples it. Covariates are used as given, without scaling.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Numeric
from phmc_jax.likelihoods.counts import Bernoulli
from phmc_jax.likelihoods.families import Gaussian, StudentT
from phmc_jax.likelihoods.likelihood import LOG_NOISE, FromArguments, Likelihood
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.models import tables
from phmc_jax.models.design import design, warn_of_response, weight_by_name
from phmc_jax.models.labels import binary
from phmc_jax.models.model import Model, keeps_shards, noise_argument, spread, weighted
from phmc_jax.models.moments import column_moments, warn_of_units
from phmc_jax.models.predictions import Regression
from phmc_jax.models.readers import row_labels
from phmc_jax.penalties import L1
from phmc_jax.penalties.base import matched
from phmc_jax.target import Target


def _logistic(X: Array, y: Array) -> Likelihood:
    return Likelihood(Bernoulli(), Design(X), y)


def _least_squares(X: Array, y: Array, noise: Numeric) -> Likelihood:
    return Likelihood(Gaussian(), Design(X), y, noise)


def _student_t(X: Array, y: Array, noise: Numeric, dof: Numeric) -> Likelihood:
    return Likelihood(StudentT(dof), Design(X), y, noise)


def _sizes(X: Any) -> tuple[Numeric, np.ndarray]:
    """The spread of all entries, and the mean square of each column."""
    if not _inputs.is_sparse(X):
        return spread(X), np.mean(X**2, 0)
    height, width = X.shape
    entries = np.asarray(X.data, float)
    squares = np.bincount(np.asarray(X.indices)[:, 1], entries**2, width + 1)[:width] / height
    variance = squares.mean() - (entries.sum() / (height * width)) ** 2
    return float(np.sqrt(max(variance, 0)) or np.abs(entries).max(initial=0) or 1), squares


def _regression(
    likelihood: Callable[..., Likelihood],
    args: tuple[Any, ...],
    reader: Regression,
    weight: Numeric | None,
    response_scale: Numeric,
    free: dict[str, float],
) -> Model:
    X = args[0]
    names = reader.coding.names
    weight = weight_by_name(weight, reader.coding)
    overall, squares = _sizes(X)
    if weight is None:
        warn_of_units(column_moments(X, None)[1])
    penalty = weighted(L1, weight, response_scale / overall / 100)
    # With an unknown weight the origin is a narrow spike of the prior, so the start avoids it.
    sizes = np.sqrt(squares * X.shape[1])
    beta = response_scale / np.where(sizes > 0, sizes, 1) * (weight is None)
    target = Target(
        FromArguments(likelihood),
        {"beta": penalty} | dict.fromkeys(free),
        args,
        dims={"beta": ["covariate"]},
        coords=None if names is None else {"covariate": names},
    )
    position = {"beta": beta} | free
    matched(target.penalty, jax.tree.map(np.asarray, position))
    return Model(target.replace(about=reader), position)


def _with_noise(
    likelihood: Callable[..., Likelihood],
    X: Any,
    y: Any,
    weight: Numeric | None,
    noise: Numeric | None,
    intercept: bool,
    *rest: Numeric,
) -> Model:
    rows = row_labels(X, y)
    X, coding = design(X, y, intercept)
    y = tables.vector(tables.numbers(y, "y"), "y")
    free = {"intercept": float(np.median(y))} if intercept else {}
    if noise is None:
        warn_of_response(X, coding, y, has_classes=False)
        free[LOG_NOISE] = float(np.log(spread(y)))
    args = (X, y, noise_argument(noise, y), *rest)
    return _regression(likelihood, args, Regression(coding, rows), weight, spread(y), free)


@keeps_shards
def lasso(
    X: Any,
    y: Any,
    *,
    weight: Numeric | None,
    noise: Numeric | None = None,
    intercept: bool = False,
) -> Model:
    """Bayesian lasso: ``y ~ Normal(X·beta, noise²)`` and the prior ``exp(−weight · Σ |beta|)``.

    Args:
        X: A table, an array or a sparse matrix, of shape (n, p).
        y: The n responses.
        weight: A number, one for each column, or None to sample it.
        noise: The standard deviation of the errors, or None to sample it.
        intercept: Add one, with a flat prior.

    Returns:
        A `Model`, whose leaf ``beta`` has shape (p,).

    Example:
        >>> sorted(lasso(np.eye(3), [1.0, 0.0, 2.0], weight=1.0, intercept=True).initial_position)
        ['beta', 'intercept', 'log_noise']
    """
    return _with_noise(_least_squares, X, y, weight, noise, intercept)


@keeps_shards
def student_t_regression(
    X: Any,
    y: Any,
    *,
    weight: Numeric | None,
    noise: Numeric | None = None,
    dof: Numeric = 5.0,
    intercept: bool = False,
) -> Model:
    """Like `lasso`, with ``(y − X·beta) / noise`` from Student's t, which forgives outliers.

    Args:
        X, y, weight, intercept: As in `lasso`.
        noise: The scale of the errors, or None to sample it.
        dof: Their degrees of freedom.

    Returns:
        A `Model`, as from `lasso`.

    Example:
        >>> student_t_regression(np.eye(3), [1.0, 0.0, 9.0], weight=1.0)[1]["beta"].shape
        (3,)
    """
    dof = _inputs.positive_number(dof, "dof")
    return _with_noise(_student_t, X, y, weight, noise, intercept, dof)


@keeps_shards
def logistic_regression(
    X: Any, y: Any, *, weight: Numeric | None, intercept: bool = False, positive: Any = None
) -> Model:
    """``P(y = positive) = sigmoid(X·beta)``, for any two labels.

    Args:
        X, weight, intercept: As in `lasso`.
        y: The n labels.
        positive: The label that counts as 1. By default the higher of ordered categories, or else
            the one that sorts last in any letter case: True, 1, or "Yes" against "no".

    Returns:
        A `Model`, whose leaf ``beta`` has shape (p,).

    Example:
        >>> logistic_regression(*phmc.models.datasets.pima(), weight=1.0)[1]["beta"].shape
        (7,)
    """
    rows = row_labels(X, y)
    X, coding = design(X, y, intercept)
    outcomes, positive = binary(y, positive)
    warn_of_response(X, coding, outcomes, has_classes=True)
    if intercept and np.ptp(outcomes) == 0:
        raise ValueError("y has one label only, so a free intercept runs off. Leave it out.")
    free = {"intercept": 0.0} if intercept else {}
    target, start = _regression(
        _logistic, (X, outcomes), Regression(coding, rows), weight, 1.0, free
    )
    return Model(
        target.replace(caption=f"log odds of y = {'1' if positive == 1 else positive}"), start
    )
