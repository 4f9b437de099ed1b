"""`from_model`: a target from a NumPyro model.

A *site* is one ``numpyro.sample`` statement, and a *latent* site is one that is not observed. The
position has a leaf for each latent site, in NumPyro's unconstrained coordinates.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to, transforms
from numpyro.infer.initialization import init_to_uniform

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import PyTree, dtype_of, largest, size, unflatten
from phmc_jax.interop.numpyro.laplace import as_l1, find_laplace_sites
from phmc_jax.interop.numpyro.program import Program, constrained, parameters_at, smooth_energy
from phmc_jax.interop.numpyro.sites import Sites
from phmc_jax.models import Model
from phmc_jax.penalties import Penalty
from phmc_jax.penalties.base import Sum, as_penalty
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.varying import VaryingL1
from phmc_jax.target import Origin, Target, prepare

_NUM_STARTS = 100


def _as_given(model: Callable[..., Any], args: tuple, kwargs: Mapping[str, Any]) -> Program:
    """A program that closes over its arguments, so that the model gets them unconverted."""
    return Program(functools.partial(model, *args, **kwargs))


def _takes_arrays(model: Callable[..., Any], args: tuple, kwargs: dict, start: dict) -> bool:
    """Whether the model is the same when its arrays and tables are passed as traced arrays."""
    try:
        program = Program(model, args, kwargs)
        jax.eval_shape(constrained, start, program)
    except Exception:  # the model ran as it was given, so the conversion is at fault
        return False
    # A table's mean or std is not that of its array, so the model may run and yet differ.
    has_table = any(hasattr(x, "to_numpy") for x in jax.tree.leaves((args, kwargs)))
    if not (has_table and _inputs.is_concrete(start)):
        return True
    expected = smooth_energy(start, _as_given(model, args, kwargs))
    return bool(np.isclose(smooth_energy(start, program), expected))


class Reading(NamedTuple):
    """What was found out about a model. It serves other arguments of the same shapes too.

    Attributes:
        model: The user's function.
        penalties: The user's penalty, or None, for each latent site.
        takes_arrays: Whether the data can be the target's ``args``, so that targets can be stacked.
        fixed, varying: The Laplace sites, as `find_laplace_sites` returns them.
    """

    model: Callable[..., Any]
    penalties: dict[str, Penalty | None]
    takes_arrays: bool
    fixed: tuple[str, ...]
    varying: VaryingL1 | None

    def target(self, args: tuple, kwargs: dict) -> Target:
        """The posterior given these arguments."""
        program = (Program if self.takes_arrays else _as_given)(self.model, args, kwargs)
        program = program.replace(laplace=self.fixed + (self.varying.names if self.varying else ()))
        penalties = dict(self.penalties)
        sites = _latent_sites(program, jax.random.key(0), init_to_uniform) if self.fixed else {}
        for name in self.fixed:
            own = as_l1(sites[name])
            penalties[name] = own if penalties[name] is None else own + penalties[name]
        penalty = as_penalty(penalties)
        if self.varying:
            of_varying = program.replace(laplace=self.varying.names)
            parameters = jax.tree_util.Partial(parameters_at, of_varying)
            penalty += self.varying.replace(parameters=parameters)
        if self.takes_arrays:
            return Target(smooth_energy, penalty, (program,), output=constrained)
        return Target(
            lambda x: smooth_energy(x, program), penalty, output=lambda x: constrained(x, program)
        )


def _is_untransformed(site: dict) -> bool:
    """Whether the site's support is all real numbers, so that the position holds it as it is."""
    transform = biject_to(site["fn"].support)
    while isinstance(transform, transforms.IndependentTransform):
        transform = transform.base_transform
    return isinstance(transform, transforms.IdentityTransform)


def _latent_sites(program: Program, key: jax.Array, init_strategy: Callable) -> dict[str, dict]:
    """Run the model once, and refuse what cannot be sampled exactly."""
    seeded = handlers.substitute(handlers.seed(program, key), substitute_fn=init_strategy)
    sites = {}
    for name, site in handlers.trace(seeded).get_trace().items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"Plate {name!r} subsamples, which is not exact. Use all the data.")
        if site["type"] == "sample" and not site["is_observed"]:
            if site["fn"].support.is_discrete:
                raise ValueError(
                    f"Site {name!r} is discrete. Sum it out, or pass its observed values."
                )
            sites[name] = site
    return sites


def _feasible(x: PyTree, penalty: Term | None) -> PyTree:
    """The value of a site, projected on each constraint of its penalty in turn."""
    for part in penalty.parts if isinstance(penalty, Sum) else [penalty]:
        if isinstance(part, Penalty) and is_constrained(part):
            x = part.prox(x, 0.0)
    return x


@Compiled
def _first_finite(target: Target, start: dict, key: jax.Array) -> dict:
    """The start; or if U or its gradient is not finite there, the first random one where it is."""
    # The penalties of the single sites come before any joint one.
    tree: Any = target.penalty.parts[0] if isinstance(target.penalty, Sum) else target.penalty

    def is_unusable(state: tuple[jax.Array, dict]) -> jax.Array:
        count, x = state
        return (count < _NUM_STARTS) & ~jnp.isfinite(
            largest((target(x), target.gradient_function()(x)))
        )

    def another(state: tuple[jax.Array, dict]) -> tuple[jax.Array, dict]:
        own = jax.random.fold_in(key, state[0])
        x = unflatten(jax.random.uniform(own, (size(start),), dtype_of(start), -2, 2), start)
        return state[0] + 1, tree.assemble(
            [_feasible(piece, part) for part, piece in tree.pieces(x)]
        )

    return jax.lax.while_loop(is_unusable, another, (jnp.int32(0), start))[1]


def _check_penalties(penalties: Any, sites: dict[str, dict]) -> None:
    """Refuse penalties that are not on latent sites with real support."""
    if not isinstance(penalties, Mapping | None):
        raise TypeError("penalties must be a dict from site names, such as {'beta': L1(1.0)}.")
    for name in penalties or ():
        if name not in sites:
            raise ValueError(f"The model has no latent site {name!r}. Its sites are {list(sites)}.")
        if not _is_untransformed(sites[name]):
            raise ValueError(
                f"Site {name!r} has support {sites[name]['fn'].support}, so NumPyro samples a "
                "transform of it, which a penalty would wrongly act on. Give the site real "
                "support, and add penalties.Box or NonNegative to its penalty."
            )


def read_model(
    model: Callable[..., Any],
    penalties: Mapping[str, Penalty] | None,
    args: tuple,
    kwargs: Mapping[str, Any] | None,
    key: jax.Array | None,
    init_strategy: Callable,
    reading: Reading | None = None,
) -> tuple[Model, Reading]:
    """Do the work of `from_model`, and also return the `Reading`, which may be passed in again."""
    args = _inputs.as_arguments(args)
    kwargs = dict(kwargs or {})
    key = jax.random.key(0) if key is None else _inputs.as_key(key)
    try:
        sites = _latent_sites(_as_given(model, args, kwargs), key, init_strategy)
    except (TypeError, ValueError, KeyError, IndexError):  # it may take tables only as arrays
        args, kwargs = Program(model, args, kwargs).arguments()
        sites = _latent_sites(_as_given(model, args, kwargs), key, init_strategy)
    _check_penalties(penalties, sites)
    given: dict[str, Any] = {name: (penalties or {}).get(name) for name in sites}
    start = {
        name: _feasible(biject_to(site["fn"].support).inv(site["value"]), given[name])
        for name, site in sites.items()
    }
    start = _inputs.as_position(start)
    if reading is None:
        laplace = find_laplace_sites(_as_given(model, args, kwargs), sites, given, start)
        reading = Reading(model, given, _takes_arrays(model, args, kwargs, start), *laplace)
    target = reading.target(args, kwargs)
    prepared, like = prepare(target.replace(output=None), start)
    about = Sites(given, None if target.args else _as_given(model, args, kwargs))
    start = _first_finite(prepared, like, key)
    return Model(
        target.replace(about=about, origin=Origin.of((args, kwargs), start)), start
    ), reading


@lenient
def from_model(
    model: Callable[..., Any],
    penalties: Mapping[str, Penalty] | None = None,
    *,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    key: jax.Array | None = None,
) -> Model:
    """The posterior of ``model(*args, **kwargs)`` times ``exp(−penalty(site))`` for each site.

    A ``Laplace`` site needs no penalty: it is treated as the L1 penalty that it is, whether its
    scale is fixed or sampled. A penalty that is given multiplies the site's own prior.

    Args:
        model: A NumPyro model whose latent sites are continuous.
        penalties: A penalty for each of some sites with real support, by name.
        args, kwargs: The arguments of the model.
        key: Seeds the start, which is uniform in (−2, 2) in the unconstrained coordinates. If the
            model is not finite there, up to 100 others are tried.

    Returns:
        A `Model`. Its draws hold the constrained and the deterministic values.

    Example:
        >>> import numpyro
        >>> def model():
        ...     numpyro.sample("beta", numpyro.distributions.Laplace(jnp.zeros(3), 0.5))
        >>> from_model(model).initial_position["beta"].shape
        (3,)
    """
    return read_model(model, penalties, args, kwargs, key, init_to_uniform)[0]
