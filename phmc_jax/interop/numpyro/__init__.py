"""Non-smooth priors on the sites of a NumPyro model."""

from importlib.util import find_spec

if find_spec("numpyro") is None:
    raise ModuleNotFoundError("This module needs NumPyro. Run: pip install numpyro", name="numpyro")

from phmc_jax.interop.numpyro.kernel import PHMC
from phmc_jax.interop.numpyro.model import from_model

__all__ = ["PHMC", "from_model"]
