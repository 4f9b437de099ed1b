"""Read a formula such as ``y ~ a * b + (1 + a | g)``, and code any rows by it.

formulaic parses and evaluates the terms. It has no syntax for groups or offsets, so those terms
are taken out first. The table reaches it only as data, so no name or cell of it is ever evaluated.
"""

import dataclasses
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from phmc_jax.models import tables
from phmc_jax.models.design import Coding, Column, encoded_column, read_column
from phmc_jax.models.labels import cells_of, classes_in, declared_order

# Quoted text, a bracket, or any other character.
_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\|\||.""", re.DOTALL)
_ALL_OTHERS = re.compile(r"(?<![\w)\]`])\.(?![\w])")


def _as_columns(*values: Any) -> np.ndarray:
    return np.column_stack(values).astype(float)


_FUNCTIONS = {"cbind": _as_columns, "Surv": _as_columns}


def _split(text: str, *marks: str) -> list[str]:
    """Cut before each of these marks that is outside all brackets and quotes."""
    pieces = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if depth == 0 and token in marks:
            pieces.append("")
        pieces[-1] += token
    return pieces


def _inside(term: str, opening: str) -> str | None:
    """What is in the brackets, if the term is ``opening`` and one pair of them."""
    term = term.strip().removeprefix("+").strip()
    if not (term.startswith(opening + "(") and term.endswith(")")):
        return None
    inner = term[len(opening) + 1 : -1]
    depths = itertools.accumulate((t == "(") - (t == ")") for t in _TOKEN.findall(inner))
    return inner if min(depths, default=0) >= 0 else None


def _name(text: str) -> str:
    return text.strip().strip("`")


def _series_of(table: Any) -> dict[str, Any]:
    if hasattr(table, "to_frame") and hasattr(table, "iloc"):
        table = table.to_frame().T.infer_objects()  # one row of a table
    if isinstance(table, dict):
        import pandas as pd

        table = pd.DataFrame(table)
    if (frame := tables.as_frame(table, "The table")) is None:
        raise TypeError(
            f"A formula needs a table with named columns, but got {type(table).__name__}."
        )
    return {str(series.name): series for series in frame.iter_columns()}


def _found(name: str, series: dict[str, Any]) -> Any:
    if name not in series:
        raise ValueError(
            f"The formula names {name!r}, which is no column of the table. "
            f"It has {list(series)[:20]}."
        )
    return series[name]


def _mentioned(text: str, names: list[str]) -> list[str]:
    """The columns that occur in the text, other than as a function or as a keyword."""
    return [n for n in names if re.search(rf"(?<![\w.]){re.escape(n)}(?!\w|\s*\(|\s*=[^=])", text)]


def _frame(columns: tuple[Column, ...], series: dict[str, Any]) -> Any:
    """A pandas table of these columns, checked as those of X are."""
    import pandas as pd

    found = {}
    for column in columns:
        own = _found(column.name, series)
        values = encoded_column(own, column, False)
        if column.levels is not None:
            found[column.name] = pd.Categorical.from_codes(values.argmax(1), list(column.levels))
        else:
            found[column.name] = values[:, 0].astype(int if own.dtype.is_integer() else float)
            if own.dtype.is_boolean():
                found[column.name] = values[:, 0] > 0
    return pd.DataFrame(found, index=range(len(next(iter(series.values())))))


def _evaluated(text: str, spec: Any, frame: Any) -> Any:
    """formulaic's matrix, by its own description of the terms if there is one yet."""
    from formulaic import Formula, errors

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", errors.DataMismatchWarning)
            if spec is not None:
                return spec.get_model_matrix(frame, context=_FUNCTIONS)
            known = {"__formulaic_variables_available__": list(frame)}
            formula = Formula.from_spec(text, ordering="none", context=known)
            return formula.get_model_matrix(frame, context=_FUNCTIONS, na_action="ignore")
    except errors.DataMismatchWarning as error:
        raise ValueError(f"The rows hold a level that the model has not seen: {error}") from None
    except errors.FormulaicError as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        mend = "Check its syntax."
        if "NameError" in cause:
            mend = "It names no column of the table, and no function of formulaic's or NumPy's."
        raise ValueError(f"The formula cannot be evaluated: {cause} {mend}") from None


class Terms(NamedTuple):
    """Some terms of a formula, as they were coded for the model's own rows."""

    text: str
    columns: tuple[Column, ...]  # of the table
    spec: Any

    @classmethod
    def of(cls, text: str, series: dict[str, Any], others: list[str] | None = None) -> "Terms":
        """``others`` are the columns that a dot stands for."""
        names = _mentioned(text, list(series))
        if others and _ALL_OTHERS.search(text):
            names = [name for name in series if name in others or name in names]
        columns = tuple(read_column(series[name]) for name in names)
        frame = _frame(columns, series)
        spec = getattr(_evaluated(text, None, frame), "model_spec", None)
        if not hasattr(spec, "term_indices"):
            raise ValueError(f"The terms {text!r} hold a ~ or a |. Write a group as (1 | g).")
        return cls(text, columns, spec)

    @property
    def names(self) -> list[str]:
        """Those of the matrix's columns."""
        return list(self.spec.column_names)

    @property
    def has_intercept(self) -> bool:
        """Whether the first of those is one."""
        return any(str(term) == "1" for term in self.spec.term_indices)

    def matrix(self, series: dict[str, Any]) -> np.ndarray:
        """For the rows of any table."""
        found = np.asarray(_evaluated(self.text, self.spec, _frame(self.columns, series)), float)
        for name, values in zip(self.names, found.T, strict=True):
            tables.checked(values, f"The term {name!r}")
        return found


class Groups(NamedTuple):
    """One term of random effects."""

    factors: tuple[str, ...]  # a group is a combination of their levels
    terms: Terms
    kept: tuple[int, ...]  # of the terms' columns
    levels: tuple[tuple, ...]

    @property
    def name(self) -> str:
        """What the formula calls the groups."""
        return ":".join(self.factors)

    @property
    def names(self) -> list[str]:
        """Of the effects."""
        return [self.terms.names[k].replace("Intercept", "intercept") for k in self.kept]

    def read(self, table: Any) -> tuple[np.ndarray, np.ndarray, int]:
        """The covariates, each row's group, and how many groups are new. Those come last."""
        series = _series_of(table)
        numbers = {level: k for k, level in enumerate(self.levels)}
        index = [numbers.setdefault(each, len(numbers)) for each in _keys(self.factors, series)]
        covariates = self.terms.matrix(series)[:, list(self.kept)]
        return covariates, np.array(index, np.int32), len(numbers) - len(self.levels)


def _keys(factors: tuple[str, ...], series: dict[str, Any]) -> list[tuple]:
    columns = [cells_of(_found(name, series)) for name in factors]
    for name, cells in zip(factors, columns, strict=True):
        classes_in(cells, None, f"The group {name!r}")
    return list(zip(*columns, strict=True))


def _levels(factors: tuple[str, ...], series: dict[str, Any]) -> tuple[tuple, ...]:
    keys = set(_keys(factors, series))
    if len(keys) < 2:
        raise ValueError(
            f"The group {':'.join(factors)!r} has only one level, so nothing tells how groups "
            "differ. Drop that term."
        )
    ranks = [
        {level: k for k, level in enumerate(classes_in(cells_of(own), declared_order(own), ""))}
        for own in (series[name] for name in factors)
    ]
    return tuple(sorted(keys, key=lambda key: [r[k] for r, k in zip(ranks, key, strict=True)]))


def _groups(effects: str, grouping: str, series: dict[str, Any]) -> Iterator[Groups]:
    """``a || g`` has a term for each effect, and ``g/h`` one for g and one for h within g."""
    terms = Terms.of(effects, series)
    every = tuple(range(len(terms.names)))
    if not every:
        raise ValueError(f"The term ({effects}{grouping}) has no effect. Write (1{grouping}).")
    factors: tuple[str, ...] = ()
    for nested in _split(grouping.lstrip("|"), "/"):
        factors += tuple(_name(each.lstrip(":")) for each in _split(nested.lstrip("/"), ":"))
        for kept in [(k,) for k in every] if grouping.startswith("||") else [every]:
            yield Groups(factors, terms, kept, _levels(factors, series))


def _response(text: str, series: dict[str, Any]) -> Any:
    if _name(text) in series or re.fullmatch(r"\w+", _name(text)):
        return _found(_name(text), series).to_native()
    values = Terms.of(f"0 + I({text})", series).matrix(series)
    return values[:, 0] if values.shape[1] == 1 else values


@dataclasses.dataclass(frozen=True)
class Formula:
    """A formula, with all that it learned from the model's own rows."""

    text: str
    fixed: Terms = dataclasses.field(compare=False)
    groups: tuple[Groups, ...] = dataclasses.field(compare=False)
    offsets: tuple[Terms, ...] = dataclasses.field(compare=False)

    def _fixed_terms(self) -> list[tuple[str, list[int]]]:
        found = self.fixed.spec.term_indices.items()
        return [(str(term), index) for term, index in found if str(term) != "1" and index]

    @property
    def coding(self) -> Coding:
        """The fixed effects, with a column for each term."""
        names = self.fixed.names
        columns = (Column(t, None, tuple(names[k] for k in own)) for t, own in self._fixed_terms())
        return Coding(len(names) - self.fixed.has_intercept, tuple(columns))

    def matrix(self, table: Any) -> np.ndarray:
        """The fixed effects' covariates, without the intercept."""
        kept = [k for _, index in self._fixed_terms() for k in index]
        return self.fixed.matrix(_series_of(table))[:, kept]

    def offset(self, table: Any) -> np.ndarray | None:
        """The sum of the terms ``offset(...)``, if there are any."""
        found = [each.matrix(_series_of(table)).sum(1) for each in self.offsets]
        return np.sum(found, 0) if found else None


def read_formula(text: str, table: Any, has_intercept: bool) -> tuple[Formula, Any]:
    """The formula, and its response. ``has_intercept`` is False to take the intercept out."""
    series = _series_of(table)
    sides = _split(text, "~")
    if len(sides) != 2 or not sides[0].strip():
        raise ValueError(f"The formula {text!r} needs a response and one ~, as in 'y ~ a + b'.")
    fixed = ""
    groups: list[Groups] = []
    offsets = []
    used = sides[0]
    for term in _split(sides[1][1:], "+", "-"):
        inner = _inside(term, "")
        if inner is not None and len(parts := _split(inner, "|", "||")) == 2:
            groups += _groups(parts[0], parts[1], series)
            used += f" {parts[1].lstrip('|')}"
        elif (inner := _inside(term, "offset")) is not None:
            offsets.append(Terms.of(f"0 + I({inner})", series))
            used += f" {inner}"
        else:
            fixed += term
    response = _response(sides[0].strip(), series)
    others = [name for name in series if name not in _mentioned(used, list(series))]
    fixed = (fixed.strip().removeprefix("+") or "1") + ("" if has_intercept else " - 1")
    formula = Formula(text, Terms.of(fixed, series, others), tuple(groups), tuple(offsets))
    if not (formula.coding.width or groups):
        raise ValueError(f"The formula {text!r} names no column on its right. Add a covariate.")
    return formula, response
