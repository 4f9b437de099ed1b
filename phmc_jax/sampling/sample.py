"""The entry point."""

import contextlib
import os
from typing import Any

import jax
import numpy as np

from phmc_jax import _inputs
from phmc_jax._flags import lenient
from phmc_jax._meshes import outside_mesh
from phmc_jax._shards import is_sharded, on_host
from phmc_jax._trees import Numeric, PyTree, chain_count, dtype_of, named_leaves, size
from phmc_jax.diagnostics.uncertainty import check_residuals
from phmc_jax.kernels.chains import record_layout
from phmc_jax.kernels.streams import random_streams
from phmc_jax.kernels.tuning import Tuning
from phmc_jax.locality import check_declaration
from phmc_jax.results import health
from phmc_jax.results.collector import Collector
from phmc_jax.results.labels import labels_of
from phmc_jax.results.result import Result
from phmc_jax.sampling.devices.choice import check_room, explaining_exhaustion, place
from phmc_jax.sampling.devices.layout import find_layout
from phmc_jax.sampling.progress import Interruption
from phmc_jax.sampling.reuse import reusable
from phmc_jax.sampling.run import Run, chunk_capacity
from phmc_jax.sampling.starts import starting_points
from phmc_jax.storage import identity
from phmc_jax.storage.checkpoint import Checkpoint, has_run, stored_warmup
from phmc_jax.target import Store, Target, check_setup, fit, storing
from phmc_jax.warmup.adaptation import Adaptation
from phmc_jax.warmup.schedule import build_schedule
from phmc_jax.warmup.settings import Settings


def _refuse_beside_tuning(**options: Any) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(f"tuning= replaces warm-up, so leave out {' and '.join(given)}.")


@lenient
@outside_mesh
def sample(
    key: jax.Array,
    target: Target,
    initial_position: PyTree = None,
    *,
    initial_positions: PyTree = None,
    method: str = "p_hmc",
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_draws: int = 1000,
    thin: int = 1,
    step_size: Numeric | None = None,
    smoothing: Numeric | None = None,
    num_steps: Numeric | None = None,
    inverse_mass: PyTree = None,
    target_acceptance: Numeric | None = None,
    min_ess: float | None = None,
    tuning: Tuning | None = None,
    store_draws: bool = True,
    store: Store | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    devices: Any = None,
) -> Result:
    """Tune a sampler, draw from the target, and warn if the draws look doubtful.

    Args:
        key: A JAX key, of either kind.
        target: What to sample.
        initial_position: One start for all chains, without a chain axis.
        initial_positions: Or a start for each chain, with a leading chain axis.
        method: "p_hmc", "ns_hmc", "my_mala", "p_mala" or "rwm".
        num_chains: 4 by default.
        num_warmup: Iterations of tuning: 400 by default, or 4000 for the one-step methods; a
            third of that for a large image in tiles.
        num_draws: Draws kept from each chain.
        thin: Transitions for each draw kept.
        step_size: Held fixed if given, like the next three; the others are tuned around it.
        smoothing: λ, for every term of the penalty.
        num_steps: The mean number of leapfrog steps. Trajectories vary by 40% around it.
        inverse_mass: A number, variances shaped like the position, or a dense matrix.
        target_acceptance: The mean acceptance rate to tune for. The remedy for divergences is to
            raise it, to 0.95 or so, which makes the steps smaller.
        min_ess: Stop as soon as every entry and weight has this ESS, in its bulk and its tails,
            and an R-hat of at most 1.05. ``num_draws`` is then the most to draw, so raise it too.
        tuning: Skip warm-up and use this one. With ``initial_positions=result.positions`` and
            ``tuning=result.tuning``, the chains of an earlier run go on.
        store_draws: False keeps only running summaries.
        store: A function of the position, whose value is kept in its place.
        progress: Show a bar in a terminal or a notebook.
        checkpoint: A directory. The same call resumes from it; a larger ``num_draws`` extends.
        devices: A list of devices or a mesh to shard the chains over; by default, all. Data or a
            start that are sharded stay so, and the chains take the axes that they leave free.

    Returns:
        A `Result`, whose draws have the position's structure and leading axes (chain, draw).

    Example:
        >>> sample(key, target, jnp.zeros(3)).draws.shape
        (4, 1000, 3)
    """
    key, given, starts = _inputs.as_key(key), target, (initial_position, initial_positions)
    initial_position, initial_positions = (
        jax.tree.map(lambda leaf: on_host(leaf) if is_sharded(leaf) else leaf, starts)
        if any(map(is_sharded, jax.tree.leaves(starts)))
        else starts
    )
    target, positions, first = starting_points(
        target, initial_position, initial_positions, num_chains
    )
    num_draws, thin = _inputs.count(num_draws, "num_draws"), _inputs.count(thin, "thin")
    min_ess = None if min_ess is None else float(_inputs.positive_number(min_ess, "min_ess"))
    fixed = {
        "step_size": step_size,
        "smoothing": smoothing,
        "num_steps": num_steps,
        "inverse_mass": inverse_mass,
    }
    if tuning is not None:
        tuning = reusable(tuning, target, first, "The start")
        other_method = None if method in ("p_hmc", tuning.method) else method
        _refuse_beside_tuning(
            **fixed,
            target_acceptance=target_acceptance,
            num_warmup=num_warmup or None,
            method=other_method,
        )
        method = tuning.method
    disperses = initial_positions is None and num_warmup != 0
    settings = Settings(
        target,
        first,
        method=method,
        target_acceptance=target_acceptance,
        disperses=disperses,
        **fixed,
    )
    num_chains = chain_count(positions)
    streams = random_streams(key, num_chains)
    if not _inputs.is_concrete((streams, target, positions, settings, tuning)):
        raise TypeError("sample cannot run inside jit or vmap. Use warm_up and run_chains there.")
    if num_draws * thin >= 2**31:
        raise ValueError("num_draws × thin must stay below 2³¹. Use more chains instead.")
    streams, positions = jax.tree.map(np.asarray, (streams, positions))
    layout = find_layout(target, starts, has_chain_axis=initial_position is None)
    check_setup(target, first)
    _inputs.warn_of_narrowing(given.args, dtype_of(first), "args")
    check_declaration(target, first)
    if tuning is None:
        settings = settings.with_structure(target, first, bool(layout and layout.leaves))
    else:
        # With the key of the earlier run, the chains would otherwise repeat its draws.
        salt = np.frombuffer(bytes.fromhex(identity.digest(positions)), np.uint32)
        streams = jax.tree.map(lambda words: words ^ salt, streams)
    target = storing(target, first, store)
    adaptation = Adaptation(target, settings)
    if num_warmup is None and checkpoint is not None and has_run(checkpoint):
        # A stored run may be from a release that did not shorten the default.
        usual = settings.method.num_warmup
        if adaptation.default_length(first) != usual == stored_warmup(checkpoint):
            num_warmup = usual
    schedule = (
        adaptation.schedule(first, num_warmup) if tuning is None else build_schedule(0, 0, False)
    )
    row = record_layout(target, first)
    if size(row.draws) == 0:
        raise ValueError("store returns nothing. Return an array or a pytree of arrays.")
    if clash := row.weights.keys() & named_leaves(row.draws).keys():
        raise ValueError(f"{clash} names both a leaf and an UnknownWeight. Give it another name=.")
    labels = labels_of(given, row.draws, store is not None)
    collector = Collector.allocate(row, num_chains, num_draws, store_draws)

    with contextlib.ExitStack() as stack:
        placement = stack.enter_context(contextlib.closing(place(num_chains, devices, layout)))
        stack.enter_context(explaining_exhaustion())
        check_room(placement, target, first, None if store_draws else row.draws)
        if not placement.is_host:
            placement.mode = placement.mode._replace(thin=thin)
        placement.capacity = chunk_capacity(placement, row)
        run = Run(
            placement=placement,
            adaptation=adaptation,
            schedule=schedule,
            streams=streams,
            thin=thin,
            collector=collector,
            positions=positions,
            tuning=tuning,
            resumes=bool(placement.agree(checkpoint is not None and has_run(checkpoint))[0]),
        )
        if not run.resumes:
            run.check_start()
        if checkpoint is not None:
            call = {
                "method": method,
                "num_chains": num_chains,
                "num_warmup": int(np.sum(~schedule.searches)),
                "thin": thin,
                "store_draws": bool(store_draws),
                "position shape": identity.shapes(first),
                "draw shape": identity.shapes(row.draws),
                "key": identity.digest(np.stack([np.vstack(each) for each in streams])),
                "start": identity.digest(positions),
                "set of data": identity.data_digest(given, dtype_of(first)),
                "penalty": identity.digest(fit(given, first)[0].penalty),
                "step_size": identity.digest(settings.step_size),
                "smoothing": identity.digest(settings.smoothing),
                "num_steps": identity.digest(settings.num_steps),
                "inverse_mass": identity.digest(inverse_mass),
                "target_acceptance": target_acceptance
                and identity.digest(settings.target_acceptance),
                "tuning": tuning and identity.digest(tuning),
            }
            notes = {"identity": call, **labels._asdict()}
            notes["closed_over"] = identity.closed_over(target)
            directory = Checkpoint(checkpoint, notes, placement.is_leader)
            run.attach(stack.enter_context(contextlib.closing(directory)), num_draws)
        interruption = stack.enter_context(Interruption())
        run.warm_up(interruption, progress and placement.is_leader)
        is_enough = run.draw(num_draws, interruption, progress and placement.is_leader, min_ess)
        positions, magnitude = placement.gather(run.positions), run.tested_magnitude()

    result = Result(collector, jax.tree.map(np.array, on_host(run.state.tuning)), positions, labels)
    if collector.count < num_draws and not is_enough:
        _inputs.warn(f"Interrupted: the result holds {collector.count} of {num_draws} draws.")
    elif min_ess is not None and not is_enough:
        _inputs.warn(
            f"min_ess={min_ess:g} was not reached within num_draws={num_draws}, which is the cap. "
            "Raise num_draws, or go on from result.positions with tuning=result.tuning."
        )
    if not run.rounding.has_warned:
        health.check_energy_rounding(magnitude)
    held = [name for name, value in fixed.items() if value is not None]
    health.check_result(result, collector, target, run.glimpses, held)
    if getattr(given.about, "checks_residuals", False):
        check_residuals(given, result)
    return result
