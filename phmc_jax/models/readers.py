"""What a ready model makes of its draws: predictions, and the groups of ArviZ."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._compiling import Compiled
from phmc_jax._inputs import warn
from phmc_jax._shards import on_host
from phmc_jax._trees import PyTree, dtype_of, pick
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.operators import Design, Mask
from phmc_jax.models.design import Coding, encode, per_row
from phmc_jax.penalties import NuclearNorm
from phmc_jax.penalties.core import descendants
from phmc_jax.results.collector import row_bytes
from phmc_jax.results.memory import available_memory
from phmc_jax.results.result import Result
from phmc_jax.target import Target, cast_floats

_CHUNK_BYTES = 2**24


class Groups(NamedTuple):
    """More groups for ArviZ, with the names and the labels of their axes."""

    groups: dict[str, dict[str, np.ndarray]]
    dims: dict[str, list[str]]
    coords: dict[str, Any]


def draws_of(result: Result) -> PyTree:
    """Or an error that says how to get them."""
    if not isinstance(result, Result):
        raise TypeError(f"result must come from sample or load, but got {type(result).__name__}.")
    result._need_draws("A prediction or a log-likelihood")
    return result.draws


def in_chunks(function: Callable[..., PyTree], *draws: PyTree, copies: int = 1) -> PyTree:
    """A function of a batch of draws, over all that have axes (chain, draw), in bounded memory."""
    leading = jax.tree.leaves(draws)[0].shape[:2]
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws)
    try:
        one = jax.eval_shape(function, *pick(flat, slice(1)))
    except (TypeError, ValueError, KeyError, IndexError) as error:
        raise ValueError("result is not from this model, or was run with store=.") from error
    count, each = int(np.prod(leading)), row_bytes(one)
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
    return jax.vmap(lambda x: likelihood.family.mean(likelihood.predictor(x)))(draws)


@Compiled
def _pointwise(likelihood: Likelihood, constants: Any, draws: PyTree) -> tuple[jax.Array, ...]:
    def one(x: PyTree) -> tuple[jax.Array, ...]:
        inverse_scale, predictor = likelihood.inverse_scale(x), likelihood.predictor(x)
        logs = constants - likelihood.family.loss(predictor, likelihood.observed, inverse_scale)
        logs += 0 if likelihood.noise is None else jnp.log(inverse_scale)
        logs *= 1 if likelihood.weights is None else likelihood.weights
        return logs, likelihood.family.mean(predictor), 1 / jnp.asarray(inverse_scale)

    return jax.vmap(one)(draws)


def _likelihood(target: Target) -> Likelihood:
    assert target.likelihood is not None
    return on_host(target.likelihood)


def _check_mean_level(target: Target, result: Result) -> None:
    """The nuclear norm shrinks a matrix's mean level like all else, most of all in its holes."""
    if not any(isinstance(term, NuclearNorm) for term in descendants(target.penalty)):
        return
    if target.likelihood is None or not isinstance(
        (likelihood := _likelihood(target)).operator, Mask
    ):
        return
    is_seen, x = (
        np.broadcast_to(likelihood.operator.seen > 0, likelihood.observed.shape),
        result.positions,
    )
    if is_seen.all():
        return
    seen, filled = likelihood.observed[is_seen], (x["x"] if isinstance(x, dict) else x)[:, ~is_seen]
    shortfall = np.sign(seen.mean()) * (seen.mean() - filled.mean())
    chance = 3 * seen.std() / np.sqrt(min(seen.size, filled.shape[1]))
    if min(shortfall, abs(seen.mean())) > max(0.75 * seen.std(), chance):
        warn(
            f"The model misses the matrix's mean level: its holes average {filled.mean():.3g}, but "
            f"the data {seen.mean():.3g}. The nuclear norm shrinks toward zero, so subtract the "
            "mean from the data, or use matrix_completion with intercept=True."
        )


@dataclasses.dataclass(frozen=True)
class Reader:
    """For a target with a `Likelihood`. It is part of the target's structure, so it is hashable."""

    def check(self, target: Target, result: Result) -> None:
        """Warn if the model does not suit its data. `sample` calls this when it has finished."""
        _check_mean_level(target, result)

    def positions(self, result: Result) -> PyTree:
        """The draws, as positions."""
        return draws_of(result)

    def mean_response(self, likelihood: Likelihood, result: Result) -> np.ndarray:
        """With axes (chain, draw, ...)."""
        draws = self.positions(result)
        likelihood = likelihood.replace(operator=likelihood.operator.unmasked())
        return in_chunks(functools.partial(_means, cast_floats(likelihood, dtype_of(draws))), draws)

    def predict(
        self, target: Target, result: Result, new: Any, offset: Any, generator: np.random.Generator
    ) -> np.ndarray:
        """`Model.predict`."""
        if new is not None or offset is not None:
            raise ValueError("This model predicts its own data only. Leave out X_new and offset.")
        return self.mean_response(_likelihood(target), result)

    def groups(self, target: Target, result: Result, generator: np.random.Generator) -> Groups:
        """The observations are the variable ``y``. If some are missing, the rest are in a row."""
        likelihood, draws = _likelihood(target), self.positions(result)
        observed, family = np.asarray(likelihood.observed), likelihood.family
        arguments = cast_floats((likelihood, family.log_constant(observed)), dtype_of(draws))
        logs, means, scales = in_chunks(functools.partial(_pointwise, *arguments), draws, copies=2)
        scales = scales.reshape(scales.shape + (1,) * observed.ndim)
        simulated = np.stack(
            [family.simulate(generator, *c) for c in zip(means, scales, strict=True)]
        )
        observed = observed.astype(simulated.dtype)
        seen = (
            likelihood.operator.observed_entries
            if likelihood.weights is None
            else likelihood.weights
        )
        if seen is not None and not np.all(seen):
            seen = np.broadcast_to(seen > 0, observed.shape)
            logs, simulated, observed = logs[:, :, seen], simulated[:, :, seen], observed[seen]
        found = {
            "log_likelihood": logs,
            "posterior_predictive": simulated,
            "observed_data": observed,
        }
        dims = {"y": ["row"]} if observed.ndim == 1 else {}
        return Groups({name: {"y": values} for name, values in found.items()}, dims, {})


@dataclasses.dataclass(frozen=True)
class Regression(Reader):
    """Codes new rows as the old ones were."""

    coding: Coding

    def predict(
        self, target: Target, result: Result, new: Any, offset: Any, generator: np.random.Generator
    ) -> np.ndarray:
        likelihood = _likelihood(target)
        if new is not None:
            if offset is None and likelihood.offset is not None:
                raise ValueError("The model has an offset. Pass that of the new rows, or offset=0.")
            likelihood = likelihood.replace(operator=Design(encode(new, self.coding)), offset=None)
        if offset is not None:
            assert isinstance(likelihood.operator, Design)
            offset = per_row(new, likelihood.operator.X.shape[0], offset, "offset")
            likelihood = likelihood.replace(offset=offset)
        return self.mean_response(likelihood, result)
