"""Derivatives of code that JAX cannot differentiate as it is written, or a clear refusal."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from phmc_jax._core.trees import PyTree


def _refuse(*_: Any, message: str) -> NoReturn:
    raise TypeError(message)


# The identity on tangents. Reverse mode transposes it before it reaches what came earlier.
_untransposable = Primitive("untransposable")
_untransposable.def_impl(lambda tangent, *, message: tangent)
_untransposable.def_abstract_eval(lambda tangent, *, message: tangent)
mlir.register_lowering(_untransposable, lambda _, tangent, *, message: [tangent])
batching.defvectorized(_untransposable)
ad.deflinear2(_untransposable, _refuse)


def is_zero(tangent: Any) -> bool:
    """Whether a tangent is known to be zero, as that of an integer or of a constant is."""
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero) or (
        tangent.dtype == jax.dtypes.float0
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def forward_mode_only(tree: PyTree, message: str) -> PyTree:
    """The tree itself. A reverse-mode derivative through it raises a TypeError with the message."""
    return tree


def _forward_mode_only_jvp(message: str, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    def marked(tangent: Any) -> Any:
        return tangent if is_zero(tangent) else _untransposable.bind(tangent, message=message)

    return primals[0], jax.tree.map(marked, tangents[0])


forward_mode_only.defjvp(_forward_mode_only_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_derivative(tree: PyTree, message: str) -> PyTree:
    """The tree itself. Any derivative through it raises a TypeError with the message."""
    return tree


without_derivative.defjvp(lambda message, *_: _refuse(message=message))


def sparse_jvp(
    function: Callable[[PyTree], PyTree], inputs: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """``jax.jvp`` in those leaves whose tangents are not known to be zero.

    The others may be infinite bounds, or lie where a derivative is infinite.
    """
    leaves, structure = jax.tree.flatten(inputs)
    moving = {k: each for k, each in enumerate(jax.tree.leaves(tangents)) if not is_zero(each)}

    def of_moving(values: dict[int, jax.Array]) -> PyTree:
        filled = [values.get(k, leaf) for k, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, filled))

    return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))
