import gc
import os
from pathlib import Path

import filelock
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Compilation is most of the suite's time, and these more than halve it on a worker's one core.
flags = "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=1"
flags += " --xla_llvm_disable_expensive_passes=true"
if jaxlib.__version__.startswith("0.10."):  # later releases lack the flag
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)
# No test reads the source lines in a compiled program, and recording them slows every lowering.
jax.config.update("jax_traceback_in_locations_limit", 0)

if hasattr(os, "sched_setaffinity") and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
    # Workers that each spread over all cores slow each other down.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})

# Tracing makes many objects, and at the usual threshold each test pays for a full collection.
gc.set_threshold(100_000)

settings.register_profile(
    "seeded",
    derandomize="PHMC_TEST_SEED" not in os.environ,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_cmdline_main(config):
    config.option.hypothesis_seed = os.environ.get("PHMC_TEST_SEED")


def pytest_configure(config):
    """A program that one test compiled serves every worker, and every later run."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or config.cache.mkdir("compiled")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(scope="session")
def turnstile(tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    is_worker = "PYTEST_XDIST_WORKER" in os.environ
    return filelock.FileLock((folder.parent if is_worker else folder) / "turnstile")


@pytest.fixture(autouse=True)
def wait_for_a_test_that_runs_alone(request, turnstile):
    """Processes that spin while they wait for each other are far slower on cores that are busy."""
    with turnstile:
        if request.node.get_closest_marker("alone"):
            yield
            return
    yield


# The programs of these tests run so briefly that it does not pay to optimise them at all.
BRIEF = ("phmc_jax/", "tests/faults/", "tests/interop/", "tests/storage/", "tests/penalties/")
BRIEF += ("tests/prox/", "tests/likelihoods/", "tests/strategies/test_plan.py", "tests/test_")
LONG = ("calibration", "no_chain_is_left_behind")


@pytest.fixture(autouse=True)
def unoptimised_if_brief(request):
    name = request.node.nodeid
    is_brief = name.startswith(BRIEF) and not any(word in name for word in LONG)
    jax.config.update("jax_disable_most_optimizations", is_brief)


# These take the default thinning. The others judge the mixing of single transitions, which it
# would flatter, and would only be slower with it.
THINNED = ("tests/run/test_thinning.py", "tests/test_docs.py", "tests/faults/", "tests/soak/")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Unlike a fixture, this also covers the results that a module's tests share."""
    from phmc_jax.run import thinning

    with pytest.MonkeyPatch.context() as patch:
        if not item.nodeid.startswith(THINNED):
            patch.setattr(thinning, "_MOST_TRANSITIONS", 1)
        return (yield)


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each one holds memory mappings, of which a process may have only so many."""
    yield
    mappings = Path("/proc/self/maps")
    if not mappings.exists() or mappings.read_text().count("\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def names_in_docstrings(request, doctest_namespace):
    """What the examples in docstrings take as given; docs/reference.md tells the reader."""
    if isinstance(request.node, pytest.DoctestItem):
        import phmc_jax as phmc
        from tests.truth import KEY

        target = phmc.Target(lambda x: jnp.sum((x - 1) ** 2) / 2, phmc.penalties.L1(1.0))
        doctest_namespace.update(phmc=phmc, jax=jax, jnp=jnp, np=np, target=target)
        doctest_namespace.update(key=KEY, directory=request.getfixturevalue("tmp_path"))
