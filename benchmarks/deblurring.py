"""Deblur a photograph under total variation and non-negativity, and report R-hat."""

import time

import jax
import numpy as np
from scipy import ndimage
from skimage import data, transform

import phmc_jax as phmc
from benchmarks import common


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--size", type=int, default=128)
    options = parser.parse_args()
    truth = transform.resize(data.camera() / 255, (options.size,) * 2)
    kernel, noise = np.full((5, 5), 1 / 25), 0.02
    observed = ndimage.convolve(truth, kernel, mode="wrap")
    observed += np.random.default_rng(0).normal(0, noise, truth.shape)
    model = phmc.models.tv_deblurring(observed, kernel, weight=20.0, noise=noise, nonnegative=True)
    began = time.perf_counter()
    result = phmc.sample(jax.random.key(0), *model)
    seconds, rhat = time.perf_counter() - began, result.rhat()
    row = {
        "seconds": seconds,
        "steps a draw": result.stats["n_steps"].mean(),
        "% of pixels with R-hat under 1.05": 100 * np.mean(rhat < 1.05),
        "largest R-hat": rhat.max(),
    }
    common.report(options.output / "deblurring", {"Deblurring on defaults": [row]})
    figure = phmc.diagnostics.plot_uncertainty(result, truth=truth, observed=observed)
    figure.savefig(options.output / "deblurring.png", dpi=90)


if __name__ == "__main__":
    main()
