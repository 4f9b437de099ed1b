"""Read data as users hold it: data frames of any library, column vectors, integer images."""

import datetime
import sys
import warnings
from collections import Counter
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.labels import check_same_order
from phmc_jax._core.shards import is_sharded, on_host

_ENCODE = "If it holds categories, pass X as a table in which that column is categorical"
_READ_AGAIN = (
    "If a title or a note is among the rows, read the file with skiprows=, or skip_rows= in polars"
)


def _with_plain_categories(values: Any) -> Any:
    """A pandas object, with each Arrow-backed categorical column as pandas' own."""

    def is_arrow(dtype: Any) -> bool:
        return hasattr(getattr(dtype, "pyarrow_dtype", None), "ordered")

    if not hasattr(values, "iloc") or not any(map(is_arrow, np.atleast_1d(values.dtypes))):
        return values
    if values.ndim == 2:
        return values.apply(_with_plain_categories)
    return (
        sys.modules["pyarrow"].array(values).to_pandas().set_axis(values.index).rename(values.name)
    )


def as_frame(values: Any, name: str) -> Any:
    """A narwhals frame, or None if the values are no table and no series."""
    if nw.dependencies.is_polars_lazyframe(values):
        raise TypeError(f"{name} is a lazy frame. Call its collect() first.")
    if type(values).__name__ == "RecordBatch":
        values = sys.modules["pyarrow"].Table.from_batches([values])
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


def advice_on_names(names: list[str]) -> str:
    """The likely mend, where a table with these columns lacks one that is needed."""
    if len(names) == 1 or any(mark in name for name in names for mark in ";\t"):
        return (
            "If several columns were read as one, give the file's own separator: sep= in pandas, "
            "separator= in polars."
        )
    return "Check the spelling, with its letter case and its spaces."


def as_series(values: Any) -> Any:
    """A narwhals series, or None if the values are not one column of a table."""
    frame = as_frame(values, "y")
    return next(frame.iter_columns()) if frame is not None and len(frame.columns) == 1 else None


def _cells(cells: np.ndarray, name: str) -> np.ndarray:
    """Text or objects as numbers; or an error that names the first cell which is none."""
    for index, cell in np.ndenumerate(cells):
        try:
            np.nan if cell is None else float(cell)
        except (TypeError, ValueError):
            if isinstance(cell, datetime.date | datetime.timedelta):
                raise _refuse_dates(name) from None
            mend = f"{_READ_AGAIN}; and for missing values, with na_values= or null_values="
            if any(character.isdigit() for character in str(cell)):
                mend = (
                    "Remove separators and units, or read the file with its thousands= and decimal="
                )
            raise TypeError(
                f"{name} must hold numbers, but holds {str(cell)!r} at index "
                f"{', '.join(map(str, index))}. {mend}."
            ) from None
    return cells.astype(float)


def _refuse_dates(name: str) -> TypeError:
    return TypeError(f"{name} holds dates or durations. Count them in days from the first.")


def column_of(series: Any, name: str, is_covariate: bool) -> np.ndarray:
    """`array_of` a narwhals series."""
    if series.dtype.is_temporal():
        raise _refuse_dates(name)
    if series.dtype.is_numeric() and not series.is_null().any():
        return np.asarray(series.to_numpy(), float)
    cells = np.array(series.to_list(), object)
    cells[series.is_null().to_numpy()] = None
    return array_of(cells, name, is_covariate)


def array_of(values: Any, name: str, is_covariate: bool) -> np.ndarray:
    """The values as float64, with NaN where one is missing."""
    values = on_host(values) if is_sharded(values) else values
    try:
        array = np.ma.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except ValueError:
        raise TypeError(f"{name} must hold numbers, in rows of equal length.") from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Pass real numbers.")
    if array.dtype.kind in "mM":
        raise _refuse_dates(name)
    if array.dtype.kind not in "OUST":
        return np.ma.filled(array.astype(float), np.nan)
    cells = np.where(np.ma.getmaskarray(array), None, array.data.astype(object))  # type: ignore[call-overload]
    parsed = _cells(cells, name)
    if is_covariate and any(isinstance(cell, str | bytes) for cell in cells.flat):
        raise TypeError(
            f"{name} holds text that looks like numbers, as codes do. {_ENCODE}; if it is a "
            "quantity, convert it to numbers."
        )
    return parsed


def checked(array: np.ndarray, name: str, missing_allowed: bool = False) -> np.ndarray:
    """Refuse an array that is empty or not finite."""
    if array.size == 0:
        raise ValueError(f"{name} is empty. Pass at least one observation.")
    wrong = np.isinf(array) if missing_allowed else ~np.isfinite(array)
    if wrong.any():
        where = ", ".join(map(str, np.argwhere(np.atleast_1d(wrong))[0]))
        raise ValueError(
            f"{name} holds NaN or inf, first at index {where}. Drop or fill it, and any empty rows."
        )
    return np.asarray(array)


def refuse_traced(values: Any, name: str) -> None:
    """Refuse traced values where their numbers decide what the model is."""
    if not _inputs.is_concrete(values):
        raise TypeError(
            f"The model needs the numbers of {name}, which it cannot read inside jit or vmap. "
            "Build the targets outside and stack them with jax.tree.map."
        )


def numbers(values: Any, name: str, *, missing_allowed: bool = False) -> np.ndarray:
    """A float64 array. Masked entries and a table's missing values become NaN.

    Traced values are taken as they are, unchecked.
    """
    if not _inputs.is_concrete(values):
        return _inputs.as_float(values, name)  # type: ignore[return-value]
    is_pandas_table = hasattr(values, "iloc") and hasattr(values, "columns")
    # Names play no part here, so they may repeat.
    values = values.set_axis(range(values.shape[1]), axis=1) if is_pandas_table else values
    if (frame := as_frame(values, name)) is None:
        return checked(array_of(values, name, False), name, missing_allowed)
    array = np.array([column_of(series, name, False) for series in frame.iter_columns()]).T
    return checked(array if hasattr(values, "columns") else array[:, 0], name, missing_allowed)


def check_spacing(series: Any, name: str) -> None:
    """Warn of a pandas series whose index shows that its points are not evenly spaced."""
    if not hasattr(series, "iloc") or len(index := series.index) < 3:
        return
    if index.inferred_type in ("date", "datetime"):
        index = sys.modules["pandas"].to_datetime(index)
    ticks = np.asarray(getattr(index, "asi8", index) if index.dtype.kind in "mMO" else index)
    # pandas warns that the type of the frequency will change. Any type will do.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        if ticks.dtype.kind not in "iuf" or getattr(index, "inferred_freq", None) is not None:
            return
    gaps = np.diff(ticks).astype(float)
    # Months differ by a tenth.
    if np.ptp(gaps) > 0.15 * np.abs(gaps).min():
        place = int(np.argmax(np.abs(gaps - np.median(gaps))))
        _inputs.warn(
            f"{name} is taken as evenly spaced, but its index is not: it goes from {index[place]} "
            f"to {index[place + 1]}. Use trend_filtering with positions={name}.index, or pass "
            f"{name}.to_numpy() if the index means nothing."
        )


def taken(values: Any, rows: np.ndarray) -> Any:
    """Some rows of a table, a series or an array, in a container of the same kind."""
    if hasattr(values, "iloc"):
        return values.iloc[rows]
    if (frame := as_frame(values, "y")) is not None:
        frame = frame[rows.tolist()]
        return (frame if hasattr(values, "columns") else next(frame.iter_columns())).to_native()
    return (
        np.array(values, object)
        if isinstance(values, list)
        else np.asanyarray(on_host(values) if is_sharded(values) else values)
    )[rows]


def runs_backward(series: Any) -> bool:
    """Whether it is a pandas series whose index falls, as when the newest point comes first."""
    return (
        hasattr(series, "iloc")
        and len(series) > 1
        and series.index.is_monotonic_decreasing
        and series.index.is_unique
    )


def labels_of_matrix(table: Any) -> dict[str, Any]:
    """The fields of a target that label a matrix like this table, if pandas has labelled it."""
    axes = (
        dict(zip(("row", "column"), table.axes, strict=True))
        if hasattr(table, "iloc") and table.ndim == 2
        else {}
    )
    if all(list(labels) == list(range(len(labels))) for labels in axes.values()):
        return {}
    return {"dims": (("x", tuple(axes)),), "coords": tuple((k, tuple(v)) for k, v in axes.items())}


def vector(array: np.ndarray, name: str) -> np.ndarray:
    """A column as a flat vector, so that it can never broadcast into a square."""
    if array.ndim == 1 or (array.ndim == 2 and array.shape[1] == 1):
        return array.ravel()
    raise ValueError(f"{name} has shape {array.shape}. Pass one value for each row.")


def masked(observed: Any, mask: Any) -> tuple[np.ndarray, np.ndarray]:
    """The data with zeros in its holes, and where it is seen. NaN marks a hole by default."""
    refuse_traced((observed, mask), "observed and mask")
    check_same_order({"observed": observed, "mask": mask} if hasattr(mask, "iloc") else {})
    values = numbers(observed, "observed", missing_allowed=True)
    seen = ~np.isnan(values)
    if mask is not None:
        given = numbers(mask, "mask")
        given = given[..., None] if given.shape == values.shape[:-1] else given
        fits = given.shape in (values.shape, (*values.shape[:-1], 1))
        if not fits or len(np.unique(given[given != 0])) > 1:
            raise ValueError(
                f"mask must have shape {values.shape} and be true where an entry is observed "
                f"and false elsewhere, but has shape {given.shape} or other values."
            )
        given = np.broadcast_to(given != 0, values.shape)
        if (given & ~seen).any():
            raise ValueError("observed holds NaN where mask is true. Leave those out of the mask.")
        seen = given
    if not seen.any():
        raise ValueError("No entry is observed. mask must be true where there are data.")
    return np.where(seen, values, 0), seen


def refuse_colour(shape: tuple[int, ...]) -> None:
    """Refuse what looks like a colour image, under a total variation that has no channel axis."""
    if len(shape) == 3 and shape[-1] in (3, 4):
        raise ValueError(
            f"An array of shape {shape} looks like a colour image. Pass channel_axis=-1; "
            "or, if it is a volume, move its short axis to the front."
        )
