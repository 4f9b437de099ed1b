"""Models that are built inside jit or vmap are the models that are built outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import phmc_jax as phmc
from phmc_jax.models import glm, inverse_problem, trend_filtering
from phmc_jax.operators import Blur, Fourier, Mask, Radon
from tests.truth import KEY, Grid, assert_moments, rng

P = phmc.penalties
X = np.c_[rng(0).normal(3, 2, (30, 3)), np.full(30, 0.1)]
Y = X[:, 0] + rng(1).normal(size=30)
COUNTS = rng(2).poisson(3, 30).astype(float)
WEIGHTS = np.arange(30.0) % 3
IMAGE = rng(3).poisson(9, (8, 8)).astype(float)
KERNEL = np.outer([1, 2, 1], [1, 3, 1]) / 20
SEEN = np.arange(64).reshape(8, 8) % 3 < 2
GAPPY = np.where(np.isin(np.arange(30), [0, 7, 8, 29]), np.nan, Y)
TV = P.UnknownWeight(P.TotalVariation())

BUILDS = {
    "gaussian": (glm, X, Y),
    "weighted": (lambda X, y, w: glm(X, y, "quantile", sample_weight=w), X, Y, WEIGHTS),
    "bernoulli": (lambda X, y: glm(X, y, "bernoulli", standardize=False), X, np.sign(Y - 3)),
    "binomial": (lambda y, n: glm(X, y, "binomial", trials=n), COUNTS, COUNTS + 2),
    "exposure": (lambda y, o: glm(X, y, "negative_binomial", offset=o), COUNTS, Y / 9),
    "classes": (lambda X, w: glm(X, COUNTS % 3, "multinomial", weight=w), X, np.arange(1.0, 5)),
    "sparse": (lambda X: glm(X, Y), sparse.BCOO.fromdense(X * (X > 2))),
    "bounded": (lambda w: glm(X, Y, penalty=P.L1(w) + P.Box(1, 2)), 2.0),
    "gaps": (lambda y: trend_filtering(y, weight=None, noise=None), GAPPY),
    "path": (lambda w: trend_filtering(Y, weight=w, noise=1.0, positions=np.arange(30) ** 2), 2.0),
    "blur": (lambda y, k: inverse_problem(y, Blur(k, "reflect"), TV), IMAGE, KERNEL),
    "photons": (
        lambda y, k, m: inverse_problem(y, Mask(m) @ Blur(k), TV, family="poisson"),
        *(IMAGE, KERNEL, SEEN),
    ),
    "k-space": (lambda y, m: inverse_problem(y, Fourier(m), TV), np.fft.fft2(IMAGE) / 8, SEEN),
    "matrix": (lambda A, w: inverse_problem(Y, A, P.L1(w), noise=1.0), X[:, :3], 2.0),
}


@pytest.mark.parametrize("name", BUILDS)
def test_the_target_and_the_start_are_the_same(name):
    build, *data = BUILDS[name]
    target, start = build(*data)
    x = jax.tree.map(lambda leaf: leaf + rng(4).uniform(0.1, 0.2, np.shape(leaf)), start)

    def inside(*data):
        model = build(*data)
        return model.target(x), model.initial_position

    value, traced_start = jax.jit(inside)(*data)
    np.testing.assert_allclose(value, target(x), rtol=1e-3)
    for found, expected in zip(*map(jax.tree.leaves, (traced_start, start)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0.02, atol=0.02)


def test_a_path_of_weights_and_data_sets_under_vmap():
    column = X[:, :1] / 10

    def draws(y, weight):
        model = glm(column, y, weight=weight, noise=1.0, intercept=False, standardize=False)
        positions, tuning = phmc.warm_up(KEY, model)
        return phmc.run_chains(KEY, model, positions, tuning).draws["beta"][..., 0]

    cases = np.stack([Y / 9, -Y / 20]), np.array([0.5, 3.0])
    for found, y, weight in zip(jax.jit(jax.vmap(draws))(*cases), *cases, strict=True):
        square, cross = (column**2).sum(), y @ column[:, 0]
        truth = Grid(lambda b: square * b**2 / 2 - cross * b + weight * abs(b), -9, 9)  # noqa: B023
        assert_moments(found, truth.mean, truth.sd)


def test_traced_labels_that_are_not_binary_give_nan_and_no_other_model():
    def value(y):
        target, start = glm(X, y, "bernoulli")
        return target(start)

    assert jnp.isnan(jax.jit(value)(1 + COUNTS % 2))


def with_first(values, wrong):
    return np.append(wrong, values.ravel()[1:]).reshape(values.shape)


INVALID = {
    "a negative count": (lambda y: glm(X, y, "poisson"), COUNTS, -9),
    "half a count": (lambda y: glm(X, y, "negative_binomial"), COUNTS, 0.5),
    "more successes than trials": (lambda y: glm(X, y, "binomial", trials=20), COUNTS, 21),
    "half a trial": (lambda n: glm(X, COUNTS, "binomial", trials=n), COUNTS + 2, 20.5),
    "gamma at zero": (lambda y: glm(X, y, "gamma"), COUNTS + 1, 0),
    "a negative weight of a row": (lambda w: glm(X, Y, sample_weight=w), WEIGHTS, -1),
    "an event of 2": (lambda e: glm(X, jnp.c_[COUNTS, e], "cox"), WEIGHTS % 2, 2),
    "a negative time": (lambda t: glm(X, jnp.c_[t, WEIGHTS % 2], "cox"), COUNTS, -1),
    "a negative penalty": (lambda w: glm(X, Y, weight=w), np.ones(4), -1),
    "crossed bounds": (lambda b: glm(X, Y, penalty=P.Box(b, 1.0)), np.zeros(4), 2),
    "a negative noise level": (lambda s: glm(X, Y, noise=s[0]), np.ones(1), -1),
    "a map of noise": (lambda s: inverse_problem(IMAGE, None, TV, noise=s), IMAGE + 1, -1),
    "negative photons": (lambda y: inverse_problem(y, None, TV, family="poisson"), IMAGE, -1),
    "a grey mask": (lambda m: inverse_problem(IMAGE, Mask(m), TV, noise=1.0), SEEN * 1.0, 0.5),
    "a series of counts": (lambda y: trend_filtering(y, family="poisson"), COUNTS, -1),
    "successes in turn": (
        lambda y: trend_filtering(y, family="binomial", trials=20),
        COUNTS,
        21,
    ),
}


@pytest.mark.parametrize("name", INVALID)
def test_traced_data_that_would_be_refused_give_nan(name):
    build, valid, wrong = INVALID[name]
    with pytest.raises(ValueError):
        build(with_first(valid, wrong))

    @jax.jit
    def value(data):
        target, start = build(data)
        return target(start)

    assert np.isfinite(value(valid)) and np.isnan(value(with_first(valid, wrong)))


def test_a_potential_that_is_nan_gives_draws_that_are_nan():
    def target(weight):
        return phmc.Target(lambda x: jnp.sum(x**2), P.L1(weight))

    positions, tuning = phmc.warm_up(KEY, target(1.0), np.ones(2), num_warmup=0)
    draw = jax.jit(lambda w: phmc.run_chains(KEY, target(w), positions, tuning, num_draws=3).draws)
    assert np.isfinite(draw(1.0)).all() and np.isnan(draw(-1.0)).all()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda y: glm(X, y, "multinomial"), "to find its classes"),
        (lambda y: Radon(y), "cannot be traced"),
        (lambda y: trend_filtering(Y, weight=1.0, noise=1.0, positions=y), "of positions"),
        (lambda y: phmc.models.lasso(X * y[:, None], Y, weight=1.0, noise=1.0), "take traced data"),
    ],
)
def test_what_needs_numbers_says_so(build, words):
    with pytest.raises(TypeError, match=words):
        jax.eval_shape(build, COUNTS)
