"""The programs of a first call compile side by side, each only once, and change no draw."""

import collections
import contextlib
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax._core.compiling import Compiled, rehearsal
from phmc_jax.penalties import L1, TotalVariation, UnknownWeight
from phmc_jax.run.run import Run
from tests.truth import KEY, rng

pytestmark = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
BRIEF = {"num_warmup": 40, "num_draws": 5}


def own(penalty):
    """Each call makes a new f, for which nothing has been compiled."""
    return phmc.Target(lambda x: jnp.sum(jnp.cosh(x - 1)), penalty), np.ones(5)


@contextlib.contextmanager
def compilations():
    """For each program, whether each of its compilations kept the caller's thread busy."""
    found = collections.defaultdict(list)
    caller = threading.current_thread()

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            found[fun_name].append(threading.current_thread() is caller)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("model", "context"),
    [
        (lambda: own(UnknownWeight(L1())), contextlib.nullcontext),
        (lambda: own(L1()), jax.enable_x64),
        (lambda: own(L1()), lambda: jax.default_device(jax.devices()[0])),
        # The form of this transform is known only once it has been fitted.
        (
            lambda: phmc.models.trend_filtering(rng().normal(size=83), weight=50.0, noise=1.0),
            contextlib.nullcontext,
        ),
    ],
    ids=["fitted", "float64", "default device", "simplified"],
)
def test_the_transition_is_compiled_once_and_in_the_background(model, context):
    with context(), compilations() as found:
        phmc.sample(KEY, *model(), **BRIEF)
    assert found["jit(advance)"] == [False]
    for name in ("_find", "initialise", "update", "close_window", "run_iterations"):
        assert found[f"jit({name})"] in ([], [False])


def test_a_rehearsal_changes_no_draw(monkeypatch):
    model = own(UnknownWeight(TotalVariation()))
    first = phmc.sample(KEY, *model, **BRIEF)
    monkeypatch.setattr(Run, "rehearsed", lambda _, launch: launch())
    np.testing.assert_array_equal(phmc.sample(KEY, *model, **BRIEF).draws, first.draws)


def test_a_rehearsal_runs_nothing():
    seen = []

    @Compiled
    def doubled(x):
        jax.debug.callback(seen.append, x)
        return 2 * x

    with rehearsal():
        assert doubled(np.float32(3)) == 0
    assert doubled(np.float32(4)) == 8
    jax.effects_barrier()
    assert seen == [4]


def test_a_force_that_is_not_finite_is_found_where_only_a_transition_computes_it():
    def target(centre):
        def f(x, centre):
            return jnp.sum((x["a"] - 1) ** 2) + jnp.sqrt(jnp.maximum(centre + 0 * x["b"], 0))

        return phmc.Target(f, {"a": UnknownWeight(L1()), "b": L1()}, (centre,))

    start = {"a": np.ones(5), "b": 1.0}
    tuning = phmc.sample(KEY, target(1.0), start, **BRIEF).tuning
    assert tuning._sampler.renews_force
    with pytest.raises(ValueError, match="tuning does not suit"):
        phmc.sample(KEY, target(0.0), start, tuning=tuning, num_draws=5)
