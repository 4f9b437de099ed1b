"""One sampler on one problem, in a process of its own.

The peers start where phmc_jax ended, since from the models' own starts they stay in a trap.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from jax.flatten_util import ravel_pytree

import phmc_jax as phmc
from benchmarks import common
from benchmarks.race import peers
from benchmarks.unknowns import gibbs
from benchmarks.unknowns.problems import PROBLEMS
from phmc_jax._core.trees import flatten, pick, unflatten
from phmc_jax.diagnostics import convergence
from phmc_jax.likelihoods.likelihood import LOG_NOISE
from phmc_jax.penalties.unknown_weight import draw_weights
from phmc_jax.run.drawing import Drawing
from phmc_jax.target import fit

_ENTRIES = 256
_MOST_BYTES = 2**28


def _figures(target: phmc.Target, draws: dict[str, np.ndarray], seconds: float) -> dict[str, Any]:
    def weight(key: jax.Array, x: dict) -> jax.Array:
        return draw_weights(key, target.penalty, x)["weight"]

    keys = jax.random.split(jax.random.key(0), draws[LOG_NOISE].shape)
    scales = np.stack([np.log(jax.vmap(jax.vmap(weight))(keys, draws)), draws[LOG_NOISE]], -1)
    entries = common.some_entries(draws["x" if "x" in draws else "beta"], _ENTRIES)
    slow, of_scales = common.slow_ess(entries)[1], common.slow_ess(scales)[1]
    slowest, both = min(np.quantile(slow, 0.05), *of_scales), np.dstack([scales, entries])
    return {
        "slow_ess": float(slowest),
        "steady": float(slowest / seconds),
        "steady_median": float(np.median(slow) / seconds),
        "rhat": float(np.nan_to_num(convergence.rhat(both), nan=np.inf).max()),
        "mean": both.mean((0, 1), dtype=float).tolist(),
        "standard_error": (both.std((0, 1)) / np.sqrt(np.maximum(common.ess(both), 1))).tolist(),
    }


def ours(problem: str, seed: int) -> dict[str, Any]:
    """On its defaults, with every transition kept."""
    warnings.simplefilter("ignore", phmc.SamplingWarning)
    model = PROBLEMS[problem]()
    with common.clock(Drawing, "draw") as seconds:
        result = phmc.sample(jax.random.key(seed), *model, thin=1)
    end = np.asarray(flatten(pick(result.positions, 0))).tolist()
    return _figures(fit(*model)[0], result.draws, seconds[0]) | {"end": end}


def gibbs_blocks(
    key: jax.Array, target: phmc.Target, start: dict, chains: int, collapses: bool, thin: int
) -> peers.Block:
    """Like the builders of `peers`."""
    mixture, x = gibbs.mixture_for(target, start)
    step = gibbs.transition(target, mixture, collapses)

    def advance(state: tuple, _: None) -> tuple:
        key, own = jax.random.split(state[0])
        x, log_noise = jax.lax.fori_loop(
            0, thin, lambda i, pair: step(jax.random.fold_in(own, i), *pair), state[1:]
        )
        return (key, x, log_noise), (flatten(mixture.position(x) | {LOG_NOISE: log_noise}), thin)

    tiled = [jnp.broadcast_to(leaf, (chains, *leaf.shape)) for leaf in (x, start[LOG_NOISE])]
    block = peers.over_chains(lambda state: jax.lax.scan(advance, state, length=100), chains)
    return peers.blocks(block, (jax.random.split(key, chains), *tiled))


def _timed(block: Callable[[], tuple], limit: float) -> tuple[np.ndarray, float]:
    block()  # compiles
    block()
    pieces, began = [], time.perf_counter()
    with common.without_compiling():
        while time.perf_counter() - began < limit and sum(p.nbytes for p in pieces) < _MOST_BYTES:
            pieces.append(block()[0])
    return np.concatenate(pieces, 1), time.perf_counter() - began


def peer(problem: str, seed: int, start: list, limit: float, sampler: str) -> dict[str, Any]:
    """One chain on each core, for ``limit`` seconds."""
    jax.config.update("jax_num_cpu_devices", chains := common.core_count())
    jax.config.update("jax_enable_x64", "Gibbs" in sampler)
    target, like = fit(*PROBLEMS[problem]())
    threadpoolctl.threadpool_limits(1, "blas")
    key, position = jax.random.key(seed), unflatten(jnp.array(start), like)
    if "NUTS" in sampler:
        flat, unravel = ravel_pytree(position)
        options = {"chains": chains, "warmup": 500, "length": 25, "dense": "dense" in sampler}
        block = peers.numpyro_nuts(key, lambda x: target(unravel(x)), flat, **options)
    else:
        block = gibbs_blocks(key, target, position, chains, sampler == "collapsed Gibbs", thin=10)
    draws, seconds = _timed(block, limit)
    return _figures(target, unflatten(draws, like), seconds)
