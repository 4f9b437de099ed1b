"""Checkpoints of format 2, with each kind of transform and with tiles. Never regenerate them."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import phmc_jax as phmc
from tests.storage.released_calls import RESPONSE, TABLE
from tests.truth import squares, tile_size_of, transform_of

pytestmark = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
STORED = Path(__file__).parent / "format_2"
PATTERN = np.arange(1056.0) ** 2 % 13 / 8
DAYS = np.datetime64("2024-03-01") + np.arange(33)
MODELS = {
    "dense-warming": lambda: phmc.models.lasso(TABLE, RESPONSE, weight=None),
    "leading": lambda: phmc.models.lasso(
        np.resize(PATTERN, (3, 1030)), RESPONSE[:3], weight=None, intercept=True
    ),
    "tiles": lambda: (
        phmc.Target(
            squares,
            phmc.penalties.TotalVariation(1.0),
            (PATTERN.reshape(33, 32),),
            dims={"x": ["day", "place"]},
            coords={"day": DAYS},
        ),
        np.zeros((33, 32)),
    ),
}


def run(name, path, num_draws=2):
    options = {"num_chains": 2, "num_warmup": 100, "num_draws": num_draws}
    return phmc.sample(jax.random.key(0), *MODELS[name](), checkpoint=path, **options)


def summed(result):
    contents = (result.draws, result.weights, result.positions, result.tuning.inverse_mass)
    return sum(float(np.sum(leaf, dtype=float)) for leaf in jax.tree.leaves(contents))


def test_opens_whole():
    for name, expected in json.loads((STORED / "expected.json").read_text()).items():
        assert summed(phmc.load(STORED / name)) == pytest.approx(expected, rel=1e-5)
    assert list(phmc.load(STORED / "tiles").to_arviz().posterior["day"].values) == list(DAYS)


@pytest.mark.parametrize("name", MODELS)
def test_resumes(name, tmp_path):
    result = run(name, shutil.copytree(STORED / name, tmp_path / name), num_draws=50)
    assert result.num_draws == 50 and result.stats["acceptance_rate"].mean() > 0.3
    assert tile_size_of(result) if name == "tiles" else len(transform_of(result).theta)
