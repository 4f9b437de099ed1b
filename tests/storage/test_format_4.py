"""Format 4, which stores a plan and a sampler by their classes. Never regenerate these."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import phmc_jax as phmc
from tests.storage import format_3_calls as calls

pytestmark = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
STORED = Path(__file__).parent / "format_4"
FINISHED = ["dense", "cosines", "banded", "leading", "summaries"]
WARMING = ["dense-warming", "tiles-warming"]


def run(name, path, num_draws=2):
    if name != "summaries":
        return calls.run(name, path, num_draws)
    model = phmc.models.tv_denoising(calls.PATTERN[:72].reshape(8, 9), weight=1.0, noise=0.5)
    options = {"num_chains": 2, "num_warmup": 100, "store_draws": False, "checkpoint": path}
    return phmc.sample(jax.random.key(0), model, num_draws=num_draws + 40, **options)


def summed(result):
    blocks = (result.block_sd(), result.interval()) if result.draws is None else ()
    return calls.summed(result) + sum(float(np.sum(leaf)) for leaf in jax.tree.leaves(blocks))


def test_opens_whole():
    for name, expected in json.loads((STORED / "expected.json").read_text()).items():
        assert summed(phmc.load(STORED / name)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", FINISHED + WARMING)
def test_resumes(name, tmp_path):
    result = run(name, shutil.copytree(STORED / name, tmp_path / name), num_draws=40)
    assert result.num_draws >= 40 and result.stats["acceptance_rate"].mean() > 0.3


def test_a_run_with_the_old_default_rate_goes_on_and_says_so(tmp_path):
    def sample(num_draws, **prior):
        penalty = phmc.penalties.UnknownWeight(phmc.penalties.L1(), **prior)
        model = phmc.models.glm(calls.TABLE, calls.RESPONSE, penalty=penalty)
        options = {"num_warmup": 20, "num_draws": num_draws, "checkpoint": tmp_path}
        return phmc.sample(jax.random.key(0), model, **options)

    sample(2, rate=1.0)
    with pytest.warns(phmc.SamplingWarning, match="goes on with a rate of 1"):
        assert sample(4).num_draws == 4
