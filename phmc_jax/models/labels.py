"""Read labels, which may be numbers, text or categories, and put their classes in order.

A *class* is one of the different labels that occur. The same rules serve a response, a factor
among the covariates, and the groups of random effects.
"""

import contextlib
import decimal
import itertools
import unicodedata
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from phmc_jax._core.shards import is_sharded, on_host
from phmc_jax.models.tables import as_series, cells_of, vector


def _sort_key(label: Any) -> Any:
    """Text sorts without regard to its letter case, its outer spaces and its Unicode form."""
    if not isinstance(label, str):
        return label
    return unicodedata.normalize("NFKC", label).strip().casefold()


def declared_order(series: Any) -> list[Any] | None:
    """The categories of a narwhals series if it declares them as ordered, and otherwise None."""
    if series is None:
        return None
    native = series.to_native()
    if hasattr(native, "iloc"):
        return list(native.cat.categories) if getattr(native.dtype, "ordered", False) else None
    if isinstance(series.dtype, nw.Enum):
        return list(series.dtype.categories)
    # A dictionary array of pyarrow may be ordered. A Categorical of polars never is.
    is_ordered = getattr(getattr(native, "type", None), "ordered", False)
    return series.cat.get_categories().to_list() if is_ordered else None


def classes_in(labels: np.ndarray, order: list[Any] | None, name: str) -> list[Any]:
    """The different labels, in the given order or else sorted.

    It refuses missing labels, and two that a reader would take for the same.
    """
    if any(x is None or x != x or _sort_key(x) == "" for x in set(labels)):
        raise ValueError(
            f"{name} has missing labels (NaN, None or blank). Drop those rows, and any empty rows "
            "that came with the file."
        )
    try:
        found = sorted(set(labels), key=_sort_key)
    except TypeError:
        raise TypeError(f"{name} mixes numbers and text. Use one kind of label.") from None
    for first, second in itertools.pairwise(found):
        if _sort_key(first) == _sort_key(second):
            raise ValueError(
                f"{name} holds {first!r} and {second!r}, which differ only in letter case, "
                "spaces or Unicode form. Spell each label one way, for instance with "
                ".str.normalize('NFKC').str.strip().str.lower()."
            )
    places = {label: place for place, label in enumerate(order or found)}
    return sorted(found, key=places.__getitem__)


def _meaning(label: Any) -> Any:
    """A key that is equal for labels that mean the same, such as 7, "7.0" and " 07"."""
    text = _sort_key(label.decode(errors="replace") if isinstance(label, bytes) else str(label))
    text = " ".join(text.split()).removesuffix(" 00:00:00")
    with contextlib.suppress(decimal.InvalidOperation):
        return number if (number := decimal.Decimal(text)).is_finite() else text
    return text


def check_new_labels(labels: list[Any], known: set[Any], name: str) -> None:
    """Refuse a label that differs from a known one only in its type or its spelling."""
    new = {_meaning(label): label for label in labels if label not in known}
    if new and (twins := [old for old in known if _meaning(old) in new]):
        raise ValueError(
            f"{name} holds {new[_meaning(twins[0])]!r}, where the model has {twins[0]!r}. Give the "
            "labels the type and the spelling that they had, or give a new group a label of its "
            "own."
        )


def read_labels(y: Any) -> tuple[np.ndarray, list[Any]]:
    """The label of each row of a response, and its classes."""
    y = on_host(y) if is_sharded(y) else y
    series = as_series(y)
    labels = vector(cells_of(y if series is None else series), "y")
    return labels, classes_in(labels, declared_order(series), "y")


def binary(y: Any, positive: Any) -> tuple[np.ndarray, str]:
    """Zeros and ones from any two labels, and a caption that says which label became one."""
    labels, found = read_labels(y)
    if len(found) > 2:
        raise ValueError(
            f"y has {len(found)} different labels, among them {found[:5]}, but must have two. "
            "Merge or drop the others, or use glm with family='multinomial'."
        )
    if positive is None:
        if any(isinstance(label, float | np.floating) and label % 1 for label in found):
            raise ValueError(f"y holds the fractions {found}, and no labels. Pass zeros and ones.")
        if len(found) == 1 and found[0] not in (-1, 0, 1):
            raise ValueError(f"y holds only {found[0]!r}. Say with positive= which label is 1.")
        positive = found[1] if len(found) == 2 else 1
    elif positive not in found and (len(found) == 2 or _sort_key(positive) == _sort_key(found[0])):
        raise ValueError(f"positive is {positive!r}, but the labels are {found}. Choose one.")
    return (labels == positive).astype(float), f"log odds of y = {1 if positive == 1 else positive}"
