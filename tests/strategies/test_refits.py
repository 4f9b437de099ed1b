"""The Gaussian approximation recovers from a poor start, and warm-up says when it cannot."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import phmc_jax as phmc
from phmc_jax._core.compiling import Compiled
from phmc_jax.penalties import TotalVariation, UnknownWeight
from phmc_jax.target import prepare
from tests.truth import KEY, rng


def fitted(target, start):
    recipe = phmc.plan(target, start).transform
    return Compiled(type(recipe).fit, light=True)(recipe, *prepare(target, start))


def volatility():
    """The log variance of a series of returns, some of which are tiny and so hardly curve f."""
    returns = np.repeat([0.5, 2.0, 1.0], 40) * rng().normal(size=120)
    returns[::17] = 1e-4
    penalty = UnknownWeight(TotalVariation(), shape=1.0, rate=0.1)
    return phmc.Target(lambda h: jnp.sum(h + returns**2 * jnp.exp(-h)) / 2, penalty)


def test_a_fit_does_not_follow_an_expansion_that_has_failed():
    whitening = fitted(volatility(), np.zeros(120))
    assert 0 < whitening.theta[0] < 4
    assert np.abs(whitening.centre).max() < 5


@pytest.mark.slow
def test_a_mixed_model_whose_covariates_are_constant_within_groups():
    # This very table once lost its chains. A fit at its start is far from convex.
    draw, g = np.random.default_rng(3), np.repeat(np.arange(20), 40)
    table = pd.DataFrame(draw.normal(size=(20, 4))[g], columns=list("abcd"))
    table = table.assign(g=g, x=draw.normal(size=800))
    table["y"] = 0.5 * table.x + draw.normal(size=20)[g] + 0.5 * draw.normal(size=800)
    result = phmc.sample(KEY, phmc.models.glm("y ~ . + (1 | g)", table, "gaussian"))
    # The estimate within groups is that of least squares with an intercept for each.
    within = table - table.groupby("g").transform("mean")
    expected = within.x @ within.y / (within.x @ within.x)
    assert result.draws["beta"][..., -1].mean(1) == pytest.approx(expected, abs=0.01)
