"""Checks of a target, of a smoothing and of a result, and plots."""

from phmc_jax.diagnostics.checks import check
from phmc_jax.diagnostics.ergodicity import ErgodicityReport, probe_ergodicity
from phmc_jax.diagnostics.images import plot_image_panel, plot_scales, plot_uncertainty
from phmc_jax.diagnostics.plots import (
    plot_autocorrelation,
    plot_intervals,
    plot_leapfrog,
    plot_smoothing_curve,
    plot_trend,
)
from phmc_jax.diagnostics.smoothing import SmoothingCurve, smoothing_curve
from phmc_jax.diagnostics.uncertainty import check_residuals, check_structure, coverage

__all__ = [
    "ErgodicityReport",
    "SmoothingCurve",
    "check",
    "check_residuals",
    "check_structure",
    "coverage",
    "plot_autocorrelation",
    "plot_image_panel",
    "plot_intervals",
    "plot_leapfrog",
    "plot_scales",
    "plot_smoothing_curve",
    "plot_trend",
    "plot_uncertainty",
    "probe_ergodicity",
    "smoothing_curve",
]
