"""The calls behind the checkpoints in format_5 and format_3_numpyro. They must never change."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import phmc_jax as phmc
from phmc_jax.interop.numpyro import from_model


def model(y):
    fixed = numpyro.sample("fixed", dist.Laplace(0, 0.5))
    x = numpyro.sample("x", dist.Laplace(0, numpyro.sample("scale", dist.LogNormal())).expand([2]))
    numpyro.sample("y", dist.Normal(x + fixed, 1), obs=y)


def run(name, path, num_draws=2):
    many = {"num_chains": 128, "num_superchains": 4}
    options = many if name.startswith("superchains") else {"num_chains": 2, "num_warmup": 100}
    posterior = from_model(model, args=(np.array([1.0, -2.0]),))
    return phmc.sample(
        jax.random.key(0), *posterior, num_draws=num_draws, checkpoint=path, **options
    )
