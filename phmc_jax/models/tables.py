"""Turn data as users hold them into NumPy arrays of numbers, or say what is wrong with them.

A *table* is a data frame of pandas, polars or pyarrow. The library narwhals gives all three one
interface, and a *frame* or a *series* below is narwhals' wrapper of a table or of one column.
Values are *traced* inside ``jit`` or ``vmap``, where their numbers cannot be read, and *concrete*
otherwise.
"""

import datetime
import sys
from collections import Counter
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.labels import check_same_order
from phmc_jax._core.shards import is_sharded, on_host

_HOLDS_DATES = "holds dates or durations. Count them in days from the first."


def _with_plain_categories(values: Any) -> Any:
    """Convert the Arrow-backed categorical columns of a pandas object to pandas' own type.

    narwhals cannot read their categories. Anything else is returned as it is.
    """
    dtypes = np.atleast_1d(values.dtypes) if hasattr(values, "iloc") else ()
    if not any(hasattr(getattr(dtype, "pyarrow_dtype", None), "ordered") for dtype in dtypes):
        return values
    if values.ndim == 2:
        return values.apply(_with_plain_categories)
    return (
        sys.modules["pyarrow"].array(values).to_pandas().set_axis(values.index).rename(values.name)
    )


def as_frame(values: Any, name: str) -> Any:
    """A table, or one column of a table, as a narwhals frame. Anything else gives None."""
    if nw.dependencies.is_polars_lazyframe(values):
        raise TypeError(f"{name} is a lazy frame. Call its collect() first.")
    if type(values).__name__ == "RecordBatch":
        values = sys.modules["pyarrow"].Table.from_batches([values])
    # If pandas has not been imported, the values are not its, and importing it would be slow.
    if (pandas := sys.modules.get("pandas")) is not None:
        is_array = isinstance(
            values, pandas.api.extensions.ExtensionArray | pandas.CategoricalIndex
        )
        values = _with_plain_categories(pandas.Series(values) if is_array else values)
    values = values.combine_chunks() if nw.dependencies.is_pyarrow_table(values) else values
    if hasattr(values, "columns"):
        names = Counter(map(str, getattr(values, "column_names", None) or values.columns))
        if repeated := sorted(column for column, count in names.items() if count > 1):
            raise ValueError(f"{name} has several columns called {repeated[0]!r}. Rename them.")
    elif type(values).__module__.startswith("pyarrow") and not hasattr(values, "chunks"):
        values = sys.modules["pyarrow"].chunked_array([values])
    found = nw.from_native(values, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(found, nw.Series):
        return found.alias("0" if found.name in (None, "") else found.name).to_frame()
    if not isinstance(found, nw.DataFrame):
        return None
    # A pandas index that was saved as parquet comes back as a column in other libraries.
    saved = [column for column in found.columns if str(column).startswith("__index_level_")]
    return found.drop(saved) if saved else found


def as_series(values: Any) -> Any:
    """One column of a table as a narwhals series. Anything else gives None."""
    frame = as_frame(values, "y")
    return next(frame.iter_columns()) if frame is not None and len(frame.columns) == 1 else None


def cells_of(values: Any) -> np.ndarray:
    """A narwhals series or an array as an array of objects, with None for each missing value."""
    is_series = isinstance(values, nw.Series)
    is_missing = values.is_null().to_numpy() if is_series else np.ma.getmaskarray(values)
    return np.where(is_missing, None, np.array(values.to_list() if is_series else values, object))  # type: ignore[call-overload]


def advice_on_names(names: list[str]) -> str:
    """The likely remedy where a table with these columns lacks one that is needed."""
    if len(names) == 1 or any(mark in name for name in names for mark in ";\t"):
        return (
            "If several columns were read as one, give the file's own separator: sep= in pandas, "
            "separator= in polars."
        )
    return "Check the spelling, with its letter case and its spaces."


def _parsed(cells: np.ndarray, name: str, is_covariate: bool) -> np.ndarray:
    """An array of objects as floats, or an error that names the first cell that is no number."""
    for index, cell in np.ndenumerate(cells):
        if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
            raise TypeError(f"{name} {_HOLDS_DATES}")
        try:
            float(np.nan if cell is None else cell)
        except (TypeError, ValueError):
            remedy = (
                "Remove separators and units, or read the file with its thousands= and decimal="
                if any(map(str.isdigit, str(cell)))
                else "If a title or a note is among the rows, read the file with skiprows=, or "
                "skip_rows= in polars; and for missing values, with na_values= or null_values="
            )
            raise TypeError(
                f"{name} must hold numbers, but holds {str(cell)!r} at index "
                f"{', '.join(map(str, index))}. {remedy}."
            ) from None
    if is_covariate and any(isinstance(cell, str | bytes) for cell in cells.flat):
        raise TypeError(
            f"{name} holds text that looks like numbers, as codes do. If it holds categories, pass "
            "X as a table in which that column is categorical; if it is a quantity, convert it to "
            "numbers."
        )
    return cells.astype(float)


def _as_floats(values: Any, name: str, is_covariate: bool) -> np.ndarray:
    """A narwhals series or an array as float64, with NaN for each missing value."""
    if isinstance(values, nw.Series):
        is_plain = values.dtype.is_numeric() and not values.is_null().any()
        values = values.to_numpy() if is_plain else cells_of(values)
    values = on_host(values) if is_sharded(values) else values
    try:
        array = np.ma.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except ValueError:
        raise TypeError(f"{name} must hold numbers, in rows of equal length.") from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Pass real numbers.")
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} {_HOLDS_DATES}")
    if array.dtype.kind in "OUST":  # objects or text
        return _parsed(cells_of(array), name, is_covariate)
    return np.asarray(np.ma.filled(array.astype(float), np.nan))


def refused_where(is_wrong: Any, values: Any, message: str, **fields: str) -> Any:
    """Return the values, or raise a ValueError if any of them is wrong.

    The message may show the ``{index}`` and the ``{value}`` of the first wrong entry, and any of
    the ``fields``. Traced values cannot raise an error, so the wrong ones become NaN, and with
    them the draws.
    """
    if _inputs.is_concrete(is_wrong) and is_wrong.any():
        first = tuple(np.argwhere(is_wrong)[0])
        index = ", ".join(map(str, first or (0,)))
        raise ValueError(message.format(index=index, value=values[first], **fields))
    return _inputs.nan_where(is_wrong, values)


def refuse_traced(values: Any, name: str) -> None:
    """Refuse traced values, where their numbers decide the structure of the model."""
    if not _inputs.is_concrete(values):
        raise TypeError(
            f"The model needs the numbers of {name}, which it cannot read inside jit or vmap. "
            "Build the targets outside and stack them with jax.tree.map."
        )


def numbers(
    values: Any, name: str, *, missing_allowed: bool = False, is_covariate: bool = False
) -> np.ndarray:
    """A table, a series or an array as finite float64 numbers. Traced values pass unchecked.

    Args:
        values: What the user gave.
        name: What error messages call it.
        missing_allowed: Turn masked entries and a table's missing values into NaN, and keep NaN.
        is_covariate: Refuse text such as "02134", which in a covariate is more often a code than
            a quantity.
    """
    if not _inputs.is_concrete(values):
        return _inputs.as_float(values, name)  # type: ignore[return-value]
    if hasattr(values, "iloc") and hasattr(values, "columns"):
        values = values.set_axis(range(values.shape[1]), axis=1)  # unused names may repeat
    frame = None if isinstance(values, nw.Series) else as_frame(values, name)
    if frame is None:
        array = _as_floats(values, name, is_covariate)
    else:
        columns = [_as_floats(series, name, is_covariate) for series in frame.iter_columns()]
        array = np.array(columns).T if hasattr(values, "columns") else columns[0]
    if array.size == 0:
        raise ValueError(f"{name} is empty. Pass at least one observation.")
    return refused_where(
        np.isinf(array) if missing_allowed else ~np.isfinite(array),
        array,
        "{name} holds NaN or inf, first at index {index}. Drop or fill it, and any empty rows.",
        name=name,
    )


def vector(array: np.ndarray, name: str) -> np.ndarray:
    """A vector or a one-column matrix as a flat vector, which cannot broadcast into a square."""
    if array.ndim == 1 or (array.ndim == 2 and array.shape[1] == 1):
        return array.ravel()
    raise ValueError(f"{name} has shape {array.shape}. Pass one value for each row.")


def counts(values: np.ndarray, name: str) -> np.ndarray:
    """Refuse numbers that are negative or not whole."""
    message = (
        "{name} must hold counts, but {value:g} at index {index} is {fault}. Pass the raw counts, "
        "with any exposure or background apart."
    )
    values = refused_where(values < 0, values, message, name=name, fault="negative")
    return refused_where(values % 1 != 0, values, message, name=name, fault="not whole")


def check_aligned(**arguments: Any) -> None:
    """Refuse pandas arguments that have the same labels in different orders."""
    check_same_order({name: each for name, each in arguments.items() if hasattr(each, "iloc")})


def check_rows(X: Any, count: int, values: Any, name: str) -> None:
    """Refuse values that cannot be paired with the ``count`` rows of X."""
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


def per_row(X: Any, count: int, values: Any, name: str) -> Any:
    """One number, or one for each of the ``count`` rows of X, as a vector. None stays None."""
    if values is None:
        return None
    if np.ndim(values) == 0:
        return _inputs.library(values).full(count, _inputs.finite(values, name))
    check_rows(X, count, values, name)
    return vector(numbers(values, name), name)


def taken(values: Any, rows: np.ndarray) -> Any:
    """Some rows of a table, a series or an array, in a container of the same kind."""
    if (frame := as_frame(values, "y")) is not None:
        frame = frame[rows.tolist()]
        return (frame if hasattr(values, "columns") else next(frame.iter_columns())).to_native()
    values = on_host(values) if is_sharded(values) else values
    return np.asanyarray(values, object if isinstance(values, list) else None)[rows]
