"""Slow ESS per 1000 gradients through every entry point, as a share of that of `sample`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import phmc_jax as phmc
from benchmarks import common, problems
from benchmarks.unknowns import problems as unknowns
from phmc_jax.models import Model

PROBLEMS: dict[str, Callable[[], Model]] = {
    "tv": problems.tv,
    "trend": problems.trend,
    "trend-5000": functools.partial(problems.trend, 5000),
    "deblur": problems.deblur,
    "nile": unknowns.nile,
}
_NOISE = {"tv": 0.1, "trend": 0.5, "trend-5000": 0.5}  # of those that are written in NumPyro too
_DRAWS = 1000


class Drawn(NamedTuple):
    """The draws of four chains, their steps, and the tuning that made them."""

    draws: Any
    weights: dict[str, Any]
    num_steps: Any
    tuning: phmc.Tuning


def _efficiency(drawn: Drawn) -> float:
    """The slow ESS is the 5th percentile over entries, and no more than any hyperparameter's."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves((drawn.draws, drawn.weights))]
    slow = min(np.quantile(common.slow_ess(common.some_entries(x, 1024))[1], 0.05) for x in leaves)
    return 1000 * slow / np.sum(drawn.num_steps + common.has_tiles(drawn.tuning))


def _sample(key: jax.Array, model: Model) -> Drawn:
    result = phmc.sample(key, model, num_draws=_DRAWS, thin=1)
    return Drawn(result.draws, result.weights, result.stats["n_steps"], result.tuning)


def _pure(key: jax.Array, model: Model) -> Drawn:
    positions, tuning = phmc.warm_up(key, *model)
    chains = phmc.run_chains(key, model.target, positions, tuning, num_draws=_DRAWS)
    return Drawn(chains.draws, chains.weights, chains.stats["n_steps"], tuning)


def _vmapped(key: jax.Array, model: Model) -> Drawn:
    """The model's data are the first of two sets. The second is their mirror image."""
    shape = max(map(np.shape, jax.tree.leaves(model.initial_position)), key=np.prod)
    both = jax.tree.map(lambda x: np.stack([x, np.flip(x) if np.shape(x) == shape else x]), model)
    return jax.tree.map(lambda x: x[0], jax.jit(jax.vmap(_pure))(jax.random.split(key), both))


@jax.jit
def _kernel(key: jax.Array, model: Model) -> Drawn:
    positions, tuning = phmc.warm_up(key, *model)
    kernel = phmc.kernel(model.target, tuning)

    def step(state: Any, key: jax.Array) -> tuple:
        state, info = kernel.step(key, state)
        return state, (state.position, state.weights, info.n_steps)

    def chain(one: tuple) -> tuple:
        return jax.lax.scan(step, kernel.init(one[0]), jax.random.split(one[1], _DRAWS))[1]

    return Drawn(*jax.lax.map(chain, (positions, jax.random.split(key, 4))), tuning)


def _numpyro_model(observed: jax.Array, noise: float) -> None:
    import numpyro
    from numpyro import distributions

    flat = distributions.ImproperUniform(distributions.constraints.real, (), observed.shape)
    numpyro.sample("y", distributions.Normal(numpyro.sample("x", flat), noise), obs=observed)


def _from_model(key: jax.Array, model: Model, noise: float) -> Drawn:
    from phmc_jax.interop.numpyro import from_model

    target = model.target
    return _sample(
        key, from_model(_numpyro_model, {"x": target.penalty}, args=(target.args[0], noise))
    )


def _mcmc(key: jax.Array, model: Model, noise: float, chain_method: str) -> Drawn:
    from numpyro.infer import MCMC

    from phmc_jax.interop.numpyro import PHMC

    kernel = PHMC(_numpyro_model, {"x": model.target.penalty})
    lengths = {"num_warmup": 424, "num_samples": _DRAWS, "num_chains": 4}
    mcmc = MCMC(kernel, **lengths, chain_method=chain_method, progress_bar=False)
    mcmc.run(key, model.target.args[0], noise, extra_fields=("num_steps",))
    sampler = mcmc.last_state.adapt_state.sampler
    if chain_method == "sequential":
        sampler = jax.tree.map(lambda leaf: leaf[0], sampler)
    steps = mcmc.get_extra_fields()["num_steps"]
    return Drawn(mcmc.get_samples(group_by_chain=True), {}, steps, phmc.Tuning(sampler))


def entry_points(problem: str) -> dict[str, Callable[[jax.Array, Model], Drawn]]:
    """Inside ``jit`` and ``vmap`` the whole model is an argument, so even its weight is traced."""
    found = {"sample": _sample, "jit": jax.jit(_pure), "vmap": _vmapped, "kernel": _kernel}
    if (noise := _NOISE.get(problem)) is not None:
        found["from_model"] = functools.partial(_from_model, noise=noise)
        for method in ("vectorized", "sequential"):
            found[f"MCMC, {method}"] = functools.partial(_mcmc, noise=noise, chain_method=method)
    return found


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    rows = []
    for problem in options.problems:
        model = PROBLEMS[problem]()
        keys = list(map(jax.random.key, range(options.seeds)))
        medians = {
            name: np.median([_efficiency(run(key, model)) for key in keys])
            for name, run in entry_points(problem).items()
        }
        row = {"problem": problem, "sample": medians.pop("sample")}
        others = list(entry_points("tv"))[1:]
        rows.append(
            row | {k: f"{medians[k] / row['sample']:.0%}" if k in medians else "" for k in others}
        )
        print(rows[-1], flush=True)
    common.report(options.output / "entry_points", {"Slow ESS per 1000 gradients": rows})


if __name__ == "__main__":
    main()
