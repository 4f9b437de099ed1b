"""The horseshoe against non-centred NUTS, by the worst ESS among the ten largest effects.

The slab is 2. The figure is per second, once tuned and compiled.
"""

import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import common

SLAB = 2.0


def five_effects(seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """100 rows of 2000 columns, whose neighbours have a correlation of 0.8."""
    generator = np.random.default_rng(seed)
    X = generator.normal(size=(100, 2000))
    for column in range(1, 2000):
        X[:, column] = 0.8 * X[:, column - 1] + 0.6 * X[:, column]
    return X, X[:, 200::400] @ [2.0, -2.0, 1.5, -1.5, 2.0] + generator.normal(size=100)


def _problem(path: str | None, noise: float | None) -> tuple[np.ndarray, np.ndarray, bool, float]:
    """Standardised columns, the response, whether that is labels, and glm's default scale."""
    X, y = five_effects() if path is None else (np.load(path)[name] for name in "Xy")
    has_labels = len(np.unique(y)) == 2
    scale = (2.0 if has_labels else noise or y.std() / 3) / (X.shape[1] - len(X) ** 0.5)
    return (X - X.mean(0)) / X.std(0), y, has_labels, scale


def _row(beta: np.ndarray, stats: dict[str, Any], seconds: float) -> dict[str, Any]:
    largest = np.argsort(-np.abs(beta.mean((0, 1))))[:10]
    worst = float(common.ess(beta[..., largest]).min())
    return {
        "worst ESS": worst,
        "seconds": seconds,
        "ESS a second": worst / seconds,
        "steps a draw": float(np.mean(stats["n_steps"])),
        "divergences": int(np.sum(stats["diverging"])),
    }


def ours(path: str | None, noise: float | None, num_draws: int) -> dict[str, Any]:
    """On defaults. The time is that of the draws, once tuned and compiled."""
    import phmc_jax as phmc

    X, y, has_labels, _ = _problem(path, noise)
    family = "bernoulli" if has_labels else "gaussian"
    slab = SLAB if has_labels else SLAB / y.std()  # the peer's is in the units of y
    model = phmc.models.glm(X, y, family, noise=noise, penalty=phmc.penalties.Horseshoe(slab=slab))
    warm = phmc.sample(jax.random.key(0), model)
    options = {"initial_positions": warm.positions, "tuning": warm.tuning, "num_draws": num_draws}
    began = time.perf_counter()
    result = phmc.sample(jax.random.key(1), model.target, **options)
    return _row(result.draws["beta"], result.stats, time.perf_counter() - began)


def nuts(path: str | None, noise: float | None, num_draws: int) -> dict[str, Any]:
    """The same posterior, with a chain on each core, timed likewise."""
    import numpyro
    import numpyro.distributions as dist

    numpyro.set_host_device_count(cores := common.core_count())
    X, y, has_labels, prior_scale = _problem(path, noise)

    def model() -> None:
        scales = prior_scale * numpyro.sample("global", dist.HalfCauchy(1))
        scales *= numpyro.sample("local", dist.HalfCauchy(1).expand(X.shape[1:]))
        normal = numpyro.sample("normal", dist.Normal().expand(X.shape[1:]))
        beta = numpyro.deterministic("beta", normal * scales / jnp.hypot(1, scales / SLAB))
        level = dist.Normal(0, 10) if has_labels else dist.Normal(y.mean(), 10 * y.std())
        predictor = X @ beta + numpyro.sample("level", level)
        if has_labels:
            numpyro.sample("y", dist.Bernoulli(logits=predictor), obs=y)
        else:
            sd = noise or numpyro.sample("noise", dist.LogNormal(np.log(y.std() / 3), 1.5))
            numpyro.sample("y", dist.Normal(predictor, sd), obs=y)

    lengths = {"num_warmup": 500, "num_samples": num_draws, "num_chains": cores}
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **lengths, progress_bar=False)
    mcmc.warmup(jax.random.key(0), extra_fields=("num_steps",))
    jax.block_until_ready(mcmc.post_warmup_state)
    began = time.perf_counter()
    mcmc.run(jax.random.key(1), extra_fields=("num_steps", "~z.local", "~z.normal"))
    beta = np.asarray(mcmc.get_samples(group_by_chain=True)["beta"])
    fields = mcmc.get_extra_fields()
    return _row(beta, fields | {"n_steps": fields["num_steps"]}, time.perf_counter() - began)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--data", type=Path, help="an .npz file with X and y, of numbers or labels")
    parser.add_argument("--noise", type=float, help="its sd, if that is known")
    parser.add_argument("--draws", type=int, default=4000, help="for each chain")
    options = parser.parse_args()
    path = options.data and str(options.data)
    arguments = {"path": path, "noise": options.noise, "num_draws": options.draws}
    rows = [
        {"sampler": name} | common.in_fresh_process("benchmarks.horseshoe", name, **arguments)
        for name in ("ours", "nuts")
    ]
    common.report(options.output / "horseshoe", {"The ten largest effects": rows})


if __name__ == "__main__":
    main()
