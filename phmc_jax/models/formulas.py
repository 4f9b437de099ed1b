"""Code any rows by a formula such as ``y ~ a * b + (1 + a | g)``, as the model's own were coded.

A *term* is a product of variables, such as ``a:np.log(b)``. `syntax` finds the terms, `variables`
evaluates their variables, and the library formulaic turns each term into columns of a matrix.
"""

import collections
import dataclasses
import math
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from phmc_jax.models import tables
from phmc_jax.models.design import Coding, Column, check_size, values_of
from phmc_jax.models.labels import check_new_labels, classes_in, declared_order
from phmc_jax.models.variables import (
    COLUMN,
    Columns,
    Variable,
    columns_of,
    function_of,
    label_columns,
    named,
)


def _height(table: Columns) -> int:
    return len(next(iter(table.values())))


def _width(values: Any) -> int:
    """About how many columns a variable becomes: one, or one for each level of a factor."""
    import pandas as pd

    # What C() returns carries an encoder.
    is_factor = getattr(getattr(values, "__formulaic_metadata__", None), "encoder", None) or (
        isinstance(values, pd.Series) and not pd.api.types.is_numeric_dtype(values)
    )
    return len(set(values)) if is_factor else 1


def _materialised(spec: Any, values: dict[str, Any], height: int) -> Any:
    """formulaic's matrix of the terms, from the values of their variables."""
    import pandas as pd
    from formulaic import errors

    try:
        with warnings.catch_warnings(action="error", category=errors.DataMismatchWarning):
            return spec.get_model_matrix(pd.DataFrame(index=range(height)), context=values)
    except errors.DataMismatchWarning as error:
        raise ValueError(f"The rows hold a level that the model has not seen: {error}") from None
    except (errors.FormulaicError, ValueError, TypeError) as error:
        raise ValueError(f"The formula cannot be coded: {error}".replace(COLUMN, "")) from None


class Terms(NamedTuple):
    """Some terms of a formula, as they were coded for the model's own rows."""

    variables: dict[str, Variable]  # by their keys
    spec: Any  # formulaic's record of the levels and the contrasts

    @classmethod
    def of(cls, products: list[tuple[str, ...]], table: Columns) -> "Terms":
        """Learn the coding from the model's own rows. A product is the keys of one term."""
        from formulaic import ModelSpec, SimpleFormula
        from formulaic.parser.types import Factor, Term

        variables = {key: Variable.of(key, table) for keys in products for key in keys}
        values = {key: each.values(table) for key, each in variables.items()}
        widths = {key: _width(each) for key, each in values.items()}
        check_size(_height(table), sum(math.prod(widths[k] for k in keys) for keys in products))
        intercept = [Factor("1", eval_method="literal")]
        terms = [Term([*map(Factor, keys)] or intercept) for keys in products]
        spec = ModelSpec(SimpleFormula(terms, _ordering="none"), na_action="ignore")
        found = cls(variables, _materialised(spec, values, _height(table)).model_spec)
        if twice := [name for name, times in collections.Counter(found.names).items() if times > 1]:
            raise ValueError(
                f"The formula would have two coefficients called {twice[0]!r}: a column has the "
                "name of the intercept or of another term. Rename that column, or drop it."
            )
        for term, keys in zip(terms, products, strict=True):
            if not all(key.startswith(COLUMN) for key in keys):
                found._check_rows_alone(term, table)
        return found

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        return [name.replace(COLUMN, "") for name in self.spec.column_names]

    @property
    def has_intercept(self) -> bool:
        """Whether the matrix's first column is an intercept."""
        return any(term.degree == 0 for term in self.spec.terms)

    def matrix(self, table: Columns, terms: list | None = None) -> np.ndarray:
        """The matrix for the rows of any table. With ``terms``, it has only their columns."""
        spec = self.spec if terms is None else self.spec.subset(terms, ordering="none")
        check_size(_height(table), len(spec.column_names))
        keys = {factor.expr for term in spec.terms if term.degree for factor in term.factors}
        values = {key: self.variables[key].values(table) for key in sorted(keys)}
        found = np.asarray(_materialised(spec, values, _height(table)), float)
        for name, column in zip(spec.column_names, found.T, strict=True):
            tables.numbers(column, f"The term {name.replace(COLUMN, '')!r}")
        return found

    def _check_rows_alone(self, term: Any, table: Columns) -> None:
        """Refuse a term that takes a statistic of the rows, since new rows would give another.

        Such a term gives a row another value when it is alone than in the whole table. A clip or a
        threshold affects only some rows, so those with the extreme inputs and outputs are tried.
        """
        whole = self.matrix(table, [term])
        variables = [self.variables[factor.expr] for factor in term.factors]
        columns = {column for each in variables for column in each.columns.values()}
        inputs = [values_of(table[each.name], each) for each in columns]
        tolerance = 1e-9 * np.abs(whole).max(0)
        for row in {int(f(v)) for v in [*inputs, *whole.T[:2]] for f in (np.argmin, np.argmax)}:
            alone = {each.name: table[each.name][row : row + 1] for each in columns}
            try:
                is_same = (abs(self.matrix(alone, [term]) - whole[row]) <= tolerance).all()
            except ValueError:
                is_same = False
            if not is_same:
                raise ValueError(
                    f"The term {':'.join(each.label for each in variables)} depends on the other "
                    "rows of the table, as a mean, a maximum or a rank does, so it would mean "
                    "something else for new rows. Use center(x) or scale(x), which remember the "
                    "model's own rows; or write the number out, or make the term a column."
                )


class Levels(NamedTuple):
    """The groups, or the strata, that the labels of some columns divide the rows into."""

    factors: tuple[str, ...]  # the names of the columns
    levels: tuple[tuple, ...]  # each has one label for each of those

    @classmethod
    def of(cls, keys: Collection[str], table: Columns) -> "Levels":
        """The combinations that occur, in the order of each column's labels."""
        if not keys or not all(label_columns(key, table) for key in keys):
            raise ValueError(
                "Groups and strata are given by the names of columns, but the formula has "
                f"{':'.join(keys).replace(COLUMN, '') or 1}. Make that a column. The table has "
                f"{list(table)[:20]}."
            )
        factors = tuple(name for key in keys for name in label_columns(key, table))
        cells = [tables.cells_of(named(name, table)) for name in factors]
        ranks = [
            {
                label: k
                for k, label in enumerate(classes_in(own, declared_order(table[n]), _title(n)))
            }
            for n, own in zip(factors, cells, strict=True)
        ]
        found = set(zip(*cells, strict=True))
        return cls(factors, tuple(sorted(found, key=lambda each: [*map(dict.get, ranks, each)])))

    @property
    def name(self) -> str:
        """What the formula calls them, such as ``g`` or ``g:h``."""
        return ":".join(self.factors)

    def index(self, table: Columns) -> np.ndarray:  # type: ignore[override]
        """The number of each row's level. Those that are new are numbered on from the last."""
        cells = [tables.cells_of(named(name, table)) for name in self.factors]
        for name, own, known in zip(self.factors, cells, zip(*self.levels), strict=True):  # noqa: B905
            check_new_labels(classes_in(own, None, _title(name)), set(known), _title(name))
        numbers = {level: k for k, level in enumerate(self.levels)}
        found = [numbers.setdefault(each, len(numbers)) for each in zip(*cells, strict=True)]
        return np.array(found, np.int32)


def _title(name: str) -> str:
    return f"The group {name!r}"


class Groups(NamedTuple):
    """One term of random effects, such as ``(1 + a | g)``."""

    by: Levels
    terms: Terms
    names: list[str]  # of the effects
    kept: list[int]  # their columns in the matrix of the terms; with || each is a term of its own

    def read(self, table: Any) -> tuple[np.ndarray, np.ndarray]:
        """The covariates of the effects, and the number of each row's group."""
        columns = columns_of(table)
        return self.terms.matrix(columns)[:, self.kept], self.by.index(columns)


def _groups(bars: list[tuple], table: Columns) -> dict[str, Groups]:
    """Each term of random effects, under the name that its leaves end in.

    That is the name of its groups, followed by that of its first effect if those have several
    terms. A term that is repeated, as nesting may do, counts once.
    """
    found: list[Groups] = []
    for effects, grouping, bar in bars:
        by = Levels.of(grouping, table)
        if len(by.levels) < 2:
            raise ValueError(
                f"The group {by.name!r} has only one level, so nothing tells how groups differ. "
                "Drop that term."
            )
        terms = Terms.of(effects, table)
        names = ["intercept", *terms.names[1:]] if terms.has_intercept else terms.names
        if not names:
            raise ValueError(f"The term for {by.name!r} has no effect. Write (1 | {by.name}).")
        for some in [names] if bar == "|" else [[name] for name in names]:
            earlier = [{*each.names} for each in found if {*each.by.factors} == {*by.factors}]
            if {*some} not in earlier:
                if twice := {*some} & set().union(*earlier):
                    raise ValueError(f"The formula has {min(twice)} twice for {by.name}. Drop one.")
                found.append(Groups(by, terms, some, [names.index(name) for name in some]))
    counts = collections.Counter(each.by.name for each in found)
    by_name = {
        "_".join([each.by.name, *each.names[: counts[each.by.name] > 1]]).replace("/", "_"): each
        for each in found
    }
    if len(by_name) < len(found):
        raise ValueError(f"Two groups would share one of the names {list(by_name)}. Rename one.")
    return by_name


@dataclasses.dataclass(frozen=True)
class Formula:
    """A formula, with all that it learned from the model's own rows. Equal texts compare equal."""

    text: str
    fixed: Terms = dataclasses.field(compare=False)
    groups: dict[str, Groups] = dataclasses.field(compare=False)
    offsets: tuple[Terms, ...] = dataclasses.field(compare=False)
    strata: Levels | None = dataclasses.field(compare=False)

    def _fixed_terms(self) -> dict[Any, list[int]]:
        """The numbers of the matrix's columns for each term that has some, but the intercept."""
        return {t: own for t, own in self.fixed.spec.term_indices.items() if t.degree and own}

    @property
    def coding(self) -> Coding:
        """The coding of the fixed effects, in which each term counts as a column of the table."""
        fixed, names = self.fixed, self.fixed.names
        columns = (
            Column(
                ":".join(fixed.variables[factor.expr].label for factor in term.factors),
                tuple(names[k] for k in own),
            )
            for term, own in self._fixed_terms().items()
        )
        return Coding(len(names) - fixed.has_intercept, tuple(columns), fixed.has_intercept)

    def matrix(self, table: Any, sources: list[int] | None = None) -> np.ndarray:
        """The design matrix of the fixed effects, without the intercept: of all terms, or some."""
        terms = [t for k, t in enumerate(self._fixed_terms()) if sources is None or k in sources]
        return self.fixed.matrix(columns_of(table), terms)

    def offset(self, table: Any) -> np.ndarray | None:
        """The sum of the terms ``offset(...)``, if there are any."""
        found = [each.matrix(columns_of(table))[:, 0] for each in self.offsets]
        return np.sum(found, 0) if found else None

    def stratum(self, table: Any) -> Any:
        """The number of each row's stratum, or None if there are no strata."""
        if self.strata is None:
            return None
        index = self.strata.index(columns_of(table))
        return tables.refused_where(
            index >= len(self.strata.levels),
            index,
            "Row {index} is in a stratum of {name!r} that the model has not seen, so it has no "
            "baseline hazard. Recode or drop such rows.",
            name=self.strata.name,
        )


def _response(key: str, table: Columns) -> Any:
    """The left side of the formula. A plain column keeps its type, and so its ordered labels."""
    if function_of(key) != "strata" and len(names := label_columns(key, table)) == 1:
        return named(names[0], table).to_native()
    # On this side C() has nothing to code, since the family reads the labels itself.
    return np.asarray(Variable.of(key, table).values(table, C=lambda values: values))


def read_formula(
    text: str, table: Any, has_intercept: bool, is_survival: bool
) -> tuple[Formula, Any]:
    """The formula, and its response. ``has_intercept`` is False to take the intercept out."""
    from phmc_jax.models.syntax import parts_of

    parts = parts_of(text, columns := columns_of(table))
    if not is_survival and (parts.strata or function_of(parts.response) == "Surv"):
        raise ValueError("Surv() and strata() belong to Cox's model. Pass family='cox'.")
    response = _response(parts.response, columns)
    formula = Formula(
        text,
        Terms.of([keys for keys in parts.fixed if keys or has_intercept], columns),
        _groups(parts.groups, columns),
        tuple(Terms.of([(key,)], columns) for key in parts.offsets),
        Levels.of(parts.strata, columns) if parts.strata else None,
    )
    if any(parts.fixed) and not formula.coding.width:
        raise ValueError(f"{text!r} has only factors of one level. Add a covariate that varies.")
    return formula, response
