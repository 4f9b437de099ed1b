"""ESS per 1000 gradients on defaults, which does not depend on the machine."""

import jax
import numpy as np

import phmc_jax as phmc
from benchmarks import common
from benchmarks.problems import RACE

# The median ESS of x that an early prototype reached with hand-chosen settings.
HAND_TUNED = {"pima": 350, "checkerboard": 25, "tv": 2.6, "sparse": 27}


def measure(problem: str, seed: int) -> list[float]:
    """The median ESS of x, the slow ESS, and the mean number of steps."""
    model = RACE[problem]()
    num_draws = 10_000 if model.initial_position.size < 100 else 1000
    result = phmc.sample(jax.random.key(seed), *model, num_draws=num_draws)
    plain, slow = common.slow_ess(common.some_entries(result.draws, 512))
    steps = result.stats["n_steps"]
    return [
        *(1000 * np.array([np.median(plain), np.quantile(slow, 0.05)]) / steps.sum()),
        steps.mean(),
    ]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=RACE, default=list(RACE))
    parser.add_argument("--seeds", type=int, default=3)
    options, rows = parser.parse_args(), []
    for problem in options.problems:
        medians = np.median([measure(problem, seed) for seed in range(options.seeds)], 0)
        figures = dict(zip(("median ESS of x", "slow ESS", "steps a draw"), medians, strict=True))
        rows.append({"problem": problem, "hand-tuned": HAND_TUNED[problem]} | figures)
    common.report(options.output / "per_gradient", {"Per 1000 gradients": rows})


if __name__ == "__main__":
    main()
