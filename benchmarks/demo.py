"""Sample the paper's two real problems on defaults, print the summaries and draw the pictures."""

import jax
import numpy as np

import phmc_jax as phmc
from benchmarks import common
from phmc_jax import diagnostics, models


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--size", type=int, default=64, help="the side of the checkerboard")
    options, key = parser.parse_args(), jax.random.key(0)
    options.output.mkdir(parents=True, exist_ok=True)

    result = phmc.sample(key, *models.logistic_regression(*models.datasets.pima(), weight=2.0))
    print(f"Pima\n{result}\n{result.summary().round(3).to_string()}\n")
    diagnostics.plot_intervals(result).savefig(options.output / "pima.png", dpi=110)

    truth, observed = models.datasets.checkerboard(options.size)
    weight = 115.0 * (options.size / 64) ** 0.5
    result = phmc.sample(key, *models.low_rank_denoising(observed, weight=weight, noise=0.1))
    pixels = result.summary().describe().loc[["min", "50%", "max"]]
    print(f"Checkerboard, over its pixels\n{result}\n{pixels.round(3).to_string()}")
    for name, image in {"observation": observed, "posterior mean": result.mean}.items():
        print(f"RMS error of the {name}: {np.sqrt(np.mean((image - truth) ** 2)):.3f}")
    figure = diagnostics.plot_uncertainty(result, truth=truth, observed=observed)
    figure.savefig(options.output / "checkerboard.png", dpi=90)
    print(f"\nWrote pima.png and checkerboard.png in {options.output}/")


if __name__ == "__main__":
    main()
