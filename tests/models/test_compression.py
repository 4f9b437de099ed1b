"""A tall Gaussian regression has the same posterior on the rows of its QR factor."""

import jax
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.models import glm, lasso
from phmc_jax.target import prepare, with_fewer_rows
from tests.sweeps import slow_except
from tests.truth import KEY, assert_moments, rng

# One column repeats another, one is constant, and one is tiny.
X = rng().normal(5, 1, (3000, 6)) * [1, 1, 1, 1e-6, 0, 0]
X[:, 4] = X[:, 0]
X[:, 5] = 0.3
Y = 100 + X[:, 0] + 1e6 * X[:, 3] + rng(1).normal(0, 0.1, 3000)
MODELS = {
    "glm": lambda: glm(X, Y, offset=X[:, 1] / 9, sample_weight=np.arange(3000) % 3 / 2),
    "lasso": lambda: lasso(X, Y, weight=1.0, noise=0.1),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_energy_and_its_gradient_are_the_same(name, float64):
    target, start = prepare(*MODELS[name]())
    x = jax.tree.map(lambda leaf: leaf + rng(2).normal(size=np.shape(leaf)), start)
    for short in (with_fewer_rows(target), jax.jit(with_fewer_rows)(target)):
        assert short.likelihood.observed.shape == (8,)
        np.testing.assert_allclose(short(x), target(x), rtol=1e-10)
        pairs = (jax.tree.leaves(each.gradient_function()(x)) for each in (short, target))
        for found, expected in zip(*pairs, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("entry", slow_except(["sample", "jit"], "sample"))
def test_the_draws_in_float32_where_the_fit_is_close(entry):
    covariates = rng(3).normal(size=(20_000, 3))
    y = covariates @ [1.0, -2.0, 0.5] + rng(4).normal(0, 0.01, 20_000)
    model = glm(covariates, y, weight=0.0, noise=0.01, intercept=False)

    def pure(model):
        return phmc.run_chains(KEY, model, *phmc.warm_up(KEY, model))

    draws = (phmc.sample(KEY, model) if entry == "sample" else jax.jit(pure)(model)).draws["beta"]
    covariance = np.linalg.inv(covariates.T @ covariates)
    assert_moments(draws, covariance @ covariates.T @ y, 0.01 * np.sqrt(np.diag(covariance)))
