"""Gaussian approximations that once sent the chains astray."""

import jax
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.penalties import TotalVariation, UnknownWeight
from phmc_jax.target import prepare
from tests.truth import KEY, assert_mean, rng


def test_the_weight_of_blurred_counts_on_a_dark_background():
    blur = phmc.operators.Blur(np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256, "reflect")
    image = 30.0 * np.kron(rng().random((4, 4)) < 0.3, np.ones((8, 8)))
    counts = rng(1).poisson(np.asarray(blur(image)) + 1)
    penalty = UnknownWeight(TotalVariation(isotropic=True))
    model = phmc.models.inverse_problem(counts, blur, penalty, family="poisson", background=1.0)
    recipe = phmc.plan(model).transform
    (log_weight,) = jax.jit(type(recipe).fit)(recipe, *prepare(*model)).theta
    assert log_weight == pytest.approx(np.log(image.size / penalty.norm(image)), abs=2.5)


@pytest.mark.slow
def test_ratings_whose_noise_level_may_be_tiny():
    scores = 3 + rng().normal(size=(30, 3)) @ rng(1).normal(size=(3, 20)) / 2
    stars = np.where(rng(2).random(scores.shape) < 0.6, np.round(2 * scores) / 2, np.nan)
    model = phmc.models.matrix_completion(stars, weight=None, noise=None, intercept=True)
    result = phmc.sample(KEY, model)
    assert "sum with the level" in str(result.plan)
    # The energy's derivative in a smooth coordinate has a mean of zero.
    slopes = jax.vmap(jax.vmap(jax.grad(model.target.smooth)))(result.draws)
    assert_mean(slopes["log_noise"], 0)
