"""By default a draw is several transitions, where those are cheap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.run.thinning import default_thin, may_be_thinned
from phmc_jax.target import prepare
from tests.truth import KEY

TARGET = phmc.Target(lambda x: jnp.sum(x**2) / 2, phmc.penalties.L1(1.0))
START = np.zeros(3)


def draw(**options):
    return phmc.sample(KEY, TARGET, START, **{"num_draws": 1000} | options)


@pytest.fixture(scope="module")
def default():
    return draw()


def test_cheap_transitions_are_thinned_and_every_gradient_is_counted(default):
    assert "each draw takes 8" in str(default.plan)
    every = draw(thin=1, num_draws=8000)
    assert "each draw" not in str(every.plan)
    np.testing.assert_array_equal(default.draws, every.draws[:, 7::8])
    assert default.stats["n_steps"].sum() == every.stats["n_steps"].sum()


def test_the_thinning_halves_as_the_draws_double(default):
    longer, every = draw(num_draws=4100), draw(thin=1, num_draws=16_100)
    kept = np.cumsum(np.repeat([8, 4, 2, 1], [1000, 1000, 2000, 100])) - 1
    np.testing.assert_array_equal(longer.draws, every.draws[:, kept])
    np.testing.assert_array_equal(longer.draws[:, :1000], default.draws)


def test_a_transition_that_the_user_shapes_is_one_draw(default):
    for options in ({"num_steps": 3}, {"tuning": default.tuning}):
        np.testing.assert_array_equal(draw(**options).draws, draw(**options, thin=1).draws)


def test_more_work_is_thinned_less(default):
    def thin(f, num_chains=4):
        target, _ = prepare(phmc.Target(f), START)
        return default_thin(target, default.tuning._sampler, num_chains)

    def repeated(count):
        return lambda x: jax.lax.fori_loop(0, count, lambda _, x: jnp.sin(x), x).sum()

    def of_unknown_length(x):
        return jax.lax.while_loop(lambda x: x.sum() > 1, lambda x: x / 2, x).sum()

    assert thin(repeated(2)) == 8
    assert thin(repeated(10**4)) == thin(of_unknown_length) == 1
    assert thin(repeated(2), num_chains=4096) == 1


def test_many_chains_are_known_not_to_be_thinned_before_warm_up():
    target, start = prepare(TARGET, START)
    assert may_be_thinned(target, start, 4)
    assert not may_be_thinned(target, start, 16_384)


def test_a_checkpoint_keeps_its_thinning(tmp_path):
    for count in (300, 1300, 2100):
        resumed = draw(num_draws=count, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.draws, draw(num_draws=2100).draws)
    for thin in (1, 8):
        with pytest.raises(phmc.CheckpointError, match="thin"):
            draw(thin=thin, checkpoint=tmp_path)
