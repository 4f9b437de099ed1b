"""A newcomer's one call on defaults: its smallest bulk ESS, over the seconds of its fresh process.

NumPyro's NUTS has 500 iterations of warm-up and 4 chains of 1000 draws, spread over the cores. It
gets the better of the centred and the non-centred form.
"""

import math
import time
import warnings

import jax
import numpy as np

from benchmarks import common
from benchmarks.own.peers import entries_of, forms_of, numpyro_nuts, unconstrained
from benchmarks.own.problems import PROBLEMS

_NUM_CHAINS = 4
_NUM_DRAWS = 1000


def _figures(draws: dict, seconds: float) -> dict[str, float]:
    return {"seconds": seconds, "ESS": float(common.ess(entries_of(draws)).min())}


def ours(name: str, seed: int, launched: float) -> dict[str, float]:
    """The figures of `sample`, in a process that was started at the time ``launched``."""
    import phmc_jax as phmc

    problem = PROBLEMS[name]()
    with warnings.catch_warnings(action="ignore", category=phmc.SamplingWarning):
        result = phmc.sample(jax.random.key(seed), problem.target, problem.start)
    return _figures(result.draws | result.weights, time.time() - launched)


def nuts(name: str, seed: int, launched: float, is_centred: bool) -> dict[str, float]:
    """As `ours`."""
    jax.config.update("jax_num_cpu_devices", math.gcd(common.core_count(), _NUM_CHAINS))
    form = unconstrained(PROBLEMS[name](), is_centred)
    draws, *_ = numpyro_nuts(form, seed, _NUM_DRAWS, _NUM_CHAINS)
    seconds = time.time() - launched
    return _figures(jax.vmap(jax.vmap(form.quantities))(draws), seconds)


def _rate(run: dict[str, float]) -> float:
    return run["ESS"] / run["seconds"]


def _pair(name: str, seed: int) -> list[float]:
    """Our seconds and ESS, those of NUTS, and the ratio of the two rates."""

    def fresh(function: str, **options: bool) -> dict[str, float]:
        arguments: dict = {"name": name, "seed": seed, "launched": time.time()} | options
        return common.in_fresh_process("benchmarks.own.default_call", function, **arguments)

    mine = fresh("ours")
    theirs = max((fresh("nuts", is_centred=each) for each in forms_of(PROBLEMS[name]())), key=_rate)
    return [*mine.values(), *theirs.values(), _rate(mine) / _rate(theirs)]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    titles = ("seconds", "smallest ESS", "NUTS's seconds", "NUTS's smallest ESS", "times NUTS")
    rows = []
    for name in options.problems:
        medians = np.median([_pair(name, seed) for seed in range(options.seeds)], 0)
        rows.append({"problem": name} | dict(zip(titles, medians.tolist(), strict=True)))
        common.report(options.output / "default_call", {"Medians over seeds": rows})


if __name__ == "__main__":
    main()
