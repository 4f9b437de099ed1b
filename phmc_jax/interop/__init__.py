"""Bridges to other JAX libraries. ``phmc_jax.interop.numpyro`` needs NumPyro installed."""

from phmc_jax.interop.log_density import smoothed_log_density

__all__ = ["smoothed_log_density"]
