"""Checks of a target and of a smoothing, and plots."""

from phmc_jax.diagnostics.ergodicity import ErgodicityReport, probe_ergodicity
from phmc_jax.diagnostics.plots import (
    plot_autocorrelation,
    plot_image_panel,
    plot_intervals,
    plot_leapfrog,
    plot_smoothing_curve,
    plot_uncertainty,
)
from phmc_jax.diagnostics.smoothing import SmoothingCurve, smoothing_curve

__all__ = [
    "ErgodicityReport",
    "SmoothingCurve",
    "plot_autocorrelation",
    "plot_image_panel",
    "plot_intervals",
    "plot_leapfrog",
    "plot_smoothing_curve",
    "plot_uncertainty",
    "probe_ergodicity",
    "smoothing_curve",
]
