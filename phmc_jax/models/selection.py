"""Which columns of a regression matter: `Model.select`, and what it returns.

It is projection predictive selection. `projection.sparse_path` orders the columns, `Submodels`
projects the draws on each set along that path, and the first set is chosen whose leave-one-out log
score is about as good as the whole model's.
"""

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
from phmc_jax.models.readers import generator_of
from phmc_jax.models.submodels import Submodels, predictors
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target, cast_floats

# So many draws are projected at once, or fewer if they would have more predictors than this in all.
_FEWEST_DRAWS, _MOST_DRAWS = 100, 1000
_MOST_PREDICTORS = 2**22
# A smaller difference in the expected log predictive density is not worth a column. Nor is one
# that the best of as many useless columns would gain with this probability.
_NEGLIGIBLE = 4.0
_CHANCE = 0.05
# Without such a score, a set must explain this share of what all columns do.
_ENOUGH = 0.95
# Importance weights whose effective sample is less than this share of the draws are not trusted.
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
        submodels = self._submodels
        leading = self._draws["beta"].shape[:2]
        is_chosen = np.isin(self._target.about.coding.sources, self._sources)
        count = int(np.prod(leading))
        length = _num_at_once(submodels.likelihood, self._draws)
        parts = []
        for start in range(0, count, length):  # the last batch wraps around, to keep its shape
            some = pick(self._draws, divmod(np.arange(start, start + length) % count, leading[1]))
            reference = np.asarray(predictors(submodels.likelihood, some)[0])
            parts.append(submodels.projected(some, reference, is_chosen, 1 + is_chosen.sum())[0])
        found = jax.tree.map(
            lambda *x: np.concatenate(x)[:count].reshape(*leading, *x[0].shape[1:]), *parts
        )
        # Effects that have taken up a column vary more, and so must those of new groups.
        for leaf in submodels.factors:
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

        draws = jax.tree.map(np.concatenate, self._projected)
        coding = self._target.about.coding
        coords = dict(self._target.coords)
        names = coding.names or range(coding.width)
        chosen = np.flatnonzero(np.isin(coding.sources, self._sources))
        pairs = [(names[k], draws["beta"][:, k]) for k in chosen]
        if "cutpoints" in draws:  # the projection has moved them all by way of the intercept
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
        options = (X_new, offset, times, groups, generator_of(key))
        return self._target.about.predict_from(
            self._target, self._projected, self._sources, *options
        )

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.2f}".format)
        return f"Selected {self.columns}\n{table}\n{textwrap.fill(self.caveat, 96)}"

    def plot(self, ax: Any = None) -> Any:
        """Plot how each further column brings the score nearer to the whole model's.

        It draws on ``ax``, or on new axes, and returns the figure.
        """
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
    """The log-likelihood of each row at each draw's predictors, unweighted and up to constants.

    If the family has a noise level, what the predictors miss of the reference counts as more noise.
    """
    once = likelihood.replace(weights=None)

    def one(x: PyTree, reference: jax.Array, predictor: jax.Array) -> jax.Array:
        if likelihood.noise is None:
            return -once.losses(x, predictor)
        missed = jnp.average((predictor - reference) ** 2, weights=likelihood.weights)
        log_noise = jnp.log(likelihood.inverse_scale(x) ** -2 + missed) / 2
        return -once.losses(x | {LOG_NOISE: log_noise}, predictor) - log_noise

    return jax.vmap(one)(draws, reference, predictors)


def _leave_one_out(
    submodels: Submodels, draws: PyTree, reference: np.ndarray, sets: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, int]:
    """Score sets of columns on rows that are left out, by importance sampling.

    A row is left out by weighting each draw with one over the whole model's likelihood of that row.
    The weights are truncated as by Ionides (2008).

    Returns:
        Each set's log score less the whole model's; the standard errors of those; and the number of
        rows whose importance weights are too uneven to trust.
    """
    from scipy.special import logsumexp

    times = np.asarray(submodels.weights, float)  # how many times each row counts

    def logs_at(predictors: np.ndarray) -> np.ndarray:
        logs = _log_likelihoods(submodels.likelihood, draws, reference, predictors)
        return np.where(times > 0, np.asarray(logs, float), 0)

    logs = logs_at(reference)
    weights = np.exp(logs.min(0) - logs)
    weights = np.minimum(weights, weights.mean(0) * len(weights) ** 0.5)
    weights /= weights.sum(0)
    whole = logsumexp(logs, 0, weights)
    width = submodels.in_set(sets[-1]).sum()
    differences, variances = np.zeros((2, len(sets)))
    for k, is_chosen in enumerate(sets):
        projected, found = submodels.projected(draws, reference, is_chosen, width)
        of_rows = logsumexp(logs_at(found), 0, weights) - whole
        of_groups = submodels.effect_scores(draws, projected)
        differences[k] = times @ of_rows + of_groups.sum()
        variances[k] = times @ (of_rows - np.average(of_rows, weights=times)) ** 2
        variances[k] += np.sum((of_groups - of_groups.sum() / max(len(of_groups), 1)) ** 2)
    efficiency = 1 / np.sum(weights**2, 0) / len(weights)
    return differences, variances**0.5, int(np.sum(efficiency < _LEAST_EFFICIENCY))


def _num_at_once(likelihood: Likelihood, draws: PyTree) -> int:
    """How many draws are projected together."""
    shape = draws["beta"].shape
    fitting = _MOST_PREDICTORS // (likelihood.observed.size * np.prod(shape[3:], dtype=int))
    return min(shape[0] * shape[1], int(np.clip(fitting, _FEWEST_DRAWS, _MOST_DRAWS)))


def _size_by_score(
    differences: np.ndarray, errors: np.ndarray, num_columns: int, num_rows: float
) -> int | None:
    """The size of the first set that scores as well as the whole model, or None if none does."""
    from scipy import stats

    # Twice the gain of a useless column is χ² with one degree of freedom.
    by_chance = max(_NEGLIGIBLE, stats.chi2.isf(_CHANCE / max(num_columns, 1), 1) / 2)
    size = min(np.flatnonzero(differences >= -np.maximum(errors, by_chance)).tolist(), default=None)
    # A wide model can nearly fit the noise, and importance sampling then flatters its score. So
    # the path also ends where further columns gain no more than useless ones would.
    best = int(np.argmax(differences - by_chance * np.arange(len(differences))))
    if num_columns > num_rows and best < (len(differences) - 1 if size is None else size):
        return best
    return size


def select(reader: Regression, target: Target, result: Result, max_size: int) -> Selection:
    """Do the work of `Model.select`."""
    import pandas as pd

    # The search takes draws that are spread evenly over all chains.
    every = reader.positions(result)
    likelihood = cast_floats(reader.likelihood(target), dtype_of(every))
    last = result.num_chains * result.num_draws - 1
    numbers = np.linspace(0, last, _num_at_once(likelihood, every)).astype(int)
    draws = pick(every, divmod(numbers, result.num_draws))
    reference, *curvatures = map(np.asarray, predictors(likelihood, draws))
    submodels = Submodels(likelihood, draws, *curvatures)
    sources = reader.coding.sources
    path, explained = submodels.path(draws, sources, max_size)

    if likelihood.family.is_by_row:
        sets = [np.isin(sources, path[:size]) for size in range(len(path) + 1)]
        differences, errors, num_doubtful = _leave_one_out(submodels, draws, reference, sets)
        size = _size_by_score(differences, errors, len(sources), submodels.weights.sum())
        caveat = (
            "Each set was scored on rows left out, by importance sampling. The search was not: it "
            "saw every row, so with many columns the later sets score too well."
        )
        if num_doubtful:
            caveat += f" {num_doubtful} rows sway the fit too much to be left out reliably."
    else:
        differences = errors = np.full(len(explained), np.nan)
        size = min(np.flatnonzero(explained >= _ENOUGH).tolist(), default=None)
        caveat = (
            "No set was validated, since this family has no likelihood for a single row. The "
            f"chosen one is the first to explain {_ENOUGH:.0%} of the predictor."
        )
    caveat += " A column that is left out may still matter, if a chosen one can stand in for it."
    if size is None:
        size = len(path)
        caveat = f"No set of the path is enough, so raise max_size. {caveat}"
        _inputs.warn(f"No set of up to {size} columns predicts as well as all. Raise max_size.")

    names: list = [column.name for column in reader.coding.columns] or list(range(len(sources)))
    table = pd.DataFrame(
        {
            "column": pd.Series([None, *(names[k] for k in path)], dtype=object),
            "explained": explained,
            "elpd_difference": differences,
            "se": errors,
            "chosen": np.arange(len(explained)) <= size,
        }
    ).rename_axis("size")
    chosen = list(dict.fromkeys([*sources[submodels.is_kept].tolist(), *path[:size]]))
    return Selection([names[k] for k in chosen], table, caveat, target, every, submodels, chosen)
