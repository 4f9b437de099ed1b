"""From a table to a matrix of covariates, in a way that can be repeated on new rows."""

import re
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.labels import by_column
from phmc_jax._core.machine import available_memory
from phmc_jax.models import tables
from phmc_jax.models.labels import cells_of, classes_in, declared_order
from phmc_jax.models.moments import column_moments

# Digits with whatever spreadsheets put among and around them: separators, signs, units, dates.
_LIKE_A_NUMBER = re.compile(r"\W*\d[\d\s.,'’:/+\-−eET]*\W*")
# A class of numbers, such as 3+, <5 or 18-24.
_BRACKET = re.compile(r"\d+\+|[<>≤≥]=? ?\d+|\d{1,3} ?[-–] ?\d{1,3}")
_FEWEST_FOR_NAMES = 10
_COPIES = 3  # of a dense matrix, which exist at once while it is centred and scaled


class Column(NamedTuple):
    """A quantity, a factor with its levels, or a formula's term with the names of its parts."""

    name: str
    levels: tuple | None = None
    parts: tuple[str, ...] | None = None


class Coding(NamedTuple):
    """How a table became a matrix. An array has no columns here."""

    width: int
    columns: tuple[Column, ...] = ()
    drops_first: bool = False  # of a factor's levels, which the intercept then stands for

    def _names_of(self, column: Column) -> list[str]:
        if column.levels is None:
            return list(column.parts or [column.name])
        return [f"{column.name}={level}" for level in column.levels[self.drops_first :]]

    @property
    def names(self) -> list[str] | None:
        """The names of the matrix's columns."""
        return [name for column in self.columns for name in self._names_of(column)] or None

    @property
    def sources(self) -> np.ndarray:
        """For each column of the matrix, the index of the table's column that it codes."""
        counts = [len(self._names_of(column)) for column in self.columns] or [1] * self.width
        return np.repeat(np.arange(len(counts)), np.array(counts, int))


def _title(name: Any) -> str:
    return f"Column {str(name)!r} of X"


def _check_text(cells: np.ndarray, name: str) -> None:
    """Text that is really a quantity, or a whole line of a file, must not become a factor."""
    if any(mark in name for mark in ";\t") or {*name} & {*str(cells[0])} & {*",|"}:
        raise ValueError(
            f"{_title(name)} seems to be several columns in one. Read the file with its own "
            "separator: sep= in pandas, separator= in polars."
        )
    filled = [cell for cell in cells if cell is not None]
    like_numbers = [cell for cell in filled if _LIKE_A_NUMBER.fullmatch(str(cell))]
    levels = set(map(str, filled))
    brackets = [level for level in levels if not level.isdigit()]
    are_brackets = brackets and all(map(_BRACKET.fullmatch, brackets))
    is_bracketed = are_brackets and len(levels) <= min(2 * _FEWEST_FOR_NAMES, len(filled) / 4)
    if 2 * len(like_numbers) >= len(filled) and not is_bracketed:
        tables.checked(tables.array_of(cells, _title(name), True), _title(name))
    if len(set(filled)) > max(len(filled) / 2, _FEWEST_FOR_NAMES):
        raise ValueError(
            f"{_title(name)} is text that differs in most rows, such as {filled[0]!r}. Drop it if "
            "it names the rows, convert it if it is a quantity, or else make it categorical."
        )


def factor_of(series: Any) -> Column:
    """A column as a factor, whatever its labels are."""
    native = series.to_native()
    has_categories = series.dtype in (nw.Categorical, nw.Enum) and hasattr(native, "iloc")
    order = list(native.cat.categories) if has_categories else declared_order(series)
    return Column(str(series.name), tuple(classes_in(cells_of(series), order, _title(series.name))))


def read_column(series: Any) -> Column:
    """A factor if it holds categories or text, and otherwise a quantity."""
    name = str(series.name)
    if series.dtype.is_numeric() or series.dtype.is_temporal() or series.dtype == nw.Boolean:
        return Column(name)
    if series.dtype not in (nw.Categorical, nw.Enum):
        cells = cells_of(series)
        if not any(isinstance(cell, str) for cell in cells):
            return Column(name)
        _check_text(cells, name)
    return factor_of(series)


def codes_of(series: Any, column: Column) -> np.ndarray:
    """The number of each row's level of a factor."""
    title = _title(column.name)
    cells = cells_of(series)
    numbers = {level: k for k, level in enumerate(column.levels or ())}
    if unseen := [level for level in classes_in(cells, None, title) if level not in numbers]:
        raise ValueError(
            f"{title} holds {unseen[0]!r}, a level that the model has not seen. Its levels are "
            f"{list(numbers)[:20]}. Recode or drop those rows."
        )
    return np.array([numbers[cell] for cell in cells], int)


def encoded_column(series: Any, column: Column, drops_first: bool) -> np.ndarray:
    """A quantity as one column of the matrix, or a factor as its indicators."""
    title = _title(column.name)
    if column.levels is None:
        return tables.checked(tables.column_of(series, title, True), title)[:, None]
    levels = np.arange(drops_first, len(column.levels))
    return (codes_of(series, column)[:, None] == levels).astype(float)


def check_size(height: int, width: int) -> None:
    """Refuse a dense matrix that cannot fit in memory, before any of it is built."""
    if (needed := _COPIES * 8 * height * width) > (available := available_memory()):
        raise MemoryError(
            f"The design has {height:,} rows and about {width:,} columns, which need "
            f"{needed / 1e9:.1f} GB, but {available / 1e9:.1f} GB is free. A factor has a column "
            "for each level. Give one of many levels random effects, as in 'y ~ x + (1 | g)', or "
            "pass X as a sparse matrix."
        )


def _matrix(X: Any) -> Any:
    if _inputs.is_sparse(X):
        matrix = _inputs.as_sparse(X, "X")
        _inputs.finite(matrix.data, "X")
        return matrix
    if _inputs.is_concrete(X):
        matrix = tables.checked(tables.array_of(X, name := "X (by row, column)", True), name)
    else:
        matrix = tables.numbers(X, "X")
    if matrix.ndim > 2 or not matrix.ndim:
        raise ValueError(f"X has shape {matrix.shape}. Pass a table of rows and columns.")
    return matrix.reshape(len(matrix), -1)


def encode(X: Any, coding: Coding, sources: list[int] | None = None) -> Any:
    """The matrix of some rows. A table's columns are found by name, and others are ignored.

    With ``sources``, only those of the coding's columns are coded, and a table needs no others.
    """
    tables.refuse_traced(X, "X")
    columns = [each for k, each in enumerate(coding.columns) if sources is None or k in sources]
    names = {column.name for column in columns}
    if hasattr(X, "to_frame") and hasattr(X, "iloc") and names and names <= set(map(str, X.index)):
        X = X.to_frame().T.infer_objects()  # one row of a table
    frame = None if _inputs.is_sparse(X) else tables.as_frame(X, "X")
    if frame is not None and coding.columns:
        by_name = {str(series.name): series for series in frame.iter_columns()}
        if missing := [column.name for column in columns if column.name not in by_name]:
            raise ValueError(
                f"X lacks the columns {missing}. It has {list(by_name)[:20]}. "
                + tables.advice_on_names(list(by_name))
            )
        check_size(len(frame), len(coding.sources))
        blocks = [encoded_column(by_name[c.name], c, coding.drops_first) for c in columns]
        return np.hstack(blocks or [np.zeros((len(frame), 0))])
    if any(column.levels for column in coding.columns):
        raise TypeError("The model has factors, so X must be a table with the same column names.")
    matrix = _matrix(X if frame is None else tables.numbers(X, "X"))
    if matrix.shape[1] != coding.width:
        raise ValueError(
            f"X has shape {matrix.shape}, but the model has {coding.width} columns. Pass a row "
            "for each case, also if there is one."
        )
    return (
        matrix if sources is None else matrix[:, np.flatnonzero(np.isin(coding.sources, sources))]
    )


def design(X: Any, y: Any, has_intercept: bool) -> tuple[Any, Coding]:
    """The matrix of covariates and its coding, checked against the rows of y."""
    frame = None if _inputs.is_sparse(X) else tables.as_frame(X, "X")
    if 0 in np.shape(X if frame is None else frame.columns)[-1:] and np.ndim(X) == 2:
        raise ValueError("X has no columns. Pass a covariate, and check the separator of the file.")
    if frame is None:
        coding = Coding((matrix := _matrix(X)).shape[1])
    else:
        coding = Coding(0, tuple(map(read_column, frame.iter_columns())), bool(has_intercept))
        coding = coding._replace(width=(matrix := encode(X, coding)).shape[1])
    if not coding.width:
        raise ValueError("X has only factors of one level. Pass a covariate that varies.")
    check_rows(X, matrix.shape[0], y, "y")
    warn_of_ones(matrix, coding, has_intercept)
    return matrix, coding


def warn_of_ones(matrix: Any, coding: Coding, has_intercept: bool) -> None:
    """Warn of a column that repeats the intercept."""
    if (
        has_intercept
        and _inputs.is_concrete(matrix)
        and matrix.shape[0] > 1
        and (ones := np.flatnonzero(_equal_to(matrix, np.ones(matrix.shape[0])))).size
    ):
        _inputs.warn(
            f"{_name_of(coding, ones[0])} is all ones, so the model has two intercepts, of which "
            "one is penalised. Drop that column, or pass intercept=False."
        )


def _name_of(coding: Coding, index: int) -> str:
    return _title(coding.names[index]) if coding.names else f"Column {index} of X"


def _equal_to(matrix: Any, values: np.ndarray) -> np.ndarray:
    """Which columns equal these values."""
    if not _inputs.is_sparse(matrix):
        return (matrix == values[:, None]).all(0)
    rows, columns = np.asarray(matrix.indices).T
    entries = np.asarray(matrix.data)
    width = matrix.shape[1]
    agree = entries == values[rows].astype(entries.dtype)
    counts = [
        np.bincount(columns[(entries != 0) & each], minlength=width) for each in (agree, ~agree)
    ]
    return (counts[0] == np.count_nonzero(values)) & (counts[1] == 0)


def warn_of_response(matrix: Any, coding: Coding, observed: np.ndarray, has_classes: bool) -> None:
    """Warn if y is among the covariates, as it is or as the indicator of one of its classes."""
    if not _inputs.is_concrete((matrix, observed)):
        return
    forms = (
        [(observed == k).astype(float) for k in np.unique(observed)] if has_classes else [observed]
    )
    if len(observed) >= _FEWEST_FOR_NAMES and np.ptp(observed):
        for index in np.flatnonzero(np.any([_equal_to(matrix, form) for form in forms], 0))[:1]:
            _inputs.warn(
                f"{_name_of(coding, index)} is y itself, so the fit is perfect and means nothing "
                "(for labels, a separation). Drop that column."
            )


def warn_of_outcome(matrix: Any, coding: Coding, **outcomes: Any) -> None:
    """Warn of a column that is one of these parts of y, in any unit or coding."""
    if not _inputs.is_concrete((matrix, outcomes)) or matrix.shape[0] < _FEWEST_FOR_NAMES:
        return
    sds = column_moments(matrix, None)[1]
    for name, values in outcomes.items():
        covariances = np.asarray((values - values.mean()) @ matrix) / len(values)
        for index in np.flatnonzero((abs(covariances) > 0.9999 * sds * values.std()) & (sds > 0))[
            :1
        ]:
            _inputs.warn(
                f"{_name_of(coding, index)} is the {name} of y itself, so the model explains the "
                "outcome by the outcome, and means nothing. Drop that column."
            )


def check_rows(X: Any, count: int, values: Any, name: str) -> None:
    """Refuse values that do not pair with the rows of X."""
    if np.shape(values)[:1] != (count,):
        raise ValueError(
            f"X has {count} rows but {name} has shape {np.shape(values)}. Pass one {name} for "
            "each row."
        )
    if hasattr(X, "iloc") and hasattr(values, "iloc") and not X.index.equals(values.index):
        raise ValueError(
            f"The rows of X and {name} have different indexes. Align them with "
            f"{name}.loc[X.index], or pass {name}.to_numpy() to pair them by order."
        )


def per_row(X: Any, count: int, values: Any, name: str) -> np.ndarray | None:
    """A vector from None, one number, or one for each row."""
    if values is None or np.ndim(values) == 0:
        fill = _inputs.library(values).full
        return None if values is None else fill(count, _inputs.finite(values, name))
    check_rows(X, count, values, name)
    return tables.vector(tables.numbers(values, name), name)


def aligned(penalty: Any, coding: Coding) -> Any:
    """A penalty whose labelled arrays are in the order of the matrix's columns."""
    columns = [column.name for column in coding.columns]
    return by_column(penalty, columns, coding.names, coding.sources) if coding.names else penalty


def weight_by_name(weight: Any, coding: Coding) -> Any:
    """One for each column of the matrix, from one for each of the table's."""
    names = [column.name for column in coding.columns]
    if hasattr(weight, "iloc") and names:
        by_name = {str(name): value for name, value in dict(weight).items()}
        if set(by_name) != set(names):
            raise ValueError(f"weight must be indexed by the columns {names}, or be an array.")
        return np.array([by_name[name] for name in names])[coding.sources]
    is_by_source = np.shape(weight) == (len(names),) != (coding.width,)
    return _inputs.library(weight).asarray(weight)[coding.sources] if is_by_source else weight
