"""Three regressions under an L1 penalty, with fewer defaults than `glm`.

The position is ``{"beta": ...}``, with the leaves ``"intercept"`` (free, with a flat prior) and
``"log_noise"`` where they apply. ``weight`` is the L1 weight, one number or one for each column;
None samples it. Covariates are used as given, without scaling.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Numeric
from phmc_jax.likelihoods.counts import Bernoulli
from phmc_jax.likelihoods.families import Gaussian, StudentT
from phmc_jax.likelihoods.likelihood import LOG_NOISE, Likelihood
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.models import tables
from phmc_jax.models.building import assembled, keeps_shards
from phmc_jax.models.column_checks import warn_of_response, warn_of_units
from phmc_jax.models.design import design, weight_by_name
from phmc_jax.models.labels import binary
from phmc_jax.models.model import Model
from phmc_jax.models.predictions import Regression, row_labels
from phmc_jax.models.scales import column_moments, noise_argument, spread, weighted
from phmc_jax.penalties import L1


def _logistic(X: Array, y: Array) -> Likelihood:
    return Likelihood(Bernoulli(), Design(X), y)


def _least_squares(X: Array, y: Array, noise: Numeric) -> Likelihood:
    return Likelihood(Gaussian(), Design(X), y, noise)


def _student_t(X: Array, y: Array, noise: Numeric, dof: Numeric) -> Likelihood:
    return Likelihood(StudentT(dof), Design(X), y, noise)


def _regression(
    likelihood: Callable[..., Likelihood],
    args: tuple[Any, ...],
    reader: Regression,
    weight: Numeric | None,
    response_scale: Numeric,
    others: dict[str, Numeric],
    caption: str | None = None,
) -> Model:
    """``args`` begin with the design matrix, and ``others`` are the leaves beside ``beta``."""
    means, sds = map(np.asarray, column_moments(args[0]))
    if weight is None:
        warn_of_units(sds)
    # The sd of all entries of the matrix; or if they are equal, their size.
    entry_scale = float(np.sqrt(np.mean(sds**2) + np.var(means))) if sds.any() else spread(means)
    weight = weight_by_name(weight, reader.coding)
    penalty = weighted(L1, weight, response_scale / entry_scale / 100)
    # With an unknown weight the origin is a narrow spike of the prior, so the start avoids it.
    sizes = np.hypot(means, sds) * len(means) ** 0.5
    beta = response_scale / np.where(sizes > 0, sizes, 1) * (weight is None)
    return assembled(
        likelihood,
        args,
        penalty,
        beta,
        others,
        "beta",
        about=reader,
        caption=caption,
        dims=(("beta", ("covariate",)),),
        coords=(("covariate", tuple(reader.coding.names)),) if reader.coding.names else (),
    )


def _with_noise(
    likelihood: Callable[..., Likelihood],
    X: Any,
    y: Any,
    weight: Numeric | None,
    noise: Numeric | None,
    intercept: bool,
    *rest: Numeric,
) -> Model:
    """The regression of real numbers whose f is ``likelihood(X, y, noise, *rest)``."""
    matrix, coding = design(X, y, intercept)
    values = tables.vector(tables.numbers(y, "y"), "y")
    others: dict[str, Numeric] = {"intercept": float(np.median(values))} if intercept else {}
    if noise is None:
        warn_of_response(matrix, coding.names, values, has_classes=False)
        others[LOG_NOISE] = float(np.log(spread(values)))
    args = (matrix, values, noise_argument(noise, values), *rest)
    reader = Regression(coding, row_labels(X, y))
    return _regression(likelihood, args, reader, weight, spread(values), others)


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
        dof: The degrees of freedom of the errors.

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
    matrix, coding = design(X, y, intercept)
    ones, caption = binary(y, positive)
    warn_of_response(matrix, coding.names, ones, has_classes=True)
    if intercept and np.ptp(ones) == 0:
        raise ValueError("y has one label only, so a free intercept runs off. Leave it out.")
    reader = Regression(coding, row_labels(X, y))
    others: dict[str, Numeric] = {"intercept": 0.0} if intercept else {}
    return _regression(_logistic, (matrix, ones), reader, weight, 1.0, others, caption)
