"""Unknown weights and noise levels, on defaults. Any `SamplingWarning` fails a test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes

import phmc_jax as phmc
from benchmarks.unknowns import problems
from phmc_jax.penalties import L1, NonNegative, TotalVariation, UnknownWeight
from tests.truth import KEY, assert_mean, rng, squares


@pytest.fixture(scope="module")
def nile():
    return phmc.sample(KEY, *problems.nile())


def test_the_nile_has_its_noise_level_and_its_change_point(nile):
    assert_mean(np.exp(nile.draws["log_noise"]) < 125.4, 0.5)
    assert np.argmin(np.diff(nile.mean["x"])) == 1898 - 1871
    assert nile.summary().ess_bulk.min() > 200


def test_chains_start_apart():
    starts, _ = phmc.warm_up(KEY, *problems.nile(), num_warmup=1, step_size=1e-6)
    assert np.ptp(starts["log_noise"]) > 0.2


@pytest.mark.slow
def test_a_checkpoint_holds_the_transform(nile, tmp_path):
    with pytest.warns(phmc.SamplingWarning):
        phmc.sample(KEY, *problems.nile(), num_draws=5, checkpoint=tmp_path)
    resumed = phmc.sample(KEY, *problems.nile(), checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.draws["x"], nile.draws["x"])
    loaded = phmc.load(tmp_path)
    target = problems.nile().target
    more = phmc.sample(KEY, target, initial_positions=loaded.positions, tuning=loaded.tuning)
    assert_mean(np.exp(more.draws["log_noise"]) < 125.4, 0.5)


@pytest.mark.slow
def test_two_weights_and_bounds_under_an_f_of_the_users():
    X, y = load_diabetes(return_X_y=True)
    series = problems.table("nile").volume.to_numpy()

    def f(x):
        return squares(X @ x["beta"] / 54, (y - y.mean()) / 54) + squares(
            x["flow"] / 125, series / 125
        )

    penalty = {
        "beta": UnknownWeight(L1(), name="sparsity") + NonNegative(),
        "flow": UnknownWeight(TotalVariation(), name="steps"),
    }
    target = phmc.Target(f, penalty)
    result = phmc.sample(
        KEY, target, {"beta": np.zeros(10), "flow": series}, target_acceptance=0.85
    )
    assert result.draws["beta"].min() >= 0 and result.summary().ess_bulk.min() > 200

    def virial(x, weights):
        slopes = jax.tree.map(jnp.vdot, x, jax.grad(f)(x))
        norms = jnp.array([jnp.sum(x["beta"]), jnp.sum(jnp.abs(jnp.diff(x["flow"])))])
        return jnp.array([*slopes.values()]) + jnp.array([*weights.values()]) * norms

    assert_mean(jax.vmap(jax.vmap(virial))(result.draws, result.weights), np.array([10, 100]))


@pytest.mark.slow
def test_a_tiny_bounded_image_ends():
    image = rng().normal(size=(4, 5))
    model = phmc.models.tv_denoising(image, weight=None, noise=None, nonnegative=True)
    positions, tuning = phmc.warm_up(KEY, *model)
    assert positions["x"].min() >= 0 and np.isfinite(tuning.trajectory_length)


@pytest.mark.parametrize(("start", "message"), [(-1.0, "penalty g is inf"), (np.nan, "NaN")])
def test_a_bad_start_is_still_refused(start, message):
    target = phmc.Target(squares, UnknownWeight(L1()) + NonNegative(), (np.ones(3),))
    with pytest.raises(ValueError, match=message):
        phmc.sample(KEY, target, np.full(3, start))
