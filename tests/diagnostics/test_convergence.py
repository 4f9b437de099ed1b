import numpy as np
import pytest
from scipy import signal

from phmc_jax.diagnostics import arviz_bridge, convergence
from tests.truth import rng


def chains(shape, dtype):
    """Quick, slow, antithetic, full of ties, far from zero, heavy-tailed, apart, and stuck."""
    noise = rng().normal(size=(8, *shape))
    series = [signal.lfilter([1], [1, -r], z) for r, z in zip([0, 0.98, -0.7], noise, strict=False)]
    apart = noise[6] + np.arange(shape[0])[:, None]
    rest = [np.exp(np.round(noise[3])), 1e4 + noise[4], noise[5] ** 5, apart, 0 * noise[7]]
    return np.stack([*series, *rest], -1).astype(dtype)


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
    for method in convergence.ESS_METHODS:
        ours, theirs = convergence.ess(draws, method), arviz_bridge.ess(draws, method)
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, err_msg=method)
    np.testing.assert_allclose(convergence.rhat(draws), arviz_bridge.rhat(draws), rtol=2e-3)
    levels = [0.025, 0.5]
    expected = np.quantile(draws.astype(float), levels, (0, 1))
    np.testing.assert_allclose(convergence.figures(draws, levels), expected, rtol=1e-12)
