"""Find the Laplace sites of a NumPyro model, and move their kinks from f into the penalty."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from numpyro import distributions, handlers
from numpyro.infer import util
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.tracing import trace
from phmc_jax._core.trees import PyTree, total
from phmc_jax.penalties import L1, Box, NonNegative, Penalty
from phmc_jax.penalties.base import Sum
from phmc_jax.penalties.core import descendants
from phmc_jax.penalties.varying import VaryingL1

# A model with its arguments bound.
Program = Callable[[], Any]
# A scale counts as log-linear in a site if it has one slope between these unconstrained values.
_PROBES = (-5.0, -1.0, 0.0, 2.0, 5.0)


def _laplace_of(site: dict) -> distributions.Laplace | None:
    """The site's distribution, if it is plainly Laplace: not masked, scaled or transformed."""
    found = site["fn"]
    while type(found) in (distributions.ExpandedDistribution, distributions.Independent):
        found = found.base_dist
    is_plain = type(found) is distributions.Laplace and site["scale"] is None
    return found if is_plain else None


class _WithoutPriors(Messenger):
    """Leaves out the density of some Laplace sites, and keeps their centres and scales.

    It leaves out flat priors too, whose check of the support would hide that f is local.
    """

    def __init__(self, program: Program, names: Collection[str]) -> None:
        self.names = names
        self.parameters: dict[str, tuple] = {}
        super().__init__(program)

    def process_message(self, msg: dict) -> None:
        if msg["type"] != "sample" or msg["is_observed"]:
            return
        if msg["name"] in self.names and (laplace := _laplace_of(msg)) is not None:
            self.parameters[msg["name"]] = (laplace.loc, laplace.scale)
        if msg["name"] in self.parameters or isinstance(msg["fn"], distributions.ImproperUniform):
            msg["fn"] = msg["fn"].mask(False)


def smooth_energy(program: Program, names: Collection[str], position: dict) -> jax.Array:
    """The model's potential energy, less the terms ``|x − centre| / scale`` of these sites."""
    model = _WithoutPriors(program, names)
    energy = util.potential_energy(model, (), {}, position)
    for name, (_, scale) in model.parameters.items():
        energy += total(jnp.broadcast_to(jnp.log(2 * scale), position[name].shape))
    return energy


def parameters_at(program: Program, names: Collection[str], position: dict) -> dict[str, tuple]:
    """The centre and the scale of each of these sites."""
    model = _WithoutPriors(program, names)
    util.potential_energy(model, (), {}, position)
    return model.parameters


class LaplaceSites(NamedTuple):
    """The sites that become penalties, and the last two fields of their `VaryingL1`."""

    fixed: tuple[str, ...] = ()
    varying: tuple[str, ...] = ()
    scale_leaf: str | None = None
    slope: float = 1.0

    @property
    def names(self) -> tuple[str, ...]:
        """All of them."""
        return self.fixed + self.varying

    def penalties(self, sites: Mapping[str, dict]) -> dict[str, Penalty]:
        """An `L1` for each site whose centre and scale are fixed."""
        found: dict[str, Any] = {name: _laplace_of(sites[name]) for name in self.fixed}
        return {name: _as_l1(laplace) for name, laplace in found.items()}

    def joint_penalty(self, parameters: Callable[[PyTree], dict]) -> VaryingL1:
        """One penalty for all the other sites."""
        return VaryingL1(parameters, self.varying, self.scale_leaf, self.slope)


def _as_l1(laplace: distributions.Laplace) -> L1:
    is_centred = _inputs.is_concrete(laplace.loc) and not np.any(laplace.loc)
    weight = 1 / _inputs.library(laplace.scale).asarray(laplace.scale)
    return L1(weight, center=None if is_centred else laplace.loc)


def _can_join(name: str, penalty: Penalty | None) -> bool:
    """Only bounds leave the prox of an L1 in closed form, which some methods need."""
    terms = [] if penalty is None else list(descendants(penalty))
    if any(isinstance(term, L1) for term in terms):
        _inputs.warn(
            f"Site {name!r} is Laplace and also has an L1 penalty, so its prior is counted twice. "
            "Leave the penalty out: a Laplace site is treated as one by itself."
        )
    return all(isinstance(term, Sum | Box | NonNegative) for term in terms)


def _sources(program: Program, sites: Mapping[str, dict], names: list[str]) -> tuple[dict, set]:
    """The sites that each centre and scale depend on, and those that the data depend on."""

    def outputs(**values: jax.Array) -> tuple:
        found = handlers.trace(handlers.substitute(handlers.seed(program, 0), values)).get_trace()
        priors: dict[str, Any] = {name: _laplace_of(found[name]) for name in names}
        observed = [site for site in found.values() if site.get("is_observed")]
        return (
            {name: (jnp.asarray(p.loc), jnp.asarray(p.scale)) for name, p in priors.items()},
            [site["fn"].log_prob(site["value"]) for site in observed],
        )

    priors, data = eval_provenance(outputs, **{name: site["value"] for name, site in sites.items()})
    return priors, set().union(*data)


def _log_scales(parameters: Callable[[dict], dict], start: dict, *, leaf: str) -> jax.Array:
    def at(value: jax.Array) -> jax.Array:
        found = parameters(start | {leaf: value}).values()
        return jnp.log(jnp.concatenate([jnp.ravel(scale) for _, scale in found]))

    return jax.vmap(at)(jnp.array(_PROBES, start[leaf].dtype))


def _or_stand_in(leaf: Any) -> Any:
    if _inputs.is_concrete(leaf):
        return leaf
    return np.linspace(1, 2, leaf.size).reshape(leaf.shape).astype(leaf.dtype)


def _slope(program: Program, names: tuple[str, ...], start: dict, leaf: str) -> float | None:
    """The slope of every log scale in this leaf, if they have just one."""
    like = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), start)
    parameters = trace(jax.tree_util.Partial(lambda x: parameters_at(program, names, x)), like)
    # The slope only steers the sampler, so any numbers may stand in for data that are traced.
    parameters = jax.tree.map(_or_stand_in, parameters)
    with eval_context():
        logs = np.asarray(Compiled(_log_scales, light=True)(parameters, like, leaf=leaf))
    with np.errstate(invalid="ignore"):
        slopes = np.diff(logs, axis=0) / np.diff(_PROBES)[:, None]
        slope = round(float(slopes.mean()), 2)
    return slope if slope and np.allclose(slopes, slope, atol=0.01) else None


def find_laplace_sites(
    program: Program, sites: Mapping[str, dict], penalties: Mapping[str, Penalty], start: dict
) -> LaplaceSites:
    """Sort the latent sites that can be penalties. Any other is left in f, as it is."""
    names = [name for name, site in sites.items() if _laplace_of(site) is not None]
    if not (names := [name for name in names if _can_join(name, penalties.get(name))]):
        return LaplaceSites()
    priors, of_data = _sources(program, sites, names)
    varying = tuple(name for name in names if any(priors[name]))
    found = LaplaceSites(tuple(name for name in names if name not in varying), varying)
    sources = {source for name in varying for source in priors[name][1]}
    if len(sources) != 1 or sources & of_data or any(priors[name][0] for name in varying):
        return found
    (leaf,) = sources
    if start[leaf].shape or (slope := _slope(program, varying, start, leaf)) is None:
        return found
    return found._replace(scale_leaf=leaf, slope=slope)
