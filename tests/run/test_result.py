import copy
import dataclasses

import arviz as az
import jax
import numpy as np
import pytest
from scipy import signal

import phmc_jax as phmc
from phmc_jax.run.devices.placement import Placement
from phmc_jax.run.devices.sums import DeviceSums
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
    old._running = dataclasses.replace(sums, squares=sums.squares[:, : len(sums.origin)])
    np.testing.assert_array_equal(old._running.sd, sums.sd)
    assert old.summary().equals(running.summary())
    with pytest.raises(ValueError, match="no sums over blocks"):
        old.block_sd()


def test_a_leaf_without_axes_has_numbers_for_summaries(stored):
    assert round(stored.mean["chain"]) == 1000
    with pytest.raises(ValueError, match="method must be"):
        stored.ess("median")


def summed(draws, chunk, is_host=False):
    """The running summaries of draws with axes (chain, draw, entry)."""
    placement = Placement(len(draws), jax.devices()[:1])
    placement.is_host = is_host
    sums = DeviceSums(placement, None, draws)
    for start in range(0, draws.shape[1], chunk):
        part = draws[:, start : start + chunk]
        sums.add(np.pad(part, [(0, 0), (0, chunk - part.shape[1]), (0, 0)]), part.shape[1])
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
    # The middle edge of the bins is the centre.
    below = np.sum(draws < stats.origin + stats.centre, (0, 1))
    assert np.mean(stats.histogram[:, :64].sum(1) != below) < 0.02


def test_dims_that_do_not_fit():
    with pytest.raises(ValueError, match="dims and coords"):
        phmc.sample(KEY, phmc.Target(f, dims={"beta": ["k"]}, coords={"k": [1, 2]}), START)
