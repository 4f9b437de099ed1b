"""The reader of a NumPyro model, which gives ArviZ its observed sites and its priors."""

import dataclasses
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from phmc_jax._core.trees import pick
from phmc_jax.interop.numpyro.program import Program
from phmc_jax.models.readers import Reader, in_chunks, without_constants
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target


def _log_density(site: dict) -> jax.Array:
    return site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])


def _sites_at(program: Program, values: dict) -> tuple[dict[str, dict], dict[str, dict]]:
    """The latent sites at these values, and the observed sites."""
    sites = handlers.trace(handlers.substitute(handlers.seed(program, 0), values)).get_trace()
    # A factor is an observed site with an empty value.
    observed = {k: v for k, v in sites.items() if v.get("is_observed") and np.size(v["value"])}
    return {k: v for k, v in sites.items() if k in values}, observed


@dataclasses.dataclass(frozen=True)
class Sites(Reader):
    """Reads the draws of a NumPyro model.

    Attributes:
        penalties: The user's penalty, or None, for each latent site.
        program: The model with its arguments, unless that is the target's own argument.
    """

    penalties: dict[str, Any] = dataclasses.field(compare=False)
    program: Program | None = dataclasses.field(compare=False)

    def predict(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError(
            "For a NumPyro model use numpyro.infer.Predictive(model, result.draws, batch_ndims=2)."
        )

    def to_arviz(self, target: Target, result: Result, generator: np.random.Generator) -> Any:
        program = self.program or target.args[0]
        draws = {name: self.positions(result)[name] for name in self.penalties}

        def of_draw(values: dict, seed: jax.Array) -> tuple[dict, dict]:
            """Each latent site's log prior, and each observed one's log-likelihood and replica."""
            latent, observed = _sites_at(program, values)
            priors = {name: _log_density(site).sum() for name, site in latent.items()}
            priors |= {k: priors[k] - g(values[k]) for k, g in self.penalties.items() if g}
            found = {}
            for index, (name, site) in enumerate(observed.items()):
                logs = _log_density(site)
                key = jax.random.fold_in(jax.random.key(seed), index)
                found[name] = (logs, site["fn"].expand(logs.shape).sample(key))
            return priors, found

        seeds = generator.integers(2**31, size=result.stats["lp"].shape, dtype=np.int32)
        priors, found = in_chunks(jax.jit(jax.vmap(of_draw)), draws, seeds)
        groups: dict[str, dict] = {"log_prior": priors}
        coords: dict[str, np.ndarray] = {}
        for name, site in _sites_at(program, pick(draws, (0, 0)))[1].items():
            logs, simulated = found[name]
            own, kept = without_constants(logs, simulated, np.asarray(site["value"]))
            groups |= {group: groups.get(group, {}) | {name: own[group]} for group in own}
            coords |= {} if kept is None else {f"{name}_dim_0": kept}
        return result._with_groups(groups, {}, coords)
