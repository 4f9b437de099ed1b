"""Format 5, and a NumPyro model from before its Laplace sites were read. Never regenerate these."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.interop.numpyro import from_model
from tests.storage.format_3_calls import summed
from tests.storage.format_5_calls import model, run
from tests.truth import KEY

pytestmark = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
HERE = Path(__file__).parent


@pytest.mark.parametrize("directory", ["format_3_numpyro", "format_5"])
def test_opens_whole(directory):
    for name, expected in json.loads((HERE / directory / "expected.json").read_text()).items():
        assert summed(phmc.load(HERE / directory / name)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "name", ["format_3_numpyro/laplace", "format_5/superchains-warming", "format_5/superchains"]
)
def test_resumes_twice(name, tmp_path):
    path = shutil.copytree(HERE / name, tmp_path / "run")
    for num_draws in (20, 40):
        result = run(Path(name).name, path, num_draws)
    assert result.num_draws == 40 and result.stats["acceptance_rate"].mean() > 0.3


@pytest.mark.parametrize("name", ["format_3_numpyro/laplace", "format_5/superchains"])
def test_a_stored_tuning_serves_the_model(name):
    old = phmc.load(HERE / name)
    target, _ = from_model(model, args=(np.array([1.0, -2.0]),))
    positions = jax.tree.map(lambda leaf: leaf[:2], old.positions)
    result = phmc.sample(KEY, target, initial_positions=positions, tuning=old.tuning, num_draws=40)
    assert result.stats["acceptance_rate"].mean() > 0.3
    jax.eval_shape(lambda: phmc.run_chains(KEY, target, positions, old.tuning))
    jax.eval_shape(jax.vmap(phmc.kernel(target, old.tuning).init), positions)
