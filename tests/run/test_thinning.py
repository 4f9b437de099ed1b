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
    return phmc.sample(KEY, TARGET, START, **{"num_draws": 200} | options)


@pytest.fixture(scope="module")
def default():
    return draw()


def test_cheap_transitions_are_thinned_and_every_gradient_is_counted(default):
    assert "each draw takes 8" in str(default.plan)
    every = draw(thin=1, num_draws=1600)
    assert "each draw" not in str(every.plan)
    np.testing.assert_array_equal(default.draws, every.draws[:, 7::8])
    assert default.stats["n_steps"].sum() == every.stats["n_steps"].sum()


def test_a_transition_that_the_user_shapes_is_one_draw(default):
    for options in ({"num_steps": 3}, {"tuning": default.tuning}):
        np.testing.assert_array_equal(draw(**options).draws, draw(**options, thin=1).draws)


def test_more_work_is_thinned_less(default):
    def thin(f, num_chains=4, num_draws=1000):
        target, _ = prepare(phmc.Target(f), START)
        return default_thin(target, default.tuning._sampler, num_chains, num_draws)

    def repeated(count):
        return lambda x: jax.lax.fori_loop(0, count, lambda _, x: jnp.sin(x), x).sum()

    def of_unknown_length(x):
        return jax.lax.while_loop(lambda x: x.sum() > 1, lambda x: x / 2, x).sum()

    assert thin(repeated(2)) == thin(repeated(2), num_draws=10) == 8
    assert thin(repeated(10**4)) == thin(of_unknown_length) == 1
    assert thin(repeated(2), num_chains=4096) == thin(repeated(2), num_draws=10**6) == 1


def test_many_chains_are_known_not_to_be_thinned_before_warm_up():
    target, start = prepare(TARGET, START)
    assert may_be_thinned(target, start, 4, 1000)
    assert not may_be_thinned(target, start, 16_384, 1000)


def test_a_checkpoint_keeps_its_thinning(default, tmp_path):
    draw(num_draws=100, checkpoint=tmp_path)
    # On its own, so long a run would not be thinned.
    longer = draw(num_draws=10**6, min_ess=700, checkpoint=tmp_path)
    count = min(longer.draws.shape[1], 200)
    assert count > 100
    np.testing.assert_array_equal(longer.draws[:, :count], default.draws[:, :count])
    with pytest.raises(phmc.CheckpointError, match=r"thin \(8 there, 1 here\)"):
        draw(thin=1, checkpoint=tmp_path)
