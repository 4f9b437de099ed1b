"""The priors of a generalised linear model, in the units of its data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Array, Node, Numeric, PyTree
from phmc_jax.likelihoods.likelihood import LOG_DISPERSION
from phmc_jax.likelihoods.ordinal import LOG_GAPS
from phmc_jax.models.design import Coding, aligned, weight_by_name
from phmc_jax.models.model import as_number, weighted
from phmc_jax.penalties import L1, ElasticNet, GroupLasso, Horseshoe, Penalty, UnknownWeight
from phmc_jax.penalties.base import Sum, Zero, matched
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.core import Term, descendants
from phmc_jax.penalties.horseshoe import with_default_prior_scale, with_slabs_in
from phmc_jax.penalties.rescaled import rescaled
from phmc_jax.penalties.unknown_weight import with_default_rate

WEAK_PRIOR_SD = 10.0  # in units of the predictor's scale
# The default weight is held low up to the first number of columns, and free from the second on.
_FEW_COLUMNS, _MANY_COLUMNS = 10, 30
_STANDARD_ERRORS = 3  # the mean size that the prior of that weight grants each coefficient
_LOG_PRIOR_SD = 2.0  # of a dispersion, and of a gap between cutpoints


class WeakPrior(Node):
    """Normal, for the predictor at the mean row, unpenalised coefficients, and some logarithms."""

    means: Array
    level: Numeric
    sd: Numeric
    unpenalised: Array | None = None  # the sd of each such column, and zero for the others

    def __call__(self, position: PyTree) -> jax.Array:
        value = jnp.zeros((), position["beta"].dtype)
        if "intercept" in position:
            level = position["intercept"] + self.means @ position["beta"]
            value += jnp.sum(((level - self.level) / self.sd) ** 2) / 2
        if self.unpenalised is not None:
            value += jnp.sum((position["beta"] * self.unpenalised / self.sd) ** 2) / 2
        if LOG_GAPS in position:
            value += jnp.sum((position[LOG_GAPS] / _LOG_PRIOR_SD) ** 2) / 2
        return value + (position.get(LOG_DISPERSION, 0) / _LOG_PRIOR_SD) ** 2 / 2


class Units(NamedTuple):
    """What default priors are scaled by."""

    columns: Any  # the sd of each, shaped to multiply the coefficients
    predictor: Numeric
    noise: Numeric  # how far one row leaves its predictor in doubt
    num_rows: Numeric
    doubt: Numeric  # over √rows, a coefficient's standard error if no column has an effect


def unpenalised_columns(names: Any, coding: Coding) -> np.ndarray:
    """Which columns of the matrix are meant by some names of columns or terms, or numbers."""
    is_meant = np.zeros(coding.width, bool)
    # A formula's terms are named with spaces of formulaic's choosing.
    sources = {column.name.replace(" ", ""): k for k, column in enumerate(coding.columns)}
    sources |= {column.name: k for k, column in enumerate(coding.columns)}
    for name in [] if names is None else [names] if np.ndim(names) == 0 else names:
        if (source := sources.get(str(name), sources.get(str(name).replace(" ", "")))) is not None:
            is_meant |= coding.sources == source
        elif name in (coding.names or ()):
            is_meant[coding.names.index(name)] = True  # type: ignore[union-attr]
        elif not coding.columns and type(name) is not bool and name in range(coding.width):
            is_meant[int(name)] = True
        else:
            known = [column.name for column in coding.columns][:20] or f"0 to {coding.width - 1}"
            raise ValueError(f"unpenalized names {name!r}, but the columns are {known}.")
    return is_meant


def _grouped(term: Term, coding: Coding, shape: tuple[int, ...]) -> Term:
    """Give a `GroupLasso` its groups, from the columns of the table."""
    if isinstance(term, Sum | UnknownWeight):
        return term.with_children([_grouped(child, coding, shape) for child in term.children])
    if not isinstance(term, GroupLasso) or getattr(term.index, "shape", None) == shape:
        return term
    groups: Any = coding.sources
    weight = term.weight
    if term.index is None:
        groups = np.unique(groups, return_inverse=True)[1]
        weight = weight * np.sqrt(np.bincount(groups))
    elif term.index.shape == (len(coding.columns),):
        groups = term.index[groups]
    elif term.index.shape == shape[:1]:
        groups = term.index
    else:
        return term
    return GroupLasso(weight, np.broadcast_to(groups, shape[::-1]).T)


def _only_on(term: Term, is_penalised: np.ndarray, shape: tuple[int, ...]) -> Term:
    """A term that leaves the other coefficients alone. Constraints hold for all."""
    if not is_constrained(term) and not is_penalised.any():
        return Zero()
    if isinstance(term, Sum | UnknownWeight):
        return term.with_children([_only_on(each, is_penalised, shape) for each in term.children])
    if isinstance(term, L1 | ElasticNet | Horseshoe) or is_constrained(term):
        return rescaled(term, 1.0 * is_penalised)
    if isinstance(term, GroupLasso) and term.index is not None:
        counts = (term.index.ravel(), np.broadcast_to(is_penalised, shape).ravel())
        shares = np.bincount(*counts) / np.bincount(counts[0])
        if np.isin(shares, (0, 1)).all():
            return term.replace(weight=term.weight * shares)
    raise ValueError(
        f"unpenalized cannot take these columns out of {type(term).__name__}. It serves L1, "
        "ElasticNet, Horseshoe and whole groups of a GroupLasso."
    )


def _sparse_scale(count: int, units: Units) -> Numeric:
    """Piironen and Vehtari's (2017) global scale, at which about √n coefficients escape shrinkage.

    No more than half of them are expected to.
    """
    xp = _inputs.library(units.num_rows)
    expected = xp.minimum(xp.sqrt(units.num_rows), count / 2)
    return as_number(expected / (count - expected) * units.noise / xp.sqrt(units.num_rows))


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
    held = _STANDARD_ERRORS * (num_coefficients + 1) * units.doubt / xp.sqrt(units.num_rows)
    return as_number(units.predictor / 100 + share * held)


def former_prior(weight: Any, penalty: Any, units: Units, standardize: bool) -> str:
    """What restores the prior that was the default when checkpoints had format 8 or less."""
    if not _inputs.is_concrete((units, penalty)) or not np.size(units.columns):
        return ""
    rate = float(units.predictor / 100 / (1 if standardize else np.median(units.columns)))
    if penalty is None:
        return f"penalty=UnknownWeight(L1(), rate={rate!r})" if weight is None else ""
    terms = list(descendants(penalty))
    rates = [rate**each.norm.degree for each in terms if getattr(each, "has_default_rate", False)]  # type: ignore[attr-defined]
    slabs = [each.slab for each in terms if isinstance(each, Horseshoe) and each.slab is not None]
    arguments = [f"rate={each!r} to UnknownWeight" for each in rates]
    arguments += [f"slab={float(each / units.predictor)!r} to Horseshoe" for each in slabs]
    return " and ".join(arguments)


def coefficient_prior(
    weight: Any,
    penalty: Any,
    coding: Coding,
    shape: tuple[int, ...],
    units: Units,
    standardize: bool,
    is_unpenalised: np.ndarray,
) -> Term:
    """The penalty on coefficients of this shape, which are in the data's own units."""
    if not coding.width:
        return Zero()
    xp = _inputs.library(units.columns)
    column_unit = 1 if standardize else as_number(xp.median(units.columns))
    num_columns = max(int(np.sum(~is_unpenalised)), 1)
    count = num_columns * int(np.prod(shape[1:]))
    rate = _default_rate(num_columns, count, units) / column_unit
    term: Term
    if penalty is None:
        weight = weight_by_name(weight, coding)
        if len(shape) == 2 and np.ndim(weight) == 1:
            weight = _inputs.library(weight).asarray(weight)[:, None]
        term = weighted(L1, weight, rate)
    elif weight is not None or not isinstance(penalty, Penalty):
        raise TypeError(
            "penalty must be one of phmc.penalties, and carries its own weight: leave out weight=, "
            "and wrap it in UnknownWeight to sample that."
        )
    else:
        term = _grouped(with_default_rate(aligned(penalty, coding), rate), coding, shape)
        term = with_slabs_in(term, units.predictor)
        term = with_default_prior_scale(term, _sparse_scale(count, units) / column_unit)
    matched(term, np.zeros(shape))
    if is_unpenalised.any():
        term = _only_on(term, ~is_unpenalised.reshape(units.columns.shape), shape)
    return rescaled(term, units.columns) if standardize and not isinstance(term, Zero) else term
