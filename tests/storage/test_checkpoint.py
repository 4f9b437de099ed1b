import errno
import platform
from typing import NamedTuple

import filelock
import jax
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax import CheckpointError
from phmc_jax.penalties import L1
from phmc_jax.run.storage import archive
from phmc_jax.run.storage.checkpoint import Checkpoint
from phmc_jax.target import Origin
from tests.storage import calls
from tests.truth import KEY, assert_moments, python, squares

pytestmark = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")


def run(path, key=KEY, change=(), **options):
    options = {"num_warmup": 60, "num_draws": 40, "num_chains": 2} | options
    return phmc.sample(key, *calls.own_model(**dict(change)), checkpoint=path, **options)


def assert_same(left, right):
    def contents(result):
        summaries = (result.mean, result.sd, result.interval(), result.ess())
        return result.draws, result.stats, result.weights, result.tuning, summaries

    jax.tree.map(np.testing.assert_array_equal, contents(left), contents(right))


def snapshot(path):
    return {file.name: file.read_bytes() for file in path.glob("*.npz")}


@pytest.mark.parametrize("store_draws", [True, False])
def test_extend_repeat_and_load(store_draws, tmp_path):
    whole = run(None, num_draws=100, store_draws=store_draws)
    run(tmp_path, store_draws=store_draws)
    assert_same(run(tmp_path, num_draws=100, store_draws=store_draws), whole)
    assert_same(run(tmp_path, num_draws=100, store_draws=store_draws), whole)
    assert_same(phmc.load(tmp_path), whole)
    assert phmc.load(tmp_path).to_arviz().posterior["weight"].shape == (2, 100)


def test_fewer_draws_cut_nothing(tmp_path):
    run(tmp_path)
    before = snapshot(tmp_path)
    assert_same(run(tmp_path, num_draws=20), run(None, num_draws=20))
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": jax.random.key(1)}, "key"),
        ({"change": {"start": 2.0}}, "start"),
        ({"change": {"y": (4.0, -3.001)}}, "data"),
        ({"change": {"rate": 2.0}}, "penalty|its U"),
        ({"change": {"f": lambda x, y: 1.1 * calls.own_f(x, y)}}, "its U has other values"),
        ({"target_acceptance": 0.9}, "target_acceptance"),
        ({"thin": 2}, "thin"),
        ({"num_warmup": 61}, "num_warmup"),
        ({"store": lambda x: x["beta"]}, "draw shape"),
    ],
)
def test_another_run_is_refused(change, message, tmp_path):
    run(tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(CheckpointError, match=message):
        run(tmp_path, **change)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("name", ["state.npz", "draws-0000000000.npz"])
@pytest.mark.parametrize("damage", ["truncate", "flip", "empty"])
def test_damage_is_reported_and_left_alone(name, damage, tmp_path):
    run(tmp_path)
    content = (tmp_path / name).read_bytes()
    at = content.index(b"NUMPY") + 128
    flipped = content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]
    (tmp_path / name).write_bytes(
        {"truncate": content[:-30], "flip": flipped, "empty": b""}[damage]
    )
    before = snapshot(tmp_path)
    for open_it in (run, phmc.load):
        with pytest.raises(CheckpointError, match="truncated or damaged"):
            open_it(tmp_path)
    assert snapshot(tmp_path) == before


def test_a_pickle_is_never_loaded(tmp_path):
    np.savez(tmp_path / "state.npz", manifest=np.array([{}], object))
    with pytest.raises(CheckpointError, match="damaged"):
        phmc.load(tmp_path)


def test_a_newer_format(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", archive.FORMAT_VERSION + 1)
        run(tmp_path)
    with pytest.raises(CheckpointError, match="Upgrade"):
        run(tmp_path)


def test_a_bound_that_the_chains_never_reach_is_part_of_the_run(tmp_path):
    def sample(upper):
        target = phmc.Target(squares, phmc.penalties.Box(upper=upper), (0.0,))
        return phmc.sample(KEY, target, np.zeros(3), num_draws=5, checkpoint=tmp_path)

    sample(20.0)
    with pytest.raises(CheckpointError, match="penalty"):
        sample(20.1)


def test_a_full_disk(tmp_path, monkeypatch):
    first = run(tmp_path)

    def fill_up(file, **_):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(CheckpointError, match="No space left"):
        patch.setattr(np, "savez", fill_up)
        run(tmp_path, num_draws=80)
    assert_same(phmc.load(tmp_path), first)
    assert_same(run(tmp_path, num_draws=80), run(None, num_draws=80))


def test_two_runs_on_one_path(tmp_path):
    with filelock.FileLock(tmp_path / "lock"), pytest.raises(CheckpointError, match="Another run"):
        run(tmp_path)


def test_a_directory_of_other_files(tmp_path):
    (tmp_path / "thesis.tex").write_text("")
    with pytest.raises(CheckpointError, match="empty directory"):
        run(tmp_path)


def test_warm_up_is_stored_too(tmp_path, monkeypatch):
    write = Checkpoint.write

    def die_midway(self, positions, cache, collector):
        write(self, positions, cache, collector)
        if cache.iteration >= 40:
            raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Checkpoint, "is_due", True)
        patch.setattr(Checkpoint, "write", die_midway)
        run(tmp_path)
    with pytest.raises(CheckpointError, match="no draws yet"):
        phmc.load(tmp_path)
    assert_same(run(tmp_path), run(None))


def test_other_code_warms_up_again_and_appends_valid_draws(tmp_path, monkeypatch):
    first = run(tmp_path)
    monkeypatch.setattr("phmc_jax.run.storage.cache.source_key", lambda: "another")
    outdated = phmc.load(tmp_path)
    assert outdated.tuning.step_size == first.tuning.step_size
    assert repr(outdated.plan) == repr(first.plan)
    np.testing.assert_equal(outdated.tuning.inverse_mass, first.tuning.inverse_mass)
    with pytest.warns(phmc.SamplingWarning, match="warm up again"):
        longer = run(tmp_path, num_draws=4000)
    np.testing.assert_array_equal(longer.draws["beta"][:, :40], first.draws["beta"])
    steps = longer.stats["step_size"][0]
    assert steps[39] == first.tuning.step_size != steps[40] == longer.tuning.step_size
    assert_moments(longer.draws["rest"][0], 0.0, 1.0)
    assert_same(run(tmp_path, num_draws=4000), longer)


class Unsorted(NamedTuple):
    second: np.ndarray
    first: float


@pytest.mark.parametrize("store_draws", [True, False])
def test_a_class_of_the_users_keeps_its_fields_apart(store_draws, tmp_path):
    target = phmc.Target(lambda x: squares(x.second, 5.0) + squares(x.first, -5.0), L1(0.1))

    def sample(path, num_draws):
        options = {"num_chains": 2, "num_draws": num_draws, "store_draws": store_draws}
        return phmc.sample(KEY, target, Unsorted(np.zeros(2), 0.0), checkpoint=path, **options)

    sample(tmp_path, 40)
    whole = sample(None, 80)
    assert_same(sample(tmp_path, 80), whole)
    loaded = phmc.load(tmp_path)
    np.testing.assert_equal(dict(loaded.mean), whole.mean._asdict())
    options = {"initial_positions": whole.positions, "num_draws": 5}
    more = [phmc.sample(KEY, target, tuning=run.tuning, **options) for run in (loaded, whole)]
    np.testing.assert_array_equal(more[0].draws.first, more[1].draws.first)


def test_a_ready_model_is_known_by_its_inputs_and_not_by_what_it_computes(tmp_path):
    def sample(y, nudge=lambda leaf: leaf, start=None):
        model = jax.tree.map(nudge, phmc.models.lasso(calls.TABLE, y, weight=None))
        model = model._replace(
            target=model.target.replace(
                origin=Origin(model.target.origin.arguments, model.initial_position)
            )
        )
        options = {"num_chains": 2, "num_warmup": 100, "num_draws": 5, "checkpoint": tmp_path}
        return phmc.sample(KEY, model, start, **options)

    first = sample(calls.RESPONSE)
    rounded = sample(calls.RESPONSE, lambda leaf: leaf * (1 + 2e-7))
    np.testing.assert_array_equal(rounded.draws["beta"], first.draws["beta"])
    with pytest.raises(CheckpointError, match="set of data"):
        sample(calls.RESPONSE + 1e-9)
    with pytest.raises(CheckpointError, match="start"):
        sample(calls.RESPONSE, start=jax.tree.map(lambda leaf: leaf[0], first.positions))


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="the flag is for x86")
@pytest.mark.parametrize("name", ["format_9/blurred", "format_9/mixed"])
def test_another_processor_goes_on_without_warming_up(name, tmp_path, monkeypatch):
    first = calls.run(name, tmp_path, 40)
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX")
    monkeypatch.setenv("OPENBLAS_CORETYPE", "Nehalem")
    program = f"from tests.storage.calls import run; run({name!r}, {str(tmp_path)!r}, 80)"
    assert python("-W", "ignore", "-c", program).wait() == 0
    longer = phmc.load(tmp_path)
    assert longer.num_draws == 80 and longer.plan.reasons == first.plan.reasons
