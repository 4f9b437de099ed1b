"""Race phmc_jax against NUTS, ChEES, MCLMC, SK-ROCK and Gibbs, one process at a time."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import common
from benchmarks.problems import RACED
from benchmarks.race.entrant import GOAL
from benchmarks.race.judging import bias, by_seed, judged, spread
from benchmarks.race.ledger import Ledger, Run
from benchmarks.race.settings import (
    BIASED,
    DROPPED,
    GRADIENT_PEERS,
    NUTS,
    ONE_SEED,
    OURS,
    PEERS,
    SAMPLERS,
    UNSMOOTHED,
    candidates,
)

_RIVALS = {
    "the better NUTS": NUTS,
    "the best gradient peer": GRADIENT_PEERS,
    "SK-ROCK as published": ("sk_rock",),
    "SK-ROCK at its best": BIASED,
    "Gibbs": ("gibbs",),
    "λ → 0": (UNSMOOTHED,),
}


def _finalists(runs: list[Run], sampler: str) -> list[dict[str, Any]]:
    """A sampler's best setting on the first seed, if it won among its kind."""
    first = sorted(
        judged([r for r in runs if r["seed"] == 0]), key=lambda r: (r["counts"], r["steady"])
    )
    kinds = [kind for kind in (*_RIVALS.values(), (OURS,)) if sampler in kind]
    winners = [[run for run in first if run["sampler"] in kind][-1:] for kind in kinds]
    return [run["options"] for run in itertools.chain(*winners) if run["sampler"] == sampler][:1]


def _race(problem: str, seed: int, options: Any, machine: dict[str, Any], ledger: Ledger) -> None:
    if seed > 0 and problem in ONE_SEED and not options.whole:
        return
    for sampler in options.samplers:
        if sampler in DROPPED.get(problem, ()) and not options.whole:
            continue
        if seed == 0:
            settings = candidates(sampler, problem, machine)
        else:
            settings = _finalists(ledger.of(problem), sampler)
        for setting in settings:
            ledger.measure(sampler=sampler, problem=problem, seed=seed, options=setting)


def _tables(races: dict[str, list[Run]], samplers: list[str]) -> dict[str, list[dict]]:
    ratios, figures, biases = [], [], []
    for problem, runs in races.items():
        # Later seeds run only the best setting for the steady figure, which may start slowly.
        first = [run for run in runs if run["seed"] == 0]
        steady, cold = by_seed(runs, (OURS,), "steady"), by_seed(first, (OURS,), "cold")
        entered = {run["sampler"] for run in runs}
        ratios.append({"problem": problem})
        for title, kind in _RIVALS.items():
            ratio = steady / by_seed(runs, kind, "steady")
            ratios[-1][f"steady, to {title}"] = spread(ratio) if entered & set(kind) else ""
        ratio = by_seed(first, NUTS, "cold") / cold
        ratios[-1]["cold, to the better NUTS"] = spread(ratio) if entered & set(NUTS) else ""
        for exact in [run for run in runs if run["sampler"] == OURS][:1]:
            biases += [
                {"problem": problem, "inner iterations": run["options"]["inner"]} | bias(run, exact)
                for run in runs
                if run["sampler"] in BIASED and run["seed"] == 0
            ]
        for sampler in filter(entered.__contains__, samplers):
            row: dict[str, Any] = {"problem": problem, "sampler": sampler}
            for title, figure in {
                "slow ESS/s": "steady",
                "median slow ESS/s": "steady_median",
                "slow ESS per 1000 gradients": "per_gradient",
                "cold seconds": "cold",
            }.items():
                values = by_seed(first if figure == "cold" else runs, (sampler,), figure)
                row[title] = np.nan if np.isnan(values).all() else np.nanmedian(values)
            own = [run for run in runs if run["sampler"] == sampler]
            row["runs that count"] = f"{sum(run['counts'] for run in own)} of {len(own)}"
            row[f"runs short of {GOAL}"] = sum(run["slow_ess"] < GOAL for run in own)
            figures.append(row)
    tables = {"Speed-up: median (range) over seeds": ratios, "Medians over seeds": figures}
    return tables | ({"The bias of SK-ROCK": biases} if biases else {})


def _plot(races: dict[str, list[Run]], samplers: list[str], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        1,
        len(races),
        figsize=(2 + 2.4 * len(races), 1 + 0.25 * len(samplers)),
        sharey=True,
        layout="constrained",
    )
    for ax, (problem, runs) in zip(np.ravel(axes), races.items(), strict=True):
        for row, sampler in enumerate(samplers):
            values = by_seed(runs, (sampler,), "steady")
            colour = "0.4" if sampler in PEERS else "C0"
            ax.semilogx(values, np.full_like(values, row), "o", color=colour, alpha=0.7)
        ax.set(title=problem, xlabel="slow ESS per second", ylim=(len(samplers) - 0.5, -0.5))
        ax.set_yticks(range(len(samplers)), samplers)
        # Whole decades, so that at least two ticks have labels.
        low, high = np.log10(ax.get_xlim())
        ax.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=RACED, default=list(RACED))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=[OURS, *PEERS])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=15, help="seconds of sampling in a run")
    parser.add_argument("--whole", action="store_true", help="drop no peer and no seed")
    parser.add_argument("--resume", action="store_true", help="keep the runs already in --output")
    options = parser.parse_args()
    machine = common.in_fresh_process("benchmarks.common", "hardware")
    ledger = Ledger(options.output / "race.jsonl", machine, options.limit, options.resume)
    # Reported as they finish, since a race is long.
    for seed, problem in itertools.product(range(options.seeds), options.problems):
        _race(problem, seed, options, machine, ledger)
        races = {name: judged(ledger.of(name)) for name in RACED if ledger.of(name)}
        samplers = [name for name in SAMPLERS if any(r["sampler"] == name for r in ledger.runs)]
        common.report(options.output / "race", _tables(races, samplers), runs=races)
        _plot(races, samplers, options.output / "race.png")


if __name__ == "__main__":
    main()
