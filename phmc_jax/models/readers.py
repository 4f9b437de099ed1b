"""What a ready model makes of its draws: predictions, and the groups of ArviZ."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.inputs import as_key
from phmc_jax._core.machine import available_memory
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, dtype_of, pick
from phmc_jax.likelihoods.likelihood import Likelihood, log_noise_of
from phmc_jax.likelihoods.parameters import log_density
from phmc_jax.models import checks
from phmc_jax.penalties.base import matched
from phmc_jax.penalties.core import Term
from phmc_jax.run.results.collector import row_bytes
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target, cast_floats

_CHUNK_BYTES = 2**24
ONLY_COX = "Only a Cox model predicts at times. Leave out times=."


class Groups(NamedTuple):
    """More groups for ArviZ, with the names and the labels of their axes."""

    groups: dict[str, dict[str, np.ndarray]]
    dims: dict[str, list[str]]
    coords: dict[str, Any]


def generator_of(key: jax.Array | None) -> np.random.Generator:
    """NumPy's generator, for what is drawn on the host."""
    return np.random.default_rng(0 if key is None else np.asarray(jax.random.key_data(as_key(key))))


def draws_of(result: Result) -> PyTree:
    """The draws, or an error that says how to get them."""
    result._need_draws("A prediction or a log-likelihood")
    return result.draws


def in_chunks(function: Callable[..., PyTree], *draws: PyTree, copies: int = 1) -> PyTree:
    """A function of a batch of draws, over all that have axes (chain, draw), in bounded memory."""
    leading = jax.tree.leaves(draws)[0].shape[:2]
    count = int(np.prod(leading))
    flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), draws)
    try:
        one = jax.eval_shape(function, *pick(flat, slice(1)))
    except (TypeError, ValueError, KeyError, IndexError) as error:
        raise ValueError("result is not from this model, or was run with store=.") from error
    each = row_bytes(one)
    if (needed := copies * count * each) > 0.9 * (available := available_memory()):
        raise MemoryError(
            f"A value for each of {count} draws and each observation needs {needed / 1e9:.1f} GB, "
            f"but {available / 1e9:.1f} GB is free. Sample with a smaller num_draws and a larger "
            "thin, or predict some of the rows at a time."
        )
    answers = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), one)
    length = int(np.clip(_CHUNK_BYTES // max(each, 1), 1, count))
    # The last chunk overlaps, so that all have one shape.
    for start in {*range(0, count - length, length), count - length}:
        found = function(*pick(flat, rows := slice(start, start + length)))
        for whole, part in zip(jax.tree.leaves(answers), jax.tree.leaves(found), strict=True):
            whole[rows] = part
    return jax.tree.map(lambda x: x.reshape(*leading, *x.shape[1:]), answers)


@Compiled
def _means(likelihood: Likelihood, draws: PyTree) -> jax.Array:
    return jax.vmap(lambda x: likelihood.family.at(x).mean(likelihood.predictor(x)))(draws)


@Compiled
def pointwise(likelihood: Likelihood, constants: Any, draws: PyTree) -> tuple[jax.Array, ...]:
    """For a batch of draws: each observation's log-likelihood and mean, and the scale."""

    def one(x: PyTree) -> tuple[jax.Array, ...]:
        inverse_scale = likelihood.inverse_scale(x)
        predictor = likelihood.predictor(x)
        family = likelihood.family.at(x)
        logs = constants - family.loss(predictor, likelihood.observed, inverse_scale)
        logs += 0 if likelihood.noise is None else jnp.log(inverse_scale)
        logs *= 1 if likelihood.weights is None else likelihood.weights
        return logs, family.mean(predictor), 1 / jnp.asarray(inverse_scale)

    return jax.vmap(one)(draws)


def _log_penalty(penalty: Term, position: PyTree) -> jax.Array:
    return -matched(penalty, position).value(position)


def _weak_log_priors(likelihood: Likelihood, draw: PyTree) -> jax.Array:
    """Those that a ready model keeps in f, for all that has no penalty."""
    log_noise = log_noise_of(draw)
    energy = 0.0 if log_noise is None else likelihood.noise_prior(log_noise)
    return -jnp.asarray(energy if likelihood.prior is None else energy + likelihood.prior(draw))


@Compiled
def _log_priors(functions: dict[str, Any], position: PyTree, draws: PyTree) -> dict[str, Any]:
    """One draw at a time, since a penalty's value may take far more memory than its argument."""

    def one(draw: PyTree) -> dict[str, jax.Array]:
        # A penalty expects the leaves of a position, and a draw may record others in their place.
        x = {k: draw.get(k, v) for k, v in position.items()} if isinstance(position, dict) else draw
        return {name: f(x if name == "penalty" else draw) for name, f in functions.items()}

    return jax.lax.map(one, draws)


def varies(logs: np.ndarray) -> np.ndarray:
    """Which log-likelihoods differ between draws. If none does, all count."""
    differ = logs.max((0, 1)) > logs.min((0, 1))
    return differ | ~differ.any()


def plain_label(label: Any) -> Any:
    """A number as it is, and anything else as text."""
    return label if isinstance(label, int | float) else str(label)


def row_labels(*tables: Any) -> Any:
    """The index of the first that has one."""
    return next((each.index for each in tables if hasattr(each, "iloc")), None)


@dataclasses.dataclass(frozen=True)
class Reader:
    """Predicts from the draws of a target with a `Likelihood`. It must be hashable."""

    # The argument that restores a default which has changed, for a run that was stored under it.
    former: str = dataclasses.field(default="", compare=False, kw_only=True)

    def check(self, target: Target, result: Result) -> None:
        """Warn if the model does not suit its data. `sample` calls this when it has finished."""
        if target.likelihood is not None:
            checks.check_mean_level(target, likelihood := self.likelihood(target), result)
            checks.check_noise_level(target, likelihood, result)
            checks.check_separation(likelihood, result)
            checks.check_parameters(likelihood, result)

    def likelihood(self, target: Target) -> Likelihood:
        """That of what `positions` gives, on the host."""
        assert target.likelihood is not None
        return on_host(target.likelihood)

    def earlier_form(self, target: Target) -> Target:
        """The same posterior as an earlier release divided it into f and g, for its checkpoints."""
        return target

    def rows(self, target: Target, shape: tuple[int, ...]) -> list:
        """A label for each observation, in the order of the flattened data."""
        coords = [dict(target.coords).get(axis, ()) for axis in dict(target.dims).get("x", ())]
        is_labelled = tuple(map(len, coords)) == shape
        places = itertools.product(*(coords if is_labelled else map(range, shape)))
        return [
            plain_label(each[0]) if len(each) == 1 else ", ".join(map(str, each)) for each in places
        ]

    def positions(self, result: Result) -> PyTree:
        """The draws, as positions."""
        return draws_of(result)

    def mean_response(self, likelihood: Likelihood, draws: PyTree) -> np.ndarray:
        """The mean response at these positions, with axes (chain, draw, ...)."""
        likelihood = likelihood.replace(operator=likelihood.operator.unmasked())
        return in_chunks(functools.partial(_means, cast_floats(likelihood, dtype_of(draws))), draws)

    def predict(
        self, target: Target, result: Result, new: Any, offset: Any, generator: np.random.Generator
    ) -> np.ndarray:
        """`Model.predict`."""
        if new is not None or offset is not None:
            raise ValueError("This model predicts its own data only. Leave out X_new and offset.")
        return self.mean_response(self.likelihood(target), self.positions(result))

    def labelled(self, values: np.ndarray) -> np.ndarray:
        """Observations as the user gave them, where the likelihood knows them by numbers."""
        return values

    def log_priors(self, target: Target) -> dict[str, Any]:
        """Each prior that has no parameter above it, as a function from a draw to its logarithm.

        Those are the ones to scale in a test of sensitivity (Kallioinen et al., 2023). So an
        unknown weight or scale is integrated out of the penalty. Constants are left out.
        """
        return {
            "penalty": Partial(_log_penalty, target.penalty),
            "weak_priors": Partial(_weak_log_priors, self.likelihood(target)),
        }

    def groups(self, target: Target, result: Result, generator: np.random.Generator) -> Groups:
        """The observations are the variable ``y``. If some are missing, the rest are in a row."""
        likelihood = self.likelihood(target)
        draws = self.positions(result)
        observed = np.asarray(likelihood.observed)
        family = likelihood.family
        arguments = cast_floats((likelihood, family.log_constant(observed)), dtype_of(draws))
        logs, means, scales = in_chunks(functools.partial(pointwise, *arguments), draws, copies=2)
        scales = scales.reshape(scales.shape + (1,) * (observed.ndim + 2 - scales.ndim))
        simulated = np.stack(
            [family.simulate(generator, *c) for c in zip(means, scales, strict=True)]
        )
        observed = observed.astype(simulated.dtype)
        # LOO cannot weigh a constant, as from a hole, a row of no trials or an empty ray.
        counts = varies(logs)
        rows = self.rows(target, observed.shape) if observed.ndim == 1 else None
        if not counts.all():
            logs = logs[:, :, counts]
            simulated = simulated[:, :, counts]
            observed = observed[counts]
            rows = list(itertools.compress(self.rows(target, counts.shape), counts.ravel()))
        found = {
            "log_likelihood": logs,
            "posterior_predictive": self.labelled(simulated),
            "observed_data": self.labelled(observed),
        }
        priors = cast_floats(self.log_priors(target), dtype_of(draws))
        x = pick(result.positions, 0)
        log_prior = in_chunks(functools.partial(_log_priors, priors, x), draws)
        for name, table in getattr(likelihood.operator, "quantiles", {}).items():
            log_prior[name] = log_density(table, draws[name])
        axis = "entry" if "row" in dict(target.coords) else "row"
        dims = {"y": [axis]} if observed.ndim == 1 else {}
        return Groups(
            {name: {"y": values} for name, values in found.items()} | {"log_prior": log_prior},
            dims,
            {axis: rows} if rows else {},
        )
