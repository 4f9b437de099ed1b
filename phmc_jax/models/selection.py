"""Which columns of a regression matter: `Model.select`, and what it returns."""

import dataclasses
import functools
import textwrap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import PyTree, dtype_of, pick
from phmc_jax.diagnostics.plots import subplots
from phmc_jax.likelihoods.likelihood import LOG_NOISE, Likelihood
from phmc_jax.models.predictions import Regression
from phmc_jax.models.projection import span_of, sparse_path
from phmc_jax.models.readers import generator_of
from phmc_jax.models.submodels import Submodels, predictors
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target, cast_floats

# So many draws are projected, or fewer if they would have more predictors than this in all.
_MOST_DRAWS = 1000
_FEWEST_DRAWS = 100
_MOST_PREDICTORS = 2**22
# A smaller difference in the expected log predictive density is not worth a column. Nor is one
# that the best of as many useless columns would gain with this probability.
_NEGLIGIBLE = 4.0
_CHANCE = 0.05
# Without such a score, a set must explain this share of what all columns do.
_ENOUGH = 0.95
# Importance weights that amount to less than this share of the draws are not to be trusted.
_LEAST_EFFICIENCY = 0.05


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """What `Model.select` found. Only the library builds one.

    Attributes:
        columns: The chosen columns, the most useful first: names, or for an array numbers. Those
            that are ``unpenalized`` lead, and are in every set.
        table: A row for each set of the path, which adds one ``column`` to the set before.
            ``explained`` is its share of what all columns add to the mean predictor.
            ``elpd_difference`` is its leave-one-out log score less the whole model's, and ``se``
            the standard error of that. ``chosen`` marks the rows of the chosen set.
        caveat: What was validated, and what was not.

    Example:
        >>> model = phmc.models.glm(*phmc.models.datasets.pima(), family="bernoulli")
        >>> list(model.select(phmc.sample(key, model)).table)
        ['column', 'explained', 'elpd_difference', 'se', 'chosen']
    """

    columns: list[Any]
    table: Any
    caveat: str
    _target: Target
    _draws: PyTree  # of the whole model, as positions
    _submodels: Submodels
    _sources: list[int]  # the numbers of the chosen columns

    @functools.cached_property
    @lenient
    def _projected(self) -> PyTree:
        """Every draw, projected on the chosen columns. The search took only some of them."""
        submodels, leading = self._submodels, self._draws["beta"].shape[:2]
        is_chosen = np.isin(self._target.about.coding.sources, self._sources)
        flat, count = _in_one_chain(self._draws), int(np.prod(leading))
        length = _num_at_once(submodels.likelihood, self._draws)
        parts = []
        for start in range(0, count, length):  # the last batch wraps around, to keep its shape
            some = pick(flat, np.arange(start, start + length) % count)
            reference = np.asarray(predictors(submodels.likelihood, some)[0])
            parts.append(submodels.projected(some, reference, is_chosen, 1 + is_chosen.sum())[0])
        found = jax.tree.map(
            lambda *x: np.concatenate(x)[:count].reshape(*leading, *x[0].shape[1:]), *parts
        )
        # Effects that have taken up a column vary more, and so must those of new groups.
        for leaf in submodels.effects.roots:
            new, old = (np.mean(x[leaf] ** 2, (0, 1, 2)) for x in (found, self._draws))
            found[leaf.replace("effects_", "sd_", 1)] *= np.sqrt(new / old)
        return found

    @property
    def coefficients(self) -> Any:
        """A DataFrame with a row for each projected draw, and a column for each coefficient.

        It has the ``intercept``, or the cutpoints, and the chosen columns in the table's order and
        units. For "multinomial" each of those has a column for each class.
        """
        import pandas as pd

        draws, coding = _in_one_chain(self._projected), self._target.about.coding
        coords = dict(self._target.coords)
        names = coding.names or range(coding.width)
        chosen = np.flatnonzero(np.isin(coding.sources, self._sources))
        pairs = [(names[k], draws["beta"][:, k]) for k in chosen]
        if "cutpoints" in draws:
            cutpoints = draws["cutpoints"].T - draws["cutpoints"][:, 0] - draws["intercept"]
            pairs[:0] = zip(coords["cutpoint"], cutpoints, strict=True)
        elif "intercept" in draws:
            pairs.insert(0, ("intercept", draws["intercept"]))
        labels: Any = [name for name, _ in pairs]
        if draws["beta"].ndim == 3:
            labels = pd.MultiIndex.from_product([labels, coords["class"]])
        empty = np.zeros((len(draws["beta"]), 0))
        return pd.DataFrame(np.column_stack([empty, *(v for _, v in pairs)]), columns=labels)

    @lenient
    def predict(
        self,
        X_new: Any = None,
        *,
        offset: Any = None,
        times: Any = None,
        groups: bool = True,
        key: jax.Array | None = None,
    ) -> np.ndarray:
        """As `Model.predict`, from the projected draws. A table needs only the chosen columns."""
        options = (offset, times, groups, generator_of(key), self._sources)
        return self._target.about.predicted(self._target, self._projected, X_new, *options)

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.2f}".format)
        return f"Selected {self.columns}\n{table}\n{textwrap.fill(self.caveat, 96)}"

    def plot(self, ax: Any = None) -> Any:
        """How each further column brings the score toward the whole model's. Returns the figure."""
        table = self.table
        ax = ax or subplots(width=6, height=1.4 + 0.25 * len(table))[1]
        has_score = table["se"].notna().all()
        values = table["elpd_difference" if has_score else "explained"]
        ax.axvline(0 if has_score else 1, color="0.3", linestyle="--", label="all columns")
        for is_chosen, colour, label in ((True, "C0", "chosen"), (False, "0.6", "not needed")):
            if (rows := table["chosen"] == is_chosen).any():
                errors = table["se"][rows] if has_score else None
                ax.errorbar(
                    values[rows], table.index[rows], xerr=errors, fmt="o", c=colour, label=label
                )
        names = ["no column", *(f"+ {name}" for name in table["column"][1:])]
        ax.set_yticks(table.index, names, parse_math=False)
        ax.set_ylim(len(table) - 0.5, -0.5)
        score = "leave-one-out log score, less that of all columns"
        ax.set_xlabel(score if has_score else "share of the predictor that is explained")
        ax.legend(loc="lower left")
        return ax.figure


@Compiled
def _log_likelihoods(
    likelihood: Likelihood, draws: PyTree, reference: jax.Array, predictors: jax.Array
) -> jax.Array:
    """Of one copy of each row, up to constants. What the predictors miss counts as more noise."""

    def one(x: PyTree, reference: jax.Array, predictor: jax.Array) -> jax.Array:
        once = likelihood.replace(weights=None)
        if likelihood.noise is None:
            return -once.losses(x, predictor)
        missed = jnp.average((predictor - reference) ** 2, weights=likelihood.weights)
        log_noise = jnp.log(likelihood.inverse_scale(x) ** -2 + missed) / 2
        return -once.losses(x | {LOG_NOISE: log_noise}, predictor) - log_noise

    return jax.vmap(one)(draws, reference, predictors)


class _LeaveOneOut:
    """Scores predictors by the whole model's importance weights, truncated as by Ionides (2008)."""

    def __init__(self, likelihood: Likelihood, draws: PyTree, reference: np.ndarray) -> None:
        self.arguments = (likelihood, draws, reference)
        self.times = (
            np.ones(reference.shape[1]) if likelihood.weights is None else likelihood.weights
        )
        logs = self._logs(reference)
        weights = np.exp(logs.min(0) - logs)
        weights = np.minimum(weights, weights.mean(0) * len(weights) ** 0.5)
        self.weights = weights / weights.sum(0)
        efficiency = 1 / np.sum(self.weights**2, 0) / len(weights)
        self.num_doubtful = int(np.sum(efficiency < _LEAST_EFFICIENCY))
        self.whole = self._scores(reference)

    def _logs(self, predictors: Any) -> np.ndarray:
        logs = np.asarray(_log_likelihoods(*self.arguments, predictors), float)
        return np.where(self.times > 0, logs, 0)

    def _scores(self, predictors: Any) -> np.ndarray:
        from scipy.special import logsumexp

        return logsumexp(self._logs(predictors), 0, self.weights)

    def difference(self, predictors: Any, of_groups: np.ndarray) -> tuple[float, float]:
        """The score less the whole model's, and its standard error, with any groups' own scores."""
        differences = self._scores(predictors) - self.whole
        mean = np.average(differences, weights=self.times)
        variance = self.times @ (differences - mean) ** 2
        variance += np.sum((of_groups - of_groups.sum() / max(len(of_groups), 1)) ** 2)
        return self.times @ differences + of_groups.sum(), variance**0.5


def _in_one_chain(draws: PyTree) -> PyTree:
    return jax.tree.map(np.concatenate, draws)


def _num_at_once(likelihood: Likelihood, draws: PyTree) -> int:
    """How many draws are projected together."""
    shape = draws["beta"].shape
    fitting = _MOST_PREDICTORS // (likelihood.observed.size * np.prod(shape[3:], dtype=int))
    return min(shape[0] * shape[1], int(np.clip(fitting, _FEWEST_DRAWS, _MOST_DRAWS)))


def _caveat(scorer: _LeaveOneOut | None, is_enough: bool) -> str:
    text = (
        "No set was validated, since this family has no likelihood for a single row. The chosen "
        f"one is the first to explain {_ENOUGH:.0%} of the predictor."
    )
    if scorer is not None:
        text = (
            "Each set was scored on rows left out, by importance sampling. The search was not: it "
            "saw every row, so with many columns the later sets score too well."
        )
        if scorer.num_doubtful:
            text += f" {scorer.num_doubtful} rows sway the fit too much to be left out reliably."
    text += " A column that is left out may still matter, if a chosen one can stand in for it."
    return text if is_enough else f"No set of the path is enough, so raise max_size. {text}"


def _first(holds: np.ndarray) -> int | None:
    return int(np.argmax(holds)) if holds.any() else None


def _size_by_score(
    differences: np.ndarray, errors: np.ndarray, num_columns: int, num_rows: float
) -> int | None:
    """That of the first set whose score is as good as the whole model's; None if there is none."""
    from scipy import stats

    by_chance = max(_NEGLIGIBLE, stats.chi2.isf(_CHANCE / max(num_columns, 1), 1) / 2)
    size = _first(differences >= -np.maximum(errors, by_chance))
    # A wide model can nearly fit the noise, and importance sampling then flatters its score. So
    # the path also ends where further columns gain no more than useless ones would.
    best = int(np.argmax(differences - by_chance * np.arange(len(differences))))
    if num_columns > num_rows and best < (len(differences) - 1 if size is None else size):
        return best
    return size


def select(reader: Regression, target: Target, result: Result, max_size: int) -> Selection:
    """`Model.select`."""
    import pandas as pd

    every = reader.positions(result)
    if not isinstance(every, dict) or "beta" not in every:
        raise ValueError("result was run with store=, so it lacks the coefficients.")
    likelihood = cast_floats(reader.likelihood(target), dtype_of(every))
    spread = np.linspace(
        0, result.num_chains * result.num_draws - 1, _num_at_once(likelihood, every)
    )
    draws = jax.tree.map(lambda leaf: leaf[divmod(spread.astype(int), result.num_draws)], every)
    reference, curvature = map(np.asarray, predictors(likelihood, draws))
    submodels = Submodels(likelihood, draws, curvature)
    columns, kept, wanted = submodels.problem(draws)
    sources = reader.coding.sources
    path = sparse_path(columns, sources, kept, wanted, max_size) if columns.any() else []

    scorer = _LeaveOneOut(likelihood, draws, reference) if likelihood.family.is_by_row else None
    width = kept.shape[1] + int(np.isin(sources, path).sum())
    rows = []
    for size in range(len(path) + 1):
        is_chosen = np.isin(sources, path[:size])
        basis = span_of(np.hstack([kept, columns[:, is_chosen]]))
        missed = np.sum((wanted - basis @ (basis.T @ wanted)) ** 2)
        if scorer is None:
            rows.append((missed, np.nan, np.nan))
            continue
        projected, found = submodels.projected(draws, reference, is_chosen, width)
        rows.append((missed, *scorer.difference(found, submodels.effect_scores(draws, projected))))

    missed, differences, errors = np.array(rows).T
    explained = 1 - missed / (missed[0] or 1)
    if scorer is None:
        enough = _first(explained >= _ENOUGH)
    else:
        enough = _size_by_score(differences, errors, len(sources), float(scorer.times.sum()))
    is_enough = enough is not None
    size = len(path) if enough is None else enough
    names: list = [column.name for column in reader.coding.columns] or list(range(len(sources)))
    table = pd.DataFrame(
        {
            "column": pd.Series([None, *(names[k] for k in path)], dtype=object),
            "explained": explained,
            "elpd_difference": differences,
            "se": errors,
            "chosen": np.arange(len(rows)) <= size,
        }
    ).rename_axis("size")
    chosen = list(dict.fromkeys([*sources[submodels.is_kept].tolist(), *path[:size]]))
    if not is_enough:
        _inputs.warn(
            f"No set of up to {len(path)} columns predicts as well as all. Raise max_size."
        )
    caveat = _caveat(scorer, is_enough)
    return Selection([names[k] for k in chosen], table, caveat, target, every, submodels, chosen)
