"""A wide classifier in format 8, and in format 7 before it. Never regenerate these."""

import json
import shutil
from pathlib import Path

import pytest

import phmc_jax as phmc
from tests.storage.format_3_calls import summed
from tests.storage.format_8_calls import run
from tests.truth import transform_of

pytestmark = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
STORED = Path(__file__).parent


def test_opens_whole():
    for name, expected in json.loads((STORED / "format_8/expected.json").read_text()).items():
        assert summed(phmc.load(STORED / name)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "name", ["format_7/classes", "format_8/classes", "format_8/classes-warming"]
)
def test_resumes(name, tmp_path):
    result = run(shutil.copytree(STORED / name, tmp_path / "run"), num_draws=40)
    assert result.num_draws == 40 and result.stats["acceptance_rate"].mean() > 0.3
    assert ("rows of the design" in str(result.plan)) == name.startswith("format_8")
    assert (transform_of(result).added_variance == 0) == name.startswith("format_7")
