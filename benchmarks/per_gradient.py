"""ESS per 1000 gradients on defaults, which does not depend on the machine."""

import functools

import jax
import numpy as np

import phmc_jax as phmc
from benchmarks import common, problems
from phmc_jax._core.trees import size

# The median ESS of x that an early prototype reached with hand-chosen settings.
HAND_TUNED = {"pima": 350, "checkerboard": 25, "tv": 2.6, "sparse": 27}


PROBLEMS = problems.RACE | {
    "trend": problems.trend,
    "trend-5000": functools.partial(problems.trend, 5000),
    "deblur": problems.deblur,
    "hole": problems.hole,
    "co2": problems.co2,
}
_FIGURES = ("median ESS of x", "slow ESS", "slowest entry", "steps a draw")


def measure(problem: str, seed: int) -> list[float]:
    """The figures of one run."""
    model = PROBLEMS[problem]()
    num_draws = 10_000 if size(model.initial_position) < 100 else 1000
    result = phmc.sample(jax.random.key(seed), *model, num_draws=num_draws, thin=1)
    draws = dict(result.draws) if isinstance(result.draws, dict) else {"x": result.draws}
    plain, slow = common.slow_ess(draws.pop("x"))
    unknown = [common.slow_ess(x[..., None])[1][0] for x in (draws | result.weights).values()]
    slowest = min([np.quantile(slow, 0.05), *unknown])
    figures = np.array([np.median(plain), slowest, min(slow.min(), slowest)])
    return [*(1000 * figures / common.gradients(result)), result.stats["n_steps"].mean()]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=3)
    options, rows = parser.parse_args(), []
    for problem in options.problems:
        medians = np.median([measure(problem, seed) for seed in range(options.seeds)], 0)
        figures = dict(zip(_FIGURES, medians, strict=True))
        rows.append({"problem": problem, "hand-tuned": HAND_TUNED.get(problem, "")} | figures)
    common.report(options.output / "per_gradient", {"Per 1000 gradients": rows})


if __name__ == "__main__":
    main()
