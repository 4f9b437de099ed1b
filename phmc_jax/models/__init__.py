"""Ready posteriors, and example data."""

from phmc_jax.models import datasets
from phmc_jax.models.generalised import glm
from phmc_jax.models.imaging import (
    low_rank_denoising,
    matrix_completion,
    tv_deblurring,
    tv_denoising,
    tv_inpainting,
)
from phmc_jax.models.inverse import inverse_problem
from phmc_jax.models.model import Model
from phmc_jax.models.regression import lasso, logistic_regression, student_t_regression
from phmc_jax.models.selection import Selection
from phmc_jax.models.series import trend_filtering

__all__ = [
    "Model",
    "Selection",
    "datasets",
    "glm",
    "inverse_problem",
    "lasso",
    "logistic_regression",
    "low_rank_denoising",
    "matrix_completion",
    "student_t_regression",
    "trend_filtering",
    "tv_deblurring",
    "tv_denoising",
    "tv_inpainting",
]
