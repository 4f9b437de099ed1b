"""What a regression makes of its draws: predictions for new rows, new groups and later times."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._compiling import Compiled
from phmc_jax._shards import on_host
from phmc_jax._trees import PyTree, dtype_of
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.ordinal import LOG_GAPS
from phmc_jax.likelihoods.predictors import Design, Grouping, WithGroups
from phmc_jax.models.design import Coding, encode, per_row
from phmc_jax.models.formulas import Formula, Groups
from phmc_jax.models.mixed import Mixed
from phmc_jax.models.readers import Reader, draws_of, in_chunks, plain_label
from phmc_jax.results.result import Result
from phmc_jax.target import Target, cast_floats


def term_names(formula: Formula | None) -> dict[str, Groups]:
    """Each term of random effects, under the name that its leaves end in."""
    named: dict[str, Groups] = {}
    for groups in formula.groups if formula else ():
        is_shared = sum(each.factors == groups.factors for each in formula.groups) > 1  # type: ignore[union-attr]
        name = "_".join([groups.name, *groups.names[:is_shared]]).replace("/", "_")
        if name in named:
            raise ValueError(
                f"The formula has {groups.names[0]} twice for {groups.name}. Drop one."
            )
        named[name] = groups
    return named


def recorded_draw(position: PyTree, model: Likelihood | Mixed) -> PyTree:
    """A draw in the terms that users read: with a group's effects, and with cutpoints."""
    draw = dict(model.draw(position)[0] if isinstance(model, Mixed) else position)
    if LOG_GAPS in draw:
        gaps = jnp.exp(draw.pop(LOG_GAPS))
        draw["cutpoints"] = jnp.pad(jnp.cumsum(gaps), (1, 0)) - draw.pop("intercept")
    return draw


def _new_effects(
    draws: PyTree, name: str, count: int, generator: np.random.Generator
) -> np.ndarray:
    """For each draw, the effects of so many new groups, from the distribution of all groups."""
    sd = draws[f"sd_{name}"][:, :, None]
    normal = generator.normal(size=(*sd.shape[:2], count, *sd.shape[3:]))
    if (correlations := draws.get(f"correlation_{name}")) is not None:
        matrices = np.tile(np.eye(sd.shape[-1]), (*sd.shape[:2], 1, 1))
        matrices[(..., *np.tril_indices(sd.shape[-1], -1))] = correlations
        values, vectors = np.linalg.eigh(matrices)
        normal = (normal * np.sqrt(np.maximum(values, 0))[:, :, None]) @ np.swapaxes(vectors, 2, 3)
    return (sd * normal).astype(sd.dtype)


@Compiled
def _risk_sums(likelihood: Likelihood, counts: jax.Array, draws: PyTree) -> jax.Array:
    family: Any = likelihood.family
    return jax.vmap(lambda x: family.risk_sums(likelihood.predictor(x))[counts])(draws)


@dataclasses.dataclass(frozen=True)
class Regression(Reader):
    """Codes new rows as the old ones were."""

    coding: Coding
    index: Any = dataclasses.field(default=None, compare=False)  # of the user's rows
    formula: Formula | None = None
    times: Any = dataclasses.field(default=None, compare=False)  # of each row, for Cox's model

    def likelihood(self, target: Target) -> Likelihood:
        if isinstance(target.args[0], Mixed):
            return on_host(target.args[0].likelihood)
        return super().likelihood(target)

    def rows(self, target: Target, shape: tuple[int, ...]) -> list:
        if self.index is None or not self.index.is_unique:
            return list(range(shape[0]))
        return list(map(plain_label, self.index.tolist()))

    def positions(self, result: Result) -> PyTree:
        draws = draws_of(result)
        if not isinstance(draws, dict) or "cutpoints" not in draws:
            return draws
        cutpoints = draws["cutpoints"]
        gaps = np.maximum(np.diff(cutpoints), np.spacing(np.abs(cutpoints[..., 1:])))
        return draws | {"intercept": -cutpoints[..., 0], LOG_GAPS: np.log(gaps)}

    def _at_new_rows(
        self, own: Likelihood, draws: PyTree, new: Any, generator: np.random.Generator
    ) -> tuple[Likelihood, PyTree]:
        matrix = encode(new, self.coding) if self.formula is None else self.formula.matrix(new)
        groupings = []
        for name, groups in term_names(self.formula).items():
            covariates, index, num_new = groups.read(new)
            groupings.append(Grouping(covariates, index, leaf := f"effects_{name}"))
            effects = [draws[leaf], _new_effects(draws, name, num_new, generator)]
            draws = draws | {leaf: np.concatenate(effects, 2)}
        is_centred = not own.family.is_by_row and not _inputs.is_sparse(own.operator.X)  # type: ignore[attr-defined]
        means = -own.prior.means if is_centred else None  # type: ignore[union-attr]
        operator = WithGroups(matrix, means, False, tuple(groupings))
        offset = None if self.formula is None else self.formula.offset(new)
        return own.replace(operator=operator, offset=offset), draws

    def _predicted(
        self, target: Target, result: Result, new: Any, offset: Any, generator: np.random.Generator
    ) -> np.ndarray:
        """Draws of the mean response, or of the hazard ratio."""
        own = likelihood = self.likelihood(target)
        draws = self.positions(result)
        if new is not None:
            likelihood, draws = self._at_new_rows(own, draws, new, generator)
            if offset is None and own.offset is not None and likelihood.offset is None:
                raise ValueError("The model has an offset. Pass that of the new rows, or offset=0.")
        if offset is not None:
            assert isinstance(likelihood.operator, Design)
            offset = per_row(new, likelihood.operator.X.shape[0], offset, "offset")
            likelihood = likelihood.replace(offset=offset)
        return self.mean_response(likelihood, draws)

    def predict(
        self, target: Target, result: Result, new: Any, offset: Any, generator: np.random.Generator
    ) -> np.ndarray:
        if self.times is not None:
            return self.survival(target, result, new, offset, None, generator)
        return self._predicted(target, result, new, offset, generator)

    def survival(
        self,
        target: Target,
        result: Result,
        new: Any,
        offset: Any,
        times: Any,
        generator: np.random.Generator,
    ) -> np.ndarray:
        """The baseline hazard jumps at each time of an event, by Gamma(events, hazard at risk).

        That is its posterior under the vague prior for which Breslow's likelihood is the marginal.
        """
        if self.times is None:
            return super().survival(target, result, new, offset, times, generator)
        own = self.likelihood(target)
        is_event = own.observed > 0
        jumps, first, inverse = np.unique(
            self.times[is_event], return_index=True, return_inverse=True
        )
        times = jumps if times is None else np.ravel(_inputs.non_negative(times, "times"))
        if times.max(initial=0) > self.times.max():
            raise ValueError(
                f"times reaches {times.max():g}, but no row was followed beyond "
                f"{self.times.max():g}, and Cox's model says nothing of later times."
            )
        draws = self.positions(result)
        counts = own.family.num_at_risk[is_event][first]  # type: ignore[attr-defined]
        at_risk = in_chunks(
            functools.partial(_risk_sums, cast_floats(own, dtype_of(draws)), counts), draws
        )
        steps = generator.gamma(np.bincount(inverse, own.observed[is_event]), 1 / at_risk)
        hazards = np.cumsum(np.pad(steps, [(0, 0), (0, 0), (1, 0)]), -1)
        hazards = hazards[..., np.searchsorted(jumps, times, "right")].astype(at_risk.dtype)
        ratios = self._predicted(target, result, new, offset, generator)
        return in_chunks(_surviving, ratios, hazards)


@Compiled
def _surviving(ratios: jax.Array, hazards: jax.Array) -> jax.Array:
    return jnp.exp(-ratios[:, :, None] * hazards[:, None, :])
