import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import phmc_jax as phmc
from phmc_jax import models
from tests.models.given import assert_potential
from tests.sweeps import slow_except
from tests.truth import KEY, PIMA_MEAN, PIMA_SD, Grid, assert_moments, rng

X, Y = models.datasets.pima()
ONES = (Y == "Yes").to_numpy()
POINT = {"beta": PIMA_MEAN}
GENERATOR = rng()
COVARIATE = GENERATOR.normal(size=15)
RESPONSE = 1 + 0.5 * COVARIATE + 0.5 * GENERATOR.normal(size=15)


@pytest.mark.parametrize("dtype", slow_except(["float32", "float64"], "float32"))
def test_pima_with_its_column_names(dtype):
    with jax.enable_x64(dtype == "float64"):
        result = phmc.sample(KEY, *models.logistic_regression(X, Y, weight=2.0))
    assert_moments(result.draws["beta"], PIMA_MEAN, PIMA_SD)
    assert result.summary().index[1] == "beta[glu]"
    assert result.to_arviz().posterior["covariate"].values.tolist() == list(X.columns)


@pytest.mark.parametrize(
    "labels",
    [Y, Y.astype("category"), Y.to_frame(), list(Y), ONES, 1 * ONES, 2.0 * ONES - 1, ONES[:, None]],
)
def test_any_two_labels(labels):
    logits = X.to_numpy() @ PIMA_MEAN
    expected = np.sum(np.logaddexp(0, logits) - ONES * logits) + 2 * np.abs(PIMA_MEAN).sum()
    target = models.logistic_regression(X, labels, weight=2.0).target
    assert target(POINT) == pytest.approx(expected, rel=1e-5)


def test_choosing_the_positive_label_and_weights_by_name():
    weights = pd.Series(np.arange(7.0), X.columns)
    flipped = models.logistic_regression(X, Y, weight=weights[::-1], positive="No").target
    plain = models.logistic_regression(X.to_numpy(), Y, weight=np.arange(7.0)).target
    assert flipped({"beta": -PIMA_MEAN}) == pytest.approx(plain(POINT))


@pytest.mark.parametrize(
    ("covariates", "labels", "message"),
    [
        (X.assign(bmi=X["bmi"].where(X.index != 3)), Y, "'bmi'.*NaN.*index 3"),
        (X.assign(bmi=X["bmi"].astype("Float64").where(X.index != 3)), Y, "'bmi'.*NaN"),
        (X.assign(day=pd.Timestamp("2020-01-01")), Y, "'day'.*dates"),
        (X, Y.where(Y.index != 3, "Maybe"), "3 different labels"),
        (X, Y.where(Y.index != 3), "missing labels"),
        (X, Y[:-1], "200 rows"),
        (X, Y[::-1], "different indexes"),
        (X.rename(columns={"bp": "glu"}), Y, "several columns called 'glu'"),
    ],
)
def test_bad_tables(covariates, labels, message):
    with pytest.raises((ValueError, TypeError), match=message):
        models.logistic_regression(covariates, labels, weight=2.0)


@pytest.mark.parametrize(
    ("build", "errors"), [(models.lasso, stats.norm()), (models.student_t_regression, stats.t(5))]
)
@pytest.mark.parametrize("method", slow_except(["potential", "quadrature"], "potential"))
def test_intercept_and_unknown_noise(build, errors, method):
    def potential(points):
        beta, intercept, log_noise = points.T
        fit = sum(
            errors.logpdf((y - beta * x - intercept) / np.exp(log_noise)) - log_noise
            for x, y in zip(COVARIATE, RESPONSE, strict=True)
        )
        return (
            3 * np.abs(beta) - fit - stats.norm(np.log(RESPONSE.std() / 3), 1.5).logpdf(log_noise)
        )

    model = build(COVARIATE[:, None], RESPONSE[:, None], weight=3.0, intercept=True)
    if method == "potential":
        assert_potential(model, lambda x: potential(np.hstack(list(x.values()))))
    else:
        truth = Grid(potential, -2.5, 2.5, 3, count=100)
        draws = phmc.sample(KEY, *model, num_draws=3000).draws
        assert_moments(np.dstack(list(draws.values())), truth.mean, truth.sd)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_an_unknown_weight_has_a_prior_in_the_units_of_the_data(convert):
    A = rng(1).normal(3, 2, (15, 4)) * (rng(2).random((15, 4)) < 0.6)
    target, start = models.lasso(convert(A), RESPONSE, weight=None)
    assert target.penalty.parts[0].rate == pytest.approx(RESPONSE.std() / A.std() / 100)
    assert start["beta"].all()  # the origin is a spike of the prior
    with pytest.warns(phmc.SamplingWarning, match="One weight does not suit"):
        models.lasso(convert(A * [1, 1, 1, 1e5]), RESPONSE, weight=None)


@pytest.mark.slow
def test_unknown_weight_and_noise_recover_a_sparse_signal():
    generator = rng(1)
    A, beta = generator.normal(size=(100, 30)), np.append([3.0, -2.0], np.zeros(28))
    result = phmc.sample(KEY, *models.lasso(A, A @ beta + generator.normal(size=100), weight=None))
    assert np.abs(result.mean["beta"] - beta).max() < 0.4 and abs(result.mean["log_noise"]) < 0.25
    assert result.weights["weight"].mean() == pytest.approx(30 / 7.5, rel=0.3)
