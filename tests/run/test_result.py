import copy
import dataclasses

import arviz as az
import jax
import numpy as np
import pytest
from scipy import signal

import phmc_jax as phmc
from phmc_jax.diagnostics.batch_means import batch_diagnostics
from phmc_jax.run.devices.placement import Placement
from phmc_jax.run.devices.sums import DeviceSums
from phmc_jax.run.results.running import NUM_BINS, RunningStats
from tests.diagnostics.runs import LABELS, START, f, run
from tests.truth import KEY, rng

ESS_ACCURACY = 0.25  # the standard deviation of the log of a running ESS, as documented


@pytest.fixture(scope="module")
def stored():
    return run(True)


@pytest.fixture(scope="module")
def running():
    return run(False)


def test_summary_agrees_with_numpy_and_arviz(stored):
    row, draws = (
        stored.summary(prob=0.9).loc["beta[<b>]"],
        stored.draws["beta"][..., 2].astype(float),
    )
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95])]
    np.testing.assert_allclose(row[["mean", "sd", "lower", "upper"]], expected)
    np.testing.assert_allclose(row[["ess_bulk", "r_hat"]], [az.ess(draws), az.rhat(draws)], 1e-3)
    lag_one = np.mean([np.corrcoef(chain[1:], chain[:-1])[0, 1] for chain in draws])
    assert stored.autocorrelation(3)["beta"][1, 2] == pytest.approx(lag_one, abs=0.01)


def test_awkward_names_survive_conversion_and_saving(stored, running, tmp_path):
    for result, group in ((stored, "posterior"), (running, "posterior_mean")):
        result.to_arviz().to_netcdf(str(tmp_path / group))
        loaded = az.from_netcdf(str(tmp_path / group))
        assert loaded[group]["beta"].coords["beta_"].values.tolist() == LABELS
        assert len(loaded[group].data_vars) == len(START)
        np.testing.assert_array_equal(loaded.sample_stats["lp"], result.stats["lp"])


def test_labels_stay_text_in_a_plot(stored, tmp_path):
    figure = phmc.diagnostics.plot_intervals(stored)
    figure.savefig(tmp_path / "intervals.png", dpi=20)
    assert figure.axes[0].get_yticklabels()[1].get_text() == "beta[$\\x$]"


def test_running_summaries_match_the_stored_draws(stored, running):
    exact, summary = stored.summary(), running.summary()
    assert running.draws is None
    np.testing.assert_allclose(summary[["mean", "sd"]], exact[["mean", "sd"]], atol=1e-6)
    exact, summary = exact[:4], summary[:4]  # of many entries, some would miss by chance
    for end in ("lower", "upper"):
        assert (abs(summary[end] - exact[end]) < 0.05 * exact["sd"]).all()
    assert (abs(np.log(summary["ess_bulk"] / exact["ess_bulk"])) < 4 * ESS_ACCURACY).all()
    np.testing.assert_allclose(summary["r_hat"], exact["r_hat"], atol=0.01)
    with pytest.raises(ValueError, match="store_draws=True"):
        running.autocorrelation()


@pytest.mark.parametrize(("leaf", "rows", "columns"), [("frame", 1, 1), ("image", 2, 2)])
def test_the_sd_of_blocks_with_and_without_draws(stored, running, leaf, rows, columns):
    whole = stored.draws[leaf][..., : 4 * rows, : 4 * columns]
    blocks = whole.reshape(-1, rows, 4, columns, 4).mean((2, 4), float)
    for result in (stored, running):
        np.testing.assert_allclose(result.block_sd(leaf=leaf)[4], blocks.std(0), rtol=1e-3)


def test_an_old_run_without_sums_over_blocks_has_its_other_summaries(running):
    old = copy.copy(running)
    sums = running._running
    entries = np.s_[:, : len(sums.origin)]
    old._running = dataclasses.replace(sums, squares=sums.squares[entries], lost=sums.lost[entries])
    np.testing.assert_array_equal(old._running.sd, sums.sd)
    assert old.summary().equals(running.summary())
    with pytest.raises(ValueError, match="no sums over blocks"):
        old.block_sd()


def test_a_leaf_without_axes_has_numbers_for_summaries(stored):
    assert round(stored.mean["chain"]) == 1000
    with pytest.raises(ValueError, match="method must be"):
        stored.ess("median")


def summed(draws, chunk, is_host=False, running=None):
    """The running summaries of draws with axes (chain, draw, ...)."""
    placement = Placement(len(draws), jax.devices()[:1])
    placement.is_host = is_host
    placement.capacity = chunk
    sums = DeviceSums(placement, running, draws)
    for start in range(0, draws.shape[1], chunk):
        part = draws[:, start : start + chunk]
        sums.add(
            np.pad(part, [(0, 0), (0, chunk - part.shape[1])] + [(0, 0)] * (draws.ndim - 2)),
            part.shape[1],
        )
    return sums.read()


def test_running_diagnostics_of_a_known_process():
    noise = 0.6 * rng().normal(size=(4, 3050, 200))
    draws = signal.lfilter([1], [1, -0.8], noise, 1)[:, 50:].astype(np.float32)
    draws[0, :, 0] += 3
    stats = summed(draws, 700)
    rhat, ess = stats.diagnostics()
    assert rhat[0] > 1.3 and rhat[1:].max() < 1.02
    assert np.median(ess) == pytest.approx(12_000 * 0.2 / 1.8, rel=0.15)
    assert np.log(ess[1:]).std() < 1.2 * ESS_ACCURACY
    assert np.median(stats.quantile(0.975)) == pytest.approx(1.96, abs=0.03)


@pytest.mark.parametrize(("chains", "chunk", "is_host"), [(3, 5, True), (70, 100, False)])
def test_every_draw_is_counted_once_however_the_run_is_cut(chains, chunk, is_host):
    draws = rng().normal(size=(chains, 77, 900)).astype(np.float32)
    stats = summed(draws, chunk, is_host)
    assert (stats.histogram.sum(1) == 77 * chains).all()
    # The middle edge of the bins is the centre. The first 32 draws are rounded before they count.
    first = summed(draws[:, :32], chunk, is_host).histogram[:, : NUM_BINS // 2].sum(1)
    offsets = draws - (stats.origin + stats.centre)
    below = np.sum(offsets[:, 32:] < 0, (0, 1))
    assert np.mean(stats.histogram[:, : NUM_BINS // 2].sum(1) - first != below) < 0.02
    assert np.all(np.sum(offsets[:, :32] < -0.04, (0, 1)) <= first)
    assert np.all(np.sum(offsets[:, :32] < 0.04, (0, 1)) >= first)


def assert_summarises(stats, draws, tolerance=0.05):
    exact = draws.astype(float)
    sd = exact.std((0, 1))
    # A batch is summed in float32, so its rounding can grow with its length.
    rounding = max(1e-5, np.finfo(np.float32).eps * stats.batch_size)
    assert np.all(abs(stats.mean - exact.mean((0, 1))) <= rounding * sd)
    np.testing.assert_allclose(stats.sd, sd, rtol=rounding)
    for level in (0.025, 0.5, 0.975):
        assert np.all(
            abs(stats.quantile(level) - np.quantile(exact, level, (0, 1))) <= tolerance * sd
        )


def test_four_chains_take_at_most_450_bytes_a_pixel():
    stats = summed(rng().normal(size=(4, 1, 64, 64)).astype(np.float32), 1, True)
    held = sum(np.asarray(field).nbytes for field in vars(stats).values())
    assert held <= RunningStats.bytes_needed(4, 64**2) <= 450 * 64**2


@pytest.mark.parametrize(("chains", "length"), [(4, 70_000), (32, 5000), (3000, 70)])
def test_no_bin_overflows_and_early_draws_weigh_as_much_as_late_ones(chains, length):
    draws = rng().normal(size=(chains, length, 4)).astype(np.float32)
    draws[..., 1] = 7
    draws[..., 2] *= draws[..., 2] > 1.5
    draws[..., 3] += np.linspace(0, 5, length)
    stats = summed(draws, 4096 // chains * 4, True)
    assert np.ptp(stats.histogram.sum(1)) == 0 and stats.histogram[1].max() > 15_000
    assert_summarises(stats, draws)


def test_no_digit_depends_on_the_chunks_or_on_resuming():
    draws = rng().standard_t(3, size=(32, 2200, 6, 5)).astype(np.float32)
    whole = summed(draws, 500, True)
    resumed = summed(draws[:, 19:1030], 7, running=summed(draws[:, :19], 7))
    resumed = summed(draws[:, 1030:], 7, running=resumed)
    np.testing.assert_equal(vars(resumed), vars(whole))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("length", [20, 3000])
def test_running_summaries_in_any_units(length, dtype):
    noise = rng().normal(size=(4, length, 5))
    noise[..., 1] = rng().standard_cauchy(size=(4, length))
    noise[..., 2] += 100 * np.arange(4)[:, None]
    noise[..., 3] += np.arange(length) / 300
    noise[..., 4] += 1e3 if dtype == np.float32 else 1e8
    draws = np.concatenate([unit * noise for unit in (1e-8, 1, 1e8)], 2).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        stats = summed(draws, 500)
    # The median of distant chains is anywhere between them, and a drift reaches wide bins.
    assert_summarises(stats, draws, np.tile([0.05, 0.05, 0.5, 0.1, 0.05], 3))
    size = stats.batch_size
    means = draws[:, : length // size * size].reshape(4, -1, size, 15).mean(2, float)
    exact = batch_diagnostics(means, (draws - draws[:, :1]).var(1, float), size)
    rhat, ess = stats.diagnostics()
    np.testing.assert_allclose(rhat, exact[0], rtol=0.1)
    np.testing.assert_allclose(ess, exact[1] * length / (length // size * size), rtol=0.03)


def test_an_entry_that_wakes_late_has_its_moments_and_its_ess():
    draws = 1e-8 * rng().normal(size=(4, 3000, 1)).astype(np.float32)
    draws[:, :100] = 0
    stats = summed(draws, 500)
    np.testing.assert_allclose(stats.sd, draws.std(dtype=float), rtol=1e-5)
    assert stats.diagnostics()[1] > 5000
    with pytest.warns(phmc.SamplingWarning, match="beyond the running histogram"):
        assert np.isnan(stats.figures([0.975])).all()


def test_the_wider_arrays_of_an_old_run_go_on():
    draws = (1e-3 * rng().normal(size=(4, 3000, 5))).astype(np.float32)
    old = dataclasses.replace(
        RunningStats.empty(4, draws[0, 0], 5),
        count=1,
        histogram=np.zeros((5, 128), np.uint32),
        batches=np.pad(draws[:, :1] - draws[0, 0], [(0, 0), (0, 31), (0, 0)]),
        step=np.ones((4, 5)),
        total=draws[:, 0] - draws[0, 0],
        squares=(draws[:, 0] - draws[0, 0]) ** 2,
    )
    stats = summed(draws[:, 1:], 500, running=old)
    assert_summarises(stats, draws)
    np.testing.assert_allclose(stats.diagnostics(), summed(draws, 500).diagnostics(), rtol=0.03)


def test_dims_that_do_not_fit():
    with pytest.raises(ValueError, match="dims and coords"):
        phmc.sample(KEY, phmc.Target(f, dims={"beta": ["k"]}, coords={"k": [1, 2]}), START)
