"""Simulation-based calibration of warm-up and sampling, vmapped over the data sets.

A truth drawn from the prior has a uniform rank among exact draws from its posterior.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import phmc_jax as phmc
from benchmarks import common
from phmc_jax.penalties import L1, NuclearNorm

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


PROBLEMS = {"lasso": (_laplace, L1), "nuclear norm": (_nuclear_prior, NuclearNorm)}


@functools.partial(jax.jit, static_argnums=(1, 2))
def ranks(key: jax.Array, problem: str, count: int, weight_error: float = 1.0) -> jax.Array:
    """For each data set, the rank of every entry, of g and of f. ``weight_error`` spoils it."""
    draw_prior, build = PROBLEMS[problem]

    def one_data_set(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, 5)
        truth, A = draw_prior(keys[0]), jax.random.normal(keys[1], (8, 6))
        y = A @ truth.ravel() + jax.random.normal(keys[2], (8,))
        target = phmc.Target(_squares, build(WEIGHT * weight_error), (A, y))
        tuned = phmc.warm_up(keys[3], target, jnp.zeros_like(truth))
        draws = phmc.run_chains(keys[4], target, *tuned, num_draws=NUM_DRAWS // 4, thin=10).draws

        def quantities(x: jax.Array) -> jax.Array:
            return jnp.append(x, jnp.array([target.penalty(x), target.smooth(x)]))

        # One draw is dropped, so that the number of possible ranks divides into the bins.
        kept = draws.reshape(NUM_DRAWS, *truth.shape)[1:]
        return jnp.sum(jax.vmap(quantities)(kept) < quantities(truth), 0)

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
