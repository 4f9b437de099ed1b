"""Find the Laplace sites of a NumPyro model, whose kinks can move from f into the penalty.

A site is *fixed* if its centre and its scale depend on no other site, and then it is an `L1`
penalty. All the *varying* ones together are one `VaryingL1`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from numpyro import handlers
from numpyro.ops.provenance import eval_provenance

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.tracing import trace
from phmc_jax.interop.numpyro.program import Program, laplace_of, parameters_at
from phmc_jax.penalties import L1, Box, NonNegative, Penalty
from phmc_jax.penalties.base import Sum
from phmc_jax.penalties.core import descendants
from phmc_jax.penalties.varying import VaryingL1

# A log scale counts as linear in a site if it has one slope between these unconstrained values.
_PROBES = (-5.0, -1.0, 0.0, 2.0, 5.0)


def as_l1(site: dict) -> L1:
    """The penalty of a fixed Laplace site."""
    laplace = laplace_of(site)
    is_centred = _inputs.is_concrete(laplace.loc) and not np.any(laplace.loc)
    weight = 1 / _inputs.library(laplace.scale).asarray(laplace.scale)
    return L1(weight, center=None if is_centred else laplace.loc)


def _can_join(name: str, penalty: Penalty | None) -> bool:
    """Whether an L1 can be added to the user's penalty on this site.

    Only bounds can, since only they leave its prox in closed form, which some methods need.
    """
    terms = [] if penalty is None else list(descendants(penalty))
    if any(isinstance(term, L1) for term in terms):
        _inputs.warn(
            f"Site {name!r} is Laplace and also has an L1 penalty, so its prior is counted twice. "
            "Leave the penalty out: a Laplace site is treated as one by itself."
        )
    return all(isinstance(term, Sum | Box | NonNegative) for term in terms)


def _log_scales(parameters: Callable[[dict], dict], start: dict, *, leaf: str) -> jax.Array:
    """The logarithms of all the scales, with this leaf of the start at each of the `_PROBES`."""

    def at(value: jax.Array) -> jax.Array:
        found = parameters(start | {leaf: value}).values()
        return jnp.log(jnp.concatenate([jnp.ravel(scale) for _, scale in found]))

    return jax.vmap(at)(jnp.array(_PROBES, start[leaf].dtype))


def _or_stand_in(leaf: Any) -> Any:
    """The array, or if it is traced, arbitrary numbers of its shape and type."""
    if _inputs.is_concrete(leaf):
        return leaf
    return np.linspace(1, 2, leaf.size).reshape(leaf.shape).astype(leaf.dtype)


def _slope(program: Program, start: dict, leaf: str) -> float:
    """The slope of every log scale in this leaf, or zero unless they have just one."""
    like = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), start)
    parameters = trace(jax.tree_util.Partial(parameters_at, program), like)
    # The slope only steers the sampler, so any numbers may stand in for data that are traced.
    parameters = jax.tree.map(_or_stand_in, parameters)
    with eval_context(), np.errstate(invalid="ignore"):
        logs = np.asarray(Compiled(_log_scales, light=True)(parameters, like, leaf=leaf))
        slopes = np.diff(logs, axis=0) / np.diff(_PROBES)[:, None]
        slope = round(float(slopes.mean()), 2)
    return slope if np.allclose(slopes, slope, atol=0.01) else 0.0


def find_laplace_sites(
    program: Program, sites: Mapping[str, dict], penalties: Mapping[str, Penalty], start: dict
) -> tuple[tuple[str, ...], VaryingL1 | None]:
    """The names of the fixed sites, and the penalty of the varying ones if there are any.

    That penalty still lacks its function ``parameters``, which depends on the model's arguments.
    A Laplace site that cannot be a penalty is left in f, as it is.
    """
    names = [k for k, site in sites.items() if laplace_of(site) and _can_join(k, penalties.get(k))]
    if not names:
        return (), None

    def outputs(**values: jax.Array) -> tuple:
        found = handlers.trace(handlers.substitute(handlers.seed(program, 0), values)).get_trace()
        priors = {name: laplace_of(found[name]) for name in names}
        observed = [site for site in found.values() if site.get("is_observed")]
        return (
            {name: (jnp.asarray(p.loc), jnp.asarray(p.scale)) for name, p in priors.items()},
            [site["fn"].log_prob(site["value"]) for site in observed],
        )

    # In place of each output, this gives the set of the sites that it depends on.
    priors, data = eval_provenance(outputs, **{name: site["value"] for name, site in sites.items()})
    fixed = tuple(name for name in names if not any(priors[name]))
    if not (varying := tuple(name for name in names if name not in fixed)):
        return fixed, None
    penalty = VaryingL1(None, varying)  # type: ignore[arg-type]

    # If one number sets all the scales and nothing else, the plan can move it with their entries.
    sources = {source for name in varying for source in priors[name][1]}
    has_fixed_centres = not any(priors[name][0] for name in varying)
    if len(sources) == 1 and has_fixed_centres and sources.isdisjoint(set().union(*data)):
        (leaf,) = sources
        if not start[leaf].shape and (
            slope := _slope(program.replace(laplace=varying), start, leaf)
        ):
            penalty = penalty.replace(scale_leaf=leaf, slope=slope)
    return fixed, penalty
