"""Pytree helpers shared by every layer."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

PyTree: TypeAlias = Any
Numeric: TypeAlias = Any  # a number, or a NumPy or JAX array


class Node:
    """A pytree whose attributes are its children, except those named in ``static``.

    Unflattening skips ``__init__``, so constructors are free to validate their arguments.
    """

    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(node: Node) -> tuple[list[Any], Any]:
            fields = vars(node)
            names = tuple(sorted(set(fields) - set(cls.static)))
            children = [(jax.tree_util.GetAttrKey(name), fields[name]) for name in names]
            return children, (names, tuple(fields[name] for name in cls.static))

        def unflatten(layout: Any, children: Any) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(layout[0], children, strict=True))
            vars(node).update(zip(cls.static, layout[1], strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        node = copy.copy(self)
        vars(node).update(changes)
        return node


def as_partial(function: Callable[..., Any]) -> jax.tree_util.Partial:
    """A function as a pytree. The arguments of a ``Partial`` stay data."""
    is_partial = isinstance(function, jax.tree_util.Partial)
    return function if is_partial else jax.tree_util.Partial(function)  # type: ignore[return-value]


def total(tree: PyTree) -> jax.Array:
    """The sum of every entry of every leaf."""
    return jnp.asarray(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(tree)))


def inner(left: PyTree, right: PyTree) -> jax.Array:
    """The inner product, as a plain sum: accelerators round the inputs of a dot product."""
    return total(jax.tree.map(jnp.multiply, left, right))


def largest(tree: PyTree) -> jax.Array:
    """The largest absolute entry."""
    return jnp.max(jnp.stack([jnp.max(jnp.abs(x), initial=0) for x in jax.tree.leaves(tree)]))


def size(tree: PyTree) -> int:
    """The number of entries."""
    return sum(int(np.prod(np.shape(leaf))) for leaf in jax.tree.leaves(tree))


def dtype_of(position: PyTree) -> np.dtype:
    """The floating type that the leaves of a position share."""
    return jnp.result_type(*jax.tree.leaves(position))


def flatten(tree: PyTree) -> jax.Array:
    """All entries as one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def unflatten(vector: Numeric, like: PyTree) -> PyTree:
    """Undo `flatten` along the last axis of ``vector``."""
    leaves = jax.tree.leaves(like)
    ends = np.cumsum([size(leaf) for leaf in leaves])
    pieces = (
        vector[..., end - size(leaf) : end].reshape(vector.shape[:-1] + np.shape(leaf))
        for leaf, end in zip(leaves, ends, strict=True)
    )
    return jax.tree.unflatten(jax.tree.structure(like), pieces)


def probe(like: PyTree, seed: int = 0) -> PyTree:
    """A fixed, irregular direction with entries in [-1, 1], cheap to compile."""
    index = jnp.arange(size(like), dtype=jnp.uint32) + jnp.uint32(1 + 7919 * seed)
    mixed = index * jnp.uint32(0x9E3779B1)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0x85EBCA6B)
    return unflatten((mixed >> 8).astype(dtype_of(like)) / 2**23 - 1, like)


def named_leaves(tree: PyTree, root: str = "x") -> dict[str, Any]:
    """Leaves in flattening order, under names such as ``layers.0.weight``."""
    named: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"{root}.{name}".rstrip(".")
        while name in named:
            name += "_"
        named[name] = leaf
    return named
