"""An f of the user's gets the plan that the same posterior gets as a ready model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import phmc_jax as phmc
from phmc_jax import models
from phmc_jax import penalties as p
from phmc_jax._core.trees import pick
from phmc_jax.operators import Blur
from phmc_jax.structure.hyperparameters import hyperparameters_of
from phmc_jax.target import prepare
from tests.strategies import exact
from tests.truth import KEY, assert_mean, rng, trajectory_of, transform_of

IMAGE = rng().normal(size=(26, 26))
WIDE = rng(1).normal(size=(20, 200))
LABELS = np.arange(20) % 2
UNKNOWN_L1 = p.UnknownWeight(p.L1())


def deblurring(boundary):
    blur = Blur(np.ones((3, 3)) / 9, boundary)
    return models.inverse_problem(IMAGE, blur, p.UnknownWeight(p.TotalVariation()), noise=None)


READY = {
    "fitted to each axis": lambda: deblurring("valid"),
    "Fourier basis": lambda: deblurring("periodic"),
    "sum with the level": lambda: models.matrix_completion(
        np.where(IMAGE > 0.5, np.nan, IMAGE), weight=None, noise=None, intercept=True
    ),
    "banded precision": lambda: models.trend_filtering(IMAGE.ravel(), weight=5.0, noise=None),
    "rows of the design": lambda: models.glm(WIDE, np.arange(20) % 3, "multinomial"),
    "dense basis": lambda: models.glm(
        WIDE.T + 100, WIDE.sum(0), penalty=p.L1(1.0), noise=1.0, standardize=False
    ),
}


def plan_inside_jit(f, penalty, start, *data):
    plans = []

    def make(start, *data):
        plans.append(phmc.plan(phmc.Target(f, penalty, data), start))

    jax.eval_shape(make, start, *data)
    return str(plans[0])


@pytest.mark.parametrize("expected", READY)
def test_a_ready_model_inside_a_plain_function_keeps_its_plan(expected):
    ready, start = READY[expected]()
    own = phmc.plan(phmc.Target(lambda x: ready.smooth(x), ready.penalty), start)
    assert expected in str(own)
    assert str(own).splitlines()[:3] == str(phmc.plan(ready, start)).splitlines()[:3]


def test_traced_data_hide_neither_a_blur_nor_a_scale():
    def f(x, y, kernel):
        residuals = jax.scipy.signal.convolve(x[0], kernel, "valid") - y
        return jnp.sum(residuals**2) / 2 * jnp.exp(x[1]) - y.size / 2 * x[1]

    penalty = (p.TotalVariation(5.0), None)
    plan = plan_inside_jit(f, penalty, (IMAGE, 0.0), IMAGE[1:-1, 1:-1], np.ones((3, 3)))
    assert "fitted to each axis" in plan and "unknown scale '1'" in plan


LOSSES = {
    "logistic": (lambda z, y: jax.nn.softplus(z) - y * z, True),
    "with kinks": (lambda z, y: jnp.maximum(z, 0) - y * z + jnp.log1p(jnp.exp(-abs(z))), True),
    "probit": (lambda z, y: -jax.scipy.stats.norm.logcdf((2 * y - 1) * z), True),
    "robust": (lambda z, y: jnp.sqrt(1 + (z - y) ** 2), False),
    "poisson": (lambda z, y: jnp.exp(z) - (3 * y + 2) * z, False),
}


@pytest.mark.parametrize("name", LOSSES)
def test_only_a_loss_that_levels_off_is_a_classifier(name):
    loss, is_classifier = LOSSES[name]

    def f(beta, X, y):
        return jnp.sum(loss(X @ beta, y))

    data, start = (WIDE, 1.0 * LABELS), np.zeros(200)
    assert is_classifier == ("tempered" in str(phmc.plan(phmc.Target(f, UNKNOWN_L1, data), start)))
    assert is_classifier == ("tempered" in plan_inside_jit(f, UNKNOWN_L1, start, *data))


@pytest.mark.parametrize("loss", [lambda r: r**2 / 2, lambda r: 2.5 * jnp.log1p(r**2 / 4)])
def test_a_wide_regression_is_no_classifier_although_its_noise_level_can_rise(loss):
    def f(x):
        noise = jax.nn.softplus(x["s"])
        return jnp.sum(loss((WIDE @ x["beta"] - 3 * LABELS) / noise)) + 20 * jnp.log(noise)

    target = phmc.Target(f, {"beta": UNKNOWN_L1, "s": None})
    assert "tempered" not in str(phmc.plan(target, {"beta": np.zeros(200), "s": 0.0}))


def squares(beta):
    return jnp.sum((WIDE @ beta - LABELS) ** 2) / 2


SCALES = {
    "a noise level": (lambda b, s: squares(b) * jnp.exp(-2 * s) + 20 * s, [-2]),
    "a variance": (lambda b, s: squares(b) / jnp.exp(s) + 10 * s + s**2, [-1]),
    "beside a wide prior": (lambda b, s: squares(b) * jnp.exp(-2 * s) + 20 * s + b @ b, [-2]),
    "beside a tight prior": (lambda b, s: squares(b) * jnp.exp(-2 * s) + 1e3 * b @ b, []),
    "an intercept of counts": (
        lambda b, s: jnp.sum(jnp.exp(WIDE @ b + s) - LABELS * (WIDE @ b + s)),
        [],
    ),
    "no power": (lambda b, s: squares(b) / jax.nn.softplus(s) ** 2, []),
    "no second derivative": (lambda b, s: jnp.sum(jax.lax.igamma(1 + b**2, jnp.exp(s))), []),
}


@pytest.mark.parametrize("name", SCALES)
def test_a_scale_is_a_leaf_whose_exponential_multiplies_the_rest(name):
    f, powers = SCALES[name]
    target = phmc.Target(lambda x: f(x[0], x[1]["s"][0]), [p.L1(1.0), None])
    found = hyperparameters_of(*prepare(target, [np.zeros(200), {"s": np.zeros(1)}]))
    assert [each.power for each in found.members] == powers


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_beside_an_unknown_weight_a_noise_level_is_a_scale_and_an_intercept_of_counts_is_not(start):
    def scales(f):
        target = phmc.Target(lambda x: f(x["beta"], x["s"]), {"beta": UNKNOWN_L1, "s": None})
        return hyperparameters_of(*prepare(target, {"beta": np.full(200, start), "s": 0.0})).leaves

    assert scales(lambda b, s: squares(jnp.tanh(b)) * jnp.exp(-2 * s) + 20 * s) == ["s"]
    assert scales(SCALES["an intercept of counts"][0]) == []


def test_a_scale_that_makes_no_funnel_or_has_bounds_is_left_alone():
    def f(x, count):
        return squares(x["beta"]) * jnp.exp(-2 * x["s"]) + count * x["s"]

    start = {"beta": np.zeros(200), "s": 0.0}
    for count, of_scale in ((10**5, None), (20, p.Box(-3.0, 3.0))):
        target = phmc.Target(f, {"beta": p.L1(1.0), "s": of_scale}, (count,))
        assert not hyperparameters_of(*prepare(target, start))


def test_exact_draws_stay_exact_under_a_scale_of_ones_own():
    ready, (starts, _), (truth, weights) = exact.denoising()

    def own(x):
        return (x["x"], {"log_variance": x["log_noise"][..., None] * 2})

    def f(x):
        return ready.smooth({"x": x[0], "log_noise": x[1]["log_variance"][0] / 2})

    target = phmc.Target(f, (p.UnknownWeight(p.L1(), shape=3.0, rate=3.0, rank=3), None))
    tuning = exact.untuned(target, pick(own(starts), 0))
    assert transform_of(tuning).hyperparameters.leaves == ["1.log_variance"]
    ends = exact.assert_stays_exact(target, tuning, own(starts), (own(truth), weights))
    assert exact.share_moved(own(starts), ends) > 0.9


def test_exact_draws_stay_exact_for_a_classifier_of_ones_own():
    """Its intercepts come first, its classes are rows, and its prior is not on the levels."""
    generator, count = rng(), 10**6
    X = 1 + 2 * generator.normal(size=(2, 4))
    weight = generator.gamma(3, 1 / 3, count)
    x = (
        generator.normal(0, 2, (count, 3)),
        generator.laplace(size=(count, 3, 4)) / weight[:, None, None],
    )
    logs = special.log_softmax(x[1] @ X.T + x[0][..., None], 1)
    is_kept = generator.exponential(size=count) > -np.trace(logs, axis1=1, axis2=2)
    draws = pick((x, weight), np.flatnonzero(is_kept))
    (starts, _), truth = pick(draws, np.s_[:5000]), pick(draws, np.s_[5000:])

    def f(x):
        logs = jax.nn.log_softmax(X @ x[1].T + x[0])
        return jnp.sum(x[0] ** 2) / 8 - jnp.trace(logs)

    target = phmc.Target(f, (None, p.UnknownWeight(p.L1(), shape=3.0, rate=3.0)))
    tuning = exact.untuned(target, pick(starts, 0), num_steps=8)
    assert trajectory_of(tuning).mass.correlation.table.axis == 1
    np.testing.assert_allclose(transform_of(tuning).level_prior.precision, 1 / 4, rtol=1e-4)
    ends = exact.assert_stays_exact(target, tuning, starts, truth, thin=8)
    assert exact.share_moved(starts, ends) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_a_wide_regression_of_ones_own_mixes_as_the_ready_one_does(unit):
    X = rng().normal(size=(30, 60))
    y = unit * (X[:, :2].sum(1) + 0.3 * rng(1).normal(size=30))
    ready, start = models.lasso(X, y, weight=8 / unit, noise=None)
    own = phmc.Target(lambda x: ready.smooth(x), ready.penalty)
    results = [
        phmc.sample(KEY, own, start | {"log_noise": 0.0}),
        phmc.sample(KEY, ready, start),
    ]
    rates = [each.ess()["log_noise"] / each.stats["n_steps"].sum() for each in results]
    assert rates[0] > rates[1] / 3
    assert_mean(results[0].draws["log_noise"] - results[1].draws["log_noise"], 0)
