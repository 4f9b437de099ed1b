"""All use of ArviZ, with the differences between 0.23 and 1.x. It is imported on first use."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

_MIN_DRAWS = 4
_WITHOUT_DRAWS = ("posterior_mean", "posterior_sd", "observed_data")


def _per_entry(statistic: Callable[[Any], Any], draws: np.ndarray) -> np.ndarray:
    """Apply a diagnostic to draws of shape (chain, draw, ...). NaN where a chain never moved."""
    import xarray as xr

    flat = draws.reshape(*draws.shape[:2], math.prod(draws.shape[2:]))
    answers = np.full(flat.shape[-1], np.nan)
    if flat.shape[1] >= _MIN_DRAWS:
        moving = np.flatnonzero((flat != flat[:, :1]).any(1).all(0))
        for start in range(0, len(moving), 256):  # ArviZ makes several copies of its input
            block = moving[start : start + 256]
            values = flat[..., block].astype(float)
            # ArviZ takes a range below 1e-15 for a constant, whatever the units.
            values = (values - values.mean((0, 1))) / values.std((0, 1))
            dataset = xr.Dataset({"x": (("chain", "draw", "entry"), values)})
            answers[block] = statistic(dataset)["x"].values
    return answers.reshape(draws.shape[2:])


def ess(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """The effective sample size of each entry."""
    import arviz as az

    if method not in ("bulk", "tail", "mean", "sd"):
        raise ValueError(f"method must be 'bulk', 'tail', 'mean' or 'sd', but got {method!r}.")
    options = {"prob": (0.05, 0.95)} if method == "tail" else {}
    return _per_entry(lambda dataset: az.ess(dataset, method=method, **options), draws)


def rhat(draws: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat of each entry."""
    import arviz as az

    if len(draws) == 1:  # ArviZ wants two chains
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half, *draws.shape[2:])
    return _per_entry(az.rhat, draws)


def autocorrelation(draws: np.ndarray, max_lag: int) -> np.ndarray:
    """The autocorrelation averaged over chains, with axes (lag, ...)."""
    import arviz as az

    if az.__version__.startswith("0."):
        autocorr = az.autocorr
    else:
        from arviz_stats.base import array_stats

        autocorr = array_stats.autocorr
    with np.errstate(invalid="ignore"):
        series = (np.moveaxis(chain, 0, -1).astype(float) for chain in draws)
        chains = [autocorr(values)[..., : max_lag + 1].copy() for values in series]
    return np.moveaxis(np.mean(chains, 0), -1, 0)


def convert(
    groups: Mapping[str, Mapping[str, np.ndarray]],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Sequence[Any]],
) -> Any:
    """An ``InferenceData`` for ArviZ 0.23, a ``DataTree`` for 1.x."""
    import arviz as az
    import xarray as xr

    def legal(name: str, taken: Any) -> str:
        """xarray drops a variable that is named like a dimension, and reads / as a path."""
        name = name.replace("/", ".")
        while name in taken:
            name += "_"
        return name

    datasets: dict[str, Any] = {}
    for group, arrays in groups.items():
        leading = () if group in _WITHOUT_DRAWS else ("chain", "draw")
        names: dict[str, str] = {}
        for name in arrays:
            names[name] = legal(name, (*leading, *names.values()))
        variables = {}
        labels = {}
        for name, array in arrays.items():
            default = [f"{name}_dim_{k}" for k in range(array.ndim - len(leading))]
            given = default if group == "sample_stats" else dims.get(name, default)
            axes = [*leading, *(legal(axis, (*leading, *names.values())) for axis in given)]
            variables[names[name]] = (axes, array)
            for axis, original, length in zip(axes, (*leading, *given), array.shape, strict=True):
                labels[axis] = coords.get(original, list(range(length)))
        datasets[group] = xr.Dataset(variables, labels, {"inference_library": "phmc_jax"})
    if az.__version__.startswith("0."):
        return az.InferenceData(**datasets)
    return xr.DataTree.from_dict(datasets)
