"""The programs that `sample` runs on an accelerator, compiled from shapes alone."""

import functools
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.accelerators import cards, hlo
from benchmarks.accelerators.cases import BENCHMARKS, CASES, LARGE
from benchmarks.costs import force_cost, step_cost
from phmc_jax._core.compiling import bytes_needed, graph_options
from phmc_jax._core.platforms import full_precision
from phmc_jax._core.trees import shapes_of
from phmc_jax.mcmc.adaptation.driver import WarmUp, begin, run_iterations
from phmc_jax.mcmc.adaptation.schedule import schedule_for
from phmc_jax.mcmc.adaptation.trajectory import TrajectoryAdapter
from phmc_jax.mcmc.chains import Mode, advance, initialise
from phmc_jax.mcmc.executor import Executor
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.streams import Stream, random_streams
from phmc_jax.mcmc.sweep import Shared, sampling_span
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.run.devices.layout import Layout
from phmc_jax.run.devices.meshes import OnMesh
from phmc_jax.run.starts import starting_points
from phmc_jax.strategies.plan import choose
from phmc_jax.strategies.start import Start, find_start
from phmc_jax.strategies.tiles.adapter import TileAdapter


class Setup(NamedTuple):
    """A run, before its first iteration."""

    driver: WarmUp
    start: Start
    stream: Stream
    layout: Layout
    executor: Executor

    def placed(self, tree: Any, by_chain: bool = False) -> Any:
        """Shapes on the devices. Those that have a sharding keep it."""

        def place(leaf: Any) -> jax.ShapeDtypeStruct:
            if (
                isinstance(leaf, jax.ShapeDtypeStruct)
                and isinstance(leaf.sharding, NamedSharding)
                and isinstance(leaf.sharding.mesh, Mesh)
            ):
                return leaf
            shape = shapes_of(leaf)
            sharding = self.layout.sharding(shape.shape, by_chain)
            return jax.ShapeDtypeStruct(shape.shape, shape.dtype, sharding=sharding)

        return jax.tree.map(place, tree)


def _lowered(function: Callable[..., Any], *args: Any) -> Any:
    with full_precision():
        return jax.jit(function).lower(*args)


def _read(lowered: Any, options: dict[str, Any]) -> hlo.Program:
    """Compile for a GPU, and learn what its CUDA graphs hold."""
    with tempfile.TemporaryDirectory() as dump:
        program = lowered.compile(options | {"xla_dump_to": dump})
        return hlo.Program(program.as_text(), hlo.captured_in(Path(dump)))


def lower_run(setup: Setup) -> tuple[list[Any], Shared, Any]:
    """The program of warm-up and that of sampling; and the first two arguments of the second."""
    driver, executor = setup.placed(setup.driver), setup.executor
    state = setup.placed(
        jax.eval_shape(begin, setup.start.transform, setup.driver, setup.start.positions)
    )
    positions, keys = setup.placed((setup.start.positions, setup.stream.chains), by_chain=True)
    schedule = schedule_for(setup.driver.settings, 400, 1)
    shared_key, stages, span = setup.placed((setup.stream.shared, schedule, np.zeros(2, np.int32)))
    shared = Shared(
        driver.target, state.sampler, setup.placed(sampling_span(setup.stream.shared, 0, 1, 1))
    )
    points = jax.eval_shape(functools.partial(initialise, mode=executor.mode), shared, positions)
    points = setup.placed(shapes_of(points.without_smoothed()), by_chain=True)
    warm = functools.partial(run_iterations, executor=executor)
    capacity = 1 if executor.mode.is_sharded else 16
    draw = functools.partial(executor.per_chain, advance, capacity=capacity, mode=executor.mode)
    warming = _lowered(warm, state, positions, driver, Stream(shared_key, keys), stages, span)
    return [warming, _lowered(draw, shared, points, keys)], shared, points


def _costs(shared: Shared, points: Any, card: cards.Card, chains: int) -> dict[str, float]:
    bare, whole = force_cost(shared, points.position), step_cost(shared, points.position)
    return {
        "bytes, step / force": whole.moved / bare.moved,
        "operations, step / force": whole.operations / bare.operations,
        "bound on gradients a second": chains
        / bare.floor(card.bytes_a_second, card.operations_a_second),
    }


def set_up(name: str, devices: list[Any], chains: int) -> Setup:
    """One of `CASES` on one device. Any transform is fitted on the CPU."""
    build, options = CASES[name]
    target, positions, first = starting_points(*build(), None, chains)
    choice = choose(target, first, settings := Settings().updated(first, **options))
    stream = random_streams(jax.random.key(0), chains).warmup
    start = find_start(target, choice, positions, stream.chains, disperses=False)
    layout = Layout(Mesh(np.array(devices), ("chains",)), ())
    executor = Executor(mode=Mode(devices[0].platform, thin=1))
    return Setup(
        WarmUp(target, choice.plan.moves, settings, chains), start, stream, layout, executor
    )


def measure(name: str, card: cards.Card, chains: int) -> dict[str, Any]:
    """The row of one case."""
    setup, began = set_up(name, cards.devices(card), chains), time.perf_counter()
    lowered, shared, points = lower_run(setup)
    programs = [each.compile() for each in lowered]
    row = {"case": name, "compile seconds": time.perf_counter() - began}
    row["device MB"] = max(map(bytes_needed, programs)) / 1e6
    text = hlo.Program(programs[-1].as_text())
    tallies = [text.tally(body) for body in text.loops() or ()]
    row["kernels a step"], row["kernels beyond"] = [t["kernels"] for t in tallies] or ["", ""]
    row["solver calls"] = sum(each["solvers"] for each in tallies) if tallies else ""
    if card.platform == "cuda":
        for title, switch in (("waits in L steps", "0"), ("with whole loops as graphs", "1")):
            with mock.patch.dict(os.environ, PHMC_CUDA_GRAPHS=switch):
                row[title] = _read(lowered[-1], graph_options()).waits()
    return row | (_costs(shared, points, card, chains) if name in BENCHMARKS else {})


def spread_out(model: Any, shapes: dict, tile_size: Any, devices: list[Any], chains: int) -> Setup:
    """A small model at another size, with the rows of what grew sharded over the devices."""
    target, positions, first = starting_points(*model, None, chains)
    mesh, grown = Mesh(np.array(devices), ("rows",)), shapes.get(np.shape(first))

    def enlarged(leaf: Any) -> Any:
        if (shape := shapes.get(np.shape(leaf))) is None:
            return leaf
        return jax.ShapeDtypeStruct(
            shape, leaf.dtype, sharding=NamedSharding(mesh, PartitionSpec("rows"))
        )

    layout = Layout(mesh, (), () if grown is None else ((grown, ("rows", None)),))
    if grown is not None:
        positions = jax.ShapeDtypeStruct((chains, *grown), first.dtype)
    adapter = TrajectoryAdapter() if tile_size is None else TileAdapter(tile_size=tile_size)
    driver = WarmUp(jax.tree.map(enlarged, target), (adapter,), Settings(), chains)
    executor = OnMesh(mode=Mode(devices[0].platform, is_sharded=True, thin=1), layout=layout)
    stream = random_streams(jax.random.key(0), chains).warmup
    return Setup(driver, Start(positions, Untransformed()), stream, layout, executor)


def measure_large(name: str, chips: int, chains: int) -> dict[str, Any]:
    """The row of one problem on a slice of a TPU."""
    (build, shapes, tile_size), began = LARGE[name], time.perf_counter()
    devices = cards.devices(cards.CARDS["v5e"], chips)
    lowered, _, _ = lower_run(spread_out(build(), shapes, tile_size, devices, chains))
    programs = [each.compile() for each in lowered]
    text = hlo.Program(programs[-1].as_text())
    step, transition = text.loops()
    return {
        "problem": name,
        "chips": chips,
        "compile seconds": time.perf_counter() - began,
        "GB a chip, warm-up": bytes_needed(programs[0]) / 1e9,
        "GB a chip, sampling": bytes_needed(programs[-1]) / 1e9,
        "a step exchanges": ", ".join(text.exchanges(step)),
        "all-gathers a transition": text.tally(transition)["all-gather"],
    }
