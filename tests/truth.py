"""Independent truth, and comparisons with it in standard errors.

Each comparison of a correct sampler fails with probability about FALSE_ALARM.
"""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from phmc_jax.diagnostics import convergence

FALSE_ALARM = 1e-4
ROOT = Path(__file__).parent.parent
# Every seed of the suite moves with this variable. A test must pass whatever it is.
SHIFT = 1000 * int(os.environ.get("PHMC_TEST_SEED", "0"))
KEY = jax.random.key(SHIFT)

# By importance sampling with 7 million effective draws, and by glmnet.
PIMA_MEAN = np.array([0.11210, 0.022747, -0.063025, 0.037537, -0.052385, 0.6376, 0.028103])
PIMA_SD = np.array([0.06100, 0.006114, 0.015087, 0.021390, 0.033547, 0.4928, 0.020704])
PIMA_MAP = np.array([0.106935, 0.021633, -0.059636, 0.035314, -0.048688, 0.496408, 0.026460])


def rng(seed=0):
    return np.random.default_rng(seed + SHIFT)


def key_of(seed):
    return jax.random.key(seed + SHIFT)


def transform_of(run):
    """The fitted transform of a result or of a tuning."""
    return getattr(run, "tuning", run)._sampler.transform


def trajectory_of(run):
    return getattr(run, "tuning", run)._sampler.trajectory


def tile_size_of(run):
    return getattr(trajectory_of(run), "tile_size", None)


def squares(x, y):
    return jnp.sum((x - y) ** 2) / 2


def standard_error(draws, min_ess=150):
    ess = convergence.ess(draws, "mean")
    assert np.all(ess > min_ess), f"the ESS is only {np.min(ess)}"
    return draws.std((0, 1)) / np.sqrt(ess)


def assert_mean(draws, truth, truth_error=0.0, min_ess=150):
    """The draws, with axes (chain, draw, ...), have this mean."""
    draws = np.asarray(draws, float)
    z = (draws.mean((0, 1)) - truth) / np.hypot(standard_error(draws, min_ess), truth_error)
    limit = stats.t.isf(FALSE_ALARM / 2 / z.size, 50)  # the standard errors are estimates
    assert np.abs(z).max() < limit, f"off by {np.abs(z).max():.1f} standard errors"


def assert_moments(draws, mean, sd):
    assert_mean(draws, mean)
    assert_mean((np.asarray(draws, float) - mean) ** 2, np.square(sd))


def assert_virial(draws, target):
    """E[⟨x, ∇f⟩ + g] = d, for a seminorm g."""

    def term(x):
        return jnp.sum(x * jax.grad(target.smooth)(x)) + target.penalty(x)

    assert_mean(jax.jit(jax.vmap(jax.vmap(term)))(draws), draws[0, 0].size)


def slopes_along_rays(target, draws, centre=0.0):
    """The derivative of U along x − centre, whose mean is d if any walls meet at the centre."""

    def slope(x):
        return jax.jvp(target, (x,), (jax.tree.map(lambda leaf: leaf - centre, x),))[1]

    return jax.jit(jax.vmap(jax.vmap(slope)))(draws)


class Grid:
    """Quadrature of exp(−U) on a box. ``potential`` takes NumPy points, one in each row."""

    def __init__(self, potential, lower, upper, dimension=1, count=None):
        count = count or {1: 40_000, 2: 800, 3: 150}[dimension]
        self.width = (upper - lower) / count
        axis = lower + self.width * (np.arange(count) + 0.5)
        self.points = np.stack(np.meshgrid(*[axis] * dimension), -1).reshape(-1, dimension)
        energy = np.ravel(potential(self.points))
        weights = np.exp(energy.min() - energy)
        self.weights = weights / weights.sum()
        self.mean = self.weights @ self.points
        self.sd = np.sqrt(self.weights @ (self.points - self.mean) ** 2)

    def cdf(self, x):
        return np.interp(x, self.points[:, 0] + self.width / 2, np.cumsum(self.weights))

    def draw(self, shape):
        uniform = rng().uniform(size=shape)
        return np.interp(uniform, np.cumsum(self.weights), self.points[:, 0] + self.width / 2)


def assert_distributed(samples, cdf):
    """Each column of independent rows has this distribution."""
    columns = np.asarray(samples, float).reshape(len(samples), -1).T
    smallest = min(stats.kstest(column, cdf).pvalue for column in columns)
    assert smallest > FALSE_ALARM / len(columns), f"the KS test gives p = {smallest:.2g}"


def python(*arguments, **options):
    """Start a Python process that can import the tests and the benchmarks."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, text=True, **options)
