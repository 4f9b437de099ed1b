"""What the ready models share: the result type, the prior on the weight, and the noise level."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.flags import lenient
from phmc_jax._core.shards import is_sharded
from phmc_jax._core.trees import Array, Numeric, PyTree, named_leaves
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.models.predictions import Regression
from phmc_jax.models.readers import ONLY_COX, Reader, generator_of
from phmc_jax.models.selection import Selection, select
from phmc_jax.penalties import Penalty, UnknownWeight
from phmc_jax.penalties.base import Sum, matched
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.hull import affine_hull
from phmc_jax.run.results.labels import labels_of
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target

P = ParamSpec("P")


class Model(NamedTuple):
    """A target and a start, which ``sample(key, model)`` takes together.

    Example:
        >>> target, start = phmc.models.lasso(np.eye(2), [1.0, 2.0], weight=1.0, noise=0.5)
        >>> start["beta"].shape
        (2,)
    """

    target: Target
    initial_position: PyTree

    @lenient
    def predict(
        self,
        result: Result,
        X_new: Any = None,
        *,
        offset: Any = None,
        times: Any = None,
        groups: bool = True,
        key: jax.Array | None = None,
    ) -> np.ndarray:
        """Draws of the mean response, with axes (chain, draw, row).

        Args:
            result: From `sample` on this model, with its draws.
            X_new: A regression's new rows, or a trend's new positions. By default the model's
                own, with any holes filled; an image keeps the shape of its data.
            offset: Of the new rows, if the model has one.
            times: For a Cox model. By default, each different time of an event, in order.
            groups: False leaves out all random effects, which predicts for the population. The
                new rows then need no column of groups.
            key: For what is random: a forecast, a new group's effects, a baseline hazard.

        Returns:
            An array. Labels have the chance of each class, along a last axis if there are several.
            A Cox model gives the chance to survive beyond each time, along a last axis.
        """
        self._check_result(result)
        generator = generator_of(key)
        if isinstance(reader := self._reader, Regression):
            draws = reader.positions(result)
            return reader.predicted(self.target, draws, X_new, offset, times, groups, generator)
        if times is not None:
            raise ValueError(ONLY_COX)
        return reader.predict(self.target, result, X_new, offset, generator)

    @lenient
    def select(self, result: Result, *, max_size: int = 20) -> Selection:
        """The smallest set of a regression's columns that predicts about as well as all of them.

        Args:
            result: From `sample` on this model, with its draws.
            max_size: The most columns to try. A factor or a formula's term counts as one.

        Returns:
            A `Selection`, with the ``columns``, a ``table`` of what each adds, and a ``plot()``;
            and with the ``coefficients`` and the ``predict`` of the model on those columns.

        Example:
            >>> model = phmc.models.glm(*phmc.models.datasets.pima(), family="bernoulli")
            >>> model.select(phmc.sample(key, model)).columns[0]
            'glu'
        """
        self._check_result(result)
        if not isinstance(reader := self._reader, Regression):
            raise TypeError("select chooses among the columns of a regression, and this is none.")
        return select(reader, self.target, result, _inputs.count(max_size, "max_size"))

    @lenient
    def to_arviz(self, result: Result, *, key: jax.Array | None = None) -> Any:
        """``result.to_arviz()``, with the groups that comparisons and predictive checks need.

        Args:
            result: From `sample` on this model, with its draws.
            key: For the simulated data.

        Returns:
            It adds ``log_likelihood``, ``log_prior``, ``posterior_predictive`` and
            ``observed_data``.
        """
        self._check_result(result)
        return result._with_groups(*self._reader.groups(self.target, result, generator_of(key)))

    def _check_result(self, result: Result) -> None:
        """Refuse the result of a model with other columns, leaves or labels of y."""
        if not isinstance(result, Result):
            raise TypeError(
                f"result must come from sample or load, but got {type(result).__name__}."
            )
        own = labels_of(self.target, result._layout, True)
        theirs = result._labels
        leaves = [list(named_leaves(each)) for each in (result.positions, self.initial_position)]
        pairs: list[tuple] = [
            (own.coords[axis], theirs.coords[axis]) for axis in own.coords.keys() & theirs.coords
        ]
        pairs.append((leaves[1], leaves[0]))
        if theirs.caption != "":
            pairs.append((own.caption, theirs.caption))
        for mine, other in pairs:
            if mine != other:
                raise ValueError(
                    f"result is not from this model: it has {str(other)[:200]} where the model has "
                    f"{str(mine)[:200]}. Use the model that was sampled."
                )

    @property
    def _reader(self) -> Reader:
        if self.target.about is None and self.target.likelihood is None:
            raise TypeError(
                "This model has an f of your own. Use result.draws or result.to_arviz()."
            )
        return self.target.about or Reader()


def keeps_shards(build: Callable[P, Model]) -> Callable[P, Model]:
    """A model reads its data on the host. Put back those that came sharded, and their like."""

    @functools.wraps(build)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Model:
        given: list[Any] = [each for each in (*args, *kwargs.values()) if is_sharded(each)]

        def place(leaf: Any) -> Any:
            for array in given:
                if np.shape(leaf) in (array.shape, array.shape[:1]):
                    spec = jax.P(*tuple(array.sharding.spec)[: np.ndim(leaf)])
                    sharding = jax.NamedSharding(array.sharding.mesh, spec)
                    return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)
            return leaf

        # Inside the caller's jit, data that are not traced can still be read and checked.
        with eval_context() if _inputs.is_concrete((args, kwargs)) else contextlib.nullcontext():
            try:
                target, start = model = build(*args, **kwargs)
            except (
                jax.errors.ConcretizationTypeError,
                jax.errors.TracerArrayConversionError,
            ) as error:
                raise TypeError(
                    f"{build.__name__} needs the numbers of an argument that is traced by jit or "
                    "vmap. glm, trend_filtering and inverse_problem take traced data and weights."
                ) from error
        return (
            Model(target.replace(args=jax.tree.map(place, target.args)), start) if given else model
        )

    return wrapped


def as_given(likelihood: Likelihood) -> Likelihood:
    """Return the likelihood, for a `FromArguments` whose argument is the likelihood itself."""
    return likelihood


def inside(penalty: Term, start: np.ndarray) -> np.ndarray:
    """The nearest point that meets the penalty's constraints."""
    parts = penalty.parts if isinstance(penalty, Sum) else [penalty]
    if not (constraints := [part for part in parts if is_constrained(part)]):
        return start
    whole = Sum(*constraints)
    x = _inputs.as_position(start)
    if not _inputs.is_concrete(value := whole(x)):
        return jnp.where(jnp.isfinite(value), x, whole.prox(x, 1e-6))  # type: ignore[return-value]
    if np.isfinite(value):
        return start
    if (hull := affine_hull(matched(whole, x), x)) is not None:
        normals = hull.normals
        missed = np.linalg.lstsq(normals, normals @ hull.inside - hull.levels, rcond=None)[0]
        return (hull.inside - missed).reshape(np.shape(start))
    return np.asarray(whole.prox(x, 1e-6), float)


def as_number(value: Any) -> Numeric:
    """A Python number, unless the value is traced."""
    return float(value) if _inputs.is_concrete(value) else value


def weighted(build: Callable[[Numeric], Penalty], weight: Numeric | None, unit: Numeric) -> Penalty:
    """The penalty at this weight. If it is None, α is exponential with mean ``1 / unit``."""
    return UnknownWeight(build(1.0), rate=unit) if weight is None else build(weight)


def spread(values: np.ndarray, weights: np.ndarray | None = None) -> Numeric:
    """The scale of the data, which sets the units of default priors."""
    if not _inputs.is_concrete((values, weights)):
        return _traced_spread(values, jnp.ones(values.shape) if weights is None else weights)
    if weights is None:
        return float(np.std(values)) or float(np.abs(values).max()) or 1.0
    values = values[weights > 0]
    weights = weights[weights > 0]
    squares = (values - np.average(values, weights=weights)) ** 2
    return float(np.average(squares, weights=weights) ** 0.5) if np.ptp(values) else spread(values)


def _traced_spread(values: Array, weights: Array) -> jax.Array:
    highest = jnp.max(values, where=weights > 0, initial=-jnp.inf)
    shifted = jnp.where(weights > 0, values - highest, 0)
    variance = jnp.average((shifted - jnp.average(shifted, weights=weights)) ** 2, weights=weights)
    return jnp.sqrt(jnp.where(variance > 0, variance, jnp.where(highest != 0, highest**2, 1)))


def log_of(level: Numeric) -> Numeric:
    """The logarithm of one number, which may be traced."""
    return as_number(_inputs.library(level).log(level))


def noise_argument(
    noise: Numeric | None, observed: np.ndarray, weights: np.ndarray | None = None
) -> Any:
    """The known noise level, or else the median of its prior."""
    if noise is None:
        return spread(observed, weights) / 3
    return _inputs.positive_number(noise, "noise")
