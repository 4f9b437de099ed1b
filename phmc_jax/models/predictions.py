"""What a regression makes of its draws: predictions for new rows, new groups and later times."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, dtype_of
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.ordinal import LOG_GAPS
from phmc_jax.likelihoods.predictors import Design, Grouping, WithGroups
from phmc_jax.models.design import Coding, encode, per_row
from phmc_jax.models.follow_up import FollowUp, rounding
from phmc_jax.models.formulas import Formula
from phmc_jax.models.mixed import Mixed, RandomEffects
from phmc_jax.models.readers import ONLY_COX, Reader, draws_of, in_chunks, plain_label
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target, cast_floats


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
def _risk_sums(likelihood: Likelihood, rows: jax.Array, draws: PyTree) -> jax.Array:
    family: Any = likelihood.family
    return jax.vmap(lambda x: family.risk_sums(likelihood.predictor(x))[0][rows])(draws)


@Compiled
def _surviving(places: jax.Array, ratios: jax.Array, hazards: jax.Array) -> jax.Array:
    return jnp.exp(-ratios[:, :, None] * hazards[:, places])


@dataclasses.dataclass(frozen=True)
class Regression(Reader):
    """Codes new rows as the old ones were."""

    coding: Coding
    index: Any = dataclasses.field(default=None, compare=False)  # of the user's rows
    formula: Formula | None = None
    follow_up: FollowUp | None = dataclasses.field(default=None, compare=False)  # of Cox's model
    classes: tuple = ()  # the labels of y, if there are several
    # How many of those lie below the lowest that occurs, and above the highest.
    num_beyond: tuple[int, int] = (0, 0)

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

    def labelled(self, values: np.ndarray) -> np.ndarray:
        if not self.classes:
            return values
        return np.array([*map(plain_label, self.classes)])[values.astype(int) + self.num_beyond[0]]

    def log_priors(self, target: Target) -> dict[str, Any]:
        terms = target.args[0].terms if isinstance(target.args[0], Mixed) else ()
        return super().log_priors(target) | {
            f"covariance_{term.name}": Partial(RandomEffects.log_prior, term) for term in terms
        }

    def _at_new_rows(
        self,
        own: Likelihood,
        draws: PyTree,
        new: Any,
        groups: bool,
        sources: list[int] | None,
        generator: np.random.Generator,
    ) -> tuple[Likelihood, PyTree]:
        formula = self.formula
        matrix = formula.matrix(new, sources) if formula else encode(new, self.coding, sources)
        kept: Any = slice(None) if sources is None else np.isin(self.coding.sources, sources)
        draws = draws | {"beta": draws["beta"][:, :, kept]}
        groupings = []
        for name, term in formula.groups.items() if formula and groups else ():
            covariates, index = term.read(new)
            groupings.append(Grouping(covariates, index, leaf := f"effects_{name}"))
            num_new = max(index.max() + 1 - len(term.by.levels), 0)
            effects = [draws[leaf], _new_effects(draws, name, num_new, generator)]
            draws = draws | {leaf: np.concatenate(effects, 2)}
        is_centred = not own.family.is_by_row and not _inputs.is_sparse(own.operator.X)  # type: ignore[attr-defined]
        means = -own.prior.means[kept] if is_centred else None  # type: ignore[union-attr]
        operator = WithGroups(matrix, means, False, tuple(groupings))
        return own.replace(
            operator=operator, offset=formula.offset(new) if formula else None
        ), draws

    def predicted(
        self,
        target: Target,
        draws: PyTree,
        new: Any,
        offset: Any,
        times: Any,
        groups: bool,
        generator: np.random.Generator,
        sources: list[int] | None = None,
    ) -> np.ndarray:
        """`Model.predict` at these positions. Only the columns in ``sources`` may have effects."""
        if not isinstance(draws, dict) or "beta" not in draws:
            raise ValueError("result was run with store=, so it lacks the coefficients.")
        if times is not None and self.follow_up is None:
            raise ValueError(ONLY_COX)
        own = likelihood = self.likelihood(target)
        extended = draws
        if new is not None:
            likelihood, extended = self._at_new_rows(own, draws, new, groups, sources, generator)
            if offset is None and own.offset is not None and likelihood.offset is None:
                raise ValueError("The model has an offset. Pass that of the new rows, or offset=0.")
        design: Any = likelihood.operator
        if not groups:
            likelihood = likelihood.replace(operator=Design(design.X, design.means))
        if offset is not None:
            likelihood = likelihood.replace(
                offset=per_row(new, design.X.shape[0], offset, "offset")
            )
        means = self.mean_response(likelihood, extended)
        if self.follow_up is None:
            return (
                np.pad(means, [(0, 0)] * 3 + [self.num_beyond]) if any(self.num_beyond) else means
            )
        strata = self.follow_up.strata if new is None else np.zeros(means.shape[2], int)
        if new is not None and self.formula is not None and self.formula.strata is not None:
            strata = self.formula.stratum(new)  # type: ignore[assignment]
        places, hazards = _baseline(own, self.follow_up, draws, strata, times, generator)
        return in_chunks(functools.partial(_surviving, places), means, hazards)


def _baseline(
    likelihood: Likelihood,
    follow_up: FollowUp,
    draws: PyTree,
    strata: np.ndarray,
    times: Any,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the cumulative baseline hazards, and where each row finds its own at each time.

    A stratum's hazard jumps at each of its times of an event, by Gamma(events, hazard at risk).
    That is its posterior under the vague prior for which Breslow's likelihood is the marginal.
    """
    rows = np.flatnonzero(likelihood.observed > 0)
    keys = np.column_stack([follow_up.strata, follow_up.times])[rows]
    jumps, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    own = cast_floats(likelihood, dtype_of(draws))
    at_risk = in_chunks(functools.partial(_risk_sums, own, rows[first]), draws)
    steps = generator.gamma(np.bincount(inverse.ravel(), likelihood.observed[rows]), 1 / at_risk)
    asked = (
        np.unique(jumps[:, 1]) if times is None else np.ravel(_inputs.non_negative(times, "times"))
    )
    slack = rounding(asked, follow_up.times)
    # The place 0 holds the hazard before any event.
    hazards = np.zeros((*steps.shape[:2], 1 + len(jumps)), at_risk.dtype)
    places = np.zeros((len(strata), len(asked)), np.int32)
    for stratum in np.unique(strata):
        end = follow_up.times[follow_up.strata == stratum].max(initial=0)
        if times is not None and (asked - slack > end).any():
            where = f" in the stratum of row {np.argmax(strata == stratum)}" * bool(
                follow_up.strata.any()
            )
            raise ValueError(
                f"times reaches {asked.max():g}, but no row{where} "
                f"was followed beyond {end:g}, and Cox's model says nothing of later times."
            )
        its = np.flatnonzero(jumps[:, 0] == stratum)
        hazards[..., 1 + its] = np.cumsum(steps[..., its], -1)
        passed = np.searchsorted(jumps[its, 1], asked + slack, "right")
        places[strata == stratum] = np.append(0, 1 + its)[passed]
    return places, hazards
