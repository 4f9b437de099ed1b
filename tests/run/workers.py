"""Runs that need a process of their own. Usage: workers.py FUNCTION ARGUMENTS..."""

import json
import multiprocessing
import os
import signal
import sys
import threading
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.run import drawing, warming
from phmc_jax.run.devices import placement
from phmc_jax.run.storage import archive, cache, checkpoint

# As in tests.truth, whose import would start a backend.
SHIFT = 1000 * int(os.environ.get("PHMC_TEST_SEED", "0"))


def f(x, y):
    return ((x - y) ** 2).sum() / 2


def _keyed(x, y, key):
    return f(x, y + 0 * jax.random.normal(key, y.shape))


MODEL = (phmc.Target(f, phmc.penalties.L1(2.0), (np.ones(3),)), np.zeros(3))


def sample(path=None, **options):
    return phmc.sample(jax.random.key(SHIFT + 0), *MODEL, checkpoint=path, **options)


IMAGE = np.random.default_rng(SHIFT).normal(size=(48, 48))
ROWS = np.random.default_rng(SHIFT + 1).normal(size=(64, 3))


def denoising(image=IMAGE):
    return phmc.models.tv_denoising(image, weight=1.0, noise=1.0)


def _regression(beta, X, y):
    return f(X @ beta, y)


def regression(X=ROWS, y=ROWS[:, 0] / 4):
    return phmc.Target(_regression, phmc.penalties.L1(5.0), (X, y)), np.zeros(3)


def _sharded_runs(folder, mesh, num_draws):
    def split(array):
        sharding = jax.NamedSharding(mesh, jax.P("rows"))
        return jax.make_array_from_callback(array.shape, sharding, array.astype("f").__getitem__)

    def collect(self, chunk, *rest, original=drawing.Drawing._collect):
        held = (
            chunk.points.position,
            self.run.state.sampler.spread,
            *self.run.warm_up.target.args[:1],
        )
        large = [leaf for leaf in held if leaf.size >= ROWS.size]
        assert large and all(
            x.addressable_shards[0].data.size * mesh.shape["rows"] <= x.size for x in large
        )
        original(self, chunk, *rest)

    key, options = (
        jax.random.key(SHIFT + 0),
        {"num_warmup": 100, "num_draws": num_draws, "num_chains": 3},
    )
    with mock.patch.object(drawing.Drawing, "_collect", collect):
        phmc.sample(
            key,
            *regression(split(ROWS), split(ROWS[:, 0] / 4)),
            **options,
            checkpoint=Path(folder, "rows"),
        )
        phmc.sample(
            key,
            *denoising(split(IMAGE)),
            **options,
            store_draws=False,
            checkpoint=Path(folder, "image"),
        )


def sharded_problems(folder):
    jax.config.update("jax_num_cpu_devices", 4)
    _sharded_runs(folder, jax.make_mesh((2, 2), ("chains", "rows")), 300)
    rows = jax.NamedSharding(jax.make_mesh((4,), ("rows",)), jax.P("rows"))
    target, start = regression(*jax.device_put((ROWS, ROWS[:, 0] / 4), rows))
    unknown = phmc.penalties.UnknownWeight(phmc.penalties.L1())
    target = phmc.Target(_regression, unknown, target.args)
    result = phmc.sample(jax.random.key(SHIFT), target, start, num_warmup=50, num_draws=20)
    assert result.tuning._sampler.renews_force and np.isfinite(result.draws).all()


def explicit_axes(path):
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, key = jax.make_mesh((4,), ("rows",)), jax.random.key(SHIFT + 0)
    X, y = jax.device_put((ROWS, ROWS[:, 0] / 4), jax.NamedSharding(mesh, jax.P("rows")))
    (target, start), (plain, _) = regression(X, y), regression()
    mode = phmc.find_map(plain, start).position
    np.testing.assert_allclose(phmc.find_map(target, start).position, mode, atol=1e-3)
    with jax.set_mesh(mesh):
        positions, tuning = phmc.warm_up(key, target, start)
        draws = phmc.run_chains(key, target, positions, tuning, num_draws=500)[0]
    np.save(path, draws)
    for closure, args in (
        (lambda x: _regression(x, X, y), ()),
        (lambda x, y: _regression(x, X, y), (y,)),
    ):
        with pytest.raises(ValueError, match="every sharded array in Target's args"):
            phmc.sample(key, phmc.Target(closure, plain.penalty, args), start)


def virtual_devices(folder):
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((2, 1), ("a", "b"), devices=jax.devices()[2:])
    folder = Path(folder)
    sample(folder / "four", num_chains=6, num_draws=500)
    sample(folder / "four", num_chains=6, devices=jax.devices()[:1])
    sample(folder / "mesh", num_chains=6, devices=mesh)
    with jax.set_mesh(mesh):
        target = phmc.Target(
            _keyed, MODEL[0].penalty, (jax.numpy.ones(3), jax.random.key(SHIFT + 1))
        )
        start = jax.numpy.zeros(3)
        phmc.sample(
            jax.random.key(SHIFT + 0), target, start, num_chains=6, checkpoint=folder / "set"
        )


def one_of_two_hosts(folder, port, index):
    if hasattr(os, "sched_setaffinity"):
        # Hosts spin while they wait for each other, so they must not share their worker's one core.
        os.sched_setaffinity(0, range(os.cpu_count()))
    jax.distributed.initialize(
        coordinator_address=f"127.0.0.1:{port}",
        coordinator_bind_address=f"127.0.0.1:{port}",
        num_processes=2,
        process_id=int(index),
        cluster_detection_method="deactivate",
        # On a busy machine one host may be minutes behind the other.
        initialization_timeout=3600,
        heartbeat_timeout_seconds=3600,
        shutdown_timeout_seconds=3600,
    )
    sample(Path(folder, "run"), num_chains=5, num_draws=300)
    np.save(Path(folder, index), sample(Path(folder, "run"), num_chains=5).draws)
    _sharded_runs(folder, jax.make_mesh((2,), ("rows",)), 300)


def _run_until_killed(folder, seed):
    """Die at a random moment soon after this process's first few writes; or, at -1, finish."""
    jax.config.update("jax_compilation_cache_dir", str(Path(folder, "cache")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    checkpoint.Checkpoint.is_due, placement._MAX_CHUNK_DRAWS = True, 5
    if seed < 0:
        sample(Path(folder, "unbroken"), num_warmup=60)
        sample(Path(folder, "run"), num_warmup=60)
        return
    warming._STRETCH_SECONDS = 0  # a write after each iteration, so that kills fall into warm-up
    generator, save = np.random.default_rng(SHIFT + seed), np.savez
    writes = iter(range(generator.integers(2, 18), -(10**6), -1))

    def die():
        os.kill(os.getpid(), signal.SIGKILL)

    def save_or_die(file, **arrays):
        save(file, **arrays)
        if next(writes) != 0:
            return
        if seed % 2:
            file.truncate(generator.integers(file.tell()))
            die()
        threading.Timer(generator.uniform(0, 0.01), die).start()

    np.savez = save_or_die
    sample(Path(folder, "run"), num_warmup=60, num_draws=10**5)


def twenty_kills(folder):
    """Each run is a fork, which saves the imports: no backend has started yet."""
    log = []
    for seed in [*range(20), -1]:
        run_folder = Path(folder, "run")
        child = multiprocessing.get_context("fork").Process(
            target=_run_until_killed, args=(folder, seed)
        )
        child.start()
        child.join()
        notes, state = archive.read(run_folder / "state.npz")
        progress = [
            int(cache.read_cache(notes["cache_key"], state["cache"]).iteration),
            len(notes["chunk_ends"]),
        ]
        log.append([child.exitcode, progress, any(run_folder.glob("*.partial"))])
    Path(folder, "log.json").write_text(json.dumps(log))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
