"""Default priors neither overrule clear data nor have units, and old runs can still go on."""

import re
import warnings

import jax
import numpy as np
import pytest
from scipy import special

import phmc_jax as phmc
from benchmarks.problems import camera
from phmc_jax.models import glm, inverse_problem
from phmc_jax.operators import Blur, Mask
from phmc_jax.penalties import L1, Horseshoe, TotalVariation, UnknownWeight
from phmc_jax.penalties.core import descendants
from tests.strategies.test_jumps import orthogonal_design, posterior_mean
from tests.sweeps import slow_except
from tests.truth import KEY, rng


def rate_of(model):
    (found,) = (each for each in descendants(model.target.penalty) if hasattr(each, "rate"))
    return float(found.rate)


@pytest.mark.parametrize(("rows", "columns"), [(20, 1), (42, 1), (50, 5), (200, 10), (5000, 3)])
def test_an_effect_of_four_standard_errors_keeps_nine_tenths_of_its_size(rows, columns):
    effect = 4 / rows**0.5
    X, y = orthogonal_design(rows, effect * np.eye(columns)[0], np.ones(columns))
    for noise in (None, 1.0):
        rate = rate_of(glm(X, y, noise=noise))
        assert posterior_mean(X, y, 1, rate, np.zeros(1), np.zeros(1)) > 0.9 * effect


@pytest.mark.parametrize("family", ["cox", "bernoulli", "poisson"])
def test_a_clear_treatment_is_shrunk_by_under_a_tenth_of_four_standard_errors(family):
    generator, treated = rng(), np.arange(120) % 2
    y = {
        "cox": np.c_[generator.exponential(np.exp(-1.0 * treated)), generator.random(120) < 0.6],
        "bernoulli": generator.random(120) < special.expit(2.5 * treated - 2.5),
        "poisson": generator.poisson(np.exp(1.5 * treated - 1.5)),
    }[family]
    flat = glm(treated[:, None], y, family, unpenalized=True).target
    held = glm(treated[:, None], y, family)
    grid = np.linspace(-2, 9, 2001)
    level = np.linspace(-9, 2, 221)

    def mean_and_sd(target):
        def value(beta, intercept):
            rest = {} if family == "cox" else {"intercept": intercept}
            return target({"beta": beta[None]} | rest)

        values = jax.jit(jax.vmap(jax.vmap(value, (None, 0)), (0, None)))(grid, level)
        chances = special.softmax(-np.asarray(values, float)).sum(1)
        return (mean := chances @ grid), (chances @ (grid - mean) ** 2) ** 0.5

    (mean, sd), (shrunk, _) = mean_and_sd(flat), mean_and_sd(held.target)
    assert 0 < mean - shrunk < 0.4 * sd


@pytest.mark.parametrize("shape", [(500, 30), (80, 100), (12, 12)])
def test_a_table_of_many_columns_keeps_its_vague_prior(shape):
    X, y = rng().normal(size=shape), rng(1).normal(size=shape[0])
    assert rate_of(glm(X, y)) == pytest.approx(y.std() / 100)


def test_a_slab_has_no_unit():
    X = rng().normal(size=(60, 4))
    y = X[:, :2] @ [50, 30] + 20 * rng(1).normal(size=60)

    def rise(unit):
        target, start = glm(X, y / unit, penalty=Horseshoe(slab=2.0), noise=20 / unit)
        level = start["intercept"]
        ends = ([50.0, 30, 1, 1], [12.0, 7, 1, 1])
        return np.diff([target({"beta": np.divide(b, unit), "intercept": level}) for b in ends])

    np.testing.assert_allclose(rise(1), rise(100), rtol=1e-3)


@pytest.mark.parametrize("noise", [0.03, 0.1])
@pytest.mark.slow
def test_intervals_on_a_photograph_cover_its_pixels(noise):
    truth = camera(32) / 255
    seen = truth + noise * rng().normal(size=truth.shape)
    model = inverse_problem(seen, None, UnknownWeight(TotalVariation()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", phmc.SamplingWarning)
        draws = phmc.sample(KEY, model, num_warmup=200, num_draws=200).draws["x"]
    low, high = np.quantile(draws, [0.025, 0.975], (0, 1))
    assert np.mean((low < truth) & (truth < high)) > 0.8


def test_the_noise_is_estimated_only_where_the_data_are_a_picture():
    seen = camera(32) / 255 + 0.1 * rng().normal(size=(32, 32))
    for operator in (None, Blur(np.ones((2, 2)) / 4), Mask(rng(1).random((32, 32)) < 0.45)):
        target, start = inverse_problem(seen, operator, TotalVariation())
        assert list(start) == ["x"] and 0.07 < target.likelihood.noise < 0.2
    mixing = rng(2).normal(size=(200, 1024))
    sampled = (
        inverse_problem(mixing @ seen.ravel(), mixing, TotalVariation(), shape=(32, 32)),
        inverse_problem(seen, None, phmc.penalties.NuclearNorm()),
        inverse_problem(seen, None, TotalVariation(), noise=None),
    )
    assert all("log_noise" in start for _, start in sampled)


def test_traced_data_with_every_second_row_missing_get_the_same_level():
    seen = rng().normal(size=(24, 24))
    mask = np.broadcast_to(np.arange(24)[:, None] % 2 == 0, seen.shape)

    def level(seen, mask):
        return inverse_problem(seen, Mask(mask), TotalVariation()).target.likelihood.noise

    for traced in jax.jit(lambda y: level(y, mask))(seen), jax.jit(level)(seen, mask):
        assert traced == pytest.approx(level(seen, mask), rel=1e-4)


def test_weights_give_the_prior_of_repeated_rows():
    X, y = rng().normal(size=(40, 2)), np.c_[rng(1).exponential(size=40), np.arange(40) % 4 == 0]
    weighted = glm(X, y, "cox", ties="breslow", sample_weight=np.full(40, 2.0))
    repeated = glm(np.tile(X, (2, 1)), np.tile(y, (2, 1)), "cox", ties="breslow")
    assert rate_of(weighted) == pytest.approx(rate_of(repeated))


TABLE, RESPONSE = orthogonal_design(40, [3.0, 0.0], [1, 2])
PICTURE = rng().normal(size=(12, 12))
OLD_RATE, OLD_SLAB = RESPONSE.std() / 100, 2 / RESPONSE.std()
CHANGED = {
    "rate": (
        lambda r: glm(TABLE, RESPONSE, penalty=r and UnknownWeight(L1(), rate=r)),
        *(OLD_RATE, None),
    ),
    "slab": (lambda c: glm(TABLE, RESPONSE, penalty=Horseshoe(slab=c)), OLD_SLAB, 2.0),
    "noise": (lambda s: inverse_problem(PICTURE, None, TotalVariation(), noise=s), None, "auto"),
}


def value_named(name, text):
    named = re.search(rf"{name}=(None|[\d.e-]*\d)", text)[1]
    return None if named == "None" else float(named)


@pytest.mark.parametrize("name", CHANGED)
def test_a_model_knows_the_argument_that_restores_its_earlier_default(name):
    build, old, new = CHANGED[name]
    assert value_named(name, build(new).target.about.former) == pytest.approx(old)


@pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
@pytest.mark.parametrize("name", slow_except(CHANGED, "rate"))
def test_a_run_under_an_old_default_names_the_argument_that_resumes_it(name, tmp_path):
    build, old, new = CHANGED[name]
    options = {"num_warmup": 0, "checkpoint": tmp_path}
    phmc.sample(KEY, build(old), num_draws=2, **options)
    with pytest.raises(phmc.CheckpointError, match="earlier default") as refusal:
        phmc.sample(KEY, build(new), num_draws=3, **options)
    restored = build(value_named(name, str(refusal.value)))
    assert phmc.sample(KEY, restored, num_draws=3, **options).num_draws == 3
