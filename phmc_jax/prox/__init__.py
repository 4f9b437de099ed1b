"""Proximal operators as differentiable array functions."""

from phmc_jax.prox.accelerated import fista
from phmc_jax.prox.spectral import svt
from phmc_jax.prox.thresholding import group_soft_threshold, soft_threshold

__all__ = ["fista", "group_soft_threshold", "soft_threshold", "svt"]
