"""Reflection from linear inequalities, against exact draws."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import phmc_jax as phmc
from phmc_jax import penalties as p
from phmc_jax.mcmc import drifts
from tests.truth import (
    KEY,
    assert_distributed,
    assert_mean,
    assert_moments,
    rng,
    squares,
    standard_error,
)


@pytest.mark.parametrize("largest_table", [2**20, 0])
def test_exact_draws_stay_exact(largest_table, monkeypatch):
    """Sorted normals, bounded below, under a dense mass that does not suit them."""
    monkeypatch.setattr(drifts, "_LARGEST_TABLE", largest_table)
    count = 3 + (not largest_table)
    starts = np.sort(np.abs(rng().normal(size=(20_000, count))), 1)
    target = phmc.Target(squares, p.Monotone() + p.NonNegative(), (0.0,))
    settings = {"inverse_mass": np.eye(count) + 0.5, "step_size": 0.5, "num_steps": 3}
    _, tuning = phmc.warm_up(KEY, target, starts[0], num_warmup=0, **settings)
    ends = phmc.run_chains(KEY, target, starts, tuning, num_draws=1, thin=5).positions
    assert np.mean(ends != starts) > 0.95 and np.all(np.diff(ends) >= 0)
    ranks = np.arange(1, count + 1)
    assert_distributed(
        stats.beta.cdf(stats.halfnorm.cdf(ends), ranks, ranks[::-1]), stats.uniform.cdf
    )


def test_order_statistics_from_the_corner_of_the_cone():
    target = phmc.Target(lambda x: 0 * x[0], p.Monotone(increasing=False) + p.Box(0.0, 1.0))
    truth = stats.beta(np.arange(30, 0, -1), np.arange(1, 31))
    assert_moments(phmc.sample(KEY, target, np.zeros(30)).draws, truth.mean(), truth.std())


def truncated_gibbs(precision, mean, generator):
    """N(mean, precision⁻¹) on the positive orthant, an entry at a time."""
    u, draws, sds = np.ones((40, len(mean))), [], np.diag(precision) ** -0.5
    for _ in range(300):
        for k, sd in enumerate(sds):
            centre = u[:, k] - (u - mean) @ precision[k] * sd**2
            u[:, k] = centre - sd * special.ndtri(
                generator.uniform(size=40) * special.ndtr(centre / sd)
            )
        draws.append(u.copy())
    return np.stack(draws[50:], 1)


@pytest.mark.slow
def test_a_correlated_normal_under_200_inequalities_that_bind():
    generator, index = rng(), np.arange(200)
    covariance = 0.7 ** np.abs(index - index[:, None])
    A = np.linalg.qr(generator.normal(size=(200, 200)))[0]
    target = phmc.Target(
        lambda x, P: x @ P @ x / 2, p.LinearInequalities(A, -0.2), (np.linalg.inv(covariance),)
    )
    draws = phmc.sample(KEY, target, -A.T @ np.ones(200)).draws
    slack = truncated_gibbs(np.linalg.inv(A @ covariance @ A.T), np.full(200, -0.2), generator)
    truth = (-0.2 - slack) @ A
    for power in (1, 2):
        assert_mean(draws**power, np.mean(truth**power, (0, 1)), standard_error(truth**power))


def test_bounds_with_a_strong_correlation_get_a_dense_mass():
    precision = np.linalg.inv(np.full((8, 8), 0.995) + 0.005 * np.eye(8))
    target = phmc.Target(lambda x: x @ precision @ x / 2, p.NonNegative())
    result = phmc.sample(KEY, target, np.ones(8))
    assert result.tuning.inverse_mass.shape == (8, 8) and result.stats["n_steps"].mean() < 10
    exact = rng().multivariate_normal(np.zeros(8), np.linalg.inv(precision), 10**6)
    exact = exact[(exact > 0).all(1)]
    assert_moments(result.draws, exact.mean(0), exact.std(0))


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (p.LinearInequalities([[1, 0], [1, 1]], [1, -1]), r"breaks the inequalities \[1\]"),
        (p.LinearInequalities([[1, 1], [-1, -1]], [-1, -1]), "empty"),
        (p.LinearInequalities([1, 1], -1) + p.NonNegative(), "empty"),
        (p.LinearInequalities([1, 1, 1], 1), "each column of A"),
    ],
)
def test_refusals(penalty, message):
    with pytest.raises(ValueError, match=message):
        phmc.sample(KEY, phmc.Target(squares, penalty, (0.0,)), jnp.zeros(2))


def test_inequalities_that_make_an_equality_are_sampled_but_not_by_a_fixed_kernel():
    flat = phmc.Target(squares, p.Monotone() + p.Monotone(increasing=False), (1.0,))
    assert_moments(phmc.sample(KEY, flat, jnp.zeros(3)).draws, 1.0, 3**-0.5)
    penalty = p.LinearInequalities([[1, 1], [1, 0], [-3, -3]], [0.1, 5, -0.3])
    kernel = phmc.p_hmc(flat.replace(penalty=penalty), step_size=0.1, num_steps=2, smoothing=0.1)
    with pytest.raises(ValueError, match=r"rows \[0, 2\].*equality"):
        kernel.init(jnp.zeros(2))
