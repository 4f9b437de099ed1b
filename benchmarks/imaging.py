"""Four inverse problems on defaults: the time with compilation, and whether the pixels converge."""

import time
from typing import Any

import jax
import numpy as np
from skimage import data, transform

import phmc_jax as phmc
from benchmarks import common, problems
from phmc_jax.models import Model, inverse_problem
from phmc_jax.operators import Blur, Fourier, Radon
from phmc_jax.penalties import TotalVariation


def _phantom(size: int) -> np.ndarray:
    return transform.resize(data.shepp_logan_phantom(), (size, size), anti_aliasing=True)


def photograph(size: int, generator: np.random.Generator) -> Model:
    """A 5×5 blur that does not wrap round, with noise of 0.6 in 255."""
    blur = Blur(np.ones((5, 5)) / 25, "valid")
    seen = generator.normal(blur(problems.camera(size + 4)), 0.6)
    return inverse_problem(seen, blur, TotalVariation(0.047, isotropic=True), noise=0.6)


def tomography(size: int, generator: np.random.Generator) -> Model:
    """From 20 angles, with noise of about 1% of the largest projection."""
    radon = Radon(20)
    sinogram = generator.normal(radon(_phantom(size)), 0.3)
    return inverse_problem(sinogram, radon, TotalVariation(20.0), noise=0.3)


def mri(size: int, generator: np.random.Generator) -> Model:
    """From a quarter of k-space, denser toward its centre."""
    distance = np.hypot(*(np.mgrid[:size, :size] - size // 2))
    priority = generator.uniform(size=distance.shape) * distance**2
    scanner = Fourier(priority <= np.quantile(priority, 0.25), centered=True)
    k_space = scanner(_phantom(size)) + generator.normal(0, 0.02, (size, size, 2)) @ [1, 1j]
    return inverse_problem(k_space, scanner, TotalVariation(20.0), noise=0.02)


def poisson(size: int, generator: np.random.Generator) -> Model:
    """A 5×5 blur, with a peak of 10 counts."""
    blur = Blur(np.ones((5, 5)) / 25, "reflect")
    counts = generator.poisson(np.maximum(blur(problems.camera(size) * 10 / 255), 0))
    return inverse_problem(counts, blur, TotalVariation(1.0), family="poisson")


PROBLEMS = {build.__name__: build for build in (photograph, tomography, mri, poisson)}


def measure(name: str, size: int) -> dict[str, Any]:
    """The row of one problem."""
    began = time.perf_counter()
    result = phmc.sample(jax.random.key(0), *PROBLEMS[name](size, np.random.default_rng(0)))
    return {
        "problem": name,
        "seconds": time.perf_counter() - began,
        "steps a draw": float(result.stats["n_steps"].mean()),
        "% of pixels with R-hat under 1.05": 100 * float(np.mean(result.rhat() < 1.05)),
        "5th percentile of the ESS": float(np.quantile(result.ess(), 0.05)),
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--size", type=int, default=128)
    options = parser.parse_args()
    rows = [measure(name, options.size) for name in options.problems]
    common.report(options.output / "imaging", {f"Inverse problems at {options.size}²": rows})


if __name__ == "__main__":
    main()
