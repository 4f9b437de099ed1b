"""From a table to the design matrix, in a way that can be repeated on new rows.

A column of the table is either a *quantity*, which becomes one column of the matrix, or a *factor*
of categories or text, which becomes an indicator column for each of its *levels*. The *source* of a
column of the matrix is the number of the table's column that it came from.
"""

import re
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.machine import available_memory
from phmc_jax.models import tables
from phmc_jax.models.column_checks import warn_of_ones
from phmc_jax.models.labels import classes_in, declared_order

# Digits with whatever spreadsheets put among and around them: separators, signs, units, dates.
_LIKE_A_NUMBER = re.compile(r"\W*\d[\d\s.,'’:/+\-−eET]*\W*")
# The label of a range of numbers, such as 3+, <5 or 18-24.
_RANGE = re.compile(r"\d+\+|[<>≤≥]=? ?\d+|\d{1,3} ?[-–] ?\d{1,3}")


class Column(NamedTuple):
    """A column of a table, or a term of a formula."""

    name: str
    parts: tuple[str, ...]  # the names of the matrix's columns that it becomes
    levels: tuple | None = None  # of a factor


class Coding(NamedTuple):
    """The record of how X became a design matrix."""

    width: int  # the number of the matrix's columns, without the intercept
    columns: tuple[Column, ...]  # empty if X was an array
    has_intercept: bool

    @property
    def names(self) -> list[str] | None:
        """The names of the matrix's columns, or None if X was an array."""
        return [name for column in self.columns for name in column.parts] or None

    @property
    def sources(self) -> np.ndarray:
        """For each column of the matrix, the number of the column of X that it came from."""
        counts = [len(column.parts) for column in self.columns] or [1] * self.width
        return np.repeat(np.arange(len(counts)), np.array(counts, int))


def _title(name: Any) -> str:
    return f"Column {str(name)!r} of X"


def _check_text(cells: np.ndarray, name: str) -> None:
    """Refuse text that is no factor: whole lines of a file, misread numbers, or names of rows."""
    if any(mark in name for mark in ";\t") or {*name} & {*str(cells[0])} & {*",|"}:
        raise ValueError(
            f"{_title(name)} seems to be several columns in one. Read the file with its own "
            "separator: sep= in pandas, separator= in polars."
        )
    filled = [cell for cell in cells if cell is not None]
    like_numbers = [cell for cell in filled if _LIKE_A_NUMBER.fullmatch(str(cell))]
    # A few levels such as "1", "2" and "3+" look like numbers, but are a factor.
    levels = set(map(str, filled))
    others = [level for level in levels if not level.isdigit()]
    are_few = len(levels) <= min(20, len(filled) / 4)
    are_ranges = are_few and others and all(map(_RANGE.fullmatch, others))
    if 2 * len(like_numbers) >= len(filled) and not are_ranges:
        tables.numbers(cells, _title(name), is_covariate=True)  # which raises, and names the fault
    if len(set(filled)) > max(len(filled) / 2, 10):
        raise ValueError(
            f"{_title(name)} is text that differs in most rows, such as {filled[0]!r}. Drop it if "
            "it names the rows, convert it if it is a quantity, or else make it categorical."
        )


def factor_of(series: Any, has_intercept: bool = False) -> Column:
    """Read a series as a factor. An intercept stands for the first level, which gets no column."""
    native = series.to_native()
    has_categories = series.dtype in (nw.Categorical, nw.Enum) and hasattr(native, "iloc")
    order = list(native.cat.categories) if has_categories else declared_order(series)
    levels = tuple(classes_in(tables.cells_of(series), order, _title(series.name)))
    parts = tuple(f"{series.name}={level}" for level in levels[has_intercept:])
    return Column(str(series.name), parts, levels)


def read_column(series: Any, has_intercept: bool = False) -> Column:
    """Read a series as a factor if it holds categories or text, and otherwise as a quantity."""
    name = str(series.name)
    if series.dtype not in (nw.Categorical, nw.Enum):
        cells = np.array([]) if series.dtype.is_numeric() else tables.cells_of(series)
        if not any(isinstance(cell, str) for cell in cells):
            return Column(name, (name,))
        _check_text(cells, name)
    return factor_of(series, has_intercept)


def values_of(series: Any, column: Column) -> np.ndarray:
    """The values of a quantity as floats, or for a factor the number of each row's level."""
    title = _title(column.name)
    if column.levels is None:
        return tables.numbers(series, title, is_covariate=True)
    cells = tables.cells_of(series)
    numbers = {level: k for k, level in enumerate(column.levels)}
    if unseen := [level for level in classes_in(cells, None, title) if level not in numbers]:
        raise ValueError(
            f"{title} holds {unseen[0]!r}, a level that the model has not seen. Its levels are "
            f"{list(numbers)[:20]}. Recode or drop those rows."
        )
    return np.array([numbers[cell] for cell in cells], int)


def check_size(height: int, width: int) -> None:
    """Refuse a dense matrix that cannot fit in memory, before any of it is built."""
    needed = 3 * 8 * height * width  # three float64 copies exist while it is centred and scaled
    if needed > (available := available_memory()):
        raise MemoryError(
            f"The design has {height:,} rows and about {width:,} columns, which need "
            f"{needed / 1e9:.1f} GB, but {available / 1e9:.1f} GB is free. A factor has a column "
            "for each level. Give one of many levels random effects, as in 'y ~ x + (1 | g)', or "
            "pass X as a sparse matrix."
        )


def _as_matrix(X: Any) -> Any:
    """An array of covariates as a finite matrix. A sparse one stays sparse."""
    if _inputs.is_sparse(X):
        matrix = _inputs.as_sparse(X, "X")
        _inputs.finite(matrix.data, "X")
        return matrix
    matrix = tables.numbers(X, "X (by row, column)", is_covariate=True)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"X has shape {matrix.shape}. Pass a table of rows and columns.")
    return matrix.reshape(len(matrix), -1)


def _encoded(frame: Any, columns: list[Column], has_intercept: bool) -> np.ndarray:
    """The design matrix of these columns, which are found in the frame by their names."""
    by_name = {str(series.name): series for series in frame.iter_columns()}
    if missing := [column.name for column in columns if column.name not in by_name]:
        raise ValueError(
            f"X lacks the columns {missing}. It has {list(by_name)[:20]}. "
            + tables.advice_on_names(list(by_name))
        )
    check_size(len(frame), sum(len(column.parts) for column in columns))
    blocks = [np.zeros((len(frame), 0))]
    for column in columns:
        values = values_of(by_name[column.name], column)[:, None]
        blocks.append(
            values == range(has_intercept, len(column.levels)) if column.levels else values
        )
    return np.hstack(blocks)


def design(X: Any, y: Any, has_intercept: bool) -> tuple[Any, Coding]:
    """The design matrix of a model's own rows, and its coding. y must have as many rows."""
    frame = tables.as_frame(X, "X")
    if 0 in np.shape(X if frame is None else frame.columns)[-1:] and np.ndim(X) == 2:
        raise ValueError("X has no columns. Pass a covariate, and check the separator of the file.")
    has_intercept = bool(has_intercept)
    columns = [] if frame is None else [read_column(s, has_intercept) for s in frame.iter_columns()]
    matrix = _as_matrix(X) if frame is None else _encoded(frame, columns, has_intercept)
    coding = Coding(matrix.shape[1], tuple(columns), has_intercept)
    if not coding.width:
        raise ValueError("X has only factors of one level. Pass a covariate that varies.")
    tables.check_rows(X, matrix.shape[0], y, "y")
    if has_intercept:
        warn_of_ones(matrix, coding.names)
    return matrix, coding


def encode(X: Any, coding: Coding, sources: list[int] | None = None) -> Any:
    """The design matrix of new rows. A table may have its columns in any order, and more of them.

    With ``sources``, the matrix has only the columns that come from those, and a table needs no
    others.
    """
    tables.refuse_traced(X, "X")
    columns = [each for k, each in enumerate(coding.columns) if sources is None or k in sources]
    names = {column.name for column in columns}
    if hasattr(X, "to_frame") and hasattr(X, "iloc") and names and names <= set(map(str, X.index)):
        X = X.to_frame().T.infer_objects()  # one row of a pandas table
    if coding.columns and (frame := tables.as_frame(X, "X")) is not None:
        return _encoded(frame, columns, coding.has_intercept)
    if any(column.levels for column in coding.columns):
        raise TypeError("The model has factors, so X must be a table with the same column names.")
    matrix = _as_matrix(X)
    if matrix.shape[1] != coding.width:
        raise ValueError(
            f"X has shape {matrix.shape}, but the model has {coding.width} columns. Pass a row "
            "for each case, also if there is one."
        )
    return (
        matrix if sources is None else matrix[:, np.flatnonzero(np.isin(coding.sources, sources))]
    )


def weight_by_name(weight: Any, coding: Coding) -> Any:
    """Spread L1 weights that are given for the table's columns over those of the matrix.

    A pandas series is matched by name. One number, or one for each column of the matrix, is kept.
    """
    names = [column.name for column in coding.columns]
    if hasattr(weight, "iloc") and names:
        by_name = {str(name): value for name, value in dict(weight).items()}
        if set(by_name) != set(names):
            raise ValueError(f"weight must be indexed by the columns {names}, or be an array.")
        return np.array([by_name[name] for name in names])[coding.sources]
    is_by_source = np.shape(weight) == (len(names),) != (coding.width,)
    return _inputs.library(weight).asarray(weight)[coding.sources] if is_by_source else weight
