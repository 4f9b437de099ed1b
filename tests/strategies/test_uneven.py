"""Large arrays whose parts differ, on defaults. A warning fails a test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax import penalties as p
from phmc_jax.likelihoods.counts import Photons
from phmc_jax.strategies.whitening.bases import Banded
from tests.truth import (
    KEY,
    assert_mean,
    assert_moments,
    assert_virial,
    rng,
    tile_size_of,
    transform_of,
)

NOISE = rng().normal(size=(40, 40))


def scaled_squares(x, y, sd):
    return jnp.sum(((x - y) / sd) ** 2) / 2


def moments_by_quadrature(energy, grid):
    """Of independent entries, from a grid with axes (point, entry)."""
    values = energy(grid)
    weights = np.exp(values.min(0) - values)
    mean = np.average(grid, 0, weights)
    return mean, np.average((grid - mean) ** 2, 0, weights) ** 0.5


def test_spikes_and_uneven_noise_from_a_start_at_zero():
    sd = np.exp(2 * NOISE.ravel()) / 10
    y = 300.0 * (np.arange(len(sd)) % 20 == 0) * (sd < 1) + sd * NOISE.T.ravel()
    target = phmc.Target(scaled_squares, p.L1(1.0), (y, sd))
    result = phmc.sample(KEY, target, np.zeros(len(y)))
    assert tile_size_of(result) == (1,)
    line = np.linspace(-20, 20, 4001)[:, None]
    grid = np.where(sd < 2, y + sd * line, line)
    truth = moments_by_quadrature(lambda x: ((x - y) / sd) ** 2 / 2 + np.abs(x), grid)
    assert_moments(result.draws, *truth)


@pytest.mark.slow
def test_a_precise_patch_in_a_noisy_image():
    sd = np.full(NOISE.shape, 0.1)
    sd[5:17, 20:32] = 1e-3
    target = phmc.Target(scaled_squares, p.TotalVariation(10.0), (sd * NOISE, sd))
    result = phmc.sample(KEY, target, np.ones(NOISE.shape))
    assert tile_size_of(result) is not None
    assert_virial(result.draws, target)


@pytest.mark.filterwarnings("ignore:.*had a divergent trajectory")
@pytest.mark.slow
def test_steep_tails_shrink_the_step():
    counts = rng().poisson(1.0, 2000)
    target = phmc.Target(lambda x: jnp.sum(jnp.exp(x) - counts * x), p.L1(0.5))
    result = phmc.sample(KEY, target, np.zeros(2000))
    assert result.stats["diverging"].mean() < 0.02
    grid = np.linspace(-40, 5, 4501)[:, None] + 0 * counts
    density = np.exp(counts * grid - np.exp(grid) - np.abs(grid) / 2)
    mean = np.average(grid, 0, density)
    assert_mean(result.draws, mean)
    # Under an exponential tail one entry's squares are too skewed for a normal test. So each
    # entry's spread is tested by its absolute deviations, and the squares are pooled.
    assert_mean(np.abs(result.draws - mean), np.average(np.abs(grid - mean), 0, density))
    variance = np.average((grid - mean) ** 2, 0, density)
    assert_mean(np.mean((result.draws - mean) ** 2 / variance, -1), 1.0)


@pytest.mark.slow
def test_poisson_denoising_without_a_background():
    counts = rng().poisson(np.exp(NOISE))
    model = phmc.models.inverse_problem(counts, None, p.L1(0.5), family="poisson")
    result = phmc.sample(KEY, *model, num_draws=1500)
    assert_moments(result.draws, (counts + 1) / 1.5, (counts + 1) ** 0.5 / 1.5)  # a gamma's


def test_the_rounded_logarithm_joins_smoothly_and_has_the_stated_curvature():
    def derivatives(family, mean):
        def loss(mean):
            return family.loss(mean, 4.0, 1.0)

        return loss(mean), jax.grad(loss)(mean), jax.grad(jax.grad(loss))(mean)

    rounded = Photons(smoothing=0.25)  # it joins at √(0.25 · 4)
    for mean in (0.999, 1.001, 7.0):
        np.testing.assert_allclose(derivatives(rounded, mean), derivatives(Photons(), mean), 3e-3)
    np.testing.assert_allclose(derivatives(rounded, 0.0)[2], 4.0, 1e-5)


def test_long_waves_lengthen_the_trajectories_of_tiles():
    model = phmc.models.tv_denoising(np.resize(NOISE, (64, 64)) / 10, weight=40.0, noise=0.1)
    result = phmc.sample(KEY, *model, num_draws=700)
    assert tile_size_of(result) is not None
    assert np.quantile(result.ess(), 0.05) > 0.12 * 4 * 700


@pytest.mark.slow
def test_a_series_with_a_noisy_stretch_gets_a_banded_mass():
    sd = np.repeat([0.01, 0.1, 3.0, 0.1], 400)
    target = phmc.Target(scaled_squares, p.TrendFilter(20.0, order=1), (sd * NOISE.ravel(), sd))
    result = phmc.sample(KEY, target, np.zeros(len(sd)))
    assert isinstance(transform_of(result).basis, Banded)
    assert_virial(result.draws, target)


def test_a_few_terms_that_float32_cannot_resolve_draw_a_warning():
    counts = np.where(np.arange(2000) < 3, 2e6, 30.0)
    target = phmc.Target(lambda x: jnp.sum(jnp.exp(x) - counts * x), p.L1(0.1))
    with pytest.raises(phmc.SamplingWarning, match=r"Rounding swamps.* 2\.7e\+07"):
        phmc.sample(KEY, target, np.log(counts), num_draws=10)
