"""Each job as its user would write it in NumPyro, with a chain of NUTS on each core.

The priors are those of the ready models, but for scales that are read off the data more roughly.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.signal import convolve2d
from numpyro.diagnostics import effective_sample_size, summary

from benchmarks import common
from benchmarks.whole_jobs import data

_WARMUP = 500
_DRAWS_AT_A_TIME = 500
_ENTRIES_AT_A_TIME = 256


def _noise(spread: float) -> jax.Array:
    return numpyro.sample("noise", dist.LogNormal(np.log(spread / 3), 1.5))


def _regression(X: np.ndarray, y: np.ndarray, family: str) -> None:
    spread = y.std() if family == "gaussian" else 1
    classes = [int(y.max()) + 1] if family == "multinomial" else []
    weight = numpyro.sample("weight", dist.Exponential(spread / 100))
    beta = numpyro.sample("beta", dist.Laplace(0, 1 / weight).expand([X.shape[1], *classes]))
    level = y.mean() if family == "gaussian" else 0
    predictor = X @ beta + numpyro.sample("level", dist.Normal(level, 10 * spread).expand(classes))
    if family == "gaussian":
        numpyro.sample("y", dist.Normal(predictor, _noise(spread)), obs=y)
    else:
        labels = dist.Categorical if classes else dist.Bernoulli
        numpyro.sample("y", labels(logits=predictor), obs=y)


def _under_norm(
    norm: Callable, shape: tuple, rank: int, spread: float, support: object = dist.constraints.real
) -> jax.Array:
    x = numpyro.sample("x", dist.ImproperUniform(support, (), shape))
    weight = numpyro.sample("weight", dist.Exponential(spread / 100))
    numpyro.factor("prior", rank * jnp.log(weight) - weight * norm(x))
    return x


def _movies(stars: np.ndarray) -> None:
    is_seen = ~np.isnan(stars)
    spread = np.nanstd(stars)
    x = _under_norm(functools.partial(jnp.linalg.norm, ord="nuc"), stars.shape, stars.size, spread)
    level = numpyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))
    numpyro.sample("y", dist.Normal((x + level)[is_seen], _noise(spread)), obs=stars[is_seen])


def _photograph(y: np.ndarray) -> None:
    def variation(x: jax.Array) -> jax.Array:
        return sum(jnp.abs(jnp.diff(x, axis=axis)).sum() for axis in (0, 1))

    x = _under_norm(variation, (48, 48), 48**2 - 1, y.std())
    blurred = convolve2d(x, data.BINOMIAL_KERNEL, "valid")
    numpyro.sample("y", dist.Normal(blurred, _noise(y.std())), obs=y)


def _dark_counts(y: np.ndarray) -> None:
    def variation(x: jax.Array) -> jax.Array:
        down = jnp.diff(x, axis=0, append=x[-1:])
        across = jnp.diff(x, axis=1, append=x[:, -1:])
        return jnp.sqrt(down**2 + across**2 + 1e-20).sum()

    x = _under_norm(variation, y.shape, y.size - 1, y.std(), dist.constraints.positive)
    blurred = convolve2d(jnp.pad(x, 2, "symmetric"), data.BINOMIAL_KERNEL, "valid")
    numpyro.sample("y", dist.Poisson(1 + blurred), obs=y)


def model_of(job: str) -> Callable[[], None]:
    """The job's model, with its data bound."""
    if job == "movies":
        return functools.partial(_movies, data.ratings().to_numpy())
    if job == "photograph":
        return functools.partial(_photograph, data.photograph())
    if job == "dark_counts":
        return functools.partial(_dark_counts, data.dark_counts())
    covariates, response = data.table(job)
    X = pd.get_dummies(covariates, drop_first=True).to_numpy(float)
    family = data.FAMILIES.get(job, "gaussian")
    y = response.to_numpy() if family == "gaussian" else pd.factorize(response, sort=True)[0]
    return functools.partial(_regression, (X - X.mean(0)) / X.std(0), y, family)


def _has_ess(draws: dict[str, np.ndarray], wanted: float) -> bool:
    """Whether every entry has this ESS. Stopping at the first shortfall saves the peer time."""
    for site in sorted(draws.values(), key=np.size):
        entries = site.reshape(*site.shape[:2], -1)
        for start in range(0, entries.shape[2], _ENTRIES_AT_A_TIME):
            block = entries[..., start : start + _ENTRIES_AT_A_TIME]
            if not np.min(effective_sample_size(block)) >= wanted:
                return False
    return True


def run(job: str, seed: int, wanted: float) -> None:
    """Sample until every site has the ESS that is wanted."""
    numpyro.set_host_device_count(cores := common.core_count())
    # A dense mass is the better setting where the unknowns are few.
    kernel = numpyro.infer.NUTS(model_of(job), dense_mass=job in ("pima", "diamonds"))
    mcmc = numpyro.infer.MCMC(
        kernel,
        num_warmup=_WARMUP,
        num_samples=_DRAWS_AT_A_TIME,
        num_chains=cores,
        progress_bar=False,
    )
    key = jax.random.key(seed)
    parts = []
    while True:
        mcmc.run(key)
        parts.append(jax.device_get(mcmc.get_samples(group_by_chain=True)))
        draws = jax.tree.map(lambda *chunks: np.concatenate(chunks, 1), *parts)
        if _has_ess(draws, wanted):
            summary(draws)  # which is part of the job that is timed
            return
        mcmc.post_warmup_state = mcmc.last_state
        key = mcmc.last_state.rng_key
