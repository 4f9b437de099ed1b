"""What can be checked without an accelerator: the programs lower, and are of the right kind."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

import phmc_jax as phmc
from phmc_jax import penalties as p
from phmc_jax._core import platforms as _platforms
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.tracing import equations
from phmc_jax.mcmc.chains import advance, initialise
from phmc_jax.mcmc.leapfrog import Phase, leapfrog
from phmc_jax.mcmc.methods import METHODS
from phmc_jax.mcmc.potential import Potential
from phmc_jax.mcmc.sweep import Shared, sampling_span
from phmc_jax.run.devices.meshes import sharded
from phmc_jax.target import prepare
from tests.sweeps import slow_except
from tests.truth import KEY, rng

SHAPE = (4, 4)
FAMILIES = {
    "entrywise": p.L1(1.0) + p.ElasticNet(1.0, 1.0),
    "groups": p.GroupLasso(1.0, np.arange(16).reshape(SHAPE) % 3) + p.L2Norm() + p.LInfNorm(),
    "nuclear": p.NuclearNorm(),
    "differences": p.TotalVariation() + p.TotalVariation(1.0, True) + p.TrendFilter(),
    "composed": p.Composed(p.L1(), np.ones((2, 4))) + p.HaarWavelet(levels=1),
    "constraints": p.Box(-1.0, 1.0) + p.Ball(3.0),
    "unknown weight": p.UnknownWeight(p.NuclearNorm()),
}
PROGRAMS = [("p_hmc", name) for name in FAMILIES] + [(m, "nuclear") for m in list(METHODS)[1:]]


def f(x, A):
    return jnp.sum((A @ x) ** 2)


def problem(family):
    return prepare(phmc.Target(f, FAMILIES[family], (np.eye(4),)), np.full(SHAPE, 0.1))


def tuned(target, x, method="p_hmc"):
    return phmc.warm_up(KEY, target, x, method=method)


def primitives(function, *args):
    return list(equations(jax.make_jaxpr(function)(*args).jaxpr))


@pytest.mark.parametrize("case", slow_except(PROGRAMS, ("p_hmc", "unknown weight")), ids=" ".join)
def test_lowers_for_cuda_and_tpu(case):
    method, family = case
    target, x = problem(family)

    def pipeline(x):
        return phmc.run_chains(KEY, target, *tuned(target, x, method))

    text = jax.export.export(jax.jit(pipeline), platforms=["cuda", "tpu"])(x).mlir_module()
    assert "stablehlo.while" in text and "f32>" in text
    assert not re.search(r"f64>|@\w*callback|outfeed|stablehlo\.send", text)


@pytest.mark.parametrize("family", slow_except(FAMILIES, "entrywise"))
def test_float32_stays_float32_when_float64_is_on(family, float64):
    target = phmc.Target(f, FAMILIES[family], (np.eye(4, dtype=np.float32),))

    def pipeline(x):
        return phmc.run_chains(KEY, target, *tuned(target, x))

    start = np.full(SHAPE, 0.1, np.float32)
    shapes = jax.eval_shape(pipeline, start)
    assert "float64" not in {leaf.dtype.name for leaf in jax.tree.leaves(shapes)}
    # Python's own numbers enter as float64 scalars, but no array may be.
    assert not re.search(r"xf64>", jax.jit(pipeline).lower(start).as_text())


@pytest.mark.parametrize("family", FAMILIES)
def test_energy_runs_at_highest_precision(family, monkeypatch):
    monkeypatch.setattr(_platforms, "backends", lambda: {"cpu": None, "cuda": None})
    target, x = problem(family)
    energy = primitives(Potential(target, METHODS["p_hmc"].force, 0.1, x).energy, x)
    products = [eq.params["precision"] for eq in energy if eq.primitive.name == "dot_general"]
    assert set(products) == {(jax.lax.Precision.HIGHEST,) * 2}


def test_a_cpu_is_asked_for_that_precision_only_by_the_caller():
    def precisions():
        target, x = problem("entrywise")
        found = primitives(lambda x: target(x), x)
        return {eq.params["precision"] for eq in found if eq.primitive.name == "dot_general"}

    assert precisions() == {None}
    with jax.default_matmul_precision("highest"):
        assert precisions() == {(jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.parametrize("family", ["nuclear", "unknown weight"])
def test_a_gpu_factorises_nothing_in_a_transition(family):
    target, x = problem(family)
    positions, tuning = jax.eval_shape(tuned, target, x)
    span = sampling_span(np.zeros(2, np.uint32), 0, 10, 1)

    @jax.jit
    def program(shared, positions):  # with the smoothed energy, as in warm-up
        return advance(shared, initialise(shared, positions), np.ones((4, 2), "u4"), capacity=10)

    arguments = (Shared(target, tuning._sampler, span), positions)
    for platform, expected in (("cuda", False), ("cpu", True)):
        text = program.trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
        assert bool(re.search(r"custom_call @(cu|lapack)", text)) == expected


def test_the_switch_for_cuda_graphs_reaches_outermost_programs_only(monkeypatch):
    options, jit = [], jax.jit
    monkeypatch.setattr(jax, "jit", lambda f, **k: options.append(k) or jit(f, **k))
    program = Compiled(lambda x: x + 1)
    program(1.0)
    monkeypatch.setenv("PHMC_CUDA_GRAPHS", "1")
    assert program(1.0) == jit(program.__call__)(np.float16(1)) == 2
    off, on, inner = (each["compiler_options"] for each in options)
    assert off is inner is None and "WHILE" in on["xla_gpu_enable_command_buffer"]


def decompositions_in_leapfrog(target, x):
    def trajectory(sampler):
        z = sampler.trajectory.mass.scale
        return leapfrog(sampler.potential(target), sampler.trajectory.mass, Phase(z, z, z), 0.1, 5)

    sampler = jax.eval_shape(tuned, target, x)[1]._sampler
    return {eq.primitive.name for eq in primitives(trajectory, sampler)} & {"svd", "eigh"}


@pytest.mark.parametrize("family", ["nuclear", "unknown weight"])
def test_no_decomposition_in_the_default_leapfrog(family):
    target, x = problem(family)
    assert not decompositions_in_leapfrog(target, x)
    exact = target.replace(penalty=p.NuclearNorm(exact_force=True))
    assert decompositions_in_leapfrog(exact, x) == {"svd"}


def test_sharded_sampling_lowers_without_communication():
    target, x = problem("nuclear")
    mesh = AbstractMesh((4,), ("chains",))
    positions, tuning = jax.eval_shape(tuned, target, x)
    span = sampling_span(np.zeros(2, np.uint32), 0, 10, 1)
    sharding = NamedSharding(mesh, PartitionSpec("chains"))
    chains = [
        jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)
        for leaf in (positions, np.zeros((4, 2), np.uint32))
    ]

    @jax.jit
    def program(shared, positions, keys):
        points = sharded(shared, positions, function=initialise, mesh=mesh)
        return sharded(shared, points, keys, function=advance, mesh=mesh, capacity=10)

    shared = Shared(target, tuning._sampler, span)
    exported = jax.export.export(program, platforms=["cuda", "tpu"])(shared, *chains)
    assert exported.nr_devices == 4
    assert not re.search(r"all_reduce|all_gather|all_to_all|collective", exported.mlir_module())


def test_large_data_is_no_compiled_constant():
    target = phmc.Target(f, p.L1(np.ones(SHAPE)), (rng().random((200_000, 4)),))
    assert len(jax.jit(tuned).lower(target, np.zeros(SHAPE)).as_text()) < 1_000_000
