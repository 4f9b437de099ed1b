"""Pytree helpers shared by every layer."""

import abc
import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
Numeric: TypeAlias = Array | float
# The user's own nesting of arrays, which no static type can describe.
PyTree: TypeAlias = Any


def static(**options: Any) -> Any:
    """Mark a field of a `Node` as part of its structure, and not as data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(eq_default=False, field_specifiers=(static, dataclasses.field))
class Node(abc.ABC):  # noqa: B024  (its subclasses have the abstract methods)
    """A dataclass that is a pytree. Equinox has the like, but takes a tenth of a cold start.

    Unflattening skips ``__init__``, so constructors are free to validate their arguments.
    """

    def __init_subclass__(cls) -> None:
        handwritten = any(
            "__init__" in vars(base) and not vars(base).get("_generated_init")
            for base in cls.__mro__[:-1]
        )
        dataclasses.dataclass(init=not handwritten, repr=False, eq=False)(cls)
        cls._generated_init = not handwritten  # type: ignore[attr-defined]
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        data = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in data]

        def flatten(node: Node) -> tuple[list[Any], tuple]:
            return [getattr(node, name) for name in data], tuple(getattr(node, n) for n in fixed)

        def flatten_with_keys(node: Node) -> tuple[list[Any], tuple]:
            children, layout = flatten(node)
            return list(zip(keys, children, strict=True)), layout

        def unflatten(layout: tuple, children: Any) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(data + fixed, (*children, *layout), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        node = copy.copy(self)
        vars(node).update(changes)
        return node


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function as a pytree. The arrays of a ``Partial`` or a `Node` stay data."""
    is_pytree = isinstance(function, jax.tree_util.Partial | Node)
    return function if is_pytree else jax.tree_util.Partial(function)


def shapes_of(tree: PyTree) -> PyTree:
    """The shape and type of each leaf, without its values."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), tree)


def have_same_structure(left: PyTree, right: PyTree) -> bool:
    """Whether two trees differ in their leaves alone."""
    structure: Any = jax.tree.structure(left)
    return structure == jax.tree.structure(right)


def pick(tree: PyTree, index: Any) -> PyTree:
    """Index every leaf alike, as to take one chain."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def chain_count(positions: PyTree) -> int:
    """The length of the leading axis."""
    return len(jax.tree.leaves(positions)[0])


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
    return sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(tree))


def dtype_of(position: PyTree) -> np.dtype:
    """The floating type that the leaves of a position share."""
    return jnp.result_type(*jax.tree.leaves(position))


def flatten(tree: PyTree) -> jax.Array:
    """All entries as one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def unflatten(vector: Array, like: PyTree) -> PyTree:
    """Undo `flatten` along the last axis of ``vector``."""
    leaves = jax.tree.leaves(like)
    ends = np.cumsum([size(leaf) for leaf in leaves])
    pieces = (
        vector[..., end - size(leaf) : end].reshape(vector.shape[:-1] + np.shape(leaf))
        for leaf, end in zip(leaves, ends, strict=True)
    )
    return jax.tree.unflatten(jax.tree.structure(like), pieces)


def probe(like: PyTree, seed: Numeric = 0) -> PyTree:
    """A fixed, irregular direction with entries in [-1, 1], cheap to compile."""
    index = jnp.arange(size(like), dtype=jnp.uint32) + jnp.uint32(1 + 7919 * seed)
    mixed = index * jnp.uint32(0x9E3779B1)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0x85EBCA6B)
    return unflatten((mixed >> 8).astype(dtype_of(like)) / 2**23 - 1, like)


def scattered(seed: Numeric, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """Numbers that are uniform on (−1, 1), for estimates that only steer the sampler.

    They come from a hash of their index, which compiles to one loop. JAX's generator makes twenty.
    """

    def hashed(word: jax.Array) -> jax.Array:
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # as in MurmurHash3
            word = (word ^ (word >> shift)) * np.uint32(factor)
        return word ^ (word >> 16)

    index = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    words = hashed(hashed(index) + hashed(jnp.asarray(seed + 1).astype(jnp.uint32)))
    return ((words >> 9).astype(dtype) + 0.5) / 2**22 - 1


def random_signs(seed: Numeric, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """±1, with which to estimate a trace or a diagonal."""
    return jnp.sign(scattered(seed, shape, dtype))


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
