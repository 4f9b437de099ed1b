"""How cost grows with chains, size and cores, and how near a step is to its bare force."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import phmc_jax as phmc
from benchmarks import common, problems
from phmc_jax.mcmc.leapfrog import Phase, leapfrog
from phmc_jax.prox.polar import cubics_needed
from phmc_jax.run.drawing import Drawing
from phmc_jax.target import prepare


def _model(problem: str, size: int | None) -> phmc.models.Model:
    return problems.RACE[problem](*([size] if size else []))


def _bare_costs(target: phmc.Target, tuning: phmc.Tuning, x: Any) -> tuple[float, float]:
    """Microseconds of a force in a bare loop, and of a leapfrog step."""

    @jax.jit
    def forces(target: phmc.Target, tuning: phmc.Tuning, x: jax.Array, count: int) -> jax.Array:
        force = tuning._sampler.potential(target).force
        return jax.lax.fori_loop(0, count, lambda _, x: x - 1e-12 * force(x), x)

    @jax.jit
    def steps(target: phmc.Target, tuning: phmc.Tuning, x: jax.Array, count: int) -> tuple:
        start = Phase(x, 0 * x, 0 * x)
        sampler = tuning._sampler
        return leapfrog(sampler.potential(target), sampler.trajectory.mass, start, 1e-6, count)

    arguments = jax.device_put((prepare(target, x)[0], tuning, x))
    count = int(np.clip(0.5 / common.best_seconds(lambda: forces(*arguments, 20), 1), 5, 5000))
    # In turn, so that a slow spell of the machine falls on both.
    times = [
        [common.best_seconds(lambda f=f: f(*arguments, count), 1) for f in (forces, steps)]
        for _ in range(8)
    ]
    force, step = 1e6 * np.min(times, 0) / count
    return force, step


def measure(problem: str, size: int | None, chains: int, draws: int, bare: bool = False) -> dict:
    """One run of `sample`. Draws of a few entries are kept, so that they do not fill memory."""
    warnings.simplefilter("ignore", phmc.SamplingWarning)
    model, key = _model(problem, size), jax.random.key(0)
    chosen = np.random.default_rng(0).permutation(model.initial_position.size)[:64]
    with common.clock(Drawing, "draw") as seconds:
        result = phmc.sample(
            key,
            *model,
            num_chains=chains,
            num_draws=draws,
            thin=1,
            store=lambda x: x.ravel()[chosen],
        )
    gradients, peak = common.gradients(result), common.peak_megabytes()
    row = {
        "µs a gradient": 1e6 * seconds[0] / gradients,
        "median ESS per 1000": 1000 * np.median(common.ess(result.draws)) / gradients,
        "peak MB": peak,
    }
    if bare:
        force, step = _bare_costs(model.target, result.tuning, model.target.args[0])
        row |= {"bare force µs": force, "step / force": step / force}
    return row


def product_rate() -> dict[str, float]:
    """The nuclear-norm force against a bare loop over as many products of the same size."""
    target, _ = problems.checkerboard()
    x, smoothing = jnp.asarray(target.args[0]), 1e-4
    rotation = jnp.asarray(np.linalg.qr(x)[0])

    def microseconds(function: Any) -> float:
        loop = jax.jit(lambda x: jax.lax.fori_loop(0, 200, lambda _, x: function(x), x))
        return 1e6 * common.best_seconds(lambda: loop(x), 15) / 200

    exact = phmc.penalties.NuclearNorm(115.0, exact_force=True)
    force = microseconds(lambda x: x + 1e-12 * target.penalty.force(x, smoothing))
    product = microseconds(lambda x: x @ rotation)
    products = 2 * int(cubics_needed(jnp.linalg.norm(x), 115.0 * smoothing))
    return {
        "force µs": force,
        "SVD force µs": microseconds(lambda x: x + 1e-12 * exact.force(x, smoothing)),
        "products": products,
        "one product µs": product,
        "share of the product rate": products * product / force,
    }


def _run(problem: str, size: int | None, chains: int, draws: int, **rest: Any) -> dict:
    arguments = {"problem": problem, "size": size, "chains": chains, "draws": draws} | rest
    return common.in_fresh_process("benchmarks.scaling", "measure", **arguments)


def second_core(problem: str, draws: int) -> dict[str, Any]:
    """Four chains on one core and on two, in turn, so that a slow spell falls on both."""
    one, two = np.transpose(
        [
            [_run(problem, None, 4, draws, cores=n)["µs a gradient"] for n in (1, 2)]
            for _ in range(5)
        ]
    )
    return {
        "problem": problem,
        "1 core µs": np.median(one),
        "2 cores µs": np.median(two),
        "gain": np.median(one / two),
        "least": min(one / two),
        "most": max(one / two),
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[32, 64, 128, 256])
    parser.add_argument("--chains", nargs="+", type=int, default=[1, 4, 16, 64, 256, 1024])
    options = parser.parse_args()

    by_chains = [
        {"chains": n} | _run("pima", None, n, max(400_000 // n, 500)) for n in options.chains
    ]
    by_size = [
        {"problem": problem, "side": side} | _run(problem, side, 2, draws, bare=True)
        for problem, draws in (("tv", 2000), ("checkerboard", 200))
        for side in options.sizes
    ]
    by_cores = [
        second_core(problem, draws)
        for problem, draws in {
            "pima": 300_000,
            "checkerboard": 300,
            "tv": 6000,
            "sparse": 6000,
        }.items()
    ]
    products = common.in_fresh_process("benchmarks.scaling", "product_rate", cores=1)
    tables = {
        "Chains, on Pima": by_chains,
        "Size, with 2 chains": by_size,
        "Cores, with 4 chains": by_cores,
        "The 64×64 nuclear-norm force on one core": [products],
    }
    common.report(options.output / "scaling", tables)


if __name__ == "__main__":
    main()
