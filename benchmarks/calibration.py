"""Simulation-based calibration of warm-up and sampling, vmapped over the data sets.

A truth drawn from the prior has a uniform rank among exact draws from its posterior.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import phmc_jax as phmc
from benchmarks import common
from phmc_jax._core.trees import flatten
from phmc_jax.likelihoods.families import Gaussian
from phmc_jax.likelihoods.likelihood import LOG_NOISE, LOG_NOISE_PRIOR_SD, Likelihood
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.penalties import L1, Horseshoe, NuclearNorm, UnknownWeight

WEIGHT = 2.0
NUM_DRAWS = 100
NUM_BINS = 10


def _squares(x: jax.Array, A: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum((A @ x.ravel() - y) ** 2) / 2


def _laplace(key: jax.Array) -> jax.Array:
    return jax.random.laplace(key, (6,)) / WEIGHT


def _nuclear_prior(key: jax.Array) -> jax.Array:
    """By rejection from exp(−weight · Frobenius norm), which lies above the prior."""

    def propose(state: tuple) -> tuple:
        key, direction_key, radius_key, test_key = jax.random.split(state[0], 4)
        direction = jax.random.normal(direction_key, (3, 2))
        radius = jax.random.gamma(radius_key, direction.size) / WEIGHT
        x = radius * direction / jnp.linalg.norm(direction)
        excess = WEIGHT * (jnp.linalg.norm(x, "nuc") - radius)
        return key, x, jax.random.exponential(test_key) < excess

    return jax.lax.while_loop(lambda state: state[2], propose, (key, jnp.zeros((3, 2)), True))[1]


class DataSet(NamedTuple):
    """A posterior, and the truth that its data came from."""

    target: phmc.Target
    truth: Any
    weights: dict[str, jax.Array]


def _known(prior: Callable, penalty: Callable, key: jax.Array, weight_error: float) -> DataSet:
    keys = jax.random.split(key, 3)
    truth, A = prior(keys[0]), jax.random.normal(keys[1], (8, 6))
    y = A @ truth.ravel() + jax.random.normal(keys[2], (8,))
    return DataSet(phmc.Target(_squares, penalty(WEIGHT * weight_error), (A, y)), truth, {})


def _unknown(key: jax.Array, weight_error: float) -> DataSet:
    """The ready lasso, with priors that do not depend on the data."""
    keys, shape = jax.random.split(key, 5), 3.0
    weight = jax.random.gamma(keys[0], shape) * WEIGHT / shape
    log_noise = LOG_NOISE_PRIOR_SD * jax.random.normal(keys[1])
    beta, A = _laplace(keys[2]) * WEIGHT / weight, jax.random.normal(keys[3], (8, 6))
    y = A @ beta + jnp.exp(log_noise) * jax.random.normal(keys[4], (8,))
    penalty = UnknownWeight(L1(), shape=shape, rate=shape / (WEIGHT * weight_error))
    f = Likelihood(Gaussian(), Design(A), y, 1.0)
    target = phmc.Target(f, {"beta": penalty, LOG_NOISE: None})
    return DataSet(target, {"beta": beta, LOG_NOISE: log_noise}, {"weight": weight})


def _horseshoe(key: jax.Array, weight_error: float) -> DataSet:
    keys, slab = jax.random.split(key, 5), 3.0
    scale = jnp.abs(jax.random.cauchy(keys[0])) / WEIGHT
    sds = ((scale * jax.random.cauchy(keys[1], (6,))) ** -2 + slab**-2) ** -0.5
    truth, A = sds * jax.random.normal(keys[2], (6,)), jax.random.normal(keys[3], (8, 6))
    y = A @ truth + jax.random.normal(keys[4], (8,))
    penalty = Horseshoe(slab=slab, prior_scale=1 / (WEIGHT * weight_error**2))
    return DataSet(phmc.Target(_squares, penalty, (A, y)), truth, {"scale": scale})


def _blur(width: jax.Array) -> phmc.operators.Blur:
    profile = jnp.exp(-((jnp.arange(-2, 3) / width) ** 2) / 2)
    return phmc.operators.Blur(jnp.outer(profile, profile) / jnp.sum(profile) ** 2)


def _unknown_width(key: jax.Array, weight_error: float) -> DataSet:
    """A 5×5 image. The rank of the width is that of its normal score, which the position holds."""
    keys = jax.random.split(key, 3)
    image, score = jax.random.laplace(keys[0], (5, 5)) / WEIGHT, jax.random.normal(keys[1])
    width = 0.4 + 1.1 * jax.scipy.special.ndtr(score)
    y = _blur(width)(image) + 0.1 * jax.random.normal(keys[2], image.shape)
    target, _ = phmc.models.inverse_problem(
        y, _blur, L1(WEIGHT * weight_error), noise=0.1, parameters={"width": (0.4, 1.5)}
    )
    return DataSet(target.replace(output=None), {"x": image, "width_score": score}, {})


PROBLEMS = {
    "lasso": functools.partial(_known, _laplace, L1),
    "nuclear norm": functools.partial(_known, _nuclear_prior, NuclearNorm),
    "unknown weight and noise": _unknown,
    "horseshoe with an unknown scale": _horseshoe,
    "unknown width of a blur": _unknown_width,
}
# The chains, their warm-up and their thinning, where a transition is dear.
_EFFORT = {"horseshoe with an unknown scale": (1, 100, 3), "unknown width of a blur": (1, 150, 6)}


@functools.partial(jax.jit, static_argnums=(1, 2))
def ranks(key: jax.Array, problem: str, count: int, weight_error: float = 1.0) -> jax.Array:
    """For each data set, the rank of every entry and weight, of g and of f.

    ``weight_error`` spoils it.
    """

    def one_data_set(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, 3)
        target, truth, weights = PROBLEMS[problem](keys[0], weight_error)
        num_chains, num_warmup, thin = _EFFORT.get(problem, (4, None, 10))
        start = jax.tree.map(jnp.zeros_like, truth)
        tuned = phmc.warm_up(keys[1], target, start, num_chains=num_chains, num_warmup=num_warmup)
        num_draws = NUM_DRAWS // num_chains
        chains = phmc.run_chains(keys[2], target, *tuned, num_draws=num_draws, thin=thin)

        def quantities(x: Any, weights: dict[str, jax.Array]) -> jax.Array:
            # The horseshoe's value takes a double integral, so the L1 norm stands for it.
            penalty = L1() if isinstance(target.penalty, Horseshoe) else target.penalty
            return flatten([x, weights, penalty(x), target.smooth(x)])

        drawn = jax.vmap(jax.vmap(quantities))(chains.draws, chains.weights)
        # One draw is dropped, so that the number of possible ranks divides into the bins.
        return jnp.sum(drawn.reshape(NUM_DRAWS, -1)[1:] < quantities(truth, weights), 0)

    return jax.vmap(one_data_set)(jax.random.split(key, count))


def uniformity(ranks: jax.Array) -> np.ndarray:
    """The χ² p-value of each column."""
    bins = np.asarray(ranks) * NUM_BINS // NUM_DRAWS
    return stats.chisquare([np.sum(bins == k, 0) for k in range(NUM_BINS)]).pvalue


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--hundreds", type=int, default=5, help="of data sets")
    options, rows = parser.parse_args(), []
    for problem in PROBLEMS:
        keys = jax.random.split(jax.random.key(0), options.hundreds)
        values = uniformity(np.concatenate([ranks(key, problem, 100) for key in keys]))
        rows.append(
            {
                "model": problem,
                "data sets": 100 * options.hundreds,
                "smallest p": values.min(),
                "after Bonferroni": min(values.min() * len(values), 1.0),
            }
        )
    common.report(options.output / "calibration", {"Uniformity of ranks": rows})


if __name__ == "__main__":
    main()
