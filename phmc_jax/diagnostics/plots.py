"""Plots. Each returns its Matplotlib figure; Matplotlib is imported on first use."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import PyTree, named_leaves, size, unflatten
from phmc_jax.diagnostics.smoothing import SmoothingCurve
from phmc_jax.mcmc.forces import PenaltyEnvelope, PotentialEnvelope
from phmc_jax.mcmc.leapfrog import Phase, leapfrog
from phmc_jax.mcmc.masses import as_mass
from phmc_jax.mcmc.methods import method_named
from phmc_jax.mcmc.potential import Potential
from phmc_jax.target import Target, prepare

# The paper's forces are the Moreau envelopes themselves, which the tuned sampler only approximates.
_ENVELOPES: dict[type, Any] = {
    PenaltyEnvelope: PenaltyEnvelope(),
    PotentialEnvelope: PotentialEnvelope(num_iterations=200),
}


def subplots(columns: int = 1, width: float = 4.8, height: float = 3.4, **options: Any) -> Any:
    """A figure and its row of axes, each of this width and height in inches."""
    import matplotlib.pyplot as plt

    return plt.subplots(
        1, columns, figsize=(width * columns, height), layout="constrained", **options
    )


@Compiled
def _leapfrog_path(
    target: Target,
    x: PyTree,
    momentum: float,
    step_size: float,
    smoothing: float,
    *,
    method: str,
    num_steps: int,
) -> PyTree:
    """The positions and the momenta along one trajectory, with a unit mass."""
    force = method_named(method).force
    potential = Potential(target, _ENVELOPES.get(type(force), force), smoothing, x)
    mass = as_mass(None, x)

    def step(phase: Phase, _: None) -> tuple:
        return leapfrog(potential, mass, phase, step_size, 1), (phase.position, phase.momentum)

    start = Phase(
        x, jax.tree.map(lambda leaf: jnp.full_like(leaf, momentum), x), potential.force(x)
    )
    return jax.lax.scan(step, start, length=num_steps + 1)[1]


@lenient
def plot_leapfrog(
    target: Target,
    position: PyTree,
    momentum: float,
    *,
    step_size: float,
    num_steps: int,
    smoothing: float,
    methods: Sequence[str] = ("p_hmc", "ns_hmc"),
    ax: Any = None,
) -> Any:
    """Leapfrog paths of a one-dimensional target, over the contours of its exact Hamiltonian.

    Args:
        target: Of a position with one entry.
        position, momentum: Where the paths start.
        step_size, num_steps, smoothing: As in `p_hmc`.
        methods: One path is drawn for each.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = plot_leapfrog(target, 1.0, 0.5, step_size=0.1, num_steps=20, smoothing=0.1)
    """
    target, like = prepare(target, position)
    if size(like) != 1:
        raise ValueError(
            f"plot_leapfrog needs a position with one entry, but got {size(like)}. Build a "
            "Target of one coordinate with the others held fixed."
        )
    ax = ax or subplots()[1]
    paths = {}
    num_steps = _inputs.count(num_steps, "num_steps")
    for method in methods:
        method_named(method).force.check(target, method)
        path = _leapfrog_path(
            target, like, momentum, step_size, smoothing, method=method, num_steps=num_steps
        )
        paths[method] = np.stack([np.ravel(leaf) for leaf in jax.tree.leaves(path)])

    visited = np.concatenate(list(paths.values()), 1)
    margin = 0.3 * np.ptp(visited, axis=1) + 1e-6
    xs, ps = np.linspace(visited.min(1) - margin, visited.max(1) + margin, 120).T
    energies = np.asarray(jax.vmap(lambda x: target(unflatten(x, like)))(jnp.asarray(xs[:, None])))
    surface = energies + ps[:, None] ** 2 / 2
    ax.contour(xs, ps, surface, levels=10, colors="0.8", linewidths=0.7)
    ax.contour(xs, ps, surface, levels=[float(target(like)) + momentum**2 / 2], colors="0.3")
    for method, path in paths.items():
        ax.plot(*path, ".-", label=method, markersize=4, linewidth=1)
    ax.plot(*visited[:, 0], "k*", markersize=9)
    ax.set(xlabel="position", ylabel="momentum", title=f"λ = {smoothing:g}")
    ax.legend(fontsize="small")
    return ax.figure


def plot_smoothing_curve(curve: SmoothingCurve, *, ax: Any = None) -> Any:
    """R^λ against λ, with the recommended value.

    Args:
        curve: From `smoothing_curve`.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The Matplotlib figure.

    Example:
        >>> curve = phmc.diagnostics.smoothing_curve(key, target, jnp.ones(3))
        >>> figure = plot_smoothing_curve(curve)
    """
    ax = ax or subplots()[1]
    ax.semilogx(curve.smoothing, curve.relative_error, ".-")
    ax.axvline(curve.recommended, color="C3", ls="--", label=f"λ = {curve.recommended:.2g}")
    ax.set(xlabel="smoothing λ", ylabel="relative energy error R")
    ax.legend()
    return ax.figure


def plot_autocorrelation(results: Mapping[str, Any], *, max_lag: int = 50) -> Any:
    """One panel for each named result, with a line for every component.

    Args:
        results: Results with stored draws, by title.
        max_lag: The last lag shown.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = plot_autocorrelation({"p-HMC": phmc.sample(key, target, jnp.zeros(3))})
    """
    from matplotlib.collections import LineCollection

    figure, axes = subplots(len(results), 3.4, 3, sharey=True, squeeze=False)
    for ax, (name, result) in zip(axes[0], results.items(), strict=True):
        leaves = jax.tree.leaves(result.autocorrelation(max_lag))
        curves = np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], 1).T
        lags = np.broadcast_to(np.arange(curves.shape[1]), curves.shape)
        opacity = float(np.clip(20 / len(curves), 0.02, 0.8))
        ax.add_collection(LineCollection(np.stack([lags, curves], -1), alpha=opacity))  # type: ignore[arg-type]
        ax.axhline(0, color="0.4", linewidth=0.7)
        ax.set(xlabel="lag", xlim=(0, max(curves.shape[1] - 1, 1)), ylim=(-0.5, 1.05))
        ax.set_title(name, parse_math=False)
    axes[0, 0].set_ylabel("autocorrelation")
    return figure


def plot_intervals(result: Any, *, prob: float = 0.95, ax: Any = None) -> Any:
    """The mean and the credible interval of each row of the summary.

    Args:
        result: From `sample`.
        prob: The probability of each interval.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = plot_intervals(phmc.sample(key, target, jnp.zeros(3)))
    """
    table = result.summary(prob=prob)
    ax = ax or subplots(height=1.2 + 0.28 * len(table))[1]
    rows = np.arange(len(table))
    ax.hlines(rows, table["lower"], table["upper"], linewidth=2)
    ax.plot(table["mean"], rows, "o", markersize=4, color="k")
    ax.axvline(0, color="0.7", linewidth=0.8, zorder=0)
    ax.set_yticks(rows, table.index, parse_math=False)
    ax.set(xlabel=f"mean and {100 * prob:g}% credible interval", ylim=(len(table) - 0.5, -0.5))
    return ax.figure


def plot_trend(
    result: Any,
    *,
    observed: Any = None,
    prob: float = 0.95,
    leaf: str | None = None,
    ax: Any = None,
) -> Any:
    """The posterior mean of a series and its credible band, over its positions or dates.

    Args:
        result: Of a series, such as that of `trend_filtering`.
        observed: Data to show as points, if given.
        prob: The probability of the band at each position.
        leaf: The name of the series in a result with several; by default, the longest.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = plot_trend(phmc.sample(key, target, jnp.zeros(3)), observed=[1.0, 0.0, 2.0])
    """
    series = {name: x for name, x in named_leaves(result.mean).items() if x.ndim == 1}
    leaf = leaf or max(series, key=lambda name: series[name].size, default="")
    if leaf not in series:
        raise ValueError(f"plot_trend needs a leaf with one axis. The result has {list(series)}.")
    mean = series[leaf]
    (axis,) = result._labels.dims.get(leaf, [None])
    places = np.asarray(result._labels.typed_coords.get(axis, range(len(mean))))
    places = places if places.dtype.kind in "iufM" else np.arange(len(mean))
    ax = ax or subplots(width=8)[1]
    if observed is not None:
        ax.plot(
            places, np.asarray(observed, float), ".", color="0.6", markersize=3, label="observed"
        )
    band = (named_leaves(end)[leaf] for end in result.interval(prob))
    ax.fill_between(places, *band, alpha=0.35, linewidth=0, zorder=2, label=f"{100 * prob:g}% band")
    ax.plot(places, mean, linewidth=1.2, label="posterior mean")
    ax.legend(fontsize="small")
    return ax.figure
