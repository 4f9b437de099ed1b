"""Every penalty, sampled on defaults, against independent truth.

The other files of this folder test the parts of each penalty without a sampler, so only a few of
these runs are among the quick tests.
"""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import phmc_jax as phmc
from phmc_jax import penalties as p
from phmc_jax.penalties.seminorms import is_seminorm
from tests.penalties.catalogue import CASES, slow_except
from tests.truth import KEY, Grid, assert_mean, assert_moments, assert_virial, rng, squares

SEMINORMS = [name for name, case in CASES.items() if is_seminorm(case.penalty)]
CENTRE = np.array([1.0, -0.3])


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SEMINORMS if name != "centred l1"])
def test_virial_identity(name):
    penalty, shape, *_ = CASES[name]
    target = phmc.Target(squares, penalty, (rng().normal(size=shape),))
    assert_virial(phmc.sample(KEY, target, np.zeros(shape)).draws, target)


def wall(outside):
    return np.where(outside, np.inf, 0)


BY_QUADRATURE = {
    "centred l1": (p.L1(1.5, center=0.5), lambda x: 1.5 * abs(x - 0.5).sum(1)),
    "elastic net": (p.ElasticNet(1.0, 3.0), lambda x: (abs(x) + 1.5 * x**2).sum(1)),
    "ball": (p.Ball(1.5), lambda x: wall(np.hypot(*x.T) > 1.5)),
    "l1 ball": (
        p.ConvexSet(optax.projections.projection_l1_ball, 2.0),
        lambda x: wall(abs(x).sum(1) > 2),
    ),
    "slanted wall": (p.Composed(p.NonNegative(), [[1.0, 2.0]]), lambda x: wall(x @ [1, 2] < 0)),
    "positive tv": (
        p.TotalVariation(2.0) + p.NonNegative(),
        lambda x: 2 * abs(x[:, 0] - x[:, 1]) + wall(x.min(1) < 0),
    ),
}


@pytest.mark.parametrize("name", slow_except(BY_QUADRATURE, "ball", "positive tv"))
def test_quadrature(name):
    penalty, g = BY_QUADRATURE[name]
    truth = Grid(lambda x: ((x - CENTRE) ** 2).sum(1) / 2 + g(x), -6, 6, 2)
    result = phmc.sample(KEY, phmc.Target(squares, penalty, (CENTRE,)), np.zeros(2))
    assert_moments(result.draws, truth.mean, truth.sd)


@pytest.mark.slow
def test_truncated_normals_with_unequal_scales():
    scale, low = np.logspace(-2, 2, 120), np.tile([0.0, -1.0, 1.0, -np.inf], 30)
    high = np.tile([np.inf, 0.5, 1.2, -1.0], 30)
    target = phmc.Target(lambda x: squares(x / scale, 0), p.Box(low * scale, high * scale))
    result = phmc.sample(KEY, target, target.penalty.prox(np.zeros(120), 1.0))
    truth = stats.truncnorm(low, high, scale=scale)
    assert_moments(result.draws, truth.mean(), truth.std())


def test_unknown_weight_minds_the_null_space_of_total_variation():
    y, alphas = np.array([1.0, -0.3, 2.0]), np.linspace(0.005, 15, 1500)
    # Given α, the prior has two free differences, each Laplace with normaliser α / 2.
    grid = Grid(lambda x: ((x - y) ** 2).sum(1) / 2, -5, 7, 3)
    variation = np.abs(np.diff(grid.points)).sum(1)
    levels, level_of = np.unique(variation.round(6), return_inverse=True)
    joint = stats.gamma(2.0).pdf(alphas) * alphas**2 * np.exp(-np.outer(levels, alphas))
    weights = grid.weights * joint.sum(1)[level_of]
    of_alpha = np.bincount(level_of, grid.weights) @ joint

    penalty = p.UnknownWeight(p.TotalVariation(), shape=2.0, rate=1.0)
    result = phmc.sample(KEY, phmc.Target(squares, penalty, (y,)), y, num_draws=4000)
    assert_mean(result.draws, weights @ grid.points / weights.sum())
    assert_mean(result.weights["weight"], of_alpha @ alphas / of_alpha.sum())


@pytest.mark.slow
def test_unknown_weight_of_a_nuclear_norm_keeps_its_prior_without_data():
    penalty = p.UnknownWeight(p.NuclearNorm(), shape=30.0, rate=10.0)
    result = phmc.sample(KEY, phmc.Target(lambda x: 0.0, penalty), jnp.ones((3, 2)))
    assert_moments(result.weights["weight"], 3.0, 30**0.5 / 10)


def gibbs_lasso(X, y, shape, rate, num_draws):
    """Unit noise. A Laplace is a mixture of normals, whose precisions are inverse Gaussian."""
    generator, beta, draws = rng(), np.ones(X.shape[1]), []
    for _ in range(num_draws + 100):
        alpha = generator.gamma(shape + len(beta), 1 / (rate + np.abs(beta).sum()))
        precision = X.T @ X + np.diag(generator.wald(alpha / np.abs(beta), alpha**2))
        noise = np.linalg.cholesky(precision) @ generator.normal(size=len(beta))
        beta = np.linalg.solve(precision, X.T @ y + noise)
        draws.append([*beta, alpha])
    return np.array(draws[100:])


@pytest.mark.slow
def test_unknown_weight_against_a_gibbs_sampler():
    generator = rng()
    X = generator.normal(size=(20, 12))
    y = X[:, :2] @ [2.0, -1.0] + generator.normal(size=20)
    truth = gibbs_lasso(X, y, 1.0, 0.1, 40_000)
    error = truth.reshape(100, -1, 13).mean(1).std(0) / 10

    penalty = p.UnknownWeight(p.L1(), shape=1.0, rate=0.1)
    target = phmc.Target(lambda beta: squares(X @ beta, y), penalty)
    result = phmc.sample(KEY, target, np.zeros(12), num_draws=4000)
    assert_mean(np.dstack([result.draws, result.weights["weight"]]), truth.mean(0), error)
    assert result.summary().index[-1] == "weight"
