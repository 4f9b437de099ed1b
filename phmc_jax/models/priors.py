"""The priors of a generalised linear model, in the units of its data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._trees import Array, Node, Numeric, PyTree
from phmc_jax.likelihoods.likelihood import LOG_DISPERSION
from phmc_jax.likelihoods.ordinal import LOG_GAPS
from phmc_jax.models.design import Coding, aligned, weight_by_name
from phmc_jax.models.model import as_number, weighted
from phmc_jax.penalties import L1, ElasticNet, GroupLasso, Horseshoe, Penalty, UnknownWeight
from phmc_jax.penalties.base import Sum, Zero, matched
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.horseshoe import with_default_prior_scale
from phmc_jax.penalties.rescaled import rescaled
from phmc_jax.penalties.unknown_weight import with_default_rate

WEAK_PRIOR_SD = 10.0  # in units of the predictor's scale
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
    rate = units.predictor / 100 / column_unit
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
        count = max(int(np.sum(~is_unpenalised) * np.prod(shape[1:])), 1)
        term = with_default_prior_scale(term, _sparse_scale(count, units) / column_unit)
    matched(term, np.zeros(shape))
    if is_unpenalised.any():
        term = _only_on(term, ~is_unpenalised.reshape(units.columns.shape), shape)
    return rescaled(term, units.columns) if standardize and not isinstance(term, Zero) else term
