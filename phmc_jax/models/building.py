"""What the functions that build a `Model` share: sharded data, the start, and the target."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.shards import is_sharded
from phmc_jax._core.trees import Numeric
from phmc_jax.likelihoods.likelihood import FromArguments, Likelihood
from phmc_jax.models.model import Model
from phmc_jax.models.readers import Reader
from phmc_jax.penalties.base import Sum, matched
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.hull import affine_hull
from phmc_jax.target import Origin, Target

P = ParamSpec("P")


def _sharded_like(given: list[Any], leaf: Any) -> Any:
    """Shard a leaf as the first of the given arrays that has its shape, or a row for each entry."""
    for array in given:
        if np.shape(leaf) in (array.shape, array.shape[:1]):
            spec = jax.P(*tuple(array.sharding.spec)[: np.ndim(leaf)])
            sharding = jax.NamedSharding(array.sharding.mesh, spec)
            return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)
    return leaf


def keeps_shards(build: Callable[P, Model]) -> Callable[P, Model]:
    """Decorate a function that builds a model, so that it can take sharded and traced data.

    The function reads and checks its data on the host. If some came sharded over devices, the
    target's arrays of the same shape are sharded likewise afterwards. If it needs the numbers of
    a traced argument, JAX's error is replaced by one that names the models which do not.

    The target also gets its `Origin`, by which a checkpoint knows the model.
    """

    @functools.wraps(build)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Model:
        arguments = [*args, *kwargs.values()]
        is_concrete = _inputs.is_concrete(arguments)
        # Inside the caller's jit, this lets data that are not traced be read and checked.
        with eval_context() if is_concrete else contextlib.nullcontext():
            try:
                target, start = build(*args, **kwargs)
            except (
                jax.errors.ConcretizationTypeError,
                jax.errors.TracerArrayConversionError,
            ) as error:
                raise TypeError(
                    f"{build.__name__} needs the numbers of an argument that is traced by jit or "
                    "vmap. glm, trend_filtering and inverse_problem take traced data and weights."
                ) from error
        place = functools.partial(_sharded_like, list(filter(is_sharded, arguments)))
        origin = Origin.of(arguments, start)
        return Model(target.replace(args=jax.tree.map(place, target.args), origin=origin), start)

    return wrapped


def as_given(likelihood: Likelihood) -> Likelihood:
    """The identity, for a `FromArguments` whose one argument is the likelihood itself."""
    return likelihood


def assembled(
    likelihood: Callable[..., Likelihood],
    args: tuple[Any, ...],
    penalty: Term,
    start: Any,
    others: dict[str, Numeric],
    leaf: str | None = None,
    **fields: Any,
) -> Model:
    """The model whose f is ``likelihood(*args)``, with a penalty on one array.

    Args:
        likelihood, args: The data stay in the target's ``args``, where users can replace them.
        penalty, start: Those of the penalised array.
        others: The start of each other leaf of the position. These have no penalty.
        leaf: The name of the penalised array. By default it is "x" if there are other leaves,
            and otherwise the position is that array itself.
        fields: Further fields of the target. Its reader ``about`` is a plain `Reader` by default.
    """
    matched(penalty, start)  # which raises if the shapes do not fit
    is_dict = bool(leaf or others)
    penalties = {leaf or "x": penalty} | dict.fromkeys(others) if is_dict else penalty
    target = Target(FromArguments(likelihood), penalties, args).replace(about=Reader())
    return Model(target.replace(**fields), {leaf or "x": start} | others if is_dict else start)


def inside(penalty: Term, start: np.ndarray) -> np.ndarray:
    """The start if it meets the penalty's constraints, and otherwise a nearby point that does."""
    parts = penalty.parts if isinstance(penalty, Sum) else [penalty]
    if not (constraints := [part for part in parts if is_constrained(part)]):
        return start
    whole = Sum(*constraints)
    x = _inputs.as_position(start)
    if not _inputs.is_concrete(value := whole(x)):
        return jnp.where(jnp.isfinite(value), x, whole.prox(x, 1e-6))  # type: ignore[return-value]
    if np.isfinite(value):
        return start
    # Under linear equalities, take a point of the interior, and put it on their plane in float64.
    if (hull := affine_hull(matched(whole, x), x)) is not None:
        normals = hull.normals
        missed = np.linalg.lstsq(normals, normals @ hull.inside - hull.levels, rcond=None)[0]
        return (hull.inside - missed).reshape(np.shape(start))
    return np.asarray(whole.prox(x, 1e-6), float)
