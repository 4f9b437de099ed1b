"""Tell whether a checkpoint belongs to this very call.

What the user gave is hashed, and must be the same to the last bit. What we compute from it may
round differently on another processor or in another release, so it is never hashed: U is compared
at the stored positions instead, to a tolerance.

Both kinds of evidence are dicts by name, and a name that either side lacks is passed over. So a
run from another release is judged by whatever both releases know.
"""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.inputs import as_sparse, is_key, is_sparse
from phmc_jax._core.shards import on_host
from phmc_jax._core.tracing import Traced
from phmc_jax._core.trees import Node, PyTree, dtype_of, flatten, named_leaves, pick, probe
from phmc_jax.penalties.core import descendants
from phmc_jax.penalties.smoothing import smoothed
from phmc_jax.run.storage.cache import source_key
from phmc_jax.target import Target, cast_floats

_CHAINS_COMPARED = 4
_ROUNDING = 200  # the error that is allowed in a sum, in units in the last place of its terms


def digest(tree: PyTree) -> str:
    """A hash of the shapes, types and values of the leaves."""
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = on_host(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        hasher.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
    return hasher.hexdigest()[:16]


def shapes(tree: PyTree) -> str:
    """The names, types and shapes of the leaves."""
    return ", ".join(f"{k}: {v.dtype}{list(v.shape)}" for k, v in named_leaves(tree).items())


def _raw_arrays(value: Any, dtype: np.dtype) -> Iterator[Any]:
    """The arrays among the arguments of a ready model, with a table's columns one by one."""
    import narwhals

    if isinstance(value, Node):  # a penalty or an operator holds numbers that it has computed
        return
    table = narwhals.from_native(value, pass_through=True)
    if isinstance(table, narwhals.DataFrame):
        value = [column.to_numpy() for column in table.iter_columns()]
    elif isinstance(value, dict):
        value = list(value.values())
    elif is_sparse(value):
        value = jax.tree.leaves(as_sparse(value, "X"))
    if isinstance(value, tuple | list) and not all(map(np.isscalar, value)):
        for each in value:
            yield from _raw_arrays(each, dtype)
    elif isinstance(value, tuple | list) or (hasattr(value, "__array__") and np.ndim(value)):
        array = on_host(value) if isinstance(value, jax.Array) else np.asarray(value)
        # The type of a number, and the layout of text, differ by platform and by library. An array
        # that has been on a device has only the run's precision.
        numbers = np.result_type(dtype, 1j) if array.dtype.kind == "c" else dtype
        yield array.astype(numbers if array.dtype.kind in "biufc" else str)


def _is_traced(value: Any) -> bool:
    return isinstance(value, Traced)


def inputs_of(given: Target, target: Target, positions: PyTree) -> dict[str, str]:
    """Hashes of the user's data and starts. ``target`` is the ``given`` one, once prepared."""
    dtype = dtype_of(positions)
    kinds = [type(term).__name__ for term in descendants(target.penalty)]
    found = {"start": digest(positions), f"penalty (source {source_key()})": " ".join(kinds)}
    # Other code, or another JAX, finds other constants. So the name says which program it was.
    functions = list(filter(_is_traced, jax.tree.leaves(target, _is_traced)))
    constants = [function.constants for function in functions]
    outlines = [function.program.outline for function in functions]
    code = (
        jax.__version__,
        given.origin and source_key(),
        outlines,
        jax.tree.map(np.shape, constants),
    )
    program = digest(np.array(repr(code)))
    found[f"target: its functions (program {program}) close over other data"] = digest(constants)
    if given.origin is None:
        return found | {"set of data": digest(cast_floats((given.f, given.args), dtype))}
    own = jax.tree.leaves(cast_floats(given.origin.start, dtype))
    if all(map(_are_all_equal, jax.tree.leaves(positions), own)):
        found["start"] = "the model's own"
    hashes = sorted(map(digest, _raw_arrays(given.origin.arguments, dtype)))
    return found | {"set of data for its model": digest(np.array(hashes))}


def _are_all_equal(starts: np.ndarray, start: np.ndarray) -> bool:
    return starts.shape[1:] == np.shape(start) and bool(np.all(starts == np.asarray(start)))


def _checksum(tree: PyTree, tolerance: float) -> jax.Array:
    """An irregular sum of the entries, and how far it may be off."""
    entries = flatten(tree).astype(float)
    entries = jnp.where(jnp.isfinite(entries), entries, jnp.sign(jnp.nan_to_num(entries)))
    return jnp.stack([jnp.sum((2 + probe(entries)) * entries), tolerance * jnp.sum(abs(entries))])


def _measure(target: Target, positions: PyTree) -> dict[str, jax.Array]:
    eps = float(jnp.finfo(dtype_of(positions)).eps)
    penalty = target.penalty

    def at_position(x: PyTree) -> dict[str, jax.Array]:
        f = target.smooth(x)
        g = penalty.value(x)
        gradient = target.gradient_function()(x)
        # The terms of f may cancel, and then it is only as precise as x is.
        cancelled = jnp.nan_to_num(jnp.sum(abs(flatten(x) * flatten(gradient))), posinf=0)
        room = eps * (_ROUNDING * (abs(f) + abs(g)) + 4 * cancelled)
        return {
            "U": jnp.stack([f + g, room]),
            # A gradient is a difference of large terms, so it gets more room.
            "gradient of f": _checksum(gradient, (_ROUNDING * eps) ** 0.5),
            "store or output function": _checksum(target.recorded(x), eps**0.5),
        }

    def far_away(radius: jax.Array) -> jax.Array:
        x = optax.tree.scale(radius, probe(pick(positions, 0)))
        return _checksum((penalty.value(x), smoothed(penalty, radius).gradient(x)), eps ** (1 / 3))

    found = jax.lax.map(at_position, positions)
    if any(map(_is_traced, jax.tree.leaves(penalty, _is_traced))):
        # A penalty that the user wrote may differ only where the chains have not been.
        radii = 10 ** jnp.arange(-9, 10, dtype=dtype_of(positions))
        found["penalty"] = jax.lax.map(far_away, radii)
    numbers = jax.tree.map(lambda x: None if _is_traced(x) else x, penalty, is_leaf=_is_traced)
    for name, leaf in named_leaves(numbers, "").items():
        found[f"penalty, in {name},"] = _checksum(leaf, 1e-4)[None]
    return found


def measurements(target: Target, positions: PyTree) -> dict[str, np.ndarray]:
    """What a target computes at these positions: rows of a value and of the error it may have."""
    few = pick(positions, slice(_CHAINS_COMPARED))
    return on_host(Compiled(_measure, light=True)(target, few))


def changed_measurement(stored: dict[str, list], target: Target, positions: PyTree) -> str | None:
    """The name of a measurement that differs from its stored value by more than rounding."""
    for name, rows in measurements(target, positions).items():
        old = stored.get(name, [])
        values, room = rows[: len(old)].T
        if not np.isclose(old, values, 0, np.nan_to_num(room, posinf=0), equal_nan=True).all():
            return name
    return None
