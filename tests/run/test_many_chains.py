"""Many short chains: a warm-up that stops when it has settled, and diagnostics that suit them."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import phmc_jax as phmc
from phmc_jax.diagnostics import check
from phmc_jax.mcmc.adaptation import settling
from phmc_jax.mcmc.adaptation.slow_direction import SlowDirection
from phmc_jax.penalties import L1
from phmc_jax.run.pure import Chains
from tests.truth import KEY, Grid, assert_moments, rng, squares

TARGET = phmc.Target(squares, L1(2.0), (1.0,))
TRUTH = Grid(lambda x: (x - 1) ** 2 / 2 + 2 * np.abs(x), -8, 8)


def recorded(draws):
    """Draws of a standard normal target as `run_chains` would return them."""
    moved = np.diff(draws[..., 0], prepend=np.nan) != 0
    stats = {
        "lp": -np.sum(draws**2, -1) / 2,
        "acceptance_rate": moved * 1.0,
        "diverging": moved < 0,
    }
    return Chains(draws, stats, {}, None)


def sticky(seed, num_chains=1024, num_draws=16):
    """Stationary chains that reject 45% of their proposals."""
    draws = rng(seed).normal(size=(num_chains, num_draws, 5))
    for index, stays in enumerate(rng(seed + 1000).random((num_draws - 1, num_chains)) < 0.45):
        draws[stays, index + 1] = draws[stays, index]
    return draws


def messages(chains, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check(chains, **options)
    return " ".join(str(each.message) for each in caught)


def test_right_runs_seldom_warn():
    assert (
        sum(bool(messages(recorded(sticky(seed)), num_superchains=16)) for seed in range(40)) <= 2
    )


@pytest.mark.parametrize("dof", [1, 3])
def test_right_draws_of_a_heavy_tail_are_not_outlying_but_a_far_mode_beside_them_is(dof):
    gaussian = sticky(1)
    draws = stats.t.ppf(stats.norm.cdf(gaussian), dof)
    (chains := recorded(draws)).stats["lp"] = stats.t.logpdf(draws, dof).sum(-1)
    assert "outlying" not in messages(chains)
    draws[:40, :, 2] = 1e6 + gaussian[:40, :, 2]
    assert "outlying" in messages(recorded(draws))


def test_divergences_are_placed_and_the_advice_suits_the_acceptance_rate():
    chains = recorded(draws := sticky(2))
    chains.stats["diverging"] = draws[..., 3] < -3
    for rate, advice in ((0.7, "Pass target_acceptance=0.95"), (0.95, "small already")):
        chains.stats["acceptance_rate"] = np.full(draws.shape[:2], rate)
        said = messages(chains)
        assert "They occur where x[3] is low" in said and advice in said
        assert ("0.95" in said) == (rate < 0.9)


def test_eight_chains_in_another_mode():
    draws = sticky(0)
    draws[500:508, :, 3] += 8
    assert "Chains [500, 501, 502, 503, 504, 505, 506, 507] are outlying" in messages(
        recorded(draws)
    )


def test_faults_that_the_wider_limits_must_not_hide():
    assert "still drift" in messages(recorded(sticky(0) + np.linspace(0.6, 0, 16)[:, None]))
    assert "R-hat is" in messages(recorded(sticky(0) + 2 * sticky(1)[:, :1]))
    draws = sticky(0) * [1, 1, 0, 1, 1]
    assert "x[2] is stuck" in messages(recorded(draws)._replace(positions=draws[:, -1]))
    frozen = sticky(0)
    frozen[:50] = frozen[:50, :1]
    chains = recorded(frozen)
    chains.stats["acceptance_rate"][:50] = 0
    assert "and 34 more are stuck" in messages(chains)


def test_nested_rhat_sees_what_superchains_remember_from_one_draw():
    draws = sticky(0, num_draws=1)
    assert not messages(recorded(draws), num_superchains=16)
    memory = np.repeat(rng(1).normal(0, 0.5, 16), 64)[:, None, None]
    assert "Nested R-hat" in messages(recorded(draws + memory), num_superchains=16)


def test_refusals():
    with pytest.raises(ValueError, match="does not divide the 10 chains"):
        phmc.sample(KEY, TARGET, jnp.zeros(3), num_chains=10, num_superchains=4)
    with pytest.raises(ValueError, match="does not divide"):
        check(recorded(sticky(0)), num_superchains=3)
    with pytest.raises(TypeError, match="outside"):
        jax.jit(check)(recorded(sticky(0)))
    with pytest.warns(phmc.SamplingWarning, match="do not share a start"):
        options = {"num_superchains": 2, "num_warmup": 0, "step_size": 0.1}
        phmc.warm_up(KEY, TARGET, initial_positions=np.eye(4), **options)


def test_warm_up_stops_early_and_the_draws_are_right(tmp_path):
    options = {"num_chains": 1024, "num_superchains": 16, "num_draws": 16, "checkpoint": tmp_path}
    result = phmc.sample(KEY, TARGET, jnp.zeros(3), **options)
    assert "had settled after" in result.plan.reasons[-1]
    assert_moments(result.draws[:, -1][None], TRUTH.mean, TRUTH.sd)
    means = result.draws.mean(1).reshape(16, 64, 3)
    within = means.var(1, ddof=1).mean(0) + result.draws.var(1, ddof=1).mean(0)
    expected = np.sqrt(1 + means.mean(1).var(0, ddof=1) / within)
    np.testing.assert_allclose(phmc.load(tmp_path).summary().r_hat, expected, rtol=1e-6)


def test_inside_jit_it_stops_early_too():
    @jax.jit
    def run(key):
        positions, tuning = phmc.warm_up(key, TARGET, jnp.zeros(3), num_chains=512)
        return phmc.run_chains(key, TARGET, positions, tuning, num_draws=16)

    check(chains := run(KEY))
    assert_moments(chains.draws[:, 0][None], TRUTH.mean, TRUTH.sd)


def test_superchains_share_a_start_and_differ_from_each_other():
    options = {"num_chains": 6, "num_superchains": 3, "num_warmup": 1, "inverse_mass": 1.0}
    positions, _ = phmc.warm_up(KEY, TARGET, jnp.zeros(3), step_size=1e-6, num_steps=1, **options)
    np.testing.assert_allclose(positions[::2], positions[1::2], atol=1e-4)
    assert np.ptp(positions, 0).max() > 0.05


@pytest.mark.parametrize(("shift", "growth", "memory"), [(0.4, 1, 0), (0, 1.5, 0), (0, 1, 0.4)])
def test_chains_that_drift_spread_or_remember_have_not_settled(shift, growth, memory):
    earlier, now = rng().normal(size=(2, 1024, 20))
    assert settling._are_alike(earlier, now)
    now[:, 7] = shift + growth * (memory * earlier[:, 7] + (1 - memory**2) ** 0.5 * now[:, 7])
    assert not settling._are_alike(earlier, now)


@pytest.mark.parametrize(
    ("memory", "change", "expected"), [(0.2, 0.0, True), (0.9, 0.0, False), (0.2, 1.0, False)]
)
def test_a_few_chains_have_settled_if_they_mix_and_keep_their_tuning(memory, change, expected):
    draws = signal.lfilter([1], [1, -memory], rng().normal(size=(4, 80, 30)), axis=1)
    squares = draws.var(1).sum(0) * 80
    window = SlowDirection(None, 80.0, draws.mean(1), squares, None, None)
    state = settling.close_window(settling.begin(4, jnp.zeros(30)), window, change, True)
    assert bool(state.has_settled) == expected
