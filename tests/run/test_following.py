"""A tuning serves a target whose numbers have changed, as it is or after more warm-up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import phmc_jax as phmc
from phmc_jax import penalties as p
from tests.sweeps import slow_except
from tests.truth import KEY, Grid, assert_moments, rng, squares

SD = 0.05
Y = rng().laplace(scale=1 / 15, size=100) + SD * rng(1).normal(size=100)


def lasso(weight):
    return phmc.Target(lambda x, y: squares(x, y) / SD**2, p.L1(weight), (Y,))


def likeliest_weight():
    """The marginal density of each y is a Laplace's convolved with a normal's."""

    def minus_log_likelihood(w):
        sides = [sign * w * Y + special.log_ndtr(-sign * Y / SD - w * SD) for sign in (1, -1)]
        return -np.sum(np.log(w) + (w * SD) ** 2 / 2 + np.logaddexp(*sides))

    return optimize.minimize_scalar(minus_log_likelihood, bounds=(1, 100), method="bounded").x


@pytest.fixture(scope="module")
def tuned():
    return phmc.warm_up(KEY, lasso(1.0), Y)


@pytest.mark.parametrize("adapts", [False, True])
def test_em_finds_the_likeliest_weight(adapts, tuned):
    def step(carry, key):
        weight, positions, tuning = carry
        if adapts:
            options = {"initial_positions": positions, "tuning": tuning, "num_warmup": 30}
            positions, tuning = phmc.warm_up(key, lasso(weight), **options)
        chains = phmc.run_chains(key, lasso(weight), positions, tuning, num_draws=100)
        weight = 1 / jnp.mean(jnp.abs(chains.draws))
        return (weight, chains.positions, tuning), (weight, chains.stats)

    weights, stats = jax.lax.scan(step, (jnp.float32(1), *tuned), jax.random.split(KEY, 20))[1]
    assert weights[10:].mean() == pytest.approx(likeliest_weight(), rel=0.02)
    assert stats["acceptance_rate"][10:].mean() > 0.5
    assert not adapts or stats["n_steps"][10:].mean() < 10


def test_a_tuning_stays_as_it_is_on_its_own_target_and_follows_a_heavier_one(tuned):
    positions, tuning = tuned

    def followed(weight):
        options = {"initial_positions": positions, "tuning": tuning, "num_warmup": 0}
        return phmc.warm_up(KEY, lasso(weight), **options)[1]

    jax.tree.map(np.testing.assert_array_equal, followed(1.0), tuning)
    assert followed(0.25).step_size == pytest.approx(float(tuning.step_size))
    assert followed(0.25).smoothing == pytest.approx(4 * float(tuning.smoothing), rel=1e-4)
    assert followed(4.0).step_size == pytest.approx(float(tuning.step_size) / 4, rel=1e-4)


def test_settings_come_from_the_tuning():
    target = phmc.Target(squares, p.L1(2.0), (1.0,))
    first = phmc.sample(KEY, target, np.zeros(3), smoothing=0.01, num_steps=3)
    heavier = phmc.Target(squares, p.L1(4.0), (1.0,))
    positions, tuning = phmc.warm_up(KEY, heavier, np.zeros(3), tuning=first.tuning)
    assert tuning.smoothing == np.float32(0.01)
    assert tuning.trajectory_length == pytest.approx(3 * tuning.step_size)
    truth = Grid(lambda x: (x - 1) ** 2 / 2 + 4 * np.abs(x), -8, 8)
    assert_moments(phmc.run_chains(KEY, heavier, positions, tuning).draws, truth.mean, truth.sd)
    with pytest.raises(ValueError, match="leave out step_size"):
        phmc.warm_up(KEY, heavier, np.zeros(3), tuning=tuning, step_size=0.1)


SERIES = np.cumsum(rng().normal(size=100))
IMAGE = rng().normal(size=(40, 40))
STRATEGIES = {
    "whitening": (SERIES, lambda w: p.TrendFilter(4 * w, order=1)),
    "unknown weight": (SERIES[:20], lambda w: p.UnknownWeight(p.TotalVariation(), rate=w)),
    "tiles": (IMAGE, lambda w: p.TotalVariation(w / 4)),
    "horseshoe": (SERIES[:8], lambda w: p.Horseshoe(1 / w)),
    "plane": (SERIES[:8], lambda w: p.L1(w) + p.LinearEqualities(np.ones((1, 8)), 0.0)),
}


@pytest.mark.parametrize("name", slow_except(STRATEGIES))
def test_each_strategy_adapts_onward_inside_jit(name):
    y, penalty = STRATEGIES[name]
    old = phmc.warm_up(KEY, phmc.Target(squares, penalty(1.0), (y,)), y)

    @jax.jit
    def onward(y, positions, tuning):
        target = phmc.Target(squares, penalty(4.0), (y,))
        new = phmc.warm_up(KEY, target, initial_positions=positions, tuning=tuning)
        return new, phmc.run_chains(KEY, target, *new, num_draws=200).stats

    new, stats = onward(y + 0.1, *old)
    assert jax.tree.structure(new) == jax.tree.structure(old)
    assert stats["acceptance_rate"].mean() > 0.45 and stats["n_steps"].mean() < 80


def test_a_tuning_for_other_kinks_is_refused():
    def target(value):
        return phmc.Target(lambda x: jnp.sum(x**2), p.Custom(value))

    tuned = phmc.warm_up(KEY, target(lambda x: jnp.abs(x).sum()), np.ones(4), num_warmup=30)
    with pytest.raises(ValueError, match="another penalty"):
        phmc.run_chains(KEY, target(lambda x: jnp.abs(jnp.diff(x)).sum()), *tuned)
