"""Read data as users hold it: data frames, any two labels, column vectors, integer images."""

from typing import Any

import numpy as np

from phmc_jax import _inputs


def numbers(values: Any, name: str, *, missing_allowed: bool = False) -> np.ndarray:
    """A float64 array. Masked entries and pandas' missing values become NaN."""
    if not _inputs.is_concrete(values):
        raise TypeError(
            f"Models check their data, which they cannot do for {name} inside jit or vmap. "
            "Build the targets outside and stack them with jax.tree.map."
        )
    if np.iscomplexobj(values):
        raise TypeError(f"{name} is complex. Pass real numbers.")
    try:
        if hasattr(values, "isna"):
            if any(getattr(kind, "kind", "") in ("m", "M") for kind in np.ravel(values.dtypes)):
                raise TypeError("it holds dates or durations")
            array = values.to_numpy(dtype=float, na_value=np.nan)
        else:
            dense = values.toarray() if hasattr(values, "toarray") else values
            array = np.ma.filled(np.ma.asarray(dense).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold numbers ({error}). Encode categories with pandas.get_dummies."
        ) from None
    if array.size == 0:
        raise ValueError(f"{name} is empty. Pass at least one observation.")
    wrong = np.isinf(array) if missing_allowed else ~np.isfinite(array)
    if wrong.any():
        where = ", ".join(map(str, np.argwhere(np.atleast_1d(wrong))[0]))
        raise ValueError(f"{name} holds NaN or inf, first at index {where}. Drop or fill it.")
    return np.asarray(array)


def vector(array: np.ndarray, name: str) -> np.ndarray:
    """A column as a flat vector, so that it can never broadcast into a square."""
    if array.ndim == 1 or (array.ndim == 2 and array.shape[1] == 1):
        return array.ravel()
    raise ValueError(f"{name} has shape {array.shape}. Pass one value for each row.")


def design(X: Any, y: Any) -> tuple[np.ndarray, list[str] | None]:
    """The matrix of covariates and its column names, checked against the rows of y."""
    X = X.to_frame() if hasattr(X, "to_frame") else X
    names = None
    if hasattr(X, "columns"):
        names = [str(name) for name in X.columns]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"X has several columns called {repeated[0]!r}. Rename them.")
        columns = [numbers(X[name], f"Column {str(name)!r} of X") for name in X.columns]
        matrix = np.column_stack(columns)
    else:
        matrix = numbers(X, "X (by row, column)")
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2:
        raise ValueError(f"X has shape {matrix.shape}. Pass a table of rows and columns.")
    if (len(matrix),) != np.shape(y)[:1]:
        raise ValueError(
            f"X has {len(matrix)} rows but y has shape {np.shape(y)}. Pass one y for each row."
        )
    if hasattr(X, "iloc") and hasattr(y, "iloc") and not X.index.equals(y.index):
        raise ValueError(
            "The rows of X and y have different indexes. Align them with y.loc[X.index], or "
            "pass y.to_numpy() to pair them by order."
        )
    return matrix, names


def binary(y: Any, positive: Any) -> np.ndarray:
    """Zeros and ones from any two labels."""
    labels = vector(np.asarray(y, dtype=object), "y")
    missing = np.ravel(y.isna()) if hasattr(y, "isna") else np.ma.getmaskarray(y).ravel()
    if missing.any() or any(label is None or label != label for label in labels):
        raise ValueError("y has missing labels (NaN or None). Drop those rows.")
    try:
        found = sorted(set(labels))
    except TypeError:
        raise TypeError("y mixes numbers and text. Use one kind of label.") from None
    if len(found) > 2:
        raise ValueError(
            f"y has {len(found)} different labels, among them {found[:5]}, but must have two. "
            "Merge or drop the others."
        )
    if positive is None:
        if len(found) == 1 and found[0] not in (-1, 0, 1):
            raise ValueError(f"y holds only {found[0]!r}. Say with positive= which label is 1.")
        positive = found[1] if len(found) == 2 else 1
    elif len(found) == 2 and positive not in found:
        raise ValueError(f"positive is {positive!r}, but the labels are {found}. Choose one.")
    return (labels == positive).astype(float)


def masked(observed: Any, mask: Any) -> tuple[np.ndarray, np.ndarray]:
    """The data with zeros in its holes, and where it is seen. NaN marks a hole by default."""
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
