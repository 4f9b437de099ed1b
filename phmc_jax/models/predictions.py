"""The reader of a regression, which predicts for new rows and for new groups."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import PyTree
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.ordinal import LOG_GAPS
from phmc_jax.likelihoods.predictors import Design, Grouping, WithGroups
from phmc_jax.models import tables
from phmc_jax.models.design import Coding, encode
from phmc_jax.models.follow_up import FollowUp
from phmc_jax.models.formulas import Formula, Groups
from phmc_jax.models.mixed import Mixed
from phmc_jax.models.readers import ONLY_COX, Reader, plain_label
from phmc_jax.models.survival_curves import survival_curves
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target


def recorded_draw(position: PyTree, model: Likelihood | Mixed) -> PyTree:
    """A position in the terms that users read: with each group's effects, and with cutpoints."""
    draw = dict(model.draw(position)[0] if isinstance(model, Mixed) else position)
    if LOG_GAPS in draw:
        gaps = jnp.exp(draw.pop(LOG_GAPS))
        draw["cutpoints"] = jnp.pad(jnp.cumsum(gaps), (1, 0)) - draw.pop("intercept")
    return draw


def row_labels(*tables: Any) -> Any:
    """The index of the first of these that is a pandas object, or None."""
    return next((each.index for each in tables if hasattr(each, "iloc")), None)


def _new_effects(
    draws: PyTree, name: str, count: int, generator: np.random.Generator
) -> np.ndarray:
    """For each draw, the effects of so many new groups, from the distribution of all groups."""
    sd = draws[f"sd_{name}"][:, :, None]
    normal = generator.normal(size=(*sd.shape[:2], count, *sd.shape[3:]))
    if (correlations := draws.get(f"correlation_{name}")) is not None:
        matrices = np.tile(np.eye(sd.shape[-1]), (*sd.shape[:2], 1, 1))
        matrices[(..., *np.tril_indices(sd.shape[-1], -1))] = correlations
        # Rounding may leave a matrix short of positive definite, so Cholesky's method could fail.
        values, vectors = np.linalg.eigh(matrices)
        normal = (normal * np.sqrt(np.maximum(values, 0))[:, :, None]) @ np.swapaxes(vectors, 2, 3)
    return (sd * normal).astype(sd.dtype)


@dataclasses.dataclass(frozen=True)
class Regression(Reader):
    """Codes new rows as the model's own were coded.

    Attributes:
        coding: How the covariates became the design matrix.
        index: The pandas index of the model's own rows, if they had one.
        formula: The formula, if the model was given by one.
        follow_up: The times and the events of a Cox model.
        classes: The labels of y, if it has several classes.
        num_beyond: How many of those lie below the lowest that occurs, and above the highest.
    """

    coding: Coding
    index: Any = dataclasses.field(default=None, compare=False)
    formula: Formula | None = None
    follow_up: FollowUp | None = dataclasses.field(default=None, compare=False)
    classes: tuple = ()
    num_beyond: tuple[int, int] = (0, 0)

    @property
    def groups(self) -> dict[str, Groups]:
        """Each term of random effects, under the name that its leaves end in."""
        return self.formula.groups if self.formula else {}

    def rows(self, target: Target, shape: tuple[int, ...]) -> list:
        has_labels = self.index is not None and self.index.is_unique
        return list(map(plain_label, self.index.tolist() if has_labels else range(shape[0])))

    def positions(self, result: Result) -> PyTree:
        """The draws, with any cutpoints also as the family reads them: an intercept and gaps."""
        draws = super().positions(result)
        if not isinstance(draws, dict) or "beta" not in draws:
            raise ValueError("result was run with store=, so it lacks the coefficients.")
        if (cutpoints := draws.get("cutpoints")) is None:
            return draws
        gaps = np.maximum(np.diff(cutpoints), np.spacing(np.abs(cutpoints[..., 1:])))
        return draws | {"intercept": -cutpoints[..., 0], LOG_GAPS: np.log(gaps)}

    def labelled(self, values: np.ndarray) -> np.ndarray:
        if not self.classes:
            return values
        return np.array([*map(plain_label, self.classes)])[values.astype(int) + self.num_beyond[0]]

    def _at_new_rows(
        self,
        own: Any,
        draws: PyTree,
        new: Any,
        groups: bool,
        sources: list[int] | None,
        generator: np.random.Generator,
    ) -> tuple[Any, PyTree]:
        """The model's ``own`` likelihood moved to new rows, and the draws that it reads.

        Those have only the coefficients of ``sources``, and effects for any new groups.
        """
        formula = self.formula
        matrix = formula.matrix(new, sources) if formula else encode(new, self.coding, sources)
        kept: Any = slice(None) if sources is None else np.isin(self.coding.sources, sources)
        draws = draws | {"beta": draws["beta"][:, :, kept]}
        groupings = []
        for name, term in self.groups.items() if groups else ():
            covariates, index = term.read(new)
            groupings.append(Grouping(covariates, index, leaf := f"effects_{name}"))
            num_new = max(index.max() + 1 - len(term.by.levels), 0)
            draws[leaf] = np.concatenate(
                [draws[leaf], _new_effects(draws, name, num_new, generator)], 2
            )
        # The hazard ratios of a Cox model with a dense matrix are relative to its own mean row.
        is_centred = not own.family.is_by_row and not _inputs.is_sparse(own.operator.X)
        means = -own.prior.means[kept] if is_centred else None
        operator = WithGroups(matrix, means, False, tuple(groupings))
        offset = formula.offset(new) if formula else None
        return own.replace(operator=operator, offset=offset), draws

    def predict(self, target: Target, result: Result, *options: Any) -> np.ndarray:  # type: ignore[override]
        return self.predict_from(target, self.positions(result), None, *options)

    def predict_from(
        self,
        target: Target,
        draws: PyTree,
        sources: list[int] | None,
        new: Any,
        offset: Any,
        times: Any,
        groups: bool,
        generator: np.random.Generator,
    ) -> np.ndarray:
        """Do the work of `Model.predict` at these positions.

        If ``sources`` is given, only those columns of X have effects, and new rows need no others.
        """
        if times is not None and self.follow_up is None:
            raise ValueError(ONLY_COX)
        own = self.likelihood(target)
        likelihood: Any = own
        extended = draws
        if new is not None:
            likelihood, extended = self._at_new_rows(own, draws, new, groups, sources, generator)
            if offset is None and own.offset is not None and likelihood.offset is None:
                raise ValueError("The model has an offset. Pass that of the new rows, or offset=0.")
        design = likelihood.operator
        if not groups:
            likelihood = likelihood.replace(operator=Design(design.X, design.means))
        if offset is not None:
            likelihood = likelihood.replace(
                offset=tables.per_row(new, design.X.shape[0], offset, "offset")
            )
        means = self.mean_response(likelihood, extended)
        if self.follow_up is not None:
            strata = self.follow_up.strata if new is None else np.zeros(means.shape[2], int)
            if new is not None and self.formula and self.formula.strata:
                strata = self.formula.stratum(new)
            return survival_curves(own, self.follow_up, draws, means, strata, times, generator)
        # An ordered category below or above all the data has the chance zero.
        return np.pad(means, [(0, 0)] * 3 + [self.num_beyond]) if any(self.num_beyond) else means
