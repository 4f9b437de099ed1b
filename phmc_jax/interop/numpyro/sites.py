"""The observed sites of a NumPyro model, as ArviZ's groups."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from phmc_jax._core.trees import pick
from phmc_jax.models.readers import Groups, Reader, draws_of, in_chunks, varies
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target


def _log_density(site: dict) -> jax.Array:
    return site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])


@dataclasses.dataclass(frozen=True)
class Sites(Reader):
    """The model, its latent sites, and its arguments if the target does not hold them."""

    model: Callable[..., Any]
    latent: tuple[str, ...]
    arguments: tuple | None = dataclasses.field(compare=False)
    # From the arguments, the target whose Laplace sites are all in f; None if it has none.
    plain: Callable[[tuple, dict], Target] | None = dataclasses.field(compare=False)
    penalties: dict[str, Any] = dataclasses.field(compare=False)  # the user's, for each latent site

    def _arguments(self, target: Target) -> tuple:
        return self.arguments or target.args[0].unpack()[1:]

    def earlier_form(self, target: Target) -> Target:
        if self.plain is None:
            return target
        plain = self.plain(*self._arguments(target))
        return target.replace(f=plain.f, penalty=plain.penalty, args=plain.args)

    def predict(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError(
            "For a NumPyro model use numpyro.infer.Predictive(model, result.draws, batch_ndims=2)."
        )

    def groups(self, target: Target, result: Result, generator: np.random.Generator) -> Groups:
        args, kwargs = self._arguments(target)
        draws = {name: draws_of(result)[name] for name in self.latent}

        def all_sites(values: dict) -> dict[str, dict]:
            given = handlers.substitute(handlers.seed(self.model, 0), values)
            return handlers.trace(given).get_trace(*args, **kwargs)

        def observed_sites(values: dict) -> dict[str, dict]:
            sites = all_sites(values).items()
            # A factor is an observed site with no value.
            return {k: v for k, v in sites if v.get("is_observed") and np.size(v["value"])}

        def log_prior(name: str, site: dict) -> jax.Array:
            penalty = self.penalties[name]
            return _log_density(site).sum() - (0 if penalty is None else penalty(site["value"]))

        def of_draw(values: dict, seed: jax.Array) -> tuple[dict, dict, dict]:
            logs = {}
            simulated = {}
            for index, (name, site) in enumerate(observed_sites(values).items()):
                logs[name] = _log_density(site)
                key = jax.random.fold_in(jax.random.key(seed), index)
                simulated[name] = site["fn"].expand(logs[name].shape).sample(key)
            priors = {k: log_prior(k, v) for k, v in all_sites(values).items() if k in values}
            return logs, simulated, priors

        seeds = generator.integers(2**31, size=result.stats["lp"].shape, dtype=np.int32)
        logs, simulated, priors = in_chunks(jax.jit(jax.vmap(of_draw)), draws, seeds)
        data = {k: np.asarray(v["value"]) for k, v in observed_sites(pick(draws, (0, 0))).items()}
        coords = {}
        for name in [name for name in logs if not varies(logs[name]).all()]:  # it is partly masked
            counts = varies(logs[name])
            data[name] = np.broadcast_to(data[name], simulated[name].shape[2:])[counts]
            logs[name] = logs[name][:, :, counts]
            simulated[name] = simulated[name][:, :, counts]
            coords[f"{name}_dim_0"] = np.flatnonzero(counts)
        found = {"log_likelihood": logs, "posterior_predictive": simulated, "observed_data": data}
        return Groups(found | {"log_prior": priors}, {}, coords)
