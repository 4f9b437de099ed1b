"""Proximal Hamiltonian Monte Carlo: exact, self-tuning sampling of exp(−f − g)."""

from phmc_jax import diagnostics, interop, models, operators, penalties, prox
from phmc_jax._core.inputs import SamplingWarning
from phmc_jax.mcmc.kernels.fixed import my_mala, ns_hmc, p_hmc, p_mala, rwm
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.tuning import Tuning
from phmc_jax.optimize import find_map
from phmc_jax.run.kernel import kernel
from phmc_jax.run.planned import plan
from phmc_jax.run.pure import run_chains, warm_up
from phmc_jax.run.results.result import Result
from phmc_jax.run.sample import sample
from phmc_jax.run.storage.archive import CheckpointError
from phmc_jax.run.storage.stored import load
from phmc_jax.structure.locality import local
from phmc_jax.target import Target

__version__ = "0.1.0"

__all__ = [
    "CheckpointError",
    "Plan",
    "Result",
    "SamplingWarning",
    "Target",
    "Tuning",
    "diagnostics",
    "find_map",
    "interop",
    "kernel",
    "load",
    "local",
    "models",
    "my_mala",
    "ns_hmc",
    "operators",
    "p_hmc",
    "p_mala",
    "penalties",
    "plan",
    "prox",
    "run_chains",
    "rwm",
    "sample",
    "warm_up",
]
