"""Where a CPU and an accelerator want different code for the same result.

A branch is nearly free on a CPU. On a GPU it makes the host wait for the device.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from phmc_jax._trees import Numeric, PyTree


def by_platform(*, cpu: Callable[[], PyTree], accelerator: Callable[[], PyTree]) -> PyTree:
    """Both are traced, and only one is compiled."""
    return jax.lax.platform_dependent(cpu=cpu, default=accelerator)


def select(condition: Numeric, if_true: PyTree, if_false: PyTree) -> PyTree:
    """One of two trees, whole."""
    # Or else XLA repeats the test for each leaf, rounded differently, and on a near tie a chain
    # takes the new energy but keeps the old position.
    condition = jax.lax.optimization_barrier(condition)
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def run_if(condition: jax.Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """A conditional that XLA keeps whole, and that vmap skips when no chain needs it."""
    carry: tuple = (condition, otherwise)
    return jax.lax.while_loop(lambda carry: carry[0], lambda _: (False, compute()), carry)[1]


def stored(is_true: jax.Array, compute: Callable[[], PyTree]) -> PyTree:
    """Keep XLA from computing it again inside whatever reads it, for each pixel.

    On a CPU some versions ignore a barrier, but none looks through a conditional on ``is_true``.
    """
    zeros = optax.tree.zeros_like(jax.eval_shape(compute))
    return by_platform(
        cpu=lambda: jax.lax.cond(is_true, compute, lambda: zeros),
        accelerator=compute,
    )


def always_computed(condition: Numeric, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """The result of `computed_if`, with no branch."""
    return select(condition, compute(), otherwise)


def computed_if(condition: Numeric, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """A CPU skips the work where it can, and an accelerator the wait."""
    return by_platform(
        cpu=lambda: jax.lax.cond(condition, compute, lambda: otherwise),
        accelerator=lambda: always_computed(condition, compute, otherwise),
    )
