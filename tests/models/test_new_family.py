"""The recipe for a new family: one subclass of `Family`, and one line in the table of families."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phmc_jax as phmc
from phmc_jax.likelihoods.families import Family
from phmc_jax.models import glm, inverse_problem, trend_filtering
from phmc_jax.models.count_series import series_of_counts
from phmc_jax.models.families import FAMILIES, Entry
from phmc_jax.models.responses import real_numbers, whole_numbers
from tests.models.given import assert_potential
from tests.truth import KEY, Grid, assert_mean, assert_moments, rng


class Geometric(Family):
    """The failures before the first success. The predictor is the logarithm of their mean."""

    def loss(self, predictor, observed, inverse_scale):
        return (observed + 1) * jax.nn.softplus(predictor) - observed * predictor

    def curvature(self, predictor, observed, inverse_scale):
        return jax.nn.sigmoid(predictor)

    def mean(self, predictor):
        return jnp.exp(predictor)

    def simulate(self, generator, mean, scale):
        return generator.geometric(1 / (1 + mean)) - 1


class Logistic(Family):
    """Errors that have the logistic distribution."""

    def loss(self, predictor, observed, inverse_scale):
        error = (observed - predictor) * inverse_scale
        return jax.nn.softplus(error) + jax.nn.softplus(-error)

    def curvature(self, predictor, observed, inverse_scale):
        return inverse_scale**2 / 3

    def simulate(self, generator, mean, scale):
        return generator.logistic(mean, scale)


@pytest.fixture(autouse=True)
def lines_in_the_table(monkeypatch):
    geometric = Entry(
        (), partial(whole_numbers, Geometric), trend_filtering=partial(series_of_counts, Geometric)
    )
    logistic = Entry(("noise",), partial(real_numbers, Logistic), inverse_problem=Logistic)
    monkeypatch.setitem(FAMILIES, "geometric", geometric)
    monkeypatch.setitem(FAMILIES, "logistic", logistic)


X = np.linspace(-1, 3, 30)
COUNTS = rng().geometric(1 / (1 + np.exp(0.5 * X))) - 1


def log_chances(predictor):
    return stats.geom.logpmf(COUNTS + 1, 1 / (1 + np.exp(predictor)))


def test_glm_fits_and_predicts_with_it():
    def potential(points):
        beta, intercept = points.T
        level = np.log((COUNTS.sum() + 0.5) / 30)
        prior = stats.norm(level, 10).logpdf(intercept + beta * X.mean())
        fit = log_chances(beta[:, None] * X + intercept[:, None]).sum(1)
        return 2 * X.std() * abs(beta) - prior - fit

    truth = Grid(potential, -4, 4, 2, count=300)
    model = glm(X, COUNTS, "geometric", weight=2.0)
    result = phmc.sample(KEY, model)
    draws = result.draws
    assert_moments(np.dstack([draws["beta"], draws["intercept"]]), truth.mean, truth.sd)
    assert_mean(model.predict(result, [1.5]), truth.weights @ np.exp(truth.points @ [1.5, 1]))

    data = model.to_arviz(result)
    predictors = draws["beta"] * X + draws["intercept"][..., None]
    np.testing.assert_allclose(data["log_likelihood"]["y"], log_chances(predictors), atol=1e-4)
    errors = data["posterior_predictive"]["y"].values - np.exp(predictors)
    assert_mean(errors.mean(-1), 0)


def test_the_other_models_take_it_from_the_same_line():
    trend = trend_filtering(COUNTS, family="geometric", weight=3.0, order=0)
    assert_potential(trend, lambda x: 3 * abs(np.diff(x)).sum() - log_chances(x).sum())
    signal = inverse_problem(X, None, phmc.penalties.L1(), family="logistic", noise=0.5)
    assert_potential(signal, lambda x: abs(x).sum() - stats.logistic(x, 0.5).logpdf(X).sum())
    assert "log_noise" in glm(X, COUNTS, "logistic").initial_position


def test_it_is_checked_as_the_others_are():
    with pytest.raises(ValueError, match="must hold counts"):
        glm(X, COUNTS + 0.5, "geometric")
    with pytest.raises(ValueError, match=r"'geometric' has no noise level.*'logistic'"):
        glm(X, COUNTS, "geometric", noise=1.0)
    with pytest.raises(ValueError, match="one of gaussian, student_t, laplace, poisson, logistic,"):
        inverse_problem(COUNTS, None, None, family="geometric")
