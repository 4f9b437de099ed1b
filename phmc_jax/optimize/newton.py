"""Newton's method on the smoothed potential, for problems too ill-conditioned for FISTA.

The kinks are smoothed ever more narrowly, each time from the last minimum. An exact line search
stops at the first kink that matters, which makes this a kind of active-set method. It finds no
exact zeros, but FISTA does so at once from where it ends.
"""

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import PyTree, flatten, inner, largest, probe, unflatten
from phmc_jax.penalties.bounds import bounds_of
from phmc_jax.penalties.smoothing import natural_smoothing, smoothed
from phmc_jax.penalties.splitting import split
from phmc_jax.prox.conjugate import conjugate_gradients
from phmc_jax.target import Target

# The widths over which the kinks are rounded, as shares of the largest entry of x / units.
_WIDTHS = tuple(10.0**-power for power in range(1, 8))
_STEPS_A_WIDTH = 40
_SOLVER_ITERATIONS = 100
_BISECTIONS = 40
# A bound is a spring, this many times stiffer than f is in units.
_STIFFNESS = 100
# An entry is on a kink if it is within this many ulps of the largest entry from it, in units.
_ULPS = 100


def newton(target: Target, x: PyTree, units: PyTree) -> PyTree:
    """A point near the mode. In ``units`` each entry has a curvature near one."""
    scale = flatten(units)
    bounds = bounds_of(target.penalty, x)
    of_f = target.gradient_function()
    eps = jnp.finfo(scale.dtype).eps

    def clipped(y: PyTree) -> PyTree:
        inside = [
            jnp.clip(v, *ends).astype(v.dtype)
            for v, ends in zip(jax.tree.leaves(y), bounds, strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(x), inside)

    def at_width(u: jax.Array, share: jax.Array) -> tuple[jax.Array, None]:
        """Minimise over u = x / units, with the kinks rounded over this share of its size."""
        width = optax.tree.scale(share * jnp.maximum(largest(u), eps), units)
        penalty = smoothed(target.penalty, natural_smoothing(target.penalty, width))

        def of_penalty(u: jax.Array) -> jax.Array:
            y = unflatten(u * scale, x)
            beyond = (flatten(y) - flatten(clipped(y))) / scale
            return flatten(penalty.gradient(y)).astype(u.dtype) * scale + _STIFFNESS * beyond

        def gradient(u: jax.Array) -> jax.Array:
            return flatten(of_f(unflatten(u * scale, x))) * scale + of_penalty(u)

        def step(state: tuple) -> tuple:
            """One Newton step. The state is the count of steps, u, and whether u still moves."""
            count, u, _ = state
            curved_f = target.curvature_function(unflatten(u * scale, x))
            _, curved_g = jax.linearize(of_penalty, u)
            # Jacobi's preconditioner, from a rough estimate of the Hessian's diagonal.
            root = jax.lax.rsqrt(1 + jnp.abs(curved_g(jnp.sign(probe(u)))))

            def curve(d: jax.Array) -> tuple[jax.Array, jax.Array]:
                curved = root * (
                    flatten(curved_f(unflatten(root * d * scale, x))) * scale + curved_g(root * d)
                )
                return curved + eps / 100 * d, inner(d, curved) + eps / 100 * inner(d, d)

            residual = -root * gradient(u)
            enough = 1e-4 * largest(residual)
            solved = conjugate_gradients(
                curve, 0 * u, residual, lambda r: largest(r) > enough, _SOLVER_ITERATIONS
            )

            def bisect(_: int, ends: tuple) -> tuple:
                """The line search: narrow the range of lengths in which the slope changes sign."""
                middle = (ends[0] + ends[1]) / 2
                falls = inner(gradient(u + middle * root * solved), root * solved) < 0
                return jnp.where(falls, middle, ends[0]), jnp.where(falls, ends[1], middle)

            length, _ = jax.lax.fori_loop(0, _BISECTIONS, bisect, (0 * share, 0 * share + 1))
            moved = jnp.nan_to_num(length * root * solved)
            return count + 1, u + moved, largest(moved) > 4 * eps * largest(u)

        _, u, _ = jax.lax.while_loop(lambda s: s[2] & (s[0] < _STEPS_A_WIDTH), step, (0, u, True))
        return u, None

    u, _ = jax.lax.scan(at_width, flatten(x) / scale, jnp.array(_WIDTHS, scale.dtype))
    moved = clipped(unflatten(u * scale, x))
    return optax.tree.where(target(moved) < target(x), moved, x)


def onto_kinks(target: Target, x: PyTree, units: PyTree) -> PyTree:
    """Put on its kink each entry that only rounding keeps off it, under an entrywise penalty.

    Where columns are nearly collinear, the gradient's rounding can exceed the margin by which the
    penalty holds an entry at zero.
    """
    entries = flatten(x)
    scale = flatten(units)

    def prox(step: jax.Array | float) -> jax.Array:
        return flatten(split(target.penalty).direct_prox(x, unflatten(step * scale**2, x)))

    distance = _ULPS * jnp.finfo(entries.dtype).eps * largest(entries / scale)
    step = distance / largest((prox(1.0) - entries) / scale)
    # Only on a kink does the prox stay where it is as its step grows.
    near = prox(step)
    return unflatten(jnp.where(jnp.isfinite(step) & (near == prox(2 * step)), near, entries), x)
