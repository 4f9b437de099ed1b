"""Chains that start from exact draws must keep their distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.mcmc.potential import Energy, Potential
from phmc_jax.penalties import L1, Box
from tests.truth import KEY, Grid, assert_distributed, assert_moments, assert_virial, squares

HMC = {"step_size": 0.3, "num_steps": 4, "smoothing": 0.5}
KERNELS = {
    "p_hmc": lambda target: phmc.p_hmc(target, **HMC),
    "jittered": lambda target: phmc.p_hmc(target, **HMC, jitter=0.5, one_step_probability=0.2),
    "dense": lambda target: phmc.p_hmc(target, **HMC, inverse_mass=[[2, 1], [1, 1]]),
    "ns_hmc": lambda target: phmc.ns_hmc(target, **HMC, num_iterations=3),
    "my_mala": lambda target: phmc.my_mala(target, step_size=0.6, smoothing=0.5),
    "p_mala": lambda target: phmc.p_mala(target, step_size=0.6, smoothing=0.5, num_iterations=3),
    "rwm": lambda target: phmc.rwm(target, step_size=0.6),
}


def double_well(x):
    return (x**2 - 1) ** 2 - x / 2


def check_invariance(build, penalty, lower=-5, upper=5):
    truth = Grid(lambda x: double_well(x) + 2 * np.abs(x), lower, upper)
    kernel = build(phmc.Target(lambda x: jnp.sum(double_well(x)), penalty))
    starts = truth.draw((20_000, 2))

    def chain(key, start):
        scanned = jax.lax.scan(
            lambda state, key: kernel.step(key, state), kernel.init(start), jax.random.split(key, 8)
        )
        return scanned[0].position

    ends = jax.jit(jax.vmap(chain))(jax.random.split(KEY, len(starts)), starts)
    assert np.mean(np.abs(ends - starts) > 1e-4) > 0.9
    assert_distributed(ends, truth.cdf)


@pytest.mark.parametrize("name", KERNELS)
def test_non_convex_target(name):
    check_invariance(KERNELS[name], L1(2.0))


@pytest.mark.parametrize("name", ["p_hmc", "p_mala", "rwm"])
def test_walls_closer_than_a_step(name):
    check_invariance(KERNELS[name], L1(2.0) + Box(-0.1, 0.3), -0.1, 0.3)


@pytest.fixture
def patch_potential(monkeypatch):
    jax.clear_caches()
    yield lambda name, method: monkeypatch.setattr(Potential, name, method)
    jax.clear_caches()


def test_a_bfloat16_force_stays_exact(patch_potential):
    force = Potential.force
    patch_potential("force", lambda self, x: jax.lax.reduce_precision(force(self, x), 8, 7))
    check_invariance(KERNELS["p_hmc"], L1(2.0))
    target = phmc.Target(squares, phmc.penalties.NuclearNorm(4.0), (np.eye(6),))
    assert_virial(phmc.sample(KEY, target, np.zeros((6, 6))).draws, target)


def test_each_check_catches_a_test_on_the_smoothed_energy(patch_potential):
    def smoothed_energy(self, x):
        g = self.smoothed.value(x)
        return Energy(self.target.smooth(x), g, g)

    patch_potential("energy", smoothed_energy)
    with pytest.raises(AssertionError, match="KS test"):
        check_invariance(KERNELS["p_hmc"], L1(2.0))
    target = phmc.Target(squares, L1(2.0), (0.5,))
    draws = phmc.sample(KEY, target, np.zeros(4), smoothing=0.5).draws
    truth = Grid(lambda x: (x - 0.5) ** 2 / 2 + 2 * np.abs(x), -8, 8)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_moments(draws, truth.mean, truth.sd)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_virial(draws, target)
