"""The way of an accelerator, taken on a CPU: stretches of warm-up, and sums on the device."""

import functools
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from benchmarks.card.rehearsal import as_on_an_accelerator
from phmc_jax._core.compiling import is_rehearsing
from phmc_jax.mcmc.chains import Mode
from phmc_jax.mcmc.executor import Executor
from phmc_jax.mcmc.sweep import Shared, sampling_span
from phmc_jax.run.devices import memory
from phmc_jax.run.devices.placement import Placement
from phmc_jax.run.drawing import Drawing
from phmc_jax.target import prepare
from tests.sweeps import slow_except
from tests.truth import KEY, assert_virial, rng, squares, tile_size_of

TARGET = phmc.Target(squares, phmc.penalties.NuclearNorm(1.0), (np.eye(6),))


@pytest.fixture
def accelerator():
    with as_on_an_accelerator():
        yield


def stretches_of_warm_up(monkeypatch):
    """A list that gets the first and the last iteration of each stretch that really runs."""
    calls, warm = [], Placement.warm

    def recorded(*args):
        calls.extend([] if is_rehearsing() else [args[-1]])
        return warm(*args)

    monkeypatch.setattr(Placement, "warm", recorded)
    return calls


def test_the_draws_are_exact_and_the_summaries_are_theirs(
    accelerator, tmp_path, monkeypatch, request
):
    calls = stretches_of_warm_up(monkeypatch)
    stored = phmc.sample(KEY, TARGET, np.eye(6))
    assert_virial(stored.draws, TARGET)
    gaps = np.array(calls)[1:, 0] - np.array(calls)[:-1, 1]
    assert gaps[gaps != 0].tolist() == [160] * ("skipped 160" in stored.plan.reasons[-1])
    assert len(calls) < 100

    options = {"store_draws": False, "checkpoint": tmp_path}
    phmc.sample(KEY, TARGET, np.eye(6), num_draws=333, **options)
    running = phmc.sample(KEY, TARGET, np.eye(6), **options)
    np.testing.assert_array_equal(running.stats["lp"], stored.stats["lp"])
    np.testing.assert_allclose(running.mean, stored.mean, atol=1e-5)
    np.testing.assert_allclose(running.sd, stored.sd, rtol=1e-4)
    np.testing.assert_allclose(running.block_sd()[2], stored.block_sd()[2], rtol=1e-3)
    assert np.all(np.abs(np.subtract(running.interval(), stored.interval())) < 0.2 * stored.sd)

    collect = Drawing._collect

    def press_ctrl_c(*args):
        collect(*args)
        signal.raise_signal(signal.SIGINT)

    # A process that was started in the background ignores the signal.
    request.addfinalizer(
        functools.partial(
            signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler)
        )
    )
    monkeypatch.setattr(Drawing, "_collect", press_ctrl_c)
    with pytest.warns(phmc.SamplingWarning, match="Interrupted"):
        longer = phmc.sample(KEY, TARGET, np.eye(6), num_draws=10**5, **options)
    assert 1000 < longer.num_draws == phmc.load(tmp_path).num_draws < 10**5


@pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
@pytest.mark.parametrize("size", slow_except([3, 40], 3))
def test_noise_drawn_ahead_gives_the_same_draws(size, float64):
    image = rng().normal(size=(size, size))
    target, start = prepare(phmc.Target(squares, phmc.penalties.TotalVariation(), (image,)), image)
    tuned = phmc.sample(KEY, target, start, num_warmup=100, num_draws=10)
    assert (tile_size_of(tuned) is None) == (size == 3)
    shared = Shared(target, tuned.tuning._sampler, sampling_span(np.ones(2, np.uint32), 5, 3, 2))

    def draws(platform):
        executor = Executor(4, Mode(platform, thin=2))
        keys = np.arange(8, dtype=np.uint32).reshape(4, 2)
        return executor.advance(shared, executor.initialise(shared, tuned.positions), keys).record

    for ahead, in_turn in zip(*(jax.tree.leaves(draws(p)) for p in ("gpu", "cpu")), strict=True):
        np.testing.assert_allclose(ahead, in_turn, atol=1e-8)


def test_a_problem_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_room", lambda _: 10**6)
    with pytest.raises(MemoryError, match=r"at least 0.00128 GB on each device.*shard"):
        phmc.sample(KEY, phmc.Target(jnp.sum), np.zeros(10**4))


def test_what_f_holds_for_each_chain_counts_toward_the_memory(accelerator, monkeypatch):
    """The data and the positions take 0.1 MB, but 500 chains have 20 MB of logits."""
    monkeypatch.setattr(memory, "_room", lambda _: 10**7)
    calls = stretches_of_warm_up(monkeypatch)
    target = phmc.Target(lambda x, X: jax.nn.softplus(X @ x).sum(), args=(np.ones((10**4, 2)),))
    with pytest.raises(MemoryError, match=r"at least 0.0[2-9]\d* GB on each.*fewer chains"):
        phmc.sample(KEY, target, np.zeros(2), num_chains=500)
    assert not calls


def test_a_bad_start_is_found_among_many_chains(accelerator):
    target = phmc.Target(jnp.sum, phmc.penalties.NonNegative())
    positions, tuning = phmc.warm_up(KEY, target, np.ones(2), num_warmup=0)
    starts = np.where(np.arange(4096)[:, None] == 3000, -1.0, positions[0])
    with pytest.raises(ValueError, match="The penalty g is inf at the start"):
        phmc.sample(KEY, target, initial_positions=starts, tuning=tuning)


@pytest.mark.slow
def test_the_force_survives_products_that_round_their_inputs(accelerator, monkeypatch):
    """As a TPU's do, unless they ask for the highest precision."""
    primitive, bind = jax.lax.dot_general_p, jax.lax.dot_general_p.bind

    def rounding(*inputs, precision, **params):
        if precision != (jax.lax.Precision.HIGHEST,) * 2:
            inputs = [jax.lax.reduce_precision(x, 8, 7) for x in inputs]
        return bind(*inputs, precision=precision, **params)

    generator = rng()
    X = generator.normal(size=(1000, 11))
    y = X @ (10 * generator.normal(size=11)) + 0.1 * generator.normal(size=1000)
    monkeypatch.setattr(primitive, "bind", rounding, raising=False)
    assert np.abs(jax.jit(lambda a, b: a @ b)(X[:7], X[0]) - X[:7] @ X[0]).max() > 1e-3
    result = phmc.sample(KEY, *phmc.models.lasso(X, y, weight=1.0, noise=0.1))
    assert result.ess()["beta"].min() > 1000 and result.stats["n_steps"].mean() < 5
