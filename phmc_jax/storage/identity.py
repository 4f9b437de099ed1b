"""Tell whether a checkpoint belongs to this very call."""

import hashlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._compiling import Compiled
from phmc_jax._inputs import is_key, is_sparse
from phmc_jax._shards import on_host
from phmc_jax._tracing import Traced
from phmc_jax._trees import PyTree, flatten, named_leaves, probe
from phmc_jax.likelihoods.blurs import PeriodicBlur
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
    """Of the arrays that the user gave to the target, in the type of the run."""
    f = target.likelihood
    if f is not None and isinstance(blur := f.operator, PeriodicBlur):
        # The format hashes a blur together with two arrays that follow from it.
        response, axes = np.asarray(blur.real) + 1j * np.asarray(blur.imaginary), blur.axes
        spectrum = response.conj() * np.fft.rfftn(f.observed, axes=axes)
        back = np.fft.irfftn(spectrum, [f.observed.shape[axis] for axis in axes], axes)
        hashed = (f.observed, f.noise, back, blur.imaginary, np.abs(response) ** 2, blur.real)
        return digest(cast_floats(hashed, dtype))
    return digest(cast_floats((target.f, target.args), dtype))


def closed_over(target: Target) -> dict[str, str]:
    """Hashes of the code of a prepared target's functions, and of the data that they close over."""
    nodes = jax.tree.leaves(target, is_leaf=lambda node: isinstance(node, Traced))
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
    with jax.default_matmul_precision("highest"):
        value, gradient = target.smooth(x), target.gradient_function()(x)
        parts = (value, gradient, target.penalty.value(x), target.recorded(x))
    vectors = [flatten(part).astype(value.dtype) for part in parts]
    return jnp.array([[jnp.sum((2 + probe(v)) * v), jnp.sum(jnp.abs(v))] for v in vectors])


def behaviour(target: Target, x: PyTree) -> list:
    """What the functions return at x. Unlike their code, that outlives an upgrade of JAX."""
    return np.asarray(_measure(target, x), float).tolist()


def changed_function(stored: list, current: list, dtype: Any) -> str | None:
    """The name of a function whose `behaviour` differs by more than rounding."""
    names = ("f", "f", "penalty", "store or output function")
    rounding = 200 * np.finfo(dtype).eps
    # A gradient is a difference of large terms, so it gets more room.
    tolerances = (rounding, rounding**0.5, rounding, rounding)
    for name, tolerance, (old, scale), (new, _) in zip(
        names, tolerances, stored, current, strict=True
    ):
        if not np.isclose(old, new, 0, tolerance * np.nan_to_num(scale), equal_nan=True):
            return name
    return None
