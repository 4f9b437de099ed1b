"""Shield our code from JAX's strict modes, and carry its settings over to other threads."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def lenient(function: Callable[P, T]) -> Callable[P, T]:
    """Switch off JAX's strict modes in a function that users call, or that JAX traces later."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.transfer_guard("allow"),
        ):
            return function(*args, **kwargs)

    return wrapped


def in_this_context(function: Callable[P, T]) -> Callable[P, T]:
    """Carry JAX's context managers, which hold for one thread only, over to another."""
    names = ("enable_x64", "default_device", "default_matmul_precision", "threefry_partitionable")
    context = [(getattr(jax, name), getattr(jax.config, f"jax_{name}")) for name in names]

    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with contextlib.ExitStack() as stack:
            for manager, value in context:
                stack.enter_context(manager(value))
            return lenient(function)(*args, **kwargs)

    return wrapped
