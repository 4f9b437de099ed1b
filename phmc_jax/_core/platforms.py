"""Where a CPU and an accelerator want different code for the same result."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager

import jax
import jax.numpy as jnp
import optax
from jax.extend.backend import backends

from phmc_jax._core.derivatives import is_zero, sparse_jvp
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import Array, Numeric, PyTree


def is_for_cpu() -> bool:
    """Whether a program that is traced now can only run on a CPU, as this process has no other."""
    return set(backends()) == {"cpu"}


def full_precision() -> AbstractContextManager:
    """A context in which matrix products keep every digit of their inputs.

    By default a TPU rounds those to bfloat16, and a GPU to TF32. A CPU never does, and there JAX
    0.12.2 takes 25 times as long over a matrix and a vector if it is asked not to. So it is asked
    only if the caller has asked already, as one must who exports a program for an accelerator.
    """
    is_asked = jax.config.jax_default_matmul_precision == "highest"  # type: ignore[attr-defined]
    return jax.default_matmul_precision(None if is_for_cpu() and not is_asked else "highest")


def product(left: Array, right: Array) -> jax.Array:
    """A matrix product at `full_precision`."""
    with full_precision():
        return jnp.matmul(left, right)


def map_chains(function: Callable[[PyTree], PyTree], each: PyTree) -> PyTree:
    """Map over a leading axis: all at once on an accelerator, and in turn on a CPU.

    A CPU thereby needs one chain's memory, and can call a function that has no batching rule.
    """
    return jax.lax.map(function, each) if is_for_cpu() else jax.vmap(function)(each)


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


@jax.custom_jvp
def choose(condition: jax.Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`select`, in the form that is quickest on each platform."""
    return by_platform(
        cpu=lambda: run_if(condition, lambda: if_true, if_false),
        accelerator=lambda: select(condition, if_true, if_false),
    )


@choose.defjvp
def _choose_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    def chosen(if_true: jax.Array, if_false: jax.Array) -> jax.Array:
        return if_true if is_zero(if_true) else jnp.where(primals[0], if_true, if_false)

    return select(*primals), jax.tree.map(chosen, *tangents[1:])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def renewed(
    compute: Callable[..., PyTree], inputs: tuple, is_stale: jax.Array, cache: PyTree
) -> PyTree:
    """``compute(*inputs)``, which the cache holds unless it is stale.

    A derivative always computes it anew, because the cache does not know what it depends on.
    """
    return run_if(is_stale, lambda: compute(*inputs), cache)


@lenient
def _renewed_jvp(compute: Callable[..., PyTree], primals: tuple, tangents: tuple) -> tuple:
    with full_precision():
        return sparse_jvp(lambda inputs: compute(*inputs), primals[0], tangents[0])


renewed.defjvp(_renewed_jvp, symbolic_zeros=True)


def stored(compute: Callable[[], PyTree]) -> PyTree:
    """Keep XLA from computing it again inside whatever reads it, for each pixel.

    On a CPU some versions ignore a barrier, but none looks through a conditional.
    """
    compute = jax.jit(compute, inline=True)  # so that its three uses share one trace
    zeros = optax.tree.zeros_like(jax.eval_shape(compute))
    return by_platform(
        cpu=lambda: jax.lax.cond(jax.lax.optimization_barrier(True), compute, lambda: zeros),
        accelerator=compute,
    )


def always_computed(condition: Numeric, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """The result of `computed_if`, with no branch."""
    return select(condition, compute(), otherwise)


def computed_if(condition: Numeric, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """Skip the work unless it is needed. On a GPU the branch stays within a CUDA graph."""
    return jax.lax.cond(condition, compute, lambda: otherwise)
