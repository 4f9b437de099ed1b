"""An unknown weight can give a second mode at zero, and the chains must weigh the two."""

import warnings

import numpy as np
import pytest
from scipy import special, stats

import phmc_jax as phmc
from phmc_jax.penalties import L1, UnknownWeight
from tests.truth import KEY, assert_mean, rng


def orthogonal_design(rows, estimates, sds):
    """Columns of these sds, and a response with these estimates and residuals of sd 1."""
    basis = np.linalg.qr(rng().normal(size=(rows, len(sds) + 1)))[0] * rows**0.5
    return basis[:, 1:] * sds, (basis[:, 1:] * sds) @ estimates + basis[:, 0]


def posterior_mean(X, y, shape, rate, log_noises, noise_prior):
    """Of the first coefficient, by quadrature over the weight and the noise, as X is orthogonal."""
    weight, noise = np.exp(np.arange(-12, 22, 0.05))[:, None, None], np.exp(log_noises)[:, None]
    lengths = np.linalg.norm(X, axis=0)
    z, a = X.T @ y / lengths / noise, weight * noise / lengths
    # Each half of a Laplace prior times a normal likelihood, over that likelihood at zero.
    halves = np.stack([special.log_ndtr(s * z - a) + (s * z - a) ** 2 / 2 for s in (1, -1)])
    halves = np.where(a > 1e3, -np.log(a * (2 * np.pi) ** 0.5), halves)
    each = special.logsumexp(halves, 0)
    logs = (each + np.log(a)).sum(-1, keepdims=True) + shape * np.log(weight) - rate * weight
    logs = logs - len(y) * np.log(noise) - y @ y / 2 / noise**2 + noise_prior[:, None]
    mean = np.where(a > 1e3, 0, z - a * (2 * np.exp(halves[0] - each) - 1)) * noise / lengths
    return np.sum(special.softmax(logs[..., 0]) * mean[..., 0])


@pytest.mark.parametrize("estimates", [(0.45, 0.40), (0.52, 0.46)], ids=["zero wins", "both count"])
def test_the_mode_at_zero_gets_its_share(estimates):
    X, y = orthogonal_design(100, estimates, [1, 1])
    penalty = UnknownWeight(L1(), shape=3, rate=1e-3)
    model = phmc.models.glm(X, y, penalty=penalty, noise=1.0, intercept=False, standardize=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", phmc.SamplingWarning)
        draws = phmc.sample(KEY, model, num_draws=10_000).draws["beta"][..., 0]
    assert_mean(draws, posterior_mean(X, y, 3, 1e-3, np.zeros(1), np.zeros(1)), min_ess=50)


@pytest.mark.parametrize("effect", [0.6, 1.0])
@pytest.mark.slow
def test_columns_in_very_different_units_keep_to_the_right_mode_and_are_told(effect):
    X, y = orthogonal_design(200, [effect / 0.1, 0, 0, 0], [0.1, 3e4, 1e3, 500])
    with pytest.warns(phmc.SamplingWarning, match="One weight does not suit"):
        model = phmc.models.lasso(X, y, weight=None, noise=None)
    logs = np.arange(-0.5, 0.8, 0.01)
    prior = stats.norm.logpdf(logs, np.log(y.std() / 3), 1.5)
    truth = posterior_mean(X, y, 1, y.std() / X.std() / 100, logs, prior)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", phmc.SamplingWarning)
        draws = phmc.sample(KEY, model).draws["beta"][..., 0]
    assert (truth < 1) == (effect < 1) and abs(np.median(draws) - truth) < 0.5
