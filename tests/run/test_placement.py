"""Chains on the cores of one CPU share them with BLAS."""

import contextlib

import jax
import jax.numpy as jnp
import pytest
import scipy.linalg  # noqa: F401  (loads the library that JAX calls)
import threadpoolctl

import phmc_jax as phmc
from phmc_jax.run.devices import threads
from phmc_jax.run.drawing import Drawing
from tests.truth import KEY


def blas_threads():
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    # CVXPY brings a BLAS that is built without threads.
    return {each["num_threads"] for each in libraries if each.get("threading_layer") != "disabled"}


pytestmark = pytest.mark.skipif(not blas_threads(), reason="this BLAS has no thread control")


@pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
@pytest.mark.parametrize(("allowed", "cores", "expected"), [(4, 2, 1), (4, 4, 2), (1, 4, 1)])
def test_blas_keeps_to_a_groups_cores_during_a_run(allowed, cores, expected, monkeypatch):
    seen, draw = [], Drawing.draw

    def watched(*args):
        energy = draw(*args)
        seen.append(blas_threads())
        return energy

    monkeypatch.setattr(Drawing, "draw", watched)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(cores), raising=False)
    target = phmc.Target(jnp.linalg.norm, phmc.penalties.L1(1.0))
    options = {"num_chains": 2, "num_draws": 10, "devices": jax.devices("cpu")[:1]}
    with threadpoolctl.threadpool_limits(allowed, "blas"):
        phmc.sample(KEY, target, jnp.ones(2), **options)
        assert seen == [{expected}]
        assert blas_threads() == {allowed}


def test_overlapping_runs_restore_the_blas_threads():
    with threadpoolctl.threadpool_limits(4, "blas"), contextlib.ExitStack() as second:
        with threads._blas_threads_at_most(1):
            second.enter_context(threads._blas_threads_at_most(1))
            assert blas_threads() == {1}
        second.close()
        assert blas_threads() == {4}
