"""What a ready model makes of its draws: predictions, and the groups of data that ArviZ reads.

A *reader* is the object in a target's field ``about``. It remembers what the target itself does not
need, such as how a table was coded. `Reader` serves any target with a `Likelihood`. Regressions,
trends, images and NumPyro models each have a subclass.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.inputs import as_key
from phmc_jax._core.machine import available_memory
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, dtype_of, pick, size
from phmc_jax.likelihoods.likelihood import Likelihood, log_noise_of
from phmc_jax.likelihoods.parameters import log_density
from phmc_jax.models import checks
from phmc_jax.models.mixed import Mixed
from phmc_jax.penalties.base import matched
from phmc_jax.penalties.core import Term
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target, cast_floats

_CHUNK_BYTES = 2**24
ONLY_COX = "Only a Cox model predicts at times. Leave out times=."


def generator_of(key: jax.Array | None) -> np.random.Generator:
    """A NumPy generator that is seeded by a JAX key, for what is drawn on the host."""
    return np.random.default_rng(0 if key is None else np.asarray(jax.random.key_data(as_key(key))))


def in_chunks(function: Callable[..., PyTree], *draws: PyTree, copies: int = 1) -> PyTree:
    """Map a function of a batch of draws over all draws, so many at a time that memory suffices.

    The arguments and the answer have the leading axes (chain, draw). It refuses to begin unless
    there is room for ``copies`` of the answer.
    """
    leading = jax.tree.leaves(draws)[0].shape[:2]
    count = int(np.prod(leading))
    flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), draws)
    try:
        one = jax.eval_shape(function, *pick(flat, slice(1)))
    except (TypeError, ValueError, KeyError, IndexError) as error:
        raise ValueError("result is not from this model, or was run with store=.") from error
    each = sum(size(leaf) * leaf.dtype.itemsize for leaf in jax.tree.leaves(one))  # bytes a draw
    if (needed := copies * count * each) > 0.9 * (available := available_memory()):
        raise MemoryError(
            f"A value for each of {count} draws and each observation needs {needed / 1e9:.1f} GB, "
            f"but {available / 1e9:.1f} GB is free. Sample with a smaller num_draws and a larger "
            "thin, or predict some of the rows at a time."
        )
    answers = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), one)
    length = int(np.clip(_CHUNK_BYTES // max(each, 1), 1, count))
    # The last chunk overlaps the one before, so that all have one shape and share one program.
    for start in {*range(0, count - length, length), count - length}:
        found = function(*pick(flat, rows := slice(start, start + length)))
        for whole, part in zip(jax.tree.leaves(answers), jax.tree.leaves(found), strict=True):
            whole[rows] = part
    return jax.tree.map(lambda x: x.reshape(*leading, *x.shape[1:]), answers)


@Compiled
def _means(likelihood: Likelihood, draws: PyTree) -> jax.Array:
    return jax.vmap(lambda x: likelihood.family.at(x).mean(likelihood.predictor(x)))(draws)


@Compiled
def _pointwise(likelihood: Likelihood, constants: Any, draws: PyTree) -> tuple[jax.Array, ...]:
    """For a batch of draws: each observation's log-likelihood and mean, and the family's scale."""

    def one(x: PyTree) -> tuple[jax.Array, ...]:
        inverse_scale = likelihood.inverse_scale(x)
        predictor = likelihood.predictor(x)
        family = likelihood.family.at(x)
        logs = constants - family.loss(predictor, likelihood.observed, inverse_scale)
        logs += 0 if likelihood.noise is None else jnp.log(inverse_scale)
        logs *= 1 if likelihood.weights is None else likelihood.weights
        return logs, family.mean(predictor), 1 / jnp.asarray(inverse_scale)

    return jax.vmap(one)(draws)


@Compiled
def _log_priors(
    penalty: Term, likelihood: Likelihood, terms: list, position: PyTree, draws: PyTree
) -> dict[str, jax.Array]:
    """For a batch of draws, the logarithm of each prior that has no parameter above it.

    Those are the priors to scale in a test of sensitivity (Kallioinen et al., 2023). So an unknown
    weight or scale is integrated out of the penalty, and of each of the ``terms`` of random effects
    only the covariance counts. Constants are left out. ``position`` is any one.
    """

    def one(draw: PyTree) -> dict[str, jax.Array]:
        # A penalty expects the leaves of a position, and a draw may record others in their place.
        x = {k: draw.get(k, v) for k, v in position.items()} if isinstance(position, dict) else draw
        log_noise = log_noise_of(draw)
        weak = 0.0 if log_noise is None else likelihood.noise_prior(log_noise)
        weak += 0.0 if likelihood.prior is None else likelihood.prior(draw)
        return {
            "penalty": -matched(penalty, x).value(x),
            "weak_priors": -jnp.asarray(weak),
            **{f"covariance_{term.name}": term.log_prior(draw) for term in terms},
        }

    # One draw at a time, since a penalty's value may take far more memory than its argument.
    return jax.lax.map(one, draws)


def without_constants(
    logs: np.ndarray, simulated: np.ndarray, observed: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """One observed variable in three of ArviZ's groups, and the flat indices of the entries kept.

    Leave-one-out cannot weigh a log-likelihood that is the same in every draw, such as that of a
    missing pixel or of a row of no trials. If there are some, they are left out, and the others
    are put in a row. Otherwise the indices are None.
    """
    varies = logs.max((0, 1)) > logs.min((0, 1))
    kept = np.flatnonzero(varies) if varies.any() and not varies.all() else None
    if kept is not None:
        observed = np.broadcast_to(observed, simulated.shape[2:])[varies]
        logs, simulated = logs[:, :, varies], simulated[:, :, varies]
    return {
        "log_likelihood": logs,
        "posterior_predictive": simulated,
        "observed_data": observed,
    }, kept


def plain_label(label: Any) -> Any:
    """A label that netCDF can hold: a number as it is, and anything else as text."""
    return label if isinstance(label, int | float) else str(label)


@dataclasses.dataclass(frozen=True)
class Reader:
    """Predicts from the draws of a target with a `Likelihood`.

    It is part of the target's static structure, so it must be hashable, and two readers must be
    equal if their targets are to be stacked.
    """

    # Where a default of the model has changed, the argument that restores the earlier one. The
    # error that refuses to resume a stored run names it.
    former: str = dataclasses.field(default="", compare=False, kw_only=True)

    def check(self, target: Target, result: Result) -> None:
        """Warn if the model does not suit its data. `sample` calls this when it has finished."""
        if target.likelihood is not None:
            checks.check_model(target.penalty, self.likelihood(target), result)

    def likelihood(self, target: Target) -> Likelihood:
        """The likelihood as a function of `positions`, with its arrays on the host."""
        # With random effects, f is no `Likelihood`, but its argument holds one.
        return on_host(target.likelihood or target.args[0].likelihood)

    def positions(self, result: Result) -> PyTree:
        """The draws, with the leaves that the likelihood reads."""
        result._need_draws("A prediction or a log-likelihood")
        return result.draws

    def rows(self, target: Target, shape: tuple[int, ...]) -> list:
        """A label for each observation, in the order of the flattened data of this shape."""
        coords = [dict(target.coords).get(axis, ()) for axis in dict(target.dims).get("x", ())]
        is_labelled = tuple(map(len, coords)) == shape
        places = itertools.product(*(coords if is_labelled else map(range, shape)))
        return [
            plain_label(each[0]) if len(each) == 1 else ", ".join(map(str, each)) for each in places
        ]

    def labelled(self, values: np.ndarray) -> np.ndarray:
        """Observations as the user gave them, where the likelihood knows them by numbers."""
        return values

    def mean_response(self, likelihood: Likelihood, draws: PyTree) -> np.ndarray:
        """The mean of each observation, unseen ones included, with axes (chain, draw, ...)."""
        likelihood = likelihood.replace(operator=likelihood.operator.unmasked())
        return in_chunks(functools.partial(_means, cast_floats(likelihood, dtype_of(draws))), draws)

    def predict(
        self,
        target: Target,
        result: Result,
        new: Any,
        offset: Any,
        times: Any,
        groups: bool,
        generator: np.random.Generator,
    ) -> np.ndarray:
        """Do the work of `Model.predict`."""
        if times is not None:
            raise ValueError(ONLY_COX)
        if new is not None or offset is not None:
            raise ValueError("This model predicts its own data only. Leave out X_new and offset.")
        return self.mean_response(self.likelihood(target), self.positions(result))

    def to_arviz(self, target: Target, result: Result, generator: np.random.Generator) -> Any:
        """Do the work of `Model.to_arviz`. The observations are the variable ``y``."""
        likelihood = self.likelihood(target)
        family, observed = likelihood.family, np.asarray(likelihood.observed)
        draws = self.positions(result)
        arguments = cast_floats((likelihood, family.log_constant(observed)), dtype_of(draws))
        logs, means, scales = in_chunks(functools.partial(_pointwise, *arguments), draws, copies=2)
        scales = scales.reshape(scales.shape + (1,) * (observed.ndim + 2 - scales.ndim))
        simulated = np.stack(
            [family.simulate(generator, *chain) for chain in zip(means, scales, strict=True)]
        )
        found, kept = without_constants(
            logs, self.labelled(simulated), self.labelled(observed.astype(simulated.dtype))
        )

        terms = [term for each in target.args if isinstance(each, Mixed) for term in each.terms]
        priors = cast_floats((target.penalty, likelihood, terms), dtype_of(draws))
        position = pick(result.positions, 0)
        log_prior = in_chunks(functools.partial(_log_priors, *priors, position), draws)
        for name, table in getattr(likelihood.operator, "quantiles", {}).items():
            log_prior[name] = log_density(table, draws[name])  # a parameter of the operator

        groups = {name: {"y": values} for name, values in found.items()} | {"log_prior": log_prior}
        if found["observed_data"].ndim != 1:
            return result._with_groups(groups, {}, {})
        axis = "entry" if "row" in dict(target.coords) else "row"
        rows = self.rows(target, observed.shape)
        rows = rows if kept is None else [rows[k] for k in kept]
        return result._with_groups(groups, {"y": [axis]}, {axis: rows})
