"""The programs that `sample` runs on an accelerator, compiled from shapes alone."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxlib import _jax

from benchmarks.accelerators import cards, hlo
from benchmarks.accelerators.cases import BENCHMARKS, CASES, LARGE
from phmc_jax._trees import pick, shapes_of
from phmc_jax.kernels.leapfrog import Phase, leapfrog
from phmc_jax.kernels.streams import Stream, random_streams
from phmc_jax.moves.adapters.tiles import TileAdapter
from phmc_jax.moves.adapters.trajectory import TrajectoryAdapter
from phmc_jax.moves.settings import Settings
from phmc_jax.planning.choice import choose
from phmc_jax.sampling.devices.layout import Layout
from phmc_jax.sampling.devices.meshes import OnMesh
from phmc_jax.sampling.starts import starting_points
from phmc_jax.transforms.base import Untransformed
from phmc_jax.transitions.chains import Mode, advance, initialise
from phmc_jax.transitions.executor import Executor
from phmc_jax.transitions.sweep import Shared, sampling_span
from phmc_jax.warmup.driver import WarmUp, close_window, run_iterations
from phmc_jax.warmup.schedule import schedule_for
from phmc_jax.warmup.start import Start, find_start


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


def _compiled(function: Callable[..., Any], *args: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return jax.jit(function).lower(*args).compile()


def _memory(program: Any) -> float:
    use = program.memory_analysis()
    return use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes


def compile_run(setup: Setup) -> tuple[list[Any], Shared, Any]:
    """Warm-up, the end of a window and sampling; and the first two arguments of the last."""
    driver, executor = setup.placed(setup.driver), setup.executor
    state = setup.placed(
        jax.eval_shape(WarmUp.init, setup.driver, setup.start.transform, setup.start.positions)
    )
    positions, keys = setup.placed((setup.start.positions, setup.stream.chains), by_chain=True)
    schedule = schedule_for(setup.driver.settings, 400, 1)
    shared_key, stages, span, stage = setup.placed(
        (setup.stream.shared, schedule, np.zeros(2, np.int32), pick(schedule, 0))
    )
    shared = Shared(
        driver.target, state.sampler, setup.placed(sampling_span(setup.stream.shared, 0, 1, 1))
    )
    points = jax.eval_shape(functools.partial(initialise, mode=executor.mode), shared, positions)
    points = setup.placed(shapes_of(points.without_smoothed()), by_chain=True)
    warm = functools.partial(run_iterations, executor=executor)
    capacity = 1 if executor.mode.is_sharded else 16
    draw = functools.partial(executor.per_chain, advance, capacity=capacity, mode=executor.mode)
    programs = [
        _compiled(warm, state, positions, driver, Stream(shared_key, keys), stages, span),
        _compiled(functools.partial(executor.pooled, close_window), state, driver, stage),
        _compiled(draw, shared, points, keys),
    ]
    return programs, shared, points


def _counts(program: Any) -> dict[str, float]:
    """Without a card the CUDA compiler gives none, so the CPU's analysis reads its program."""
    return program.cost_analysis() or _jax.hlo_module_cost_analysis(
        jax.devices("cpu")[0].client, program.runtime_executable().hlo_modules()[0]
    )


def _costs(shared: Shared, points: Any, card: cards.Card, chains: int) -> dict[str, float]:
    def force(shared: Shared, x: Any) -> Any:
        return shared.sampler.potential(shared.target).force(x)

    def step(shared: Shared, *phase: Any) -> Phase:
        potential, move = shared.sampler.potential(shared.target), shared.sampler.trajectory
        return leapfrog(potential, move.mass, Phase(*phase), move.step_size, 2)

    x = points.position
    bare = _counts(_compiled(jax.vmap(force, (None, 0)), shared, x))
    # The analysis counts the body of a loop once.
    whole = _counts(_compiled(jax.vmap(step, (None, 0, 0, 0)), shared, x, x, x))
    moved, operations = bare["bytes accessed"], bare["flops"]
    seconds = max(moved / card.bytes_a_second, operations / card.operations_a_second)
    return {
        "bytes, step / force": whole["bytes accessed"] / moved,
        "operations, step / force": whole["flops"] / operations,
        "bound on gradients a second": chains / seconds,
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


def measure(name: str, platform: str, chains: int) -> dict[str, Any]:
    """The row of one case."""
    setup, began = set_up(name, cards.devices(platform), chains), time.perf_counter()
    programs, shared, points = compile_run(setup)
    row = {"case": name, "compile seconds": time.perf_counter() - began}
    row["device MB"] = max(map(_memory, programs)) / 1e6
    text = hlo.Program(programs[-1].as_text())
    step, rest = map(text.tally, loops) if (loops := text.loops()) else (None, None)
    for title, kind in (("kernels", "kernels"), ("loops and branches on data", "waits")):
        row[f"{title} a step"] = "" if step is None else step[kind]
        row[f"{title} beyond"] = "" if rest is None else rest[kind]
    return row | (
        _costs(shared, points, cards.CARDS[platform], chains) if name in BENCHMARKS else {}
    )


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
    programs, _, _ = compile_run(
        spread_out(build(), shapes, tile_size, cards.devices("tpu", chips), chains)
    )
    text = hlo.Program(programs[-1].as_text())
    step, transition = text.loops()
    return {
        "problem": name,
        "chips": chips,
        "compile seconds": time.perf_counter() - began,
        "GB a chip, warm-up": max(map(_memory, programs[:2])) / 1e9,
        "GB a chip, sampling": _memory(programs[-1]) / 1e9,
        "a step exchanges": ", ".join(text.exchanges(step)),
        "all-gathers a transition": text.tally(transition)["all-gather"],
    }
