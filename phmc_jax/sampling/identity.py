"""Tell whether a checkpoint belongs to this very call."""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._trees import PyTree, flatten, named_leaves, probe
from phmc_jax.kernels.chains import Store
from phmc_jax.target import Target


def digest(tree: PyTree) -> str:
    """A hash of the shapes, types and values of the leaves."""
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        hasher.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
    return hasher.hexdigest()[:16]


def shapes(tree: PyTree) -> str:
    """The names, types and shapes of the leaves."""
    return ", ".join(f"{k}: {v.dtype}{list(v.shape)}" for k, v in named_leaves(tree).items())


@functools.partial(jax.jit, static_argnums=2)
def _measure(target: Target, x: PyTree, store: Store) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        value, gradient = jax.value_and_grad(target.smooth)(x)
        kept = target.recorded(x) if store is None else store(target.recorded(x))
        parts = (value, gradient, target.penalty.value(x), kept)
    vectors = [flatten(part).astype(value.dtype) for part in parts]
    return jnp.array([[jnp.sum((2 + probe(v)) * v), jnp.sum(jnp.abs(v))] for v in vectors])


def behaviour(target: Target, x: PyTree, store: Store) -> list:
    """What the functions return at x. Unlike their code, that outlives an upgrade of JAX."""
    return np.asarray(_measure(target, x, store), float).tolist()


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
