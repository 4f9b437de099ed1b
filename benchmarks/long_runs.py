"""Total variation at image size: memory, the cost of checkpoints, and float32's accuracy.

It also shows whether float32 suffices without tiles, by comparing the energy change of each
trajectory with its value in float64 at the same end points.
"""

import tempfile
import time
import warnings

import jax
import numpy as np

import phmc_jax as phmc
from benchmarks import common, problems
from phmc_jax.mcmc.leapfrog import Phase, leapfrog
from phmc_jax.mcmc.metropolis import kinetic_change
from phmc_jax.run.storage.checkpoint import Checkpoint
from phmc_jax.target import prepare


def bounded_run(size: int, draws: int) -> dict[str, float]:
    """Four chains, running summaries and a checkpoint."""
    warnings.simplefilter("ignore", phmc.SamplingWarning)
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as path, common.clock(Checkpoint, "write") as writes:
        result = phmc.sample(
            jax.random.key(0),
            *problems.tv(size),
            num_draws=draws,
            store_draws=False,
            checkpoint=path,
        )
    seconds = time.perf_counter() - began
    result.interval()
    return {
        "draws": draws,
        "seconds": seconds,
        "peak MB": common.peak_megabytes(),
        "writes": len(writes),
        "% of time writing": 100 * sum(writes) / seconds,
    }


def energy_rounding(size: int) -> dict[str, float]:
    """The energy change of float32 trajectories, against the same end points in float64."""
    target, start = prepare(*problems.tv(size))
    # Inside jit there are no tiles, so this is the harder case of one test for the whole image.
    tune = jax.jit(lambda x: phmc.warm_up(jax.random.key(0), target, x, num_chains=1))
    positions, tuning = tune(start)
    potential, x = tuning._sampler.potential(target), positions[0]
    mass = tuning._sampler.trajectory.mass

    @jax.jit
    def propose(key: jax.Array) -> tuple:
        momentum = jax.random.normal(key, x.shape)
        steps = (tuning.trajectory_length / tuning.step_size).astype(int)
        state = Phase(x, momentum, potential.force(x))
        end, last, _ = leapfrog(potential, mass, state, tuning.step_size, steps)
        old, new = potential.energy(x), potential.energy(end)
        change = kinetic_change(momentum, last) + (new.f - old.f) + (new.g - old.g)
        return change, (x, momentum), (end, last)

    def hamiltonian(x: jax.Array, momentum: jax.Array) -> float:
        x, momentum = np.asarray(x, float), np.asarray(momentum, float)
        variation = sum(np.abs(np.diff(x, axis=axis)).sum() for axis in (0, 1))
        return np.sum((x - target.args[0]) ** 2) / 0.02 + 20 * variation + np.sum(momentum**2) / 2

    proposals = map(propose, jax.random.split(jax.random.key(1), 100))
    single, double = np.array([(c, hamiltonian(*b) - hamiltonian(*a)) for c, a, b in proposals]).T
    chances = np.exp(-np.maximum([single, double], 0))
    return {
        "U": float(target(x)),
        "sd of the energy change": double.std(),
        "sd of its rounding": np.std(single - double),
        "mean change in acceptance probability": np.abs(chances[0] - chances[1]).mean(),
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--draws", type=int, default=50, help="and ten times as many")
    options = parser.parse_args()
    runs = [
        common.in_fresh_process("benchmarks.long_runs", "bounded_run", size=options.size, draws=n)
        for n in (options.draws, 10 * options.draws)
    ]
    tables = {"Running summaries": runs, "Float32": [energy_rounding(options.size)]}
    common.report(options.output / "long_runs", tables)


if __name__ == "__main__":
    main()
