"""The horseshoe against closed forms and quadrature, and what it refuses."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import phmc_jax as phmc
from benchmarks.horseshoe import five_effects
from phmc_jax import penalties as p
from phmc_jax._core.trees import pick
from phmc_jax.likelihoods.families import Gaussian
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.predictors import Design
from phmc_jax.strategies.horseshoe import swaps
from phmc_jax.structure.faults import check_setup
from phmc_jax.target import prepare
from tests.strategies import exact
from tests.truth import KEY, assert_mean, rng, squares


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e6])
def test_its_value_is_the_exponential_integral(unit):
    x = np.array([1e-4, -0.1, 1.0, 20.0])
    density = special.exp1(x**2 / 2) * np.exp(x**2 / 2) / np.sqrt(2 * np.pi**3) / unit
    assert p.Horseshoe(unit)(x * unit) == pytest.approx(-np.log(density).sum(), abs=1e-4)


def test_normal_means_agree_with_quadrature():
    y, logs = np.array([0.0, 0.3, -0.8, 1.5, -2.5, 3.5, 8.0]), np.arange(-16, 16, 0.05)
    variances = 1 / (np.exp(-2 * (logs + logs[:, None])) + 5.0**-2)  # (global, local)
    joint = stats.norm.pdf(y[:, None, None], 0, np.sqrt(1 + variances)) / np.cosh(logs)
    of_scale = joint.sum(2).prod(0) / np.cosh(logs)
    of_scale /= of_scale.sum()
    shares = joint / joint.sum(2, keepdims=True) * of_scale[:, None]
    kept, values = variances / (1 + variances), y[:, None, None]

    result = phmc.sample(KEY, phmc.Target(squares, p.Horseshoe(slab=5.0), (y,)), np.zeros(7))
    assert_mean(result.draws, np.sum(shares * kept * values, (1, 2)))
    assert_mean(result.draws**2, np.sum(shares * (kept + (kept * values) ** 2), (1, 2)))
    assert_mean(np.log(result.weights["scale"]), of_scale @ logs)


@pytest.fixture(scope="module")
def regression():
    """Three columns, of which two are alike, with exact draws by rejection from the prior."""
    X = np.array([[1, 1.2, 0.3], [1, 0.7, -1], [-0.5, -0.6, 0.8], [0.2, 0.1, 0.5]])
    y, generator, count = np.array([2.0, 1.0, -0.2, -1.0]), rng(), 2_000_000
    scale, *local = np.abs(generator.standard_cauchy((4, count)))
    beta = generator.normal(size=(count, 3)) / np.hypot(1 / (scale * np.array(local)).T, 1 / 3)
    log_noise = generator.normal(0, 1.5, count)
    energy = np.sum((beta @ X.T - y) ** 2, 1) / 2 * np.exp(-2 * log_noise) + 4 * log_noise
    kept = np.flatnonzero(generator.exponential(size=count) > energy - energy.min())
    draws = ({"beta": beta, "log_noise": log_noise}, scale)
    (starts, _), truth = pick(draws, kept[:8000]), pick(draws, kept[8000:])
    f = Likelihood(Gaussian(), Design(X), y, 1.0)
    target = phmc.Target(f, {"beta": p.Horseshoe(slab=3.0), "log_noise": None})
    curvature = np.pad(X.T @ X, (0, 1))  # as warm-up finds it, with zeros for the noise level
    tuning = exact.untuned(target, {"beta": np.ones(3), "log_noise": 0.0}, step_size=0.5)
    tuning = exact.with_trajectory(tuning, curvature=curvature, is_collinear=True)
    return target, tuning, starts, truth


def test_sweeps_with_both_kinds_of_swap_keep_exact_draws_exact(regression):
    ends = exact.assert_stays_exact(*regression, thin=3)
    assert exact.share_moved(regression[2], ends) > 0.9


def test_swaps_that_are_always_accepted_are_caught(regression, sabotage):
    def lenient(energy_of, state, proposed, error, threshold, metropolis=swaps.metropolis):
        return metropolis(energy_of, state, proposed, error - 30, threshold)

    sabotage(swaps, "metropolis", lenient)
    with pytest.raises(AssertionError, match="KS test"):
        exact.assert_stays_exact(*regression, thin=3)


def test_the_default_scale_follows_the_units_and_the_width_of_a_table():
    def prior_scale(X, y):
        target, _ = phmc.models.glm(X, y, penalty=p.Horseshoe())
        return target.penalty.parts[0].prior_scale

    X, y = five_effects()
    assert prior_scale(1e3 * X, 1e-4 * y) == pytest.approx(1e-4 * prior_scale(X, y))
    assert prior_scale(X[:, :200], y) == pytest.approx(prior_scale(X, y) * 1990 / 190)


def test_what_has_no_answer_is_refused():
    target = phmc.Target(squares, p.Horseshoe(), (np.ones(3),))
    with pytest.raises(Exception, match="not convex"):
        phmc.find_map(target, np.ones(3))
    with pytest.raises(ValueError, match="normalising constant"):
        phmc.plan(target.replace(penalty=p.Composed(p.Horseshoe(), np.eye(4, 3))), np.ones(3))
    with pytest.raises(ValueError, match="slab must be"):
        p.Horseshoe(slab=0.0)
    with pytest.raises(ValueError, match="Leave out one"):
        p.Horseshoe(1.0, prior_scale=1.0)


def test_a_traced_target_gets_the_same_plan():
    target, plans = phmc.Target(squares, p.Horseshoe(), (np.ones(3),)), []
    jax.eval_shape(lambda target, x: plans.append(phmc.plan(target, x)), target, np.ones(3))
    assert "sweeps of the scales" in str(plans[0])


DIFFERENCES = np.diff(np.eye(3), axis=0)


@pytest.mark.parametrize(
    "penalty",
    [
        p.Horseshoe() + p.Box(-1.0, 1.0),
        p.Horseshoe() + p.Box(0.2),
        p.Horseshoe() + p.Ball(2.0),
        p.Horseshoe() + p.L1(),
        p.Horseshoe() + p.LinearEqualities(np.ones(3), 0.0),
        p.Composed(p.Horseshoe(), DIFFERENCES) + p.Box(-1.0, 1.0),
        p.Composed(p.Horseshoe() + p.Box(-1.0, 1.0), DIFFERENCES),
    ],
    ids=["box", "bound", "ball", "penalty", "equality", "box on x", "box on Kx"],
)
def test_a_term_that_alters_the_prior_of_its_scale_is_named(penalty):
    with pytest.warns(phmc.SamplingWarning, match="does not keep its half-Cauchy prior"):
        check_setup(*prepare(phmc.Target(squares, penalty, (0.0,)), np.full(3, 0.5)))


@pytest.mark.parametrize(
    "shrunk",
    [
        p.Horseshoe() + p.NonNegative(),
        p.Horseshoe() + p.Monotone(),
        p.Horseshoe(1.0) + p.Box(-1, 1),
    ],
    ids=["orthant", "cone", "fixed scale"],
)
def test_a_scale_that_keeps_its_prior_gets_no_warning(shrunk, recwarn):
    target = phmc.Target(lambda x: squares(*x), [shrunk, p.Box(-1.0, 1.0)])
    check_setup(*prepare(target, [np.ones(3), np.ones(3)]))
    assert not recwarn.list
