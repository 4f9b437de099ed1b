"""R-hat, the ESS and the autocorrelation against ArviZ's and NumPy's."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal

from phmc_jax.diagnostics import convergence
from tests.truth import rng


def chains(shape, dtype):
    """Quick, slow, antithetic, full of ties, far from zero, heavy-tailed, apart, and stuck."""
    noise = rng().normal(size=(8, *shape))
    series = [signal.lfilter([1], [1, -r], z) for r, z in zip([0, 0.98, -0.7], noise, strict=False)]
    apart = noise[6] + np.arange(shape[0])[:, None]
    rest = [np.exp(np.round(noise[3])), 1e4 + noise[4], noise[5] ** 5, apart, 0 * noise[7]]
    return np.stack([*series, *rest], -1).astype(dtype)


def by_arviz(statistic, draws, **options):
    """For draws with axes (chain, draw, entry). NaN if they are too short, or a chain is stuck."""
    answers = np.full(draws.shape[2], np.nan)
    if draws.shape[1] >= 4:
        moves = (draws != draws[:, :1]).any(1).all(0)
        values = draws[..., moves].astype(float)
        dataset = xr.Dataset({"x": (("chain", "draw", "entry"), values - values.mean((0, 1)))})
        answers[moves] = statistic(dataset, **options)["x"].values
    return answers


def tail_ess(dataset):
    """By its definition. ArviZ's own quantile may round to just below a tied value."""
    ends = np.quantile(dataset["x"].values, [0.05, 0.95], (0, 1))
    indicators = (dataset.copy(data={"x": 1.0 * (dataset["x"].values <= end)}) for end in ends)
    return np.minimum(*(az.ess(each, method="mean") for each in indicators))


@pytest.mark.parametrize("shape", [(4, 1000), (3, 101), (1, 500), (2, 9), (2, 3)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_figures_equal_arviz(shape, dtype):
    draws = chains(shape, dtype)
    if np.prod(shape) < 100:
        # The two draws around the median are equally far from it. Rounding would break that tie
        # either way, and among so few draws one rank shows, so they are made one.
        halves = np.sort(np.delete(draws, shape[1] // 2, 1).reshape(-1, 8), 0)
        low, high = halves[len(halves) // 2 - 1 :][:2]
        draws = np.where(draws == high, low, draws)
    for method in ("bulk", "mean", "sd"):
        theirs = by_arviz(az.ess, draws, method=method)
        np.testing.assert_allclose(convergence.ess(draws, method), theirs, 2e-3, err_msg=method)
    tail = convergence.ess(draws, "tail")
    np.testing.assert_allclose(tail, by_arviz(tail_ess, draws), 2e-3)
    theirs = by_arviz(az.ess, draws[..., :3], method="tail", prob=(0.05, 0.95))  # without ties
    np.testing.assert_allclose(tail[:3], theirs, 2e-3)
    several = draws.reshape(2, -1, 8) if len(draws) == 1 else draws  # ArviZ wants two chains
    np.testing.assert_allclose(convergence.rhat(draws), by_arviz(az.rhat, several), rtol=2e-3)
    levels = [0.025, 0.5]
    expected = np.quantile(draws.astype(float), levels, (0, 1))
    np.testing.assert_allclose(convergence.figures(draws, levels), expected, rtol=1e-12)


def test_many_entries_keep_their_order_and_their_shape():
    draws = rng().normal(size=(2, 500, 30, 20))  # several blocks
    np.testing.assert_allclose(convergence.figures(draws, [0.5])[0], np.median(draws, (0, 1)))


def test_the_autocorrelation_is_averaged_over_chains():
    draws = chains((3, 40), np.float64)[..., :7]
    centred = draws - draws.mean(1, keepdims=True)
    sums = [np.sum(centred[:, lag:] * centred[:, : 40 - lag], 1) for lag in range(40)]
    expected = np.mean(sums / sums[0], 1)
    np.testing.assert_allclose(convergence.autocorrelation(draws, 50), expected, atol=1e-10)
