import arviz as az
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.penalties import L1
from phmc_jax.results.running import RunningStats
from tests.truth import KEY, squares

ESS_ACCURACY = 0.25  # the standard deviation of the log of a running ESS, as documented
LABELS = ["a/b", "$\\x$", "<b>"]
START = {"beta": np.zeros(3), "chain": 0.0}


def f(x):
    return squares(x["beta"], jnp.arange(3)) + squares(x["chain"], 1000.0)


TARGET = phmc.Target(
    f, {"beta": L1(1.0), "chain": None}, dims={"beta": ["beta"]}, coords={"beta": LABELS}
)


@pytest.fixture(scope="module")
def stored():
    return phmc.sample(KEY, TARGET, START, num_draws=2500)


@pytest.fixture(scope="module")
def running():
    return phmc.sample(KEY, TARGET, START, num_draws=2500, store_draws=False)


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
        assert len(loaded[group].data_vars) == 2
        np.testing.assert_array_equal(loaded.sample_stats["lp"], result.stats["lp"])


def test_labels_stay_text_in_a_plot(stored, tmp_path):
    figure = phmc.diagnostics.plot_intervals(stored)
    figure.savefig(tmp_path / "intervals.png")
    assert figure.axes[0].get_yticklabels()[1].get_text() == "beta[$\\x$]"


def test_running_summaries_match_the_stored_draws(stored, running):
    exact, summary = stored.summary(), running.summary()
    assert running.draws is None
    np.testing.assert_allclose(summary[["mean", "sd"]], exact[["mean", "sd"]], atol=1e-6)
    for end in ("lower", "upper"):
        assert (abs(summary[end] - exact[end]) < 0.05 * exact["sd"]).all()
    assert (abs(np.log(summary["ess_bulk"] / exact["ess_bulk"])) < 4 * ESS_ACCURACY).all()
    np.testing.assert_allclose(summary["r_hat"], exact["r_hat"], atol=0.01)
    with pytest.raises(ValueError, match="store_draws=True"):
        running.autocorrelation()


def test_running_diagnostics_of_a_known_process():
    generator, stats = np.random.default_rng(0), RunningStats.empty(4, 200)
    x, offsets = generator.normal(size=(4, 200)), np.zeros((4, 200))
    offsets[0, 0] = 3
    for _ in range(3000):
        x = 0.8 * x + 0.6 * generator.normal(size=x.shape)
        stats.add(x + offsets)
    rhat, ess = stats.diagnostics()
    assert rhat[0] > 1.3 and rhat[1:].max() < 1.02
    assert np.median(ess) == pytest.approx(12_000 * 0.2 / 1.8, rel=0.15)
    assert np.log(ess[1:]).std() < 1.2 * ESS_ACCURACY
    assert np.median(stats.quantile(0.975)) == pytest.approx(1.96, abs=0.03)


@pytest.mark.parametrize("shape", [(3, 2**16 + 5), (70, 9)])
def test_every_draw_is_counted_once_whenever_the_histograms_are_read(shape):
    draws = np.random.default_rng(0).normal(size=(57, *shape)).astype(np.float32)
    stats = RunningStats.empty(*shape)
    for count, draw in enumerate(draws, 1):
        stats.add(draw)
        if count in (33, 57):
            counts = stats.histograms.counts
            assert (counts.sum(1) == count * len(draw)).all()
            # The middle edge of the bins is the centre.
            below = np.sum(draws[:count] < stats.origin + stats.centre, (0, 1))
            assert np.mean(counts[:, : counts.shape[1] // 2].sum(1) != below) < 1e-3


def test_dims_that_do_not_fit():
    with pytest.raises(ValueError, match="dims and coords"):
        phmc.sample(KEY, phmc.Target(f, dims={"beta": ["k"]}, coords={"k": [1, 2]}), START)
