"""The names of the axes of a result, and of the places along them."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from phmc_jax._core.trees import PyTree, named_leaves
from phmc_jax.target import Target


class Labels(NamedTuple):
    """A result's ``dims`` and ``coords`` as plain data, which JSON and netCDF can both hold."""

    dims: dict[str, list[str]]
    coords: dict[str, list[Any]]
    times: dict[str, dict[str, Any]]  # the "dtype" and integer "ticks" of each axis of times
    caption: str | None  # empty if the run is from a release that kept none

    @property
    def typed_coords(self) -> dict[str, Any]:
        """``coords``, with dates and durations as such."""
        times = {axis: np.array(t["ticks"]).astype(t["dtype"]) for axis, t in self.times.items()}
        return {**self.coords, **times}


def _native(label: Any) -> Any:
    """A label of Arrow's or NumPy's as a Python object, unless it is a NumPy time."""
    label = label.as_py() if hasattr(label, "as_py") else label
    is_number = isinstance(label, np.number | np.str_) and not isinstance(label, np.timedelta64)
    return label.item() if is_number else label


def _times(labels: Sequence[Any]) -> dict[str, Any] | None:
    """An entry of `Labels.times`, or None unless the labels are all dates or all durations.

    Times with a zone keep their local clock, unless it repeats itself; then they are in UTC.
    """
    labels = [getattr(label, "start_time", label) for label in labels]
    are_dates = all(isinstance(label, datetime.date | np.datetime64) for label in labels)
    are_durations = all(isinstance(label, datetime.timedelta | np.timedelta64) for label in labels)
    if not labels or not (are_dates or are_durations):
        return None
    import pandas as pd

    if are_durations:
        index = pd.to_timedelta(labels)
    else:
        index = pd.to_datetime([pd.Timestamp(label).tz_localize(None) for label in labels])
        index = index if index.is_unique else pd.to_datetime(labels, utc=True).tz_localize(None)
    return {"dtype": str(index.dtype), "ticks": index.to_numpy().astype(np.int64).tolist()}


def labels_of(target: Target, layout: PyTree, custom_store: bool) -> Labels:
    """The target's dims and coords, checked against the layout of a recorded draw.

    With ``custom_store`` the user records something else, so dims that do not fit are dropped.
    """
    leaves = named_leaves(layout)
    dims = {}
    native = {name: [_native(label) for label in labels] for name, labels in target.coords}
    coords = {
        name: [label if type(label) in (int, float, str) else str(label) for label in labels]
        for name, labels in native.items()
    }
    for name, axes in target.dims:
        shape = leaves[name].shape if name in leaves else None
        lengths = zip(axes, shape or (), strict=False)
        if (
            shape is not None
            and len(shape) == len(set(axes)) == len(axes)
            and all(len(coords.get(axis, range(length))) == length for axis, length in lengths)
        ):
            dims[name] = list(axes)
        elif not custom_store:
            shapes = {name: leaf.shape for name, leaf in leaves.items()}
            raise ValueError(
                f"dims and coords for {name!r} do not fit the leaves {shapes}. "
                "Give each axis of a leaf its own name, and one label for each index."
            )
    times = {name: found for name, labels in native.items() if (found := _times(labels))}
    return Labels(dims, coords, times, target.caption)
