"""Format 3, with each transform, with tiles and with sums over blocks. Never regenerate them."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.strategies.whitening.bases import Banded
from tests.storage import format_3_calls as calls
from tests.storage.test_format_2 import PATTERN
from tests.truth import tile_size_of, transform_of

pytestmark = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
STORED = Path(__file__).parent / "format_3"
MODELS = {
    "banded": lambda: phmc.models.trend_filtering(PATTERN, weight=50.0, noise=0.5),
    "blocks": lambda: phmc.models.tv_denoising(PATTERN[:16].reshape(4, 4), weight=1.0, noise=0.5),
}


def run(name, path, num_draws=40):
    options = {"num_chains": 2, "num_warmup": 100, "num_draws": num_draws, "checkpoint": path}
    options |= {"store_draws": False} if name == "blocks" else {"store": _first}
    return phmc.sample(jax.random.key(0), *MODELS[name](), **options)


def _first(x):
    return x[:2]


def summed(result):
    blocks = result.block_sd() if result.draws is None else ()
    contents = (result.mean, result.positions, result.tuning.inverse_mass, blocks)
    return sum(float(np.sum(leaf, dtype=float)) for leaf in jax.tree.leaves(contents))


@pytest.mark.parametrize("name", MODELS)
def test_opens_whole_and_resumes(name, tmp_path):
    expected = json.loads((STORED / "expected.json").read_text())[name]
    assert summed(phmc.load(STORED / name)) == pytest.approx(expected, rel=1e-5)
    result = run(name, shutil.copytree(STORED / name, tmp_path / name), num_draws=80)
    assert result.num_draws == 80 and result.stats["acceptance_rate"].mean() > 0.3
    assert name == "blocks" or isinstance(transform_of(result).basis, Banded)


def test_each_kind_of_transform_opens_whole():
    for name, expected in json.loads((calls.STORED / "expected.json").read_text()).items():
        result = phmc.load(calls.STORED / name)
        assert calls.summed(result) == pytest.approx(expected, rel=1e-5)
        assert "An earlier release" in str(result.plan)


@pytest.mark.parametrize("name", calls.FINISHED + calls.WARMING)
def test_each_kind_of_transform_resumes(name, tmp_path):
    result = calls.run(name, shutil.copytree(calls.STORED / name, tmp_path / name), num_draws=40)
    assert result.num_draws == 40 and result.stats["acceptance_rate"].mean() > 0.3
    assert (tile_size_of(result) is not None) == name.startswith("tiles")
    if name in calls.FINISHED:
        stored = phmc.load(calls.STORED / name)
        np.testing.assert_array_equal(result.stats["lp"][:, :2], stored.stats["lp"])
        assert result.tuning.step_size == stored.tuning.step_size
