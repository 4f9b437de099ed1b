import errno
import json
import shutil
from pathlib import Path

import filelock
import jax
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax import CheckpointError
from phmc_jax.penalties import L1, UnknownWeight
from phmc_jax.run.storage import archive
from phmc_jax.run.storage.checkpoint import Checkpoint
from tests.truth import KEY, squares

pytestmark = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
STORED = Path(__file__).parent / "format_1"


def f(x, y):
    return squares(x["beta"], y) + squares(x["rest"][0], 0.0)


def build(f=f, y=(4.0, -3.0), rate=1.0):
    penalty = {"beta": UnknownWeight(L1(), rate=rate), "rest": None}
    labels = {"dims": {"beta": ["name"]}, "coords": {"name": ["a", "é"]}}
    return phmc.Target(f, penalty, (np.array(y),), **labels)


def run(path, key=KEY, target=None, start=1.0, **options):
    position = {"beta": np.full(2, start), "rest": (0.0,)}
    options = {"num_warmup": 60, "num_draws": 40, "num_chains": 2} | options
    return phmc.sample(key, target or build(), position, checkpoint=path, **options)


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
        ({"start": 2.0}, "start"),
        ({"target": build(y=(4.0, -3.001))}, "data"),
        ({"target": build(rate=2.0)}, "penalty"),
        ({"target": build(f=lambda x, y: 1.1 * f(x, y))}, "its f returns other values"),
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


@pytest.mark.parametrize("name", ["draws", "running"])
def test_format_1_opens_whole(name):
    result = phmc.load(STORED / name)
    expected = json.loads((STORED / "expected.json").read_text())
    assert result.summary().index.tolist() == ["beta[a]", "beta[é]", "rest.0", "weight"]
    np.testing.assert_allclose(result.summary()["mean"], expected["mean"], atol=1e-6)
    np.testing.assert_allclose(result.stats["lp"][:, -1], expected["last lp"])
    np.testing.assert_allclose(result.tuning.inverse_mass, expected["inverse mass"], atol=1e-6)
    assert result.to_arviz().sample_stats["lp"].shape == (2, 40)


@pytest.mark.parametrize("name", ["draws", "running", "warming"])
def test_format_1_resumes(name, tmp_path):
    shutil.copytree(STORED / name, tmp_path / name)
    stored_key = jax.random.key(0)
    result = run(tmp_path / name, stored_key, num_draws=60, store_draws=name != "running")
    assert result.num_draws == 60
    if name != "warming":
        stored = phmc.load(STORED / name)
        np.testing.assert_array_equal(result.stats["lp"][:, :40], stored.stats["lp"])


def test_warm_up_is_stored_too(tmp_path, monkeypatch):
    write = Checkpoint.write

    def die_midway(self, notes, *rest):
        write(self, notes, *rest)
        if notes["iteration"] == 50:
            raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Checkpoint, "is_due", True)
        patch.setattr(Checkpoint, "write", die_midway)
        run(tmp_path)
    with pytest.raises(CheckpointError, match="no draws yet"):
        phmc.load(tmp_path)
    assert_same(run(tmp_path), run(None))
