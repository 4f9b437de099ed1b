"""Every run that a release stored opens whole, and can be extended. Never regenerate them."""

import json
import shutil

import jax
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.penalties import L1, UnknownWeight
from tests.storage import calls
from tests.storage.calls import CALLS, HERE
from tests.sweeps import slow_except
from tests.truth import KEY

pytestmark = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
# What the release that wrote each run, or a later one that could read its classes, found in it.
AS_RELEASED = json.loads((HERE / "as_released.json").read_text())


def total(tree):
    return sum(float(np.sum(leaf, dtype=float)) for leaf in jax.tree.leaves(tree))


def contents(result):
    tuning = result.tuning
    parts = {
        name: getattr(result, name)
        for name in ["draws", "stats", "weights", "mean", "sd", "positions"]
    }
    for name in ("inverse_mass", "step_size", "smoothing", "trajectory_length"):
        parts[name] = getattr(tuning, name)
    return {name: total(part) for name, part in parts.items()} | {
        "interval": total(result.interval()),
        "num_draws": result.num_draws,
        "num_warmup": result.plan.num_warmup,
        "num_reasons": len(result.plan.reasons),
        "mass_size": sum(map(np.size, jax.tree.leaves(tuning.inverse_mass))),
    }


def test_every_stored_run_is_tested():
    stored = {path.parent.relative_to(HERE).as_posix() for path in HERE.glob("*/*/state.npz")}
    assert stored == set(CALLS)
    assert set(AS_RELEASED) == {name for name in CALLS if not name.endswith("warming")}


@pytest.mark.parametrize("name", AS_RELEASED)
def test_opens_whole(name):
    result = phmc.load(HERE / name)
    assert contents(result) == pytest.approx(AS_RELEASED[name], rel=1e-5, abs=1e-6)
    assert result.tuning.method == "p_hmc" and "Plan for p_hmc" in repr(result.plan)


def test_labels_and_sums_over_blocks_open_too():
    result = phmc.load(HERE / "format_1/running")
    expected = json.loads((HERE / "format_1/expected.json").read_text())
    assert result.summary().index.tolist() == ["beta[a]", "beta[é]", "rest.0", "weight"]
    np.testing.assert_allclose(result.summary()["mean"], expected["mean"], atol=1e-6)
    np.testing.assert_allclose(result.tuning.inverse_mass, expected["inverse mass"], atol=1e-6)
    days = phmc.load(HERE / "format_2/tiles").to_arviz().posterior["day"].values
    assert list(days) == list(calls.DAYS)
    result = phmc.load(HERE / "format_4/summaries")
    parts = (result.weights, result.positions, result.tuning.inverse_mass, result.interval())
    expected = json.loads((HERE / "format_4/expected.json").read_text())["summaries"]
    assert total((parts, result.block_sd())) == pytest.approx(expected, rel=1e-5)


QUICK = ["format_1/running", "format_1/warming", "format_4/dense", "format_8/own_class"]


@pytest.mark.parametrize("name", slow_except(CALLS, *QUICK, "format_9/draws"))
def test_can_be_extended(name, tmp_path, monkeypatch):
    monkeypatch.setattr("phmc_jax.run.storage.cache.source_key", lambda: "a later release")
    path = shutil.copytree(HERE / name, tmp_path / "run")
    old = None if name.endswith("warming") else phmc.load(path)
    count = old.num_draws if old else 0
    with pytest.warns(phmc.SamplingWarning, match="warm up again"):
        calls.run(name, path, count + 20)
    result = calls.run(name, path, count + 40)
    assert result.num_draws == count + 40
    assert result.stats["acceptance_rate"][:, count:].mean() > 0.3
    assert np.all(result.stats["step_size"][:, count:] == result.tuning.step_size)
    loaded = phmc.load(path)
    np.testing.assert_equal(loaded.stats, result.stats)
    np.testing.assert_equal(jax.tree.leaves(loaded.mean), jax.tree.leaves(result.mean))
    if old:
        first = jax.tree.map(lambda x: x[:, :count], (loaded.draws, loaded.stats, loaded.weights))
        np.testing.assert_equal(first, (old.draws, old.stats, old.weights))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("format_1/draws", {"y": (4.0, -3.01)}),
        ("format_1/warming", {"rate": 2.0}),
        ("format_1_models/lasso-known", {"shift": 0.01}),
    ],
)
def test_another_posterior_is_refused(name, change, tmp_path):
    with pytest.raises(phmc.CheckpointError, match="its U has other values"):
        calls.run(name, shutil.copytree(HERE / name, tmp_path / "run"), 60, **change)


def test_a_run_that_has_enough_draws_is_returned_and_left_as_it_is(tmp_path):
    path = shutil.copytree(HERE / "format_1/draws", tmp_path / "run")
    result = calls.run("format_1/draws", path, 30)
    np.testing.assert_array_equal(result.draws["beta"], phmc.load(path).draws["beta"][:, :30])
    assert (path / "state.npz").read_bytes() == (HERE / "format_1/draws/state.npz").read_bytes()


def test_the_rate_that_early_releases_took_by_default_is_named(tmp_path):
    path = shutil.copytree(HERE / "format_1/draws", tmp_path / "run")
    target, start = calls.own_model()
    penalty = {"beta": UnknownWeight(L1(), rate=0.01), "rest": None}
    other = phmc.Target(calls.own_f, penalty, target.args)
    with pytest.raises(phmc.CheckpointError, match=r"earlier default, pass rate=1\.0"):
        phmc.sample(jax.random.key(0), other, start, num_chains=2, checkpoint=path)


def test_a_tuning_and_a_plan_of_another_release_are_renewed():
    old = phmc.load(HERE / "format_1/draws")
    target, start = calls.own_model()
    with pytest.warns(phmc.SamplingWarning, match="warm up again"):
        result = phmc.sample(KEY, target, initial_positions=old.positions, tuning=old.tuning)
    assert result.stats["acceptance_rate"].mean() > 0.5 and result.ess()["beta"].min() > 100
    planned = phmc.sample(KEY, target, start, num_chains=2, plan=old.plan)
    assert planned.plan.reasons[0] == result.plan.reasons[0]
    with pytest.warns(phmc.SamplingWarning, match="warm up again"):
        chains = jax.eval_shape(lambda: phmc.run_chains(KEY, target, old.positions, old.tuning))
    assert chains.draws["beta"].shape == (2, 1000, 2)
    with pytest.warns(phmc.SamplingWarning, match="warm up again"):
        state = jax.eval_shape(lambda: phmc.kernel(target, old.tuning).init(start))
    assert state.weights.keys() == {"weight"}


def test_the_users_settings_outlive_the_tuning():
    settings = phmc.load(HERE / "format_8/own_class").tuning._settings
    assert settings.as_arguments() == {"method": "p_hmc", "target_acceptance": pytest.approx(0.9)}
