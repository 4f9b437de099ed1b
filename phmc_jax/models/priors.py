"""The priors of a generalised linear model, scaled to the units of its data.

The coefficients get a penalty, which is g. All other parameters, and any coefficients that the user
leaves unpenalised, get wide normal priors, which are part of f. docs/regression.md lists them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.labels import by_column
from phmc_jax._core.trees import Array, Node, Numeric, PyTree, static
from phmc_jax.models.design import Coding, weight_by_name
from phmc_jax.models.scales import as_number, weighted
from phmc_jax.penalties import L1, ElasticNet, GroupLasso, Horseshoe, Penalty, UnknownWeight
from phmc_jax.penalties.base import Sum, Zero, matched
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.core import Term, descendants
from phmc_jax.penalties.horseshoe import with_default_prior_scale, with_slabs_in
from phmc_jax.penalties.rescaled import rescaled
from phmc_jax.penalties.unknown_weight import with_default_rate

WEAK_PRIOR_SD = 10.0  # in units of the predictor's scale
_LOG_PRIOR_SD = 2.0  # of the logarithm of a dispersion, or of a gap between cutpoints
# An unknown weight has an informative prior up to the first number of columns, and a vague one from
# the second on.
_FEW_COLUMNS, _MANY_COLUMNS = 10, 30


class WeakPrior(Node):
    """Minus the log density of the normal priors of all that has no penalty, but the noise level.

    Attributes:
        means: The mean of each column. The intercept's prior is on the predictor at that mean row.
        level: The centre of that prior.
        sd: The sd of that prior, and of an unpenalised coefficient times its column's sd.
        unpenalised: The sd of each unpenalised column, and zero for the others; or None.
        leaves: The names of the family's own parameters, each of which is a logarithm.
    """

    means: Array
    level: Numeric
    sd: Numeric
    unpenalised: Array | None
    leaves: tuple[str, ...] = static()

    def __call__(self, position: PyTree) -> jax.Array:
        beta = position["beta"]
        scores = [position[name] / _LOG_PRIOR_SD for name in self.leaves if name in position]
        if "intercept" in position:
            scores.append((position["intercept"] + self.means @ beta - self.level) / self.sd)
        if self.unpenalised is not None:
            scores.append(beta * self.unpenalised / self.sd)
        return sum((jnp.sum(score**2) / 2 for score in scores), jnp.zeros((), beta.dtype))


class Units(NamedTuple):
    """What the default priors of the coefficients are scaled by."""

    shape: tuple[int, ...]  # of the coefficients: (column,) or (column, class)
    columns: Any  # the sd of each column, shaped to multiply the coefficients
    predictor: Numeric  # `Response.scale`
    noise: Numeric | None  # the noise level or the median of its prior, if the family has one
    num_rows: Numeric  # the sum of the rows' weights
    row_error: Numeric  # over √num_rows, this is a standardised coefficient's standard error


def unpenalised_columns(names: Any, coding: Coding) -> np.ndarray:
    """Which columns of the matrix are meant by `glm`'s argument ``unpenalized``."""
    if names is None or isinstance(names, bool | np.bool_):
        return np.full(coding.width, bool(names))
    is_meant = np.zeros(coding.width, bool)
    # A formula's terms are named with spaces of formulaic's choosing.
    sources = {column.name.replace(" ", ""): k for k, column in enumerate(coding.columns)}
    sources |= {column.name: k for k, column in enumerate(coding.columns)}
    parts: Any = coding.names or range(coding.width)
    for name in [names] if np.ndim(names) == 0 else names:
        if (source := sources.get(str(name), sources.get(str(name).replace(" ", "")))) is not None:
            is_meant |= coding.sources == source
        elif name in parts and type(name) is not bool:
            is_meant[parts.index(name)] = True
        else:
            known = [column.name for column in coding.columns][:20] or f"0 to {coding.width - 1}"
            raise ValueError(f"unpenalized names {name!r}, but the columns are {known}.")
    return is_meant


def _grouped(term: Term, coding: Coding, shape: tuple[int, ...]) -> Term:
    """Give each `GroupLasso` in the term a group for every coefficient.

    Without groups of its own, it gets one for each column of the table, weighted by the root of
    its size (Yuan and Lin, 2006). Groups that are given for the table's columns are spread over
    those of the matrix, and over the classes.
    """
    if isinstance(term, Sum | UnknownWeight):
        return term.with_children([_grouped(child, coding, shape) for child in term.children])
    if not isinstance(term, GroupLasso) or getattr(term.index, "shape", None) == shape:
        return term
    weight, groups = term.weight, term.index
    if groups is None:
        groups = np.unique(coding.sources, return_inverse=True)[1]
        weight = weight * np.sqrt(np.bincount(groups))
    elif groups.shape == (len(coding.columns),):
        groups = groups[coding.sources]
    if groups.shape != shape[:1]:
        return term  # `matched` will say that it does not fit
    return GroupLasso(weight, np.broadcast_to(groups, shape[::-1]).T)


def _only_on(term: Term, is_penalised: np.ndarray, shape: tuple[int, ...]) -> Term:
    """The term with a weight of zero on the other coefficients. Constraints still hold for all."""
    if not is_constrained(term) and not is_penalised.any():
        return Zero()
    if isinstance(term, Sum | UnknownWeight):
        return term.with_children([_only_on(each, is_penalised, shape) for each in term.children])
    if isinstance(term, L1 | ElasticNet | Horseshoe) or is_constrained(term):
        return rescaled(term, 1.0 * is_penalised)
    if isinstance(term, GroupLasso) and term.index is not None:
        counts = (term.index.ravel(), np.broadcast_to(is_penalised, shape).ravel())
        shares = np.bincount(*counts) / np.bincount(counts[0])  # of each group that is penalised
        if np.isin(shares, (0, 1)).all():
            return term.replace(weight=term.weight * shares)
    raise ValueError(
        f"unpenalized cannot take these columns out of {type(term).__name__}. It serves L1, "
        "ElasticNet, Horseshoe and whole groups of a GroupLasso."
    )


def _sparse_scale(count: int, units: Units) -> Numeric:
    """The horseshoe's global scale p₀ / (p − p₀) · σ / √n of Piironen and Vehtari (2017).

    Of p = ``count`` coefficients, p₀ = min(√n, p / 2) are expected to escape shrinkage. Without a
    noise level σ is 2, which is 1/√(q (1 − q)) for a label of chance q = ½.
    """
    xp = _inputs.library(units.num_rows)
    expected = xp.minimum(xp.sqrt(units.num_rows), count / 2)
    noise = 2.0 if units.noise is None else units.noise
    return as_number(expected / (count - expected) * noise / xp.sqrt(units.num_rows))


def _default_rate(num_columns: int, num_coefficients: int, units: Units) -> Numeric:
    """The rate of the exponential prior of an unknown weight α, for standardised columns.

    Many columns identify α, and so get a vague prior. A few do not, and a vague prior then puts
    a spike at zero which overrules clear effects. The lasso shrinks an effect by α · se², where se
    is its standard error, and given k coefficients α has a mean below (k + 1) / rate. So a rate of
    3 (k + 1) se keeps that shrinkage under a third of a standard error. This part of the rate fades
    out between 10 and 30 columns, and sooner where they come to outnumber the rows.
    """
    xp = _inputs.library(units)
    width = num_columns * xp.maximum(1, _MANY_COLUMNS / units.num_rows)
    share = xp.clip((_MANY_COLUMNS - width) / (_MANY_COLUMNS - _FEW_COLUMNS), 0, 1) ** 3
    informative = 3 * (num_coefficients + 1) * units.row_error / xp.sqrt(units.num_rows)
    return as_number(units.predictor / 100 + share * informative)


def former_prior(weight: Any, penalty: Any, units: Units, standardize: bool) -> str:
    """The arguments that restore the default prior of checkpoint formats 1 to 8, as text.

    That prior had the vague rate whatever the number of columns, and a slab in the units of y.
    When a stored run is refused for having another posterior, the error names these arguments.
    """
    if not _inputs.is_concrete((units, penalty)) or not np.size(units.columns):
        return ""
    rate = float(units.predictor / 100 / (1 if standardize else np.median(units.columns)))
    if penalty is None:
        return f"penalty=UnknownWeight(L1(), rate={rate!r})" if weight is None else ""
    terms: Any = list(descendants(penalty))
    rates = [rate**each.norm.degree for each in terms if getattr(each, "has_default_rate", False)]
    slabs = [each.slab for each in terms if isinstance(each, Horseshoe) and each.slab is not None]
    arguments = [f"rate={each!r} to UnknownWeight" for each in rates]
    arguments += [f"slab={float(each / units.predictor)!r} to Horseshoe" for each in slabs]
    return " and ".join(arguments)


def coefficient_prior(
    weight: Any,
    penalty: Any,
    coding: Coding,
    units: Units,
    standardize: bool,
    is_unpenalised: np.ndarray,
) -> Term:
    """The penalty on the coefficients, which are in the data's own units.

    ``weight``, ``penalty`` and ``standardize`` are the arguments of `glm`, and ``is_unpenalised``
    is shaped like ``units.columns``.
    """
    if not coding.width:
        return Zero()
    xp = _inputs.library(units.columns)
    column_unit = 1 if standardize else as_number(xp.median(units.columns))
    num_columns = max(int(np.sum(~is_unpenalised)), 1)
    count = num_columns * int(np.prod(units.shape[1:]))
    rate = _default_rate(num_columns, count, units) / column_unit
    if penalty is None:
        weight = weight_by_name(weight, coding)
        if len(units.shape) == 2 and np.ndim(weight) == 1:  # the same for each class
            weight = _inputs.library(weight).asarray(weight)[:, None]
        term: Term = weighted(L1, weight, rate)
    elif weight is not None or not isinstance(penalty, Penalty):
        raise TypeError(
            "penalty must be one of phmc.penalties, and carries its own weight: leave out weight=, "
            "and wrap it in UnknownWeight to sample that."
        )
    else:
        if coding.names:  # put the penalty's labelled arrays in the order of the matrix's columns
            columns = [column.name for column in coding.columns]
            penalty = by_column(penalty, columns, coding.names, coding.sources)
        term = _grouped(with_default_rate(penalty, rate), coding, units.shape)
        term = with_slabs_in(term, units.predictor)
        term = with_default_prior_scale(term, _sparse_scale(count, units) / column_unit)
    matched(term, np.zeros(units.shape))  # which raises if the shapes do not fit
    if is_unpenalised.any():
        term = _only_on(term, ~is_unpenalised, units.shape)
    return rescaled(term, units.columns) if standardize and not isinstance(term, Zero) else term
