"""Linear operators for `models.inverse_problem`. They compose with ``@``."""

from phmc_jax.likelihoods.blurs import Blur
from phmc_jax.likelihoods.fourier import Fourier
from phmc_jax.likelihoods.instruments import Downsample
from phmc_jax.likelihoods.masks import Mask
from phmc_jax.likelihoods.operators import Operator
from phmc_jax.likelihoods.radon import Radon

__all__ = ["Blur", "Downsample", "Fourier", "Mask", "Operator", "Radon"]
