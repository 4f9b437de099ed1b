"""The entry point."""

import os
from typing import Any

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.flags import lenient
from phmc_jax._core.meshes import outside_mesh
from phmc_jax._core.shards import is_sharded, on_host
from phmc_jax._core.trees import Numeric, PyTree, chain_count, dtype_of
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.streams import random_streams
from phmc_jax.mcmc.tuning import Tuning
from phmc_jax.run.call import Call, salted
from phmc_jax.run.devices.layout import find_layout
from phmc_jax.run.planned import settings_of
from phmc_jax.run.results.result import Result
from phmc_jax.run.reuse import refuse_beside_tuning
from phmc_jax.run.starts import starting_points, unpacked, warn_of_unshared_starts
from phmc_jax.structure.faults import check_setup
from phmc_jax.structure.locality import check_declaration
from phmc_jax.target import Store, Target, storing, with_fewer_rows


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
    num_superchains: int | None = None,
    num_warmup: int | None = None,
    num_draws: int = 1000,
    thin: int | None = None,
    step_size: Numeric | None = None,
    smoothing: Numeric | None = None,
    num_steps: Numeric | None = None,
    inverse_mass: PyTree = None,
    target_acceptance: Numeric | None = None,
    min_ess: float | None = None,
    plan: Plan | None = None,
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
        target: What to sample. Or a ready model, which brings its own start.
        initial_position: One start for all chains, without a chain axis.
        initial_positions: Or a start for each chain, with a leading chain axis.
        method: "p_hmc", "ns_hmc", "my_mala", "p_mala" or "rwm".
        num_chains: 4 by default.
        num_superchains: Divide the chains into so many groups, each with one start, and judge
            them by nested R-hat. ``initial_positions`` may then hold a start for each group.
        num_warmup: Iterations of tuning. By default the plan's, which is usually 400, and
            is cut short if the chains have settled.
        num_draws: Draws kept from each chain.
        thin: Transitions for each draw kept. By default up to 8, if they are so cheap that they
            add about a tenth to a first call, and fewer after 1000 draws. It is 1 with ``tuning``,
            under a horseshoe's sweeps, or if you fix any part of the transition.
        step_size: Held fixed if given, like the next three; the others are tuned around it.
        smoothing: λ, for every term of the penalty.
        num_steps: The mean number of leapfrog steps. Trajectories vary by 40% around it.
        inverse_mass: A number, variances shaped like the position, or a dense matrix.
        target_acceptance: The mean acceptance rate to tune for. The remedy for divergences is to
            raise it, to 0.95 or so, which makes the steps smaller.
        min_ess: Stop as soon as every entry and weight has this ESS, in its bulk and its tails,
            and an R-hat of at most 1.05. ``num_draws`` is then the most to draw, so raise it too.
        plan: From `plan`. By default one is made for this call.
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
    given, initial_position = unpacked(target, initial_position, initial_positions)
    starts = (initial_position, initial_positions)
    one, each = jax.tree.map(lambda leaf: on_host(leaf) if is_sharded(leaf) else leaf, starts)
    target, positions, first = starting_points(
        given, one, each, num_chains, num_superchains=num_superchains
    )
    fixed: dict[str, Any] = {"step_size": step_size, "smoothing": smoothing, "num_steps": num_steps}
    fixed |= {"inverse_mass": inverse_mass, "target_acceptance": target_acceptance}
    if tuning is not None:
        refuse_beside_tuning(tuning, method, **fixed, num_warmup=num_warmup or None, plan=plan)
        method = tuning.method
        num_warmup = None
    elif each is not None:
        warn_of_unshared_starts(positions, num_superchains)
    settings = settings_of(target, first, plan, method=method, **fixed)
    streams = random_streams(key, chain_count(positions))
    if not _inputs.is_concrete((streams, target, positions, settings, tuning)):
        raise TypeError("sample cannot run inside jit or vmap. Use warm_up and run_chains there.")
    num_draws = _inputs.count(num_draws, "num_draws")
    if thin is None and (tuning is not None or not settings.leaves_all_to_warm_up):
        thin = 1
    thin = None if thin is None else _inputs.count(thin, "thin")
    if num_draws * (thin or 1) >= 2**31:
        raise ValueError("num_draws × thin must stay below 2³¹. Use more chains instead.")
    streams, positions = jax.tree.map(np.asarray, (streams, positions))
    if tuning is not None:
        # With the key of the earlier run, the chains would otherwise repeat its draws.
        streams = salted(streams, positions)
    layout = find_layout(target, starts, has_chain_axis=initial_position is None)
    check_setup(target, first)
    _inputs.warn_of_narrowing(given.args, dtype_of(first), "args")
    check_declaration(target, first)
    return Call(
        given=given,
        target=storing(with_fewer_rows(target), first, store),
        positions=positions,
        streams=streams,
        settings=settings,
        plan=plan,
        tuning=tuning,
        disperses=initial_positions is None,
        layout=layout,
        num_warmup=None if num_warmup is None else _inputs.count(num_warmup, "num_warmup", 0),
        num_superchains=None if num_superchains is None else int(num_superchains),
        thin=thin,
    ).run(
        num_draws=num_draws,
        min_ess=None if min_ess is None else float(_inputs.positive_number(min_ess, "min_ess")),
        store_draws=bool(store_draws),
        has_store=store is not None,
        progress=progress,
        checkpoint=checkpoint,
        devices=devices,
    )
