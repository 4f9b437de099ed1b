import os
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax import SamplingWarning
from phmc_jax.penalties import L1, NonNegative
from phmc_jax.run.devices import threads
from tests.truth import KEY, SHIFT, Grid, assert_moments, key_of, python, rng, squares

TARGET = phmc.Target(squares, L1(2.0), (np.ones(5),))
START = np.zeros(5)
LASSO = Grid(lambda x: (x - 1) ** 2 / 2 + 2 * np.abs(x), -8, 8)
quiet = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")


@pytest.fixture(scope="module")
def clean():
    return phmc.sample(KEY, TARGET, START)


@pytest.mark.parametrize(
    "start", [[0] * 5, np.zeros(5, int), np.zeros(5, np.float32), jnp.zeros(5), np.zeros(5, bool)]
)
def test_any_kind_of_start(clean, start):
    np.testing.assert_array_equal(phmc.sample(KEY, TARGET, start).draws, clean.draws)


def test_either_kind_of_key_and_another_seed(clean):
    same = phmc.sample(jax.random.PRNGKey(SHIFT + 0), TARGET, START)
    np.testing.assert_array_equal(same.draws, clean.draws)
    other = phmc.sample(key_of(1), TARGET, START)
    series = np.concatenate([clean.draws, other.draws]).reshape(8, -1)
    assert np.abs(np.corrcoef(series) - np.eye(8)).max() < 0.1


def test_mixed_precision_and_a_scalar_start(float64):
    result = phmc.sample(KEY, phmc.Target(squares, L1(np.float32(2)), (np.float64(1),)), 0)
    assert result.draws.dtype == np.float64 and result.draws.shape == (4, 1000)
    assert_moments(result.draws, LASSO.mean, LASSO.sd)


@quiet
@pytest.mark.parametrize(("chains", "draws"), [(3, 7), (1, 1)])
def test_shapes(chains, draws):
    result = phmc.sample(KEY, TARGET, START, num_chains=chains, num_draws=draws)
    assert result.draws.shape == result.to_arviz().posterior["x"].shape == (chains, draws, 5)
    names = {"lp", "acceptance_rate", "diverging", "energy", "n_steps", "step_size"}
    assert {k: v.shape for k, v in result.stats.items()} == dict.fromkeys(names, (chains, draws))
    assert len(result.summary()) == 5 and f"{chains} chains × {draws} draws" in repr(result)


@quiet
@pytest.mark.slow
def test_lp_is_minus_u_at_every_draw_even_on_near_ties():
    model = problems.tv(32)
    result = phmc.sample(KEY, *model, num_draws=5000)
    for draws, lp in zip(result.draws, result.stats["lp"], strict=True):
        np.testing.assert_allclose(lp, -jax.vmap(model.target)(draws), rtol=1e-5)


def test_thin_and_store(clean):
    thinned = phmc.sample(KEY, TARGET, START, thin=2, num_draws=500)
    np.testing.assert_array_equal(thinned.draws, clean.draws[:, 1::2])
    assert thinned.stats["n_steps"].sum() == clean.stats["n_steps"].sum()
    stored = phmc.sample(KEY, TARGET, START, store=lambda x: {"first": x[0]})
    assert_moments(stored.draws["first"], LASSO.mean, LASSO.sd)


def test_the_draws_are_the_same_when_a_chunk_takes_many_calls(clean, monkeypatch):
    monkeypatch.setattr("phmc_jax.run.devices.placement.CPU_CHUNK_BYTES", 600)
    thinned = phmc.sample(KEY, TARGET, START, thin=2, num_draws=500)
    np.testing.assert_array_equal(thinned.draws, clean.draws[:, 1::2])
    np.testing.assert_array_equal(thinned.stats["lp"], clean.stats["lp"][:, 1::2])


@quiet
@pytest.mark.parametrize("fewest", [1, 2**19], ids=["its own program", "that of sampling"])
def test_warm_up_on_the_host_is_that_of_the_compiled_loop(fewest, monkeypatch, float64):
    def tuned():
        return phmc.sample(KEY, TARGET, START, num_warmup=30).tuning

    compiled = tuned()
    monkeypatch.setattr(threads, "_MOST_IN_ONE_PROGRAM", 0)
    monkeypatch.setattr(threads, "_FEWEST_FOR_OWN_PROGRAM", fewest)
    for ours, theirs in zip(*map(jax.tree.leaves, (tuned(), compiled)), strict=True):
        np.testing.assert_allclose(abs(ours), abs(theirs), rtol=1e-5, atol=1e-8)


@quiet
def test_a_large_image_is_tuned_alike_in_one_program(monkeypatch, float64):
    model = phmc.models.tv_denoising(rng().normal(size=(48, 48)), weight=2.0, noise=0.3)

    def tuned():
        return phmc.sample(KEY, model, num_warmup=20, num_draws=4).tuning

    on_host = tuned()
    monkeypatch.setattr(threads, "_FEWEST_IN_PARALLEL", 48**2)
    monkeypatch.setattr(threads.Threads, "advance_from", None)  # which only the host's loop calls
    for ours, theirs in zip(*map(jax.tree.leaves, (tuned(), on_host)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-8)


def test_many_chains_with_their_own_starts():
    starts = rng().normal(0, 10, (65, 5))
    result = phmc.sample(KEY, TARGET, initial_positions=starts, num_draws=200)
    assert len(np.unique(result.draws[:, -1, 0])) == 65
    assert_moments(result.draws, LASSO.mean, LASSO.sd)


def test_chains_split_unevenly_among_cores(monkeypatch, float64):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(3), raising=False)
    draws = phmc.sample(KEY, TARGET, START, num_chains=5).draws
    assert draws.dtype == np.float64 and len(np.unique(draws[:, -1, 0])) == 5
    assert_moments(draws, LASSO.mean, LASSO.sd)


def test_new_data_and_weights_compile_nothing(clean, caplog):
    phmc.sample(KEY, TARGET, START)
    with jax.log_compiles():
        for k in range(2, 7):
            phmc.sample(KEY, phmc.Target(squares, L1(k / 2), (k * np.ones(5),)), START)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


def test_nan_on_one_side():
    target = phmc.Target(lambda x: x**2 / 2 + 0 * jnp.sqrt(x))
    with pytest.warns(SamplingWarning, match="divergent"):
        result = phmc.sample(KEY, target, 1.0, num_draws=4000)
    assert result.draws.min() >= 0
    assert_moments(result.draws, stats.halfnorm.mean(), stats.halfnorm.std())


@pytest.mark.parametrize(
    ("f", "penalty", "message"),
    [
        (lambda x: jnp.log(x["a"]) + x["b"], None, "f is nan.*'a'"),
        (lambda x: jnp.sqrt(x["b"]), None, "gradient of f.*leaf 'b'"),
        (lambda x: x["a"] ** 2, {"a": NonNegative(), "b": None}, "penalty g is inf.*leaf 'a'\\."),
        (lambda x: jnp.stack([x["a"], x["b"]]), None, "f must return one number"),
    ],
)
def test_bad_start_names_the_leaf_and_the_term(f, penalty, message):
    with pytest.raises(ValueError, match=message):
        phmc.sample(KEY, phmc.Target(f, penalty), {"a": -1.0, "b": 0.0})


def test_nan_in_the_data_is_named():
    with pytest.raises(ValueError, match=r"args\[0\] holds NaN"):
        phmc.sample(KEY, phmc.Target(squares, L1(2.0), (np.full(5, np.nan),)), START)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nuts"}, "method must be one of"),
        ({"num_draws": 0}, "num_draws"),
        ({"num_chains": 1.5}, "num_chains"),
        ({"num_warmup": -1}, "num_warmup"),
        ({"initial_positions": np.zeros((2, 5))}, "either"),
        ({"devices": 2}, "devices must be"),
        ({"method": "rwm", "num_steps": 3}, "takes one step"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        phmc.sample(KEY, TARGET, START, **options)


def test_draws_too_large_for_memory():
    with pytest.raises(MemoryError, match=r"GB.*thin.*store_draws"):
        phmc.sample(KEY, phmc.Target(squares, args=(0.0,)), np.zeros(10**6), num_draws=10**7)


def test_a_column_that_broadcasts_into_a_square_warns():
    with pytest.warns(SamplingWarning, match="5×5"):
        phmc.sample(KEY, phmc.Target(squares, L1(2.0), (np.ones((5, 1)),)), START)


@quiet
def test_a_target_that_rejects_everything():
    target = phmc.Target(lambda x: jnp.where(x == 0, 0.0, jnp.inf))
    with pytest.warns(SamplingWarning, match="stuck"):
        result = phmc.sample(KEY, target, 0.0, num_draws=50)
    assert np.isnan(result.ess()) and np.isnan(result.rhat())


@quiet
def test_rounding_warnings():
    with pytest.warns(SamplingWarning, match="Rounding swamps.*jax_enable_x64"):
        phmc.sample(KEY, phmc.Target(lambda x: x**2 / 2 + 1e8), 0.0, num_warmup=20, num_draws=20)
    with pytest.warns(SamplingWarning, match="rounding.*coarse"):
        phmc.sample(KEY, phmc.Target(squares, args=(4e6,)), 4e6)


@quiet
def test_disagreeing_chains_and_short_runs_warn():
    wells = phmc.Target(lambda x: 50 * (x**2 - 1) ** 2)
    with pytest.warns(SamplingWarning, match="R-hat"):
        phmc.sample(KEY, wells, initial_positions=[-1, 1], step_size=0.01, inverse_mass=1.0)
    with pytest.warns(SamplingWarning, match="ESS"):
        phmc.sample(KEY, TARGET, START, num_draws=20)


def test_importing_has_no_side_effects():
    program = (
        "import sys, jax; before = dict(jax.config.values); import phmc_jax\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'arviz', 'matplotlib', 'pandas', 'numpyro'} & set(sys.modules)\n"
        "jax.config.update('jax_num_cpu_devices', 2); print(jax.device_count())"
    )
    assert python("-c", program, stdout=subprocess.PIPE).communicate()[0] == "2\n"
