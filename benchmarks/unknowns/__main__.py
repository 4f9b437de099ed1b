"""Race phmc_jax against NumPyro's NUTS and Gibbs samplers, with an unknown weight and noise.

The problems are two series, an image and a wide lasso. The figure is the steady slow ESS per
second, which is no more than that of the weight or the noise level. Each peer runs a chain on each
core, from where phmc_jax ended, since the models' own starts are traps. NUTS has a diagonal mass;
on the two series a dense one did worse. The Gibbs samplers write the prior as a scale mixture of
normals, and are compiled, in float64. They factorise a band for a series and an n × n matrix for
the regression, with and without x integrated out of the noise's update. For the image they sweep a
checkerboard.
"""

import itertools
import sys
from typing import Any

from benchmarks import common
from benchmarks.race.judging import by_seed, judged, spread
from benchmarks.unknowns.problems import PROBLEMS

NUTS = ("NUTS", "dense NUTS")
GIBBS = ("Gibbs", "collapsed Gibbs")
_ENTRANT = "benchmarks.unknowns.entrant"


def _race(problem: str, seed: int, limit: float) -> list[dict[str, Any]]:
    runs = [common.in_fresh_process(_ENTRANT, "ours", problem=problem, seed=seed)]
    setting = {"problem": problem, "seed": seed, "start": runs[0].pop("end"), "limit": limit}
    peers = [*NUTS[: 1 + (problem in ("nile", "sunspots"))], *GIBBS[: 1 + (problem != "denoising")]]
    runs += [common.in_fresh_process(_ENTRANT, "peer", sampler=name, **setting) for name in peers]
    for name, run in zip(["phmc", *peers], runs, strict=True):
        run |= {"sampler": name, "seed": seed}
        print(problem, {k: v for k, v in run.items() if type(v) is not list}, file=sys.stderr)
    return runs


def _row(problem: str, runs: list[dict[str, Any]]) -> dict[str, Any]:
    # A peer's run that is too short to count is still given its figure, which flatters it.
    generous = [run | {"counts": run["counts"] or run["sampler"] != "phmc"} for run in runs]
    ours, nuts, gibbs = (by_seed(generous, s, "steady") for s in (("phmc",), NUTS, GIBBS))
    short = sorted({run["sampler"] for run in runs if not run["counts"]})
    return {
        "problem": problem,
        "slow ESS/s": spread(ours),
        "to the better NUTS": spread(ours / nuts),
        "to the better Gibbs": spread(ours / gibbs),
        "has runs that do not count": ", ".join(short) or "none",
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=30, help="seconds of sampling for a peer")
    options, races = parser.parse_args(), {}
    for problem in options.problems:
        runs = (_race(problem, seed, options.limit) for seed in range(options.seeds))
        races[problem] = judged(list(itertools.chain.from_iterable(runs)))
        rows = [_row(name, runs) for name, runs in races.items()]
        title = "Steady slow ESS per second: median (range) over seeds"
        common.report(options.output / "unknowns", {title: rows}, runs=races)


if __name__ == "__main__":
    main()
