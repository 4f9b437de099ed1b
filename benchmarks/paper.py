"""Tables I and II of the paper: ESS per second of the five samplers, at its settings and tuned."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import phmc_jax as phmc
from benchmarks import common, problems
from phmc_jax.models import Model

_HMC = {"num_steps": 10, "one_step_probability": 0.05}
SETTINGS: dict[str, list[tuple[str, dict[str, Any]]]] = {
    "pima": [
        ("rwm", {"step_size": 0.0045}),
        ("p_hmc", {"step_size": 0.00192, "smoothing": 0.01} | _HMC),
        ("my_mala", {"step_size": 0.0019, "smoothing": 0.0019 / 2}),
        ("ns_hmc", {"step_size": 0.00014, "smoothing": 1.0} | _HMC),
        ("p_mala", {"step_size": 0.0016, "smoothing": 0.0016 / 2}),
    ],
    "checkerboard": [
        ("rwm", {"step_size": 0.002}),
        ("p_hmc", {"step_size": 0.0075, "smoothing": 1e-4} | _HMC),
        ("my_mala", {"step_size": 0.0038, "smoothing": 0.0038 / 2}),
        ("ns_hmc", {"step_size": 0.00008, "smoothing": 1.0} | _HMC),
        ("ns_hmc", {"step_size": 0.0055, "smoothing": 3.6e-5} | _HMC),
        ("p_mala", {"step_size": 0.0028, "smoothing": 0.0028 / 2}),
    ],
}
# Below this ESS in one chain, the estimate says more about the chain's length than its mixing.
_TOO_SHORT = 20
_MOST_KEPT = 10_000
_BLOCK = 100

# From a key and positions to new positions, a block of draws, and their acceptance.
Advance = Callable[[jax.Array, Any], tuple[Any, jax.Array, jax.Array]]


def _at_fixed_settings(kernel: Any) -> Advance:
    def chain(key: jax.Array, position: jax.Array) -> tuple:
        def step(state: Any, key: jax.Array) -> tuple:
            state, info = kernel.step(key, state)
            return state, (state.position, info.acceptance_rate)

        state, kept = jax.lax.scan(step, kernel.init(position), jax.random.split(key, _BLOCK))
        return state.position, *kept

    return jax.jit(lambda key, x: jax.vmap(chain)(jax.random.split(key, len(x)), x))


def _at_tuning(target: phmc.Target, tuning: phmc.Tuning) -> Advance:
    @jax.jit
    def advance(key: jax.Array, positions: jax.Array) -> tuple:
        chains = phmc.run_chains(key, target, positions, tuning, num_draws=_BLOCK)
        return chains.positions, chains.draws, chains.stats["acceptance_rate"]

    return advance


def _measure(advance: Advance, positions: Any, options: Any) -> dict[str, Any]:
    """Each replication's ESS over its share of the time, averaged; then spread over entries."""
    key, kept, acceptance, seconds, thin = jax.random.key(1), [], [], 0.0, 1
    jax.block_until_ready(advance(key, positions))
    while len(acceptance) * _BLOCK < options.iterations and seconds < options.seconds:
        block_key, began = jax.random.fold_in(key, len(acceptance)), time.perf_counter()
        positions, draws, rates = jax.block_until_ready(advance(block_key, positions))
        seconds += time.perf_counter() - began
        skip = -len(acceptance) * _BLOCK % thin
        kept.append(common.some_entries(np.asarray(draws)[:, skip::thin], options.entries))
        acceptance.append(np.mean(rates))
        # Only an image is thinned, whose chains are slow and whose draws would not fit.
        if positions[0].size > 100 and len(acceptance) * _BLOCK > _MOST_KEPT * thin:
            kept, thin = [np.concatenate(kept, 1)[:, ::2]], 2 * thin
    ess = np.mean([common.ess(chain[None]) for chain in np.concatenate(kept, 1)], 0)
    row: dict[str, Any] = {
        "iterations": len(acceptance) * _BLOCK,
        "acceptance": np.mean(acceptance),
    }
    for name, value in zip(("min", "median", "max"), np.quantile(ess, [0, 0.5, 1]), strict=True):
        speed = float(f"{value * len(positions) / seconds:.3g}")
        row[name] = f"{speed:g}{'†' if value < _TOO_SHORT else ''}"
    return row


def _table(problem: str, options: Any) -> list[dict[str, Any]]:
    model: Model = problems.RACE[problem]()
    key, count, rows = jax.random.key(0), options.replications, []
    # The authors start Pima at its MAP, and the checkerboard where a warm-up chain ended.
    if problem == "pima":
        starts = jnp.tile(phmc.find_map(*model).position, (count, 1))
    else:
        starts = phmc.warm_up(key, *model, num_chains=count)[0]
    for method, settings in SETTINGS[problem]:
        advance = _at_fixed_settings(getattr(phmc, method)(model.target, **settings))
        label = "paper" + (f", λ = {settings['smoothing']:g}" if method == "ns_hmc" else "")
        rows.append({"sampler": method, "settings": label} | _measure(advance, starts, options))
    for method in dict(SETTINGS[problem]):
        positions, tuning = phmc.warm_up(key, model.target, initial_positions=starts, method=method)
        figures = _measure(_at_tuning(model.target, tuning), positions, options)
        rows.append({"sampler": method, "settings": "tuned"} | figures)
    return rows


def _smoothings() -> list[dict[str, Any]]:
    """The paper's criterion beside warm-up's own rule."""
    key, rows = jax.random.key(0), []
    for name in ("toy", "pima", "checkerboard"):
        model = getattr(problems, name)()
        grid = np.logspace(-4, 2, 31) if name == "toy" else None  # its MAP is far from the kink
        positions, tuning = phmc.warm_up(key, *model, num_chains=2)
        # The checkerboard's MAP sits on kinks, where the curve says nothing.
        at = positions[0] if name == "checkerboard" else phmc.find_map(*model).position
        curve = phmc.diagnostics.smoothing_curve(key, model.target, at, grid)
        tuned = float(tuning.smoothing)
        rows.append({"example": name, "from R^λ": curve.recommended, "from warm-up": tuned})
    return rows


def main() -> None:
    parser = common.parser(f"{__doc__} Full size: --replications 100 --seconds inf --entries 4096")
    parser.add_argument("--problems", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--replications", type=int, default=2)
    parser.add_argument("--iterations", type=int, default=100_000)
    parser.add_argument("--seconds", type=float, default=10, help="the most for one row")
    parser.add_argument("--entries", type=int, default=512, help="how many pixels are measured")
    options = parser.parse_args()
    tables = {
        f"{problem}: ESS per second († chain too short to estimate it)": _table(problem, options)
        for problem in options.problems
    }
    common.report(options.output / "paper", tables | {"The smoothing λ": _smoothings()})


if __name__ == "__main__":
    main()
