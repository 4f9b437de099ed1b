"""One sampler on one problem, in a process of its own."""

import importlib
import time
import warnings
from typing import Any

import jax
import numpy as np
import threadpoolctl

from benchmarks import common
from benchmarks.race import peers
from benchmarks.race.settings import SPECIALISTS

GOAL = 400
# With less than this from each chain, R-hat would rule out a run only for having many chains.
ESS_A_CHAIN = 60
_SHORTEST_SECONDS = 2.0
_ENTRIES = 1024  # of an image, chosen at random
_MOST_BYTES = 2**29


def _quick_slow_ess(draws: np.ndarray) -> float:
    return float(np.quantile(common.slow_ess(common.some_entries(draws, 128))[1], 0.05))


def _shortfall(draws: np.ndarray, seconds: float, limit: float) -> float:
    """How many times longer the run has to be: at most 4, and below 1 once it may stop."""
    goal = max(1.1 * GOAL, ESS_A_CHAIN * len(draws))
    wanted = max(goal / max(_quick_slow_ess(draws), 1), _SHORTEST_SECONDS / seconds)
    return min(wanted, limit / seconds, _MOST_BYTES / draws.nbytes, 4)


def _ours(problem: str, seed: int, limit: float, **options: Any) -> tuple:
    import phmc_jax as phmc
    from benchmarks.problems import RACED
    from phmc_jax.run.drawing import Drawing

    warnings.simplefilter("ignore", phmc.SamplingWarning)
    key, model = jax.random.key(seed), RACED[problem]()
    options["num_draws"] = 1000 if model.initial_position.size < 2**15 else 500
    with common.clock(Drawing, "draw") as sampling:
        result = phmc.sample(key, *model, thin=1, **options)
        ready = time.time() - sampling[0]
        while (factor := _shortfall(result.draws, sampling[-1], limit)) > 1:
            going_on = {"initial_positions": result.positions, "tuning": result.tuning}
            num_draws = int(1.1 * factor * result.num_draws)
            result = phmc.sample(key, model.target, num_draws=num_draws, **going_on)
    draws = common.some_entries(result.draws, _ENTRIES)
    return draws, common.gradients(result), sampling[-1], ready


def _peer(sampler: str, problem: str, seed: int, limit: float, **options: Any) -> tuple:
    is_specialist = sampler in SPECIALISTS
    if not is_specialist:
        importlib.import_module(sampler.split("_")[0])
    jax.config.update("jax_enable_x64", sampler == "gibbs")
    began = time.time()
    from benchmarks.problems import RACED, autodiff_potential
    from benchmarks.race import specialists

    # Each core has its own chains, and BLAS threads beside them would halve the speed of an SVD.
    importlib.import_module("scipy.linalg")  # JAX's LAPACK, which must be loaded to be limited
    threadpoolctl.threadpool_limits(1, "blas")
    # A peer's user would not import this package, so that time is given back.
    excused, model = time.time() - began, RACED[problem]()
    start = jax.numpy.asarray(model.initial_position)
    given = model.target if is_specialist else autodiff_potential(model.target)
    build = getattr(specialists if is_specialist else peers, sampler)
    block = build(jax.random.key(seed), given, start, **options)
    block()  # compiles, if warm-up did not
    ready, pieces, gradients, durations, wanted = time.time() - excused, [], 0, [], 1.0
    while len(pieces) < wanted:
        began = time.perf_counter()
        with common.without_compiling():
            draws, steps = block()
        durations.append(time.perf_counter() - began)
        pieces.append(common.some_entries(draws, _ENTRIES))
        gradients += steps
        if len(pieces) >= wanted:
            wanted = len(pieces) * _shortfall(np.concatenate(pieces, 1), sum(durations), limit)
    return np.concatenate(pieces, 1), gradients, sum(durations), ready - np.mean(durations)


def run(
    sampler: str, problem: str, seed: int, options: dict, launched: float, limit: float
) -> dict[str, Any]:
    """Sample until the slow ESS passes the goal, or time or memory runs out."""
    if sampler.startswith("phmc"):
        draws, gradients, seconds, ready = _ours(problem, seed, limit, **options)
    else:
        jax.config.update("jax_num_cpu_devices", common.core_count())
        draws, gradients, seconds, ready = _peer(sampler, problem, seed, limit, **options)
    from phmc_jax.diagnostics import convergence

    plain, slow = common.slow_ess(draws)
    slowest, some = float(np.quantile(slow, 0.05)), common.some_entries(draws)
    errors = some.std((0, 1)) / np.sqrt(np.maximum(common.ess(some), 1))
    return {
        "slow_ess": slowest,
        "steady": slowest / seconds,
        "steady_median": float(np.median(slow)) / seconds,
        "cold": ready - launched + GOAL * seconds / max(slowest, 1e-9),
        "per_gradient": 1000 * slowest / gradients,
        "per_gradient_median_of_x": 1000 * float(np.median(plain)) / gradients,
        "microseconds_per_gradient": 1e6 * seconds / gradients,
        "rhat": float(np.nan_to_num(convergence.rhat(some), nan=np.inf).max()),
        "mean": some.mean((0, 1), dtype=float).tolist(),
        "standard_error": errors.tolist(),
        "sd": some.std((0, 1), dtype=float).tolist(),
        "is_cut_short": bool(seconds > 0.9 * limit and slowest < GOAL),
    }
