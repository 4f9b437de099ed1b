"""An unknown weight without a sampler: its marginal, its draws, and its normalising constant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from phmc_jax import SamplingWarning
from phmc_jax import penalties as p
from phmc_jax.penalties.base import matched
from phmc_jax.penalties.normalisation import check_normalisation
from phmc_jax.penalties.smoothing import smoothed
from phmc_jax.penalties.unknown_weight import draw_weights
from tests.truth import KEY, assert_distributed, rng


@pytest.mark.parametrize(
    ("norm", "shape", "power"),
    [
        (p.TotalVariation(), (3,), 2),
        (p.NuclearNorm(), (3, 2), 6),
        (p.GaussianSmoothness(), (3,), 1),
    ],
    ids=["tv", "nuclear", "gaussian"],
)
def test_the_weight_is_integrated_out_and_drawn_from_its_conditional(norm, shape, power):
    points = rng().normal(size=(2, *shape))
    term = matched(p.UnknownWeight(norm, shape=2.0, rate=0.5), points[0])

    @jax.jit
    def measure(points):
        keys = jax.random.split(KEY, 5000)
        draws = jax.vmap(lambda key: draw_weights(key, term, points[0])["weight"])(keys)
        forces = [smoothed(each, 1e-4).gradient(points[0]) for each in (term, term.norm)]
        return jax.vmap(term.value)(points), jax.vmap(term.norm.value)(points), draws, forces

    values, norms, draws, (force, of_norm) = jax.tree.map(np.asarray, measure(points))
    alphas = np.geomspace(1e-5, 1e4, 4000)[:, None]
    joint = stats.gamma(2.0, scale=2.0).pdf(alphas) * alphas**power * np.exp(-alphas * norms)
    marginals = np.sum(joint * alphas, 0)
    np.testing.assert_allclose(np.diff(values), -np.diff(np.log(marginals)), atol=1e-4)
    conditional = stats.gamma(2.0 + power, scale=1 / (0.5 + norms[0]))
    assert_distributed(draws, conditional.cdf)
    np.testing.assert_allclose(force, conditional.mean() * of_norm, rtol=0.02)


def checked(penalty, x=None):
    x = jnp.ones(3) if x is None else x
    check_normalisation(matched(penalty, x), x)


UNKNOWN = p.UnknownWeight(p.L1([1.0, 1.0, 0.0]))


@pytest.mark.parametrize(
    "penalty",
    [
        UNKNOWN + p.NonNegative() + p.Monotone(),
        UNKNOWN + p.L1([0.0, 0.0, 1.0]) + p.Box(upper=[np.inf, np.inf, 1.0]),
        p.UnknownWeight(p.L1(center=-2.0)) + p.Box(-2.0),
        p.UnknownWeight(p.L1()) + p.LinearEqualities(np.ones(3), 0.0),
        p.UnknownWeight(p.L1(), rank=3) + p.Ball(),
        p.Horseshoe() + p.NonNegative(),
    ],
    ids=["cones", "other entries", "bound at the centre", "subspace", "confirmed", "horseshoe"],
)
def test_terms_that_keep_the_prior_pass(penalty):
    checked(penalty)


@pytest.mark.parametrize(
    "penalty",
    [
        UNKNOWN + p.Box(upper=[np.inf, 1.0, np.inf]),
        UNKNOWN + p.L1([0.0, 1.0, 1.0]),
        UNKNOWN + p.Ball(),
        p.UnknownWeight(p.L1()) + p.LinearEqualities(np.ones(3), 1.0),
        p.Horseshoe() + p.Box(-1.0, 1.0),
    ],
    ids=["bound", "second penalty", "ball", "plane", "horseshoe"],
)
def test_terms_that_alter_the_prior_are_named(penalty):
    with pytest.warns(SamplingWarning, match="does not keep its"):
        checked(penalty)


def test_terms_are_compared_leaf_by_leaf():
    x = {"a": 1.0, "b": np.ones(3), "c": np.ones(3)}
    x = jax.tree.map(jnp.asarray, x)
    penalty = p.L1(0.0) + {"a": p.Box(0.0, 2.0), "b": UNKNOWN, "c": p.Ball()}
    checked(penalty, x)
    with pytest.warns(SamplingWarning, match="does not keep its"):
        checked(penalty + {"a": None, "b": p.Box(0.5), "c": None}, x)
