"""Format 7, with horseshoes, equalities and an operator's parameters. Never regenerate these."""

import json
import shutil
from pathlib import Path

import pytest

import phmc_jax as phmc
from tests.storage.format_3_calls import summed
from tests.storage.format_7_calls import run

pytestmark = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
STORED = Path(__file__).parent / "format_7"


def test_opens_whole():
    for name, expected in json.loads((STORED / "expected.json").read_text()).items():
        assert summed(phmc.load(STORED / name)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "described"),
    [
        ("horseshoe-warming", "sweeps"),
        ("horseshoe", "sweeps"),
        ("simplex", "volume"),
        ("plane", "volume"),
        ("parameters", "parameters"),
    ],
)
def test_resumes(name, described, tmp_path):
    result = run(name, shutil.copytree(STORED / name, tmp_path / name), num_draws=40)
    assert result.num_draws == 40 and result.stats["acceptance_rate"].mean() > 0.3
    assert described in str(result.plan)
