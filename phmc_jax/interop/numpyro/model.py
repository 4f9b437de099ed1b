"""A target from a NumPyro model."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to, transforms
from numpyro.infer import util
from numpyro.infer.initialization import init_to_uniform

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import Node, Numeric, PyTree, dtype_of, largest, size, static, unflatten
from phmc_jax.interop.numpyro.laplace import (
    LaplaceSites,
    Program,
    find_laplace_sites,
    parameters_at,
    smooth_energy,
)
from phmc_jax.interop.numpyro.sites import Sites
from phmc_jax.models import Model
from phmc_jax.penalties import Penalty
from phmc_jax.penalties.base import Sum, Tree, as_penalty
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.core import Term
from phmc_jax.target import Target, prepare

_NUM_STARTS = 100


class _Call(Node):
    """A model and its arguments. Arrays are data; the rest may set shapes, so it is static."""

    arrays: list[Numeric | None]
    model: Callable[..., Any] = static()
    structure: Any = static()
    constants: tuple = static()
    laplace: tuple[str, ...] = static()  # the sites whose kinks are left to the penalty

    def __init__(self, model: Callable[..., Any], args: tuple, kwargs: Mapping[str, Any]) -> None:
        leaves, self.structure = jax.tree.flatten((args, dict(kwargs)))
        self.model = model
        self.laplace = ()
        self.arrays = [_inputs.as_array(x, "args") if _is_data(x) else None for x in leaves]
        self.constants = tuple(None if _is_data(x) else x for x in leaves)

    def unpack(self) -> tuple[Callable[..., Any], tuple, dict]:
        pairs = zip(self.arrays, self.constants, strict=True)
        leaves = [constant if array is None else array for array, constant in pairs]
        args, kwargs = self.structure.unflatten(leaves)
        return self.model, args, kwargs

    @property
    def program(self) -> Program:
        model, args, kwargs = self.unpack()
        return functools.partial(model, *args, **kwargs)


def _is_data(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not isinstance(leaf, np.integer | np.str_)


def _potential(position: dict, call: _Call) -> jax.Array:
    return smooth_energy(call.program, call.laplace, position)


def _constrained(position: dict, call: _Call) -> dict:
    return util.constrain_fn(call.program, (), {}, position, return_deterministic=True)


def _parameters(call: _Call, position: dict) -> dict[str, tuple]:
    return parameters_at(call.program, call.laplace, position)


def _takes_arrays(model: Callable[..., Any], args: tuple, kwargs: dict, start: dict) -> bool:
    """Whether the model is the same on arguments that are traced arrays."""
    try:
        call = _Call(model, args, kwargs)
        jax.eval_shape(_constrained, start, call)
    except Exception:  # the model ran as it was given, so the conversion is at fault
        return False
    # A table's mean or std is not that of its array.
    is_table = any(hasattr(x, "to_numpy") for x in jax.tree.leaves((args, kwargs)))
    if not (is_table and _inputs.is_concrete(start)):
        return True
    given = smooth_energy(functools.partial(model, *args, **kwargs), (), start)
    return bool(np.isclose(_potential(start, call), given))


class Reading(NamedTuple):
    """How a model becomes a target. It serves other data of the same shapes too."""

    model: Callable[..., Any]
    penalties: dict[str, Penalty | None]  # the user's, for each latent site
    laplace: LaplaceSites
    takes_arrays: bool  # the data are then the target's ``args``, so that targets can be stacked

    def target(self, args: tuple, kwargs: dict) -> Target:
        """The posterior given these arguments."""
        laplace = self.laplace
        if self.takes_arrays:
            call = _Call(self.model, args, kwargs).replace(laplace=laplace.names)
            target = Target(_potential, None, (call,), output=_constrained)
        else:
            call = _Call(functools.partial(self.model, *args, **kwargs), (), {})
            call = call.replace(laplace=laplace.names)
            target = Target(lambda x: _potential(x, call), output=lambda x: _constrained(x, call))
        penalties = dict(self.penalties)
        if laplace.fixed:
            sites = _latent_sites(call.program, jax.random.key(0), init_to_uniform)
            for name, own in laplace.penalties(sites).items():
                penalties[name] = own if penalties[name] is None else own + penalties[name]
        penalty = as_penalty(penalties)
        if laplace.varying:
            varying = call.replace(laplace=laplace.varying)
            penalty += laplace.joint_penalty(jax.tree_util.Partial(_parameters, varying))
        return target.replace(penalty=penalty)


def _is_untransformed(site: dict) -> bool:
    transform = biject_to(site["fn"].support)
    while isinstance(transform, transforms.IndependentTransform):
        transform = transform.base_transform
    return isinstance(transform, transforms.IdentityTransform)


def _latent_sites(program: Program, key: jax.Array, init_strategy: Callable) -> dict[str, dict]:
    seeded = handlers.substitute(handlers.seed(program, key), substitute_fn=init_strategy)
    trace = handlers.trace(seeded).get_trace()
    for name, site in trace.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"Plate {name!r} subsamples, which is not exact. Use all the data.")
    sites = {k: v for k, v in trace.items() if v["type"] == "sample" and not v["is_observed"]}
    for name, site in sites.items():
        if site["fn"].support.is_discrete:
            raise ValueError(f"Site {name!r} is discrete. Sum it out, or pass its observed values.")
    return sites


def _feasible(x: PyTree, penalty: Term | None) -> PyTree:
    for part in penalty.parts if isinstance(penalty, Sum) else [penalty]:
        if isinstance(part, Penalty) and is_constrained(part):
            x = part.prox(x, 0.0)
    return x


@Compiled
def _first_finite(target: Target, start: dict, key: jax.Array) -> dict:
    """The start; or if U or its gradient is not finite there, another random one."""
    tree = target.penalty.parts[0] if isinstance(target.penalty, Sum) else target.penalty
    assert isinstance(tree, Tree)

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
    """`from_model`, and how it read the model. If that is given, only the start is new."""
    args = _inputs.as_arguments(args)
    kwargs = dict(kwargs or {})
    key = jax.random.key(0) if key is None else _inputs.as_key(key)
    try:
        sites = _latent_sites(functools.partial(model, *args, **kwargs), key, init_strategy)
    except (TypeError, ValueError, KeyError, IndexError):  # it may take tables only as arrays
        _, args, kwargs = _Call(model, args, kwargs).unpack()
        sites = _latent_sites(functools.partial(model, *args, **kwargs), key, init_strategy)
    _check_penalties(penalties, sites)
    given: dict[str, Any] = {name: (penalties or {}).get(name) for name in sites}
    start = {
        name: _feasible(biject_to(site["fn"].support).inv(site["value"]), given[name])
        for name, site in sites.items()
    }
    start = _inputs.as_position(start)
    if reading is None:
        laplace = find_laplace_sites(functools.partial(model, *args, **kwargs), sites, given, start)
        reading = Reading(model, given, laplace, _takes_arrays(model, args, kwargs, start))
    target = reading.target(args, kwargs)
    prepared, like = prepare(target.replace(output=None), start)
    plain = reading._replace(laplace=LaplaceSites()).target if reading.laplace.names else None
    about = Sites(model, tuple(sites), None if target.args else (args, kwargs), plain, given)
    return Model(target.replace(about=about), _first_finite(prepared, like, key)), reading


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
        args, kwargs: For the model.
        key: Of the start, which is unconstrained, and uniform in (−2, 2). If the model is not
            finite there, up to 100 others are tried.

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
