"""Convert a result for ArviZ, whether that is 0.23 or 1.x. It is imported on first use."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

# The groups whose arrays have no axes of chains and draws.
_WITHOUT_DRAWS = ("posterior_mean", "posterior_sd", "observed_data")


def _legal(name: str, taken: Collection[str]) -> str:
    """A free name. xarray drops a variable that is named like an axis, and reads / as a path."""
    name = name.replace("/", ".")
    while name in taken:
        name += "_"
    return name


def convert(
    groups: Mapping[str, Mapping[str, np.ndarray]],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Sequence[Any]],
) -> Any:
    """An ``InferenceData`` for ArviZ 0.23, or a ``DataTree`` for 1.x.

    ``groups`` holds the arrays of each group by name, ``dims`` the names of each array's axes, and
    ``coords`` the labels along each named axis.
    """
    import arviz as az
    import xarray as xr

    datasets: dict[str, Any] = {}
    for group, arrays in groups.items():
        leading = () if group in _WITHOUT_DRAWS else ("chain", "draw")
        taken = list(leading)
        for name in arrays:
            taken.append(_legal(name, taken))
        variables = {}
        labels: dict[str, Any] = {}
        for new_name, (name, array) in zip(taken[len(leading) :], arrays.items(), strict=True):
            default = [f"{name}_dim_{k}" for k in range(array.ndim - len(leading))]
            given = default if group == "sample_stats" else dims.get(name, default)
            axes = [*leading, *(_legal(axis, taken) for axis in given)]
            lengths = zip(axes, (*leading, *given), array.shape, strict=True)
            labels |= {axis: coords.get(own, list(range(n))) for axis, own, n in lengths}
            variables[new_name] = (axes, array)
        datasets[group] = xr.Dataset(variables, labels, {"inference_library": "phmc_jax"})
    if az.__version__.startswith("0."):
        return az.InferenceData(**datasets)
    return xr.DataTree.from_dict(datasets)
