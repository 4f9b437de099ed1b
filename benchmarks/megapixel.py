"""Total-variation denoising of 1024×1024 pixels from a cold start, with running summaries."""

import time
import warnings
from unittest import mock

import jax
import numpy as np

import phmc_jax as phmc
from benchmarks import common, problems
from phmc_jax.run.devices.sums import DeviceSums
from phmc_jax.run.drawing import Drawing


def measure(size: int, draws: int, launched: float) -> dict[str, float]:
    """Running summaries know no slow ESS, so 1024 pixels are copied on their way there."""
    chosen, kept, add = np.random.default_rng(0).permutation(size**2)[:1024], [], DeviceSums.add

    def keep_and_add(sums: DeviceSums, draws: np.ndarray, length: int) -> None:
        kept.append(np.reshape(draws, (len(draws), -1, size**2))[:, :length, chosen])
        add(sums, draws, length)

    # A cold start counts compilation, and that of the summaries falls into the sampling.
    sampling, draw = [], Drawing.draw

    def timed_draw(*arguments: object) -> bool:
        began = time.perf_counter()
        answer = draw(*arguments)  # type: ignore[arg-type]
        sampling.append(time.perf_counter() - began)
        return answer

    with (
        warnings.catch_warnings(record=True) as caught,
        mock.patch.object(Drawing, "draw", timed_draw),
        mock.patch.object(DeviceSums, "add", keep_and_add),
    ):
        warnings.simplefilter("always")
        model = problems.megapixel(size)
        result = phmc.sample(jax.random.key(0), *model, num_draws=draws, store_draws=False)
    seconds = time.time() - launched
    ess = np.quantile(common.slow_ess(np.concatenate(kept, 1))[1], 0.05)
    return {
        "seconds": seconds,
        "of which sampling": sampling[0],
        "slow ESS": ess,
        "per 1000 gradients": 1000 * ess / common.gradients(result),
        "peak MB": common.peak_megabytes(),
        "warnings": sum(each.category is phmc.SamplingWarning for each in caught),
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--size", type=int, default=1024)
    parser.add_argument("--draws", type=int, default=700)
    options = parser.parse_args()
    settings = {"size": options.size, "draws": options.draws, "launched": time.time()}
    row = common.in_fresh_process("benchmarks.megapixel", "measure", **settings)
    common.report(options.output / "megapixel", {"From a cold start": [row]})


if __name__ == "__main__":
    main()
