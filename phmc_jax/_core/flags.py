"""Keep JAX's strict modes, which users switch on for their own code, away from ours."""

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
