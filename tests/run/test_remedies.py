"""Each warning names its cause, and following its advice helps."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage
from sklearn import datasets

import phmc_jax as phmc
from benchmarks import problems
from benchmarks.unknowns import problems as unknowns
from phmc_jax import SamplingWarning
from phmc_jax.penalties import L1, NonNegative, TotalVariation, UnknownWeight
from phmc_jax.run.results.propriety import is_improper
from phmc_jax.run.run import Run
from tests.sweeps import slow_except
from tests.truth import KEY, assert_mean, assert_moments, key_of, rng, squares

TARGET = phmc.Target(squares, L1(2.0), (np.ones(5),))
START = np.zeros(5)
quiet = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")


@pytest.fixture(scope="module")
def cancer():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    return phmc.models.logistic_regression(X, y, weight=1.0, intercept=True)


@quiet
@pytest.mark.slow
def test_target_acceptance_cures_divergences():
    # Eight schools (Rubin, 1981), in the form that has a funnel.
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def f(x):
        prior = squares(x["mean"] / 5, 0) + squares(x["log_sd"], 1.5)
        between = squares((x["effects"] - x["mean"]) * jnp.exp(-x["log_sd"]), 0) + 8 * x["log_sd"]
        return prior + between + squares(x["effects"] / errors, effects / errors)

    model = phmc.Target(f), {"mean": 0.0, "log_sd": 1.0, "effects": effects}

    def typical_count(**options):
        # A chain that sticks in the neck for a while has many at any step size, so take a median.
        runs = [phmc.sample(key_of(seed), *model, num_draws=10_000, **options) for seed in range(6)]
        return np.median([run.stats["diverging"].sum(1) for run in runs])

    with pytest.warns(SamplingWarning, match="divergent.*target_acceptance=0.95"):
        before = typical_count()
    assert typical_count(target_acceptance=0.95) < before / 2


@pytest.mark.parametrize("aim", [0.6, 0.9])
def test_target_acceptance_is_met(cancer, aim):
    result = phmc.sample(KEY, *cancer, target_acceptance=aim)
    assert result.stats["acceptance_rate"].mean() == pytest.approx(aim, abs=0.07)


@pytest.mark.parametrize("step_size", [0.2, 5.0])
def test_warm_up_works_around_a_fixed_step(cancer, step_size):
    result = phmc.sample(KEY, *cancer, step_size=step_size)
    assert result.tuning.step_size == np.float32(step_size)
    assert result.ess()["beta"].min() > 400


@quiet
@pytest.mark.slow
def test_a_fixed_setting_that_cannot_work_is_named():
    with pytest.warns(SamplingWarning, match="poorly with smoothing.*Leave that to warm-up"):
        before = phmc.sample(KEY, *problems.tv(8), smoothing=1.0)
    assert phmc.sample(KEY, *problems.tv(8)).ess().min() > 5 * before.ess().min()


@pytest.mark.parametrize(("centre", "sd"), [(1e9, 1.0), (1e5, 1e-5), (-1e15, 1e6)])
def test_warm_up_arrives_from_far_away(centre, sd, float64):
    target = phmc.Target(lambda x: squares((x - centre) / sd, 0))
    assert_moments((phmc.sample(KEY, target, np.zeros(2)).draws - centre) / sd, 0, 1)


@quiet
def test_a_slow_noise_level_is_named_and_min_ess_helps():
    with pytest.warns(SamplingWarning, match="unknown noise level mixes slowly.*min_ess=400"):
        phmc.sample(KEY, *unknowns.nile(), num_draws=12)
    with warnings.catch_warnings(action="error", category=SamplingWarning):
        result = phmc.sample(KEY, *unknowns.nile(), num_draws=50_000, min_ess=400)
    table = result.summary()
    assert 400 <= min(table.ess_bulk.min(), table.ess_tail.min()) < 1200


@quiet
@pytest.mark.slow
def test_a_slow_weight_is_named_and_fixing_it_helps():
    y = rng().normal(size=200)
    unknown = phmc.Target(squares, UnknownWeight(L1(), rate=1e-3), (y,))
    # A mass of the user's rules out joint moves.
    with pytest.warns(SamplingWarning, match="unknown weight 'weight' mixes slowly.*fix it"):
        before = phmc.sample(KEY, unknown, y, inverse_mass=1.0, num_draws=300)
    known = phmc.Target(squares, L1(np.median(before.weights["weight"])), (y,))
    after = phmc.sample(KEY, known, y, inverse_mass=1.0, num_draws=300)
    assert after.summary().ess_bulk.min() > 3 * before.summary().ess_bulk.min()


def test_a_chain_at_the_origin_is_no_sign_of_an_improper_posterior():
    target = phmc.Target(squares, L1(1.0), (jnp.ones(3),))
    assert not is_improper(target, jnp.zeros((2, 3)))


@pytest.mark.slow
def test_separable_labels_are_improper_until_the_weight_is_fixed():
    X, y = datasets.load_iris(return_X_y=True)
    with pytest.warns(SamplingWarning) as caught:
        phmc.sample(KEY, *phmc.models.logistic_regression(X, y == 0, weight=None, intercept=True))
    assert any("is improper" in str(each.message) for each in caught)
    fixed = phmc.models.logistic_regression(X, y == 0, weight=1.0, intercept=True)
    assert phmc.sample(KEY, *fixed, target_acceptance=0.95).ess()["beta"].min() > 200


@quiet
@pytest.mark.slow
def test_heavy_tails_warn_and_a_transform_helps():
    with pytest.warns(SamplingWarning, match="tails.*heavy.*transform"):
        phmc.sample(KEY, phmc.Target(lambda x: jnp.sum(jnp.log1p(x**2))), np.zeros(8))
    lighter = phmc.Target(lambda u: jnp.sum(jnp.logaddexp(u, -u)), output=jnp.sinh)
    assert_mean(np.abs(phmc.sample(KEY, lighter, np.zeros(8)).draws) > 6.314, 0.1)


def bright_counts():
    counts = rng().poisson(2500 + problems.camera(24)).astype(float)
    penalty = TotalVariation(0.01) + NonNegative()
    return phmc.Target(lambda x, y: jnp.sum(x - y * jnp.log(x)), penalty, (counts,)), counts


def nearly_noiseless():
    blurred = ndimage.uniform_filter(problems.camera(16), 3, mode="wrap")
    return phmc.models.tv_denoising(blurred, weight=0.047, noise=1e-6 * blurred.std())


@pytest.mark.parametrize("model", slow_except([bright_counts, nearly_noiseless]))
def test_a_run_that_is_hopeless_in_float32_is_told_early_and_float64_helps(model, monkeypatch):
    iterations, pause = [], Run.pause
    monkeypatch.setattr(Run, "pause", lambda *a: iterations.append(a[0].iteration) or pause(*a))
    with pytest.raises(SamplingWarning, match=r"Rounding swamps.*jax_enable_x64"):
        phmc.sample(KEY, *model())
    assert max(iterations) < 80
    with jax.enable_x64():
        assert phmc.sample(KEY, *model()).ess().min() > 200


def test_min_ess_warns_at_its_cap_and_serves_running_summaries():
    with pytest.warns(SamplingWarning, match="min_ess=100000 was not reached"):
        assert phmc.sample(KEY, TARGET, START, min_ess=1e5).num_draws == 1000
    result = phmc.sample(KEY, TARGET, START, min_ess=3000, num_draws=10**5, store_draws=False)
    assert 3000 <= result.ess().min() < 6000


def test_min_ess_stops_at_the_same_draw_after_a_resume(tmp_path):
    options = {"num_draws": 10**5, "checkpoint": tmp_path}
    phmc.sample(KEY, TARGET, START, min_ess=300, **options)
    resumed = phmc.sample(KEY, TARGET, START, min_ess=2000, **options)
    whole = phmc.sample(KEY, TARGET, START, min_ess=2000, num_draws=10**5)
    np.testing.assert_array_equal(resumed.draws, whole.draws)


def test_going_on_skips_warm_up_and_makes_new_draws_from_the_same_key():
    first = phmc.sample(KEY, TARGET, START)
    np.testing.assert_array_equal(first.positions, first.draws[:, -1])
    second = phmc.sample(KEY, TARGET, initial_positions=first.positions, tuning=first.tuning)
    assert second.tuning.step_size == first.tuning.step_size
    assert abs(np.corrcoef(first.draws.ravel(), second.draws.ravel())[0, 1]) < 0.1
    assert_mean(second.draws - first.draws, 0)
    for options, message in [
        ({"initial_position": START, "step_size": 0.1}, "leave out step_size"),
        ({"initial_position": START, "method": "rwm"}, "leave out method"),
        ({"initial_position": START[:4]}, "does not match the tuning"),
    ]:
        with pytest.raises(ValueError, match=message):
            phmc.sample(KEY, phmc.Target(squares, L1(), (0.0,)), tuning=first.tuning, **options)


@pytest.mark.parametrize(
    "options",
    [{"target_acceptance": 1.0}, {"target_acceptance": 0.9, "step_size": 0.1}, {"min_ess": 0}],
)
def test_bad_remedies_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        phmc.sample(KEY, TARGET, START, **options)
