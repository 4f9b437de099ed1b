"""Seconds from a fresh process to a summary in which every entry and weight has an ESS of 400."""

import math
import subprocess
import sys
import time

import numpy as np

from benchmarks import common
from benchmarks.whole_jobs.data import JOBS

_WANTED = 400


def _seconds(sampler: str, job: str, seed: int, limit: float) -> float:
    """Infinite if the sampler does not get there in time."""
    program = f"from benchmarks.whole_jobs.{sampler} import run; run({job!r}, {seed}, {_WANTED})"
    began = time.perf_counter()
    try:
        subprocess.run([sys.executable, "-c", program], cwd=common.ROOT, timeout=limit, check=True)
    except subprocess.TimeoutExpired:
        return math.inf
    return time.perf_counter() - began


def _row(job: str, seeds: int, limit: float) -> dict[str, str]:
    times = [
        [_seconds(name, job, seed, limit) for name in ("ours", "nuts")] for seed in range(seeds)
    ]
    ours, nuts = np.median(times, 0)
    ratio = f"{'over ' * math.isinf(nuts)}{min(nuts, limit) / ours:.2g}"

    def shown(seconds: float) -> str:
        return f"over {limit:g}" if math.isinf(seconds) else f"{seconds:.3g}"

    return {
        "job": job,
        "phmc_jax": shown(ours),
        "NumPyro NUTS": shown(nuts),
        "times NUTS": "" if math.isinf(ours) else ratio,
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=300, help="seconds for one run")
    options = parser.parse_args()
    rows = []
    for job in options.jobs:
        rows.append(_row(job, options.seeds, options.limit))
        common.report(options.output / "whole_jobs", {"Median seconds to a summary": rows})


if __name__ == "__main__":
    main()
