"""A target from a NumPyro model."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import ImproperUniform, biject_to, transforms
from numpyro.infer import util
from numpyro.infer.initialization import init_to_uniform
from numpyro.primitives import Messenger

from phmc_jax import _inputs
from phmc_jax._compiling import Compiled
from phmc_jax._flags import lenient
from phmc_jax._trees import Node, Numeric, PyTree, dtype_of, largest, size, static, unflatten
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

    def __init__(self, model: Callable[..., Any], args: tuple, kwargs: Mapping[str, Any]) -> None:
        leaves, self.structure = jax.tree.flatten((args, dict(kwargs)))
        self.model = model
        self.arrays = [_inputs.as_array(x, "args") if _is_data(x) else None for x in leaves]
        self.constants = tuple(None if _is_data(x) else x for x in leaves)

    def unpack(self) -> tuple[Callable[..., Any], tuple, dict]:
        pairs = zip(self.arrays, self.constants, strict=True)
        leaves = [constant if array is None else array for array, constant in pairs]
        args, kwargs = self.structure.unflatten(leaves)
        return self.model, args, kwargs


def _is_data(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not isinstance(leaf, np.integer | np.str_)


class _WithoutFlatPriors(Messenger):
    """Leaves out the density of a flat prior, whose check of the support hides that f is local."""

    def process_message(self, msg: dict) -> None:
        if (
            msg["type"] == "sample"
            and not msg["is_observed"]
            and isinstance(msg["fn"], ImproperUniform)
        ):
            msg["fn"] = msg["fn"].mask(False)


def _energy(model: Callable[..., Any], args: tuple, kwargs: dict, position: dict) -> jax.Array:
    return util.potential_energy(_WithoutFlatPriors(model), args, kwargs, position)


def _potential(position: dict, call: _Call) -> jax.Array:
    return _energy(*call.unpack(), position)


def _constrained(position: dict, call: _Call) -> dict:
    return util.constrain_fn(*call.unpack(), position, return_deterministic=True)


def _closed_over(model: Callable[..., Any], args: tuple, kwargs: Mapping[str, Any]) -> Target:
    """The model gets its arguments just as they were given."""
    bound = functools.partial(model, *args, **kwargs)
    return Target(
        lambda position: _energy(bound, (), {}, position),
        output=lambda position: util.constrain_fn(
            bound, (), {}, position, return_deterministic=True
        ),
    )


def _target(
    model: Callable[..., Any], args: tuple, kwargs: Mapping[str, Any], start: dict
) -> Target:
    """The model's target. Its arrays go in ``args`` if they can, so that targets can be stacked."""
    closed = _closed_over(model, args, kwargs)
    try:
        target = Target(_potential, None, (_Call(model, args, kwargs),), output=_constrained)
        jax.eval_shape(_constrained, start, *target.args)
    except Exception:  # the model ran as it was given, so the conversion is at fault
        return closed
    # A table's mean or std is not that of its array.
    is_table = any(hasattr(x, "to_numpy") for x in jax.tree.leaves((args, dict(kwargs))))
    if is_table and _inputs.is_concrete(start) and not np.isclose(target(start), closed(start)):
        return closed
    return target


def _is_untransformed(site: dict) -> bool:
    transform = biject_to(site["fn"].support)
    while isinstance(transform, transforms.IndependentTransform):
        transform = transform.base_transform
    return isinstance(transform, transforms.IdentityTransform)


def _latent_sites(
    model: Callable[..., Any], args: tuple, kwargs: Mapping[str, Any], key: jax.Array
) -> dict[str, dict]:
    seeded = handlers.substitute(handlers.seed(model, key), substitute_fn=init_to_uniform)
    trace = handlers.trace(seeded).get_trace(*args, **kwargs)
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
    tree = target.penalty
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

    A penalty multiplies the site's own prior; give the site an ``ImproperUniform`` to make the
    penalty its only prior.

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
        ...     numpyro.sample("beta", numpyro.distributions.Normal(jnp.zeros(3)))
        >>> from_model(model, {"beta": phmc.penalties.L1(2.0)}).initial_position["beta"].shape
        (3,)
    """
    args = _inputs.as_arguments(args)
    kwargs = kwargs or {}
    key = jax.random.key(0) if key is None else _inputs.as_key(key)
    try:
        sites = _latent_sites(model, args, kwargs, key)
    except (TypeError, ValueError, KeyError, IndexError):  # it may take tables only as arrays
        _, args, kwargs = _Call(model, args, kwargs).unpack()
        sites = _latent_sites(model, args, kwargs, key)
    if not isinstance(penalties, Mapping | None):
        raise TypeError("penalties must be a dict from site names, such as {'beta': L1(1.0)}.")
    penalties = dict(penalties or {})
    for name in penalties:
        if name not in sites:
            raise ValueError(f"The model has no latent site {name!r}. Its sites are {list(sites)}.")
        if not _is_untransformed(sites[name]):
            raise ValueError(
                f"Site {name!r} has support {sites[name]['fn'].support}, so NumPyro samples a "
                "transform of it, which a penalty would wrongly act on. Give the site real "
                "support, and add penalties.Box or NonNegative to its penalty."
            )
    start = {
        name: _feasible(biject_to(site["fn"].support).inv(site["value"]), penalties.get(name))
        for name, site in sites.items()
    }
    penalty = as_penalty({name: penalties.get(name) for name in sites})
    target = _target(model, args, kwargs, start).replace(penalty=penalty)
    prepared, like = prepare(target.replace(output=None), start)
    return Model(
        target.replace(about=Sites(model, tuple(sites), None if target.args else (args, kwargs))),
        _first_finite(prepared, like, key),
    )


def with_arguments(
    target: Target, model: Callable[..., Any], args: tuple, kwargs: Mapping[str, Any]
) -> Target:
    """A target of `from_model`, on other data."""
    if not target.args:
        return _closed_over(model, args, kwargs).replace(penalty=target.penalty)
    return target.replace(args=(_Call(model, args, kwargs),))
