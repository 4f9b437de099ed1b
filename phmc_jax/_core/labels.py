"""The one place that pairs things by their labels, or refuses to pair them by position."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np


class Labelled(np.ndarray):
    """An array that remembers the labels of the pandas object that it was made from."""

    labels: tuple[list[str], ...] = ()  # for each axis; whatever is computed from it has none


def axis_labels(values: Any) -> tuple[list[str], ...]:
    """The labels along each axis as text, or nothing if there are none."""
    if hasattr(values, "iloc"):
        return tuple(list(map(str, axis)) for axis in values.axes)
    return values.labels if isinstance(values, Labelled) else ()


def keeping_labels(array: Any, source: Any) -> Any:
    """The array, with the labels of what it was converted from."""
    if labels := axis_labels(source):
        array = array.view(Labelled)
        array.labels = labels
    return array


def check_same_order(named: Mapping[str, Any]) -> None:
    """Refuse arguments that have the same labels in different orders, along any of their axes.

    A value is an array, a pandas object, or a tuple with a list of labels for each axis.
    """
    axes = [
        (name, axis, labels)
        for name, values in named.items()
        for axis, labels in enumerate(values if isinstance(values, tuple) else axis_labels(values))
    ]
    for index, (name, axis, labels) in enumerate(axes):
        for other, its_axis, theirs in axes[:index]:
            # A table's rows and columns may both be numbered, and so only seem to be the same.
            is_comparable = axis == its_axis or not all(map(str.isdigit, labels))
            if (
                is_comparable
                and other != name
                and labels != theirs
                and sorted(labels) == sorted(theirs)
            ):
                raise ValueError(
                    f"{name} and {other} have the same labels in different orders. Align them with "
                    ".loc or .reindex, or pass .to_numpy() to pair them by position."
                )


def in_order(array: Any, axis: int, names: Sequence[str]) -> Any:
    """A labelled array, reordered along an axis that has these names. Any other stays as it is."""
    labels = list(axis_labels(array))
    if not labels or labels[axis] == list(names) or sorted(labels[axis]) != sorted(set(names)):
        return array
    places = {label: place for place, label in enumerate(labels[axis])}
    ordered: Any = np.take(array, [places[name] for name in names], axis)
    labels[axis] = list(names)
    ordered.labels = tuple(labels)
    return ordered


def by_column(tree: Any, columns: Sequence[str], names: Sequence[str], sources: np.ndarray) -> Any:
    """Order each labelled array of a penalty like the coefficients, which have these ``names``.

    An array may also be labelled by the table's ``columns``; ``sources`` gives each coefficient's.
    """

    def aligned(leaf: Any) -> Any:
        for axis, labels in reversed(list(enumerate(axis_labels(leaf)))):
            if sorted(labels) == sorted(names):
                return np.asarray(in_order(leaf, axis, names))
            if sorted(labels) == sorted(columns):
                return np.take(np.asarray(in_order(leaf, axis, columns)), sources, axis)
            if set(labels) & {*names, *columns} and not all(map(str.isdigit, labels)):
                raise ValueError(
                    f"A penalty is labelled {labels[:20]}, but the columns are {columns[:20]}. "
                    "Give it a value for each column, or pass .to_numpy() to pair them by position."
                )
        return leaf

    return jax.tree.map(aligned, tree)
