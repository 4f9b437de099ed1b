"""Seconds from a fresh process to a summary in which every entry and weight has an ESS of 400."""

import subprocess
import sys
import time

import numpy as np

from benchmarks import common
from benchmarks.whole_jobs.data import JOBS

_WANTED = 400
_KILLED = -9  # the return code after SIGKILL


def _timed(sampler: str, job: str, seed: int, limit: float) -> tuple[float, bool]:
    """The seconds, and whether they are only a bound, because time or memory ran out."""
    program = f"from benchmarks.whole_jobs.{sampler} import run; run({job!r}, {seed}, {_WANTED})"
    began = time.perf_counter()
    try:
        subprocess.run([sys.executable, "-c", program], cwd=common.ROOT, timeout=limit, check=True)
    except subprocess.TimeoutExpired:
        return limit, True
    except subprocess.CalledProcessError as error:
        if error.returncode != _KILLED:
            raise
        print(f"The system killed {sampler} on {job}, most likely for want of memory.")
        return time.perf_counter() - began, True
    return time.perf_counter() - began, False


def _row(job: str, seeds: int, limit: float) -> dict[str, str]:
    runs = np.array(
        [[_timed(name, job, seed, limit) for name in ("ours", "nuts")] for seed in range(seeds)]
    )
    ours, nuts = np.median(runs[..., 0], 0)
    ours_over, nuts_over = ("over " if is_bound else "" for is_bound in runs[..., 1].any(0))
    return {
        "job": job,
        "phmc_jax": f"{ours_over}{ours:.3g}",
        "NumPyro NUTS": f"{nuts_over}{nuts:.3g}",
        "times NUTS": "" if ours_over else f"{nuts_over}{nuts / ours:.2g}",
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
