"""Sparse regression.

The position is ``{"beta": ...}``, with the leaves ``"intercept"`` (free, with a flat prior) and
``"log_noise"`` where they apply. ``weight`` is the L1 weight, one number or one for each column;
None samples it. Covariates are used as given, without scaling.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._trees import Numeric
from phmc_jax.models import tables
from phmc_jax.models.model import Model, gaussian, noise_argument, noisy, spread, weighted
from phmc_jax.penalties import L1
from phmc_jax.target import Target

Position = dict[str, jax.Array]


def _predict(position: Position, X: jax.Array) -> jax.Array:
    return X @ position["beta"] + position.get("intercept", 0)


@jax.custom_jvp
def _softplus(x: jax.Array) -> jax.Array:
    return jax.nn.softplus(x)


@_softplus.defjvp
def _softplus_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple:
    """The sigmoid costs one exponential; the derivative of logaddexp, two and a logarithm."""
    return _softplus(*primals), jax.nn.sigmoid(*primals) * tangents[0]


def _logistic(position: Position, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum(_softplus((1 - 2 * y) * _predict(position, X)))


def _least_squares(position: Position, X: jax.Array, y: jax.Array, noise: Numeric) -> jax.Array:
    return noisy(gaussian, y - _predict(position, X), len(y), noise, position.get("log_noise"))


def _student_t(
    position: Position, X: jax.Array, y: jax.Array, noise: Numeric, dof: Numeric
) -> jax.Array:
    def loss(standardised: jax.Array) -> jax.Array:
        return (dof + 1) / 2 * jnp.log1p(standardised**2 / dof)

    return noisy(loss, y - _predict(position, X), len(y), noise, position.get("log_noise"))


def _regression(
    f: Callable[..., jax.Array],
    args: tuple[Any, ...],
    names: list[str] | None,
    weight: Numeric | None,
    response_scale: float,
    free: dict[str, Any],
) -> Model:
    X = args[0]
    if hasattr(weight, "iloc") and names is not None:
        by_name = {str(name): value for name, value in dict(weight).items()}  # type: ignore[arg-type]
        if set(by_name) != set(names):
            raise ValueError(f"weight must be indexed by the columns {names}, or be an array.")
        weight = [by_name[name] for name in names]
    penalty = weighted(L1, weight, response_scale / spread(X) / 100)
    # With an unknown weight the origin is a narrow spike of the prior, so the start avoids it.
    sizes = np.sqrt(np.mean(X**2, 0) * X.shape[1])
    beta = response_scale / np.where(sizes > 0, sizes, 1) * (weight is None)
    target = Target(
        f,
        {"beta": penalty} | dict.fromkeys(free),
        args,
        dims={"beta": ["covariate"]},
        coords=None if names is None else {"covariate": names},
    )
    position = {"beta": beta} | free
    target.penalty.matched(jax.tree.map(np.asarray, position))
    return Model(target, position)


def _with_noise(
    f: Callable[..., jax.Array],
    X: Any,
    y: Any,
    weight: Numeric | None,
    noise: Numeric | None,
    intercept: bool,
    *rest: Any,
) -> Model:
    X, names = tables.design(X, y)
    y = tables.vector(tables.numbers(y, "y"), "y")
    free = {"intercept": float(np.median(y))} if intercept else {}
    if noise is None:
        free["log_noise"] = float(np.log(spread(y)))
    return _regression(f, (X, y, noise_argument(noise, y), *rest), names, weight, spread(y), free)


def lasso(
    X: Any,
    y: Any,
    *,
    weight: Numeric | None,
    noise: Numeric | None = None,
    intercept: bool = False,
) -> Model:
    """The Bayesian lasso: ``y ~ Normal(X·beta, noise²)``. A ``noise`` of None is sampled."""
    return _with_noise(_least_squares, X, y, weight, noise, intercept)


def student_t_regression(
    X: Any,
    y: Any,
    *,
    weight: Numeric | None,
    noise: Numeric | None = None,
    dof: Numeric = 5.0,
    intercept: bool = False,
) -> Model:
    """Like `lasso`, with Student-t errors of scale ``noise`` and ``dof`` degrees of freedom."""
    dof = _inputs.single(_inputs.positive(dof, "dof"), "dof")
    return _with_noise(_student_t, X, y, weight, noise, intercept, dof)


def logistic_regression(
    X: Any, y: Any, *, weight: Numeric | None, intercept: bool = False, positive: Any = None
) -> Model:
    """``P(y = positive) = sigmoid(X·beta)``, for any two labels.

    By default the label that sorts last counts as 1: True, 1, or "Yes" against "No".
    """
    X, names = tables.design(X, y)
    outcomes = tables.binary(y, positive)
    if intercept and np.ptp(outcomes) == 0:
        raise ValueError("y has one label only, so a free intercept runs off. Leave it out.")
    free = {"intercept": 0.0} if intercept else {}
    return _regression(_logistic, (X, outcomes), names, weight, 1.0, free)
