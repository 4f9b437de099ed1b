"""Virtual devices, two hosts, and SIGKILL."""

import json
import signal
import socket
import time

import numpy as np
import pytest

import phmc_jax as phmc
from tests.run import workers
from tests.truth import (
    KEY,
    Grid,
    assert_mean,
    assert_moments,
    assert_virial,
    python,
    standard_error,
    tile_size_of,
)

LASSO = Grid(lambda x: (x - 1) ** 2 / 2 + 2 * np.abs(x), -8, 8)


def finish(*commands):
    """Wait for as long as the processes take, unless one fails and leaves the others waiting."""
    processes = [python(workers.__file__, *command) for command in commands]
    try:
        while None in (codes := [each.poll() for each in processes]) and not any(codes):
            time.sleep(0.1)
        return codes
    finally:
        for process in processes:
            process.kill()


def check(draws, num_chains):
    assert draws.shape == (num_chains, 1000, 3) and len(np.unique(draws[:, -1, 0])) == num_chains
    assert_moments(draws, LASSO.mean, LASSO.sd)


def test_one_two_and_four_devices(tmp_path):
    assert finish(["virtual_devices", tmp_path]) == [0]
    for result in (workers.sample(num_chains=6), *map(phmc.load, tmp_path.iterdir())):
        check(result.draws, 6)
        assert result.stats["acceptance_rate"].mean() > 0.6


def check_sharded_runs(folder):
    """They have the right moments, and go on where there is one device."""
    options = {"num_warmup": 100, "num_chains": 3}
    assert_virial(phmc.load(folder / "rows").draws, workers.regression()[0])
    image, alone = phmc.load(folder / "image"), phmc.sample(KEY, *workers.denoising(), **options)
    lp = alone.stats["lp"]
    assert tile_size_of(image) is not None
    assert_mean(image.stats["lp"], lp.mean(), standard_error(lp, 30), min_ess=30)
    errors = (image.mean - alone.mean) / alone.sd / np.sqrt(1 / image.ess() + 1 / alone.ess())
    assert np.mean(errors**2) < 1.3 and abs(np.mean(image.sd / alone.sd) - 1) < 0.01
    longer = phmc.sample(
        KEY, *workers.denoising(), store_draws=False, checkpoint=folder / "image", **options
    )
    np.testing.assert_array_equal(longer.stats["lp"][:, :300], image.stats["lp"])
    assert np.mean(longer.block_sd()[4] / alone.block_sd()[4]) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_sharded_data_and_a_sharded_image_on_four_devices(tmp_path):
    assert finish(["sharded_problems", tmp_path]) == [0]
    check_sharded_runs(tmp_path)


@pytest.mark.slow
def test_other_entry_points_take_sharded_data_and_a_closure_is_refused(tmp_path):
    assert finish(["explicit_axes", tmp_path / "draws.npy"]) == [0]
    assert_virial(np.load(tmp_path / "draws.npy"), workers.regression()[0])


@pytest.mark.slow
@pytest.mark.alone
def test_two_hosts(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    assert finish(*(["one_of_two_hosts", tmp_path, port, index] for index in (0, 1))) == [0, 0]
    draws = phmc.load(tmp_path / "run").draws
    check(draws, 5)
    for index in (0, 1):
        np.testing.assert_array_equal(np.load(tmp_path / f"{index}.npy"), draws)
    check_sharded_runs(tmp_path)


@pytest.mark.slow
def test_twenty_kills_lose_nothing(tmp_path):
    assert finish(["twenty_kills", tmp_path]) == [0]
    codes, progress, torn = zip(*json.loads((tmp_path / "log.json").read_text()), strict=True)
    assert codes == (*[-signal.SIGKILL] * 20, 0) and sum(torn) >= 10
    assert list(progress) == sorted(progress) and progress[0][1] == 0 < progress[-2][1]
    resumed, unbroken = (phmc.load(tmp_path / name) for name in ("run", "unbroken"))
    np.testing.assert_array_equal(resumed.draws[:, :1000], unbroken.draws)
    np.testing.assert_array_equal(resumed.stats["energy"][:, :1000], unbroken.stats["energy"])
