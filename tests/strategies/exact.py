"""A move is exact if a few steps from exact draws leave them exact, which needs no warm-up."""

import jax
import numpy as np
from scipy import stats

import phmc_jax as phmc
from phmc_jax.likelihoods import families
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.operators import Identity
from phmc_jax.penalties import L1, Box, UnknownWeight
from tests.truth import FALSE_ALARM, KEY, rng

Y = np.array([0.1, -0.4, 0.8])
MEDIAN_NOISE = 0.5


def untuned(target, start, step_size=0.3, **options):
    """A tuning with a fitted transform, and otherwise the settings that warm-up begins with."""
    return phmc.warm_up(KEY, target, start, num_warmup=0, step_size=step_size, **options)[1]


def with_trajectory(tuning, **numbers):
    """The tuning with other numbers of the same types, so that nothing is compiled again."""
    old = tuning._sampler.trajectory
    new = {name: np.asarray(value, getattr(old, name).dtype) for name, value in numbers.items()}
    return phmc.Tuning(tuning._sampler.with_trajectory(**new))


def columns(*trees):
    """The leaves side by side, with a row for each draw."""
    return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(trees)])


def assert_alike(draws, truth):
    """Each column has the same distribution in both."""
    smallest = stats.ks_2samp(draws, truth).pvalue.min()
    assert smallest > FALSE_ALARM / draws.shape[1], f"the KS test gives p = {smallest:.2g}"


def denoising(lower=None):
    """Three entries of unknown weight and noise level, and two sets of 20,000 exact draws.

    Each set holds the positions and the weights. They come by rejection, with x proposed from its
    likelihood.
    """
    generator, count = rng(), 2_000_000
    weight = generator.gamma(3 + len(Y), 1 / 3, count)
    log_noise = generator.normal(np.log(MEDIAN_NOISE), 1.5, count)
    x = Y + np.exp(log_noise)[:, None] * generator.normal(size=(count, len(Y)))
    is_kept = generator.exponential(size=count) > weight * np.abs(x).sum(1)
    penalty = UnknownWeight(L1(), shape=3.0, rate=3.0, rank=len(Y))
    if lower is not None:
        is_kept &= (x > lower).all(1)
        penalty += Box(lower, np.inf)
    f = Likelihood(families.Gaussian(), Identity(), Y, MEDIAN_NOISE)
    halves = np.flatnonzero(is_kept)[:40_000].reshape(2, -1)
    sets = [({"x": x[k], "log_noise": log_noise[k]}, weight[k]) for k in halves]
    return phmc.Target(f, {"x": penalty, "log_noise": None}), *sets


def assert_stays_exact(target, tuning, starts, truth, thin=12):
    """``truth`` holds other exact positions, and then any weights. Returns the last positions."""
    chains = phmc.run_chains(KEY, target, starts, tuning, num_draws=1, thin=thin)
    assert_alike(columns(chains.positions, chains.weights), columns(truth))
    return chains.positions


def share_moved(starts, ends):
    return np.mean(np.abs(columns(ends) - columns(starts)) > 1e-3)
