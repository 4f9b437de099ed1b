"""The inverse mass that is a sum over grids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from benchmarks import common, problems
from phmc_jax.mcmc.hamiltonian import Hamiltonian
from phmc_jax.mcmc.masses import Mass
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.mcmc.tuning import Sampler
from phmc_jax.strategies.multigrid.mass import Multigrid, coarse_shapes
from tests.truth import KEY, Grid, assert_distributed, assert_virial, rng

SHAPE = (6, 5)


def double_well(x):
    return (x**2 - 1) ** 2 + x / 2


def check_invariance():
    scale = rng().uniform(0.5, 1, SHAPE)
    coarse = tuple(rng(1).uniform(0.5, 1, shape) for shape in coarse_shapes(SHAPE, (0, 1)))
    mass = Mass(scale, Multigrid((0, 1), scale, coarse))
    move = Hamiltonian("p_hmc", 0.08, 0.5, 0.1, np.ones(SHAPE), mass)
    tuning = phmc.Tuning(Sampler(Untransformed(), (move,)))
    target = phmc.Target(lambda x: jnp.sum(double_well(x)), phmc.penalties.L1(2.0))
    truth = Grid(lambda x: double_well(x) + 2 * np.abs(x), -5, 5)
    starts = truth.draw((10_000, *SHAPE))
    ends = phmc.run_chains(KEY, target, starts, tuning, num_draws=1, thin=12).positions
    assert np.mean(np.abs(ends - starts) > 1e-4) > 0.9
    assert_distributed(ends, truth.cdf)


def test_exact_draws_stay_exact():
    check_invariance()


def test_a_test_that_forgets_the_coarse_momenta_is_caught(sabotage):
    def forgetful(before, after):
        return jnp.sum(after[0] ** 2 - before[0] ** 2) / 2

    sabotage("phmc_jax.mcmc.metropolis.kinetic_change", forgetful)
    with pytest.raises(AssertionError, match="KS test"):
        check_invariance()


def test_the_velocity_is_the_transpose_of_the_kick():
    shape = (9, 3, 12)
    coarse = tuple(rng().uniform(size=each) for each in coarse_shapes(shape, (0, 2)))
    correlation = Multigrid((0, 2), rng().uniform(1, 2, shape), coarse)
    force = jnp.asarray(rng(1).normal(size=shape))

    @jax.jit
    def both_ways(force):
        momentum = correlation.momentum_of(force)
        squares = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(momentum))
        return squares, jnp.sum(force * correlation.power(momentum, 1))

    np.testing.assert_allclose(*both_ways(force), rtol=1e-5)


def test_a_hole_mixes_quickly():
    model = problems.hole()
    result = phmc.sample(KEY, model, num_draws=600)
    assert_virial(result.draws, model.target)
    slow = np.quantile(common.slow_ess(result.draws)[1], 0.05)
    assert 1000 * slow / common.gradients(result) > 10  # a diagonal mass gives two
