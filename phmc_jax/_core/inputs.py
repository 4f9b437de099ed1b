"""Turn what users pass into clean arrays, or say what is wrong with it.

Concrete values stay in NumPy: every eager JAX operation would cost a compilation.
"""

import inspect
import numbers
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.labels import keeping_labels
from phmc_jax._core.trees import Numeric, PyTree


class SamplingWarning(UserWarning):
    """A result may not be trustworthy. The message gives the cause and the mend.

    Example:
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", SamplingWarning)  # stop at the first doubt
        ...     result = phmc.sample(key, target, jnp.zeros(3))
    """


def warn(message: str) -> None:
    """Raise a `SamplingWarning` that points at the user's own line."""
    package = str(Path(__file__).parents[1])
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, SamplingWarning, stacklevel=level)


def is_concrete(tree: PyTree) -> bool:
    """Whether values can be inspected, which they cannot inside ``jit`` or ``vmap``."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def library(*trees: PyTree) -> Any:
    """NumPy if all the values are concrete, and otherwise ``jax.numpy``."""
    return np if is_concrete(trees) else jnp


def is_floating(array: Numeric) -> bool:
    """Whether an array or number is of a real floating type."""
    return bool(jnp.issubdtype(jax.typeof(array).dtype, jnp.floating))


def is_key(value: Any) -> bool:
    """Whether it is an array of typed keys."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def without_wrapping(value: Any) -> Any:
    """Integers as floats, if they are too large for the type that JAX would give them."""
    if (
        isinstance(value, jax.Array)
        or np.asarray(value).dtype.kind not in "iu"
        or not np.size(value)
    ):
        return value
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(np.asarray(value).dtype))
    fits = limits.min <= np.min(value) and np.max(value) <= limits.max
    return value if fits else np.asarray(value, float)


def warn_of_narrowing(data: PyTree, dtype: np.dtype, name: str) -> None:
    """Warn where this type cannot tell the values of a column apart, as with timestamps."""
    for path, leaf in jax.tree.leaves_with_path(data):
        if not isinstance(leaf, np.ndarray) or leaf.dtype != np.float64 or leaf.size < 2:
            continue
        columns = leaf[:1000] if leaf.ndim == 2 and len(leaf) > 2 else leaf.ravel()[:100_000]
        with np.errstate(all="ignore"):
            spread = columns.std(0)
            error = (columns - columns.astype(dtype)).std(0)
            # A spread as small as the rounding of float64 is no information.
            is_real = spread > 1e-13 * np.abs(columns).max(0)
        if dtype != np.float64 and np.any(is_real & (error > 0.02 * spread)):
            warn(
                f"The rounding of {dtype} is coarse next to the spread of the data in "
                f"{name}{jax.tree_util.keystr(path)}. Subtract their mean first, or switch on "
                "float64 with jax.config.update('jax_enable_x64', True)."
            )


def is_sparse(value: Any) -> bool:
    """Whether it is a sparse matrix, of SciPy's or of JAX's."""
    loaded = sys.modules.get("jax.experimental.sparse")  # slow to import, and seldom needed
    return hasattr(value, "tocoo") or (loaded is not None and isinstance(value, loaded.JAXSparse))


def as_sparse(matrix: Any, name: str) -> Any:
    """A sparse matrix as a BCOO, in which no entry is repeated."""
    from jax.experimental import sparse

    if isinstance(matrix, sparse.JAXSparse):
        matrix = matrix.to_bcoo() if isinstance(matrix, sparse.BCSR) else matrix
        if not is_concrete(matrix) or (places := np.asarray(matrix.indices)).shape[1:] != (2,):
            return matrix
        is_inside = (places < matrix.shape).all(1)  # padding lies beyond the shape
        if is_inside.all() and len(np.unique(places, axis=0)) == len(places):
            return matrix
        from scipy.sparse import coo_array

        matrix = coo_array((np.asarray(matrix.data)[is_inside], places[is_inside].T), matrix.shape)
    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    indices = np.column_stack([entries.row, entries.col]).astype(np.int32)
    template = sparse.BCOO((jnp.zeros(0), jnp.zeros((0, 2), jnp.int32)), shape=entries.shape)
    return jax.tree.unflatten(jax.tree.structure(template), [as_float(entries.data, name), indices])


def _is_number_list(value: Any) -> bool:
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(isinstance(item, numbers.Number) or _is_number_list(item) for item in value)
    )


def as_array(value: Any, name: str) -> Numeric:
    """A number or an array, from a list, a data frame or the like."""
    if isinstance(value, jax.Array) or type(value) in (bool, int, float):
        return without_wrapping(value)
    if value is None and name == "weight":
        raise TypeError(
            "weight is None. To sample it, wrap the penalty in penalties.UnknownWeight."
        )
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill or drop them first.")
    if not is_concrete(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "mM":
            raise TypeError("it holds dates or durations; count them in days from the first")
        if array.dtype.kind in "OUS":
            if array.dtype.kind != "O" or value is None:
                raise TypeError("it holds no numbers")
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a number or a rectangular array of numbers, "
            f"but got {type(value).__name__} ({error})."
        ) from None
    # Files such as FITS hold big-endian numbers, which JAX cannot take.
    return without_wrapping(array.astype(array.dtype.newbyteorder("="), copy=False))


def as_data(value: Any, name: str) -> Any:
    """Like `as_array`, but a sparse matrix stays sparse."""
    return as_sparse(value, name) if is_sparse(value) else as_array(value, name)


def as_float(value: Any, name: str) -> Numeric:
    """Like `as_array`, but real and floating."""
    array = as_array(value, name)
    if np.iscomplexobj(array):
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as real arrays.")
    if isinstance(array, int | float):
        return float(array)
    array = array if is_floating(array) else array.astype(jax.dtypes.canonicalize_dtype(float))
    return keeping_labels(array, value)


def map_arrays(convert: Callable[[Any, str], Numeric], tree: PyTree, name: str) -> PyTree:
    """Convert each leaf. A list of plain numbers counts as one array."""
    return jax.tree.map_with_path(
        lambda path, leaf: convert(leaf, name + jax.tree_util.keystr(path)),
        tree,
        is_leaf=_is_number_list,
    )


def as_position(position: PyTree, name: str = "x") -> PyTree:
    """A pytree of floating JAX arrays."""
    return jax.tree.map(jnp.asarray, map_arrays(as_float, position, name))


def nan_where(is_wrong: Any, values: Any) -> Any:
    """Traced values cannot be refused, so the invalid ones become NaN, and with them the draws."""
    return values if is_concrete(is_wrong) else jnp.where(is_wrong, jnp.nan, values)


def _checked(value: Any, name: str, holds: Callable[[Any], Any], wanted: str) -> Numeric:
    array = as_float(value, name)
    entries: Any = np.asarray(array) if is_concrete(array) else array
    is_wrong = ~(library(array).isfinite(entries) & holds(entries))
    if is_concrete(is_wrong) and is_wrong.any():
        raise ValueError(f"{name} must be {wanted}, but got {entries[is_wrong][0]}.")
    return nan_where(is_wrong, array)


def finite(value: Any, name: str) -> Numeric:
    """A floating array with finite entries."""
    return _checked(value, name, lambda _: True, "finite")


def non_negative(value: Any, name: str) -> Numeric:
    """A floating array with finite entries that are zero or more."""
    return _checked(value, name, lambda x: x >= 0, "finite and zero or positive")


def positive(value: Any, name: str) -> Numeric:
    """A floating array with finite, positive entries."""
    return _checked(value, name, lambda x: x > 0, "finite and positive")


def single(value: Numeric, name: str) -> Numeric:
    """Refuse an array where one number is meant."""
    if np.ndim(value):
        raise ValueError(f"{name} must be a single number, but has shape {np.shape(value)}.")
    return value


def positive_number(value: Any, name: str) -> Numeric:
    """One finite, positive number."""
    return single(positive(value, name), name)


def count(value: Any, name: str, minimum: int = 1) -> int:
    """A Python integer that is at least ``minimum``."""
    whole = is_concrete(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not whole or not np.isfinite(value) or value != int(value) or value < minimum:
        raise ValueError(f"{name} must be a whole number, {minimum} or more, but got {value!r}.")
    return int(value)


def broadcasts_to(value: Numeric | None, shape: tuple[int, ...], name: str) -> None:
    """Refuse an array that does not fit ``shape``, or that would enlarge it."""
    own = () if value is None else np.shape(value)
    aligned = zip(own[::-1], shape[::-1], strict=False)
    if len(own) > len(shape) or any(length not in (1, wanted) for length, wanted in aligned):
        raise ValueError(
            f"{name} has shape {own}, which does not fit shape {shape}. "
            f"Pass a single number or an array of shape {shape}."
        )


def as_key(key: Any) -> jax.Array:
    """A typed key, from either kind of JAX key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if dtype == jnp.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one JAX key, such as jax.random.key(0), but got {key!r}.")


def as_arguments(args: Any) -> tuple[Any, ...]:
    """Refuse a bare array, which ``*args`` would silently split into rows."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, but got {type(args).__name__}. Write args=(data,).")
    return tuple(args)
