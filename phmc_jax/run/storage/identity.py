"""Tell whether a checkpoint belongs to this very call."""

import dataclasses
import hashlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.inputs import is_key, is_sparse
from phmc_jax._core.shards import on_host
from phmc_jax._core.tracing import Traced
from phmc_jax._core.trees import PyTree, dtype_of, flatten, named_leaves, probe
from phmc_jax.mcmc.tuning import Sampler
from phmc_jax.penalties.core import Term, descendants
from phmc_jax.penalties.smoothing import smoothed
from phmc_jax.strategies.whitening.transform import Whitening
from phmc_jax.target import Target, cast_floats

_LARGEST_DENSE = 2**28


def digest(tree: PyTree) -> str:
    """A hash of the shapes, types and values of the leaves."""
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(tree, is_leaf=is_sparse):
        # Up to a size, a sparse matrix has the hash of its dense form, as the format requires.
        if is_sparse(leaf):
            is_small = math.prod(leaf.shape) <= _LARGEST_DENSE
            leaf = leaf.todense() if is_small else np.array(digest((leaf.data, leaf.indices)))
        array = on_host(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        hasher.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
    return hasher.hexdigest()[:16]


def shapes(tree: PyTree) -> str:
    """The names, types and shapes of the leaves."""
    return ", ".join(f"{k}: {v.dtype}{list(v.shape)}" for k, v in named_leaves(tree).items())


def data_digest(target: Target, dtype: np.dtype) -> str:
    """A digest of the arrays that the user gave to the target, in the type of the run."""
    f = target.likelihood
    if f is not None and (hashed := f.operator.hashed_with(f.observed)) is not None:
        return digest(cast_floats((f.observed, f.noise, hashed), dtype))
    parts, structure = jax.tree.flatten((target.f, target.args), lambda x: hasattr(x, "as_hashed"))
    parts = [part.as_hashed() if hasattr(part, "as_hashed") else part for part in parts]
    return digest(cast_floats(jax.tree.unflatten(structure, parts), dtype))


def sampler_digest(sampler: Sampler) -> str:
    """The hash of a tuning that was given. The order of its arrays is part of the format."""
    own = sampler.transform
    move = sampler.trajectory
    names = ("basis", "centre", "gaussian", "theta", "scale", "smoothness", "sd", "units")
    arrays = [getattr(own, name) for name in names] if isinstance(own, Whitening) else own
    numbers = (move.smoothing, move.smoothing_profile, move.step_size, move.trajectory_length)
    return digest((arrays, move.mass, numbers))


def _weighted_sums(parts: tuple) -> jax.Array:
    """For each part, an irregular sum of its entries, and the size of that sum's rounding."""
    vectors = [flatten(part).astype(jnp.result_type(parts[0])) for part in parts]
    return jnp.array([[jnp.sum((2 + probe(v)) * v), jnp.sum(jnp.abs(v))] for v in vectors])


def _probed(penalty: Term, like: PyTree) -> jax.Array:
    def at_radius(radius: jax.Array) -> jax.Array:
        x = optax.tree.scale(radius, probe(like))
        return _weighted_sums((penalty.value(x), smoothed(penalty, radius).gradient(x)))

    return jax.lax.map(at_radius, 10 ** jnp.arange(-9, 10, dtype=jax.tree.leaves(like)[0].dtype))


def penalty_signature(penalty: Term, like: PyTree) -> dict[str, Any]:
    """What a prepared penalty is, beyond the arrays that it holds.

    That is its kinds of term with their options and, if the user wrote any of them, its value and
    its force at points of many sizes. Unlike their code, those outlive an upgrade of JAX.
    """

    def options(term: Term) -> list:
        fixed = (f.name for f in dataclasses.fields(term) if f.metadata.get("static"))  # type: ignore[arg-type]
        # Whether an argument was given or left to its default makes no difference.
        plain = (getattr(term, name) for name in sorted(fixed) if not name.startswith("has_"))
        return [repr(each) for each in plain if isinstance(each, int | str | tuple | None)]

    kinds = [[type(term).__name__, *options(term)] for term in descendants(penalty)]
    is_own = any(isinstance(node, Traced) for node in jax.tree.leaves(penalty, _is_traced))
    values = (
        np.asarray(Compiled(_probed, light=True)(penalty, like), float) if is_own else np.zeros(0)
    )
    return {"kinds": kinds, "values": values.ravel().tolist()}


def is_other_penalty(stored: dict[str, Any] | None, current: dict[str, Any], dtype: Any) -> bool:
    """Compare two signatures. A run from before there were any is judged by its `behaviour`."""
    if stored is None:
        return False
    if stored["kinds"] != current["kinds"] or len(stored["values"]) != len(current["values"]):
        return True
    (old, scale), (new, _) = (np.reshape(each["values"], (-1, 2)).T for each in (stored, current))
    tolerance = np.finfo(dtype).eps ** (1 / 3) * np.nan_to_num(scale, posinf=0)
    return not np.isclose(old, new, 0, tolerance, equal_nan=True).all()


def _is_traced(node: Any) -> bool:
    return isinstance(node, Traced)


def closed_over(target: Target) -> dict[str, str]:
    """Hashes of the code of a prepared target's functions, and of the data that they close over."""
    nodes = jax.tree.leaves(target, _is_traced)
    functions = [node for node in nodes if isinstance(node, Traced)]
    constants = [function.constants for function in functions]
    outline = (
        [function.program.outline for function in functions],
        jax.tree.map(np.shape, constants),
    )
    code = hashlib.sha256(repr((jax.__version__, outline)).encode()).hexdigest()[:16]
    return {"code": code, "data": digest(constants)}


def has_other_data(stored: dict[str, str] | None, current: dict[str, str]) -> bool:
    """Whether the same code closes over other data. Other code is judged by its `behaviour`."""
    return stored is not None and stored["code"] == current["code"] and stored != current


@Compiled
def _measure(target: Target, x: PyTree) -> jax.Array:
    value = target.smooth(x)
    gradient = target.gradient_function()(x)
    return _weighted_sums((value, gradient, target.penalty.value(x), target.recorded(x)))


def behaviour(target: Target, x: PyTree) -> list:
    """What the functions return at x. Unlike their code, that outlives an upgrade of JAX."""
    return np.asarray(_measure(target, x), float).tolist()


@Compiled
def _sensitivity(target: Target, x: PyTree) -> jax.Array:
    """How far f could move if each entry changed by its own size."""
    return jnp.sum(jnp.abs(flatten(x) * flatten(target.gradient_function()(x))))


def changed_function(stored: list, target: Target, x: PyTree) -> str | None:
    """The name of a function whose `behaviour` at x differs by more than rounding."""
    names = ("f", "f", "penalty", "store or output function")
    eps = np.finfo(dtype_of(x)).eps
    rounding = 200 * eps
    # A gradient is a difference of large terms, so it gets more room.
    tolerances = np.array([rounding, rounding**0.5, rounding, rounding])
    (old, scales), (new, _) = np.transpose(stored), np.transpose(behaviour(target, x))
    room = tolerances * np.nan_to_num(scales)
    if not np.isclose(old[0], new[0], 0, room[0], equal_nan=True):
        # The terms of f may cancel too, and another processor rounds them differently.
        room[0] += 4 * eps * np.nan_to_num(float(_sensitivity(target, x)), posinf=0)
    differs = ~np.isclose(old, new, 0, room, equal_nan=True)
    return names[differs.argmax()] if differs.any() else None
