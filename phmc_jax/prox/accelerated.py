"""FISTA for the prox of a smooth function plus a penalty."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.flags import lenient
from phmc_jax._core.inputs import as_position, count, is_concrete, positive, single, warn
from phmc_jax._core.tracing import trace
from phmc_jax._core.trees import Numeric, PyTree, as_pytree, dtype_of, inner, largest, probe
from phmc_jax.prox.momentum import Accelerated
from phmc_jax.prox.thresholding import safe_sqrt

_POWER_ITERATIONS = 8


def _norm(tree: PyTree) -> jax.Array:
    return safe_sqrt(inner(tree, tree))


def operator_norm(
    apply: Callable[[PyTree], PyTree], like: PyTree, num_iterations: int
) -> jax.Array:
    """Estimate the norm of a symmetric linear map from below, by power iteration."""

    def normalised(vector: PyTree) -> tuple[PyTree, jax.Array]:
        norm = _norm(vector).astype(dtype_of(like))
        return optax.tree.scale(1 / jnp.where(norm > 0, norm, 1), vector), norm

    start = normalised(probe(like))
    return jax.lax.fori_loop(0, num_iterations, lambda _, s: normalised(apply(s[0])), start)[1]


def hessian_of(
    gradient: Callable[[PyTree], PyTree], x: PyTree, has_forward_mode: bool
) -> Callable[[PyTree], PyTree]:
    """Return v ↦ H·v for the Hessian H at x; by central differences if JAX has no forward mode."""
    if has_forward_mode:
        return lambda change: jax.jvp(gradient, (x,), (change,))[1]

    def difference(change: PyTree) -> PyTree:
        # No entry moves by more than a small share of its size, or of one if that is zero.
        share = jnp.finfo(dtype_of(x)).eps ** (1 / 3)
        reach = largest(jax.tree.map(lambda d, v: d / (jnp.abs(v) + (v == 0)), change, x))
        step = share / jnp.where(reach > 0, reach, 1)
        ends = [gradient(optax.tree.add_scale(x, sign * step, change)) for sign in (1, -1)]
        return optax.tree.scale(0.5 / step, optax.tree.sub(*ends))

    return difference


class Iterate(NamedTuple):
    """FISTA's state."""

    motion: Accelerated
    gradient: PyTree  # of f at the lookahead
    lipschitz: jax.Array  # the Lipschitz constant of ∇f, or its estimate so far


def iterate_fista(
    gradient: Callable[[PyTree], PyTree],
    prox: Callable[[PyTree, Numeric], PyTree],
    x: PyTree,
    smoothing: Numeric,
    num_iterations: int,
    lipschitz: Numeric | None,
    hessian_at: Callable[[PyTree], Callable[[PyTree], PyTree]],
) -> tuple[Iterate, jax.Array]:
    """Run FISTA for the prox of f + g at x, and return its last state and all the residuals.

    It starts at x, and never from an earlier answer. So the result is a fixed function of x, as a
    force must be. If ``lipschitz`` is None, it is estimated from ``hessian_at(x)``.
    """
    dtype = dtype_of(x)
    is_estimated = lipschitz is None
    lipschitz = (
        operator_norm(hessian_at(x), x, _POWER_ITERATIONS) if lipschitz is None else lipschitz
    )

    def advance(state: Iterate, _: None) -> tuple[Iterate, jax.Array]:
        last = state.motion.lookahead
        constant = state.lipschitz
        step = (smoothing / (1 + smoothing * constant)).astype(dtype)
        pulled = jax.tree.map(
            lambda y, slope, x: y - step * (slope + (y - x) / smoothing), last, state.gradient, x
        )
        # The quadratic term makes the problem strongly convex, which caps the useful momentum.
        root = jnp.sqrt(step / smoothing)
        motion = state.motion.moved_to(
            optax.tree.cast(prox(pulled, step), dtype), (1 - root) / (1 + root)
        )
        slope = gradient(motion.lookahead)
        if is_estimated:
            # f may curve more along the way than at x, so a steeper secant raises the estimate.
            distance = _norm(optax.tree.sub(motion.lookahead, last))
            resolved = distance > jnp.finfo(dtype).eps ** 0.5 * _norm(motion.lookahead)
            secant = _norm(optax.tree.sub(slope, state.gradient)) / jnp.where(resolved, distance, 1)
            constant = jnp.where(resolved & (secant > constant), secant, constant)
        residual = jax.lax.stop_gradient(
            _norm(optax.tree.sub(motion.point, last)) * smoothing / step
        ).astype(dtype)
        return Iterate(motion, slope, constant), residual

    start = Iterate(Accelerated.at_rest(x), gradient(x), jnp.asarray(lipschitz, dtype))
    return jax.lax.scan(advance, start, length=num_iterations)


@lenient
def fista(
    f: Callable[[PyTree], Numeric],
    prox: Callable[[PyTree, Numeric], PyTree],
    x: PyTree,
    smoothing: Numeric,
    *,
    num_iterations: int = 100,
    lipschitz: Numeric | None = None,
    return_residual: bool = False,
) -> PyTree:
    """The prox of f + g: ``argmin_y f(y) + g(y) + |y − x|² / (2 · smoothing)``.

    This is FISTA (Beck and Teboulle, 2009), unrolled, so it works under ``jit``, ``vmap`` and
    ``grad``.

    Args:
        f: A smooth function that returns one number.
        prox: ``prox(y, step)`` is the prox of g.
        x: An array or a pytree of arrays. The iteration starts there.
        smoothing: One positive number.
        num_iterations: Exactly this many are run.
        lipschitz: The Lipschitz constant of ∇f; estimated if not given.
        return_residual: Return a pair. For a convex f, the distance to the true prox is at most
            about its second member.

    Returns:
        The proximal point, shaped like x.

    Example:
        >>> float(fista(lambda y: (y - 4) ** 2 / 2, phmc.prox.soft_threshold, 1.0, 1.0))
        2.0
    """
    x = as_position(x)
    smoothing = single(positive(smoothing, "smoothing"), "smoothing")
    if lipschitz is not None:
        lipschitz = single(positive(lipschitz, "lipschitz"), "lipschitz")
    gradient = jax.grad(f)
    num_iterations = count(num_iterations, "num_iterations")

    def hessian_at(x: PyTree) -> Callable[[PyTree], PyTree]:
        return hessian_of(gradient, x, trace(as_pytree(gradient), x).program.has_forward_mode)

    last, residuals = iterate_fista(
        gradient, prox, x, smoothing, num_iterations, lipschitz, hessian_at
    )
    if is_concrete(residuals):
        rounding = (1 + smoothing * last.lipschitz) * optax.tree.norm(jax.lax.stop_gradient(x))
        if not residuals[-1] <= 2 * residuals[0] + 10 * jnp.finfo(dtype_of(x)).eps * rounding:
            warn(
                f"FISTA diverged: its residual went from {residuals[0]:.3g} to "
                f"{residuals[-1]:.3g}. Pass a larger lipschitz or a smaller smoothing, and "
                "check that f is convex and finite."
            )
    return (last.motion.point, residuals[-1]) if return_residual else last.motion.point
