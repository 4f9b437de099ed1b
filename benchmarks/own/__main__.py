"""The smallest bulk ESS per 1000 gradients, on posteriors whose f is a plain function."""

import warnings
from typing import Any

import jax
import numpy as np

import phmc_jax as phmc
from benchmarks import common
from benchmarks.own.peers import PEERS, entries_of, forms_of, unconstrained
from benchmarks.own.problems import PROBLEMS
from phmc_jax.diagnostics import convergence


def _row(draws: dict, gradients: int, divergent: int) -> dict[str, Any]:
    """The figures of one run. Its means let the samplers be compared for their answers too."""
    entries = entries_of(draws)
    ess = convergence.ess(entries, method="bulk")
    return {
        "per 1000 gradients": 1000 * ess.min() / gradients,
        "smallest ESS": ess.min(),
        "steps a draw": gradients / np.prod(entries.shape[:2]),
        "divergent": divergent,
        "means": entries.mean((0, 1)).tolist(),
        "errors": (entries.std((0, 1)) / np.sqrt(ess)).tolist(),
    }


def ours(name: str, seed: int) -> dict[str, Any]:
    """`sample` on defaults, but with a transition for each draw."""
    problem = PROBLEMS[name]()
    with warnings.catch_warnings(action="ignore", category=phmc.SamplingWarning):
        result = phmc.sample(jax.random.key(seed), problem.target, problem.start, thin=1)
    divergent = int(result.stats["diverging"].sum())
    return _row(result.draws | result.weights, common.gradients(result), divergent)


def theirs(peer: str, name: str, seed: int, num_draws: int) -> dict[str, Any]:
    """The better of the centred and the non-centred form, where those differ."""
    problem = PROBLEMS[name]()
    rows = []
    for is_centred in forms_of(problem):
        form = unconstrained(problem, is_centred)
        draws, *counts = PEERS[peer](form, seed, num_draws)
        rows.append(_row(jax.vmap(jax.vmap(form.quantities))(draws), *counts))
    return max(rows, key=lambda row: np.nan_to_num(row["per 1000 gradients"]))


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--samplers", nargs="+", choices=["phmc", *PEERS], default=["phmc", *PEERS])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=1000, help="of each chain of a peer")
    options = parser.parse_args()
    rows, moments = [], {}
    for name in options.problems:
        for sampler in options.samplers:
            if sampler == "phmc":
                row = ours(name, options.seed)
            else:
                row = theirs(sampler, name, options.seed, options.draws)
            moments[f"{name}, {sampler}"] = mine = np.array([row.pop("means"), row.pop("errors")])
            first = moments[f"{name}, {options.samplers[0]}"]
            distance = np.max(np.abs(mine[0] - first[0]) / np.hypot(mine[1], first[1]))
            rows.append({"problem": name, "sampler": sampler} | row | {"largest z": distance})
            print(rows[-1], flush=True)
    details = {name: each.tolist() for name, each in moments.items()}
    common.report(options.output / "own", {"Own problems": rows}, moments=details)


if __name__ == "__main__":
    main()
