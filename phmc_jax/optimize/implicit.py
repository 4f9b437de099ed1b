"""The derivative of a mode in the target's numbers, by the implicit function theorem.

A mode is a fixed point of the proximal gradient step T(x) = prox(x − ∇f(x)), in units where the
step is one. Let J be the Jacobian of the prox, A = I − ∇²f, and c the change of T at a fixed x.
Then dx = J·A·dx + c. With dx = c + J·w that becomes (J − J·A·J)·w = J·A·c, whose matrix is
symmetric and positive semidefinite, so conjugate gradients solve it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.derivatives import sparse_jvp
from phmc_jax._core.flags import lenient
from phmc_jax._core.platforms import full_precision
from phmc_jax._core.trees import PyTree, flatten, inner, largest, unflatten
from phmc_jax.optimize.descent import in_units
from phmc_jax.optimize.units import find_units
from phmc_jax.penalties.splitting import split
from phmc_jax.prox.conjugate import conjugate_gradients
from phmc_jax.target import Target

VectorMap = Callable[[jax.Array], jax.Array]
# Rounding makes conjugate gradients need more iterations than the system has unknowns.
_ITERATIONS_AN_ENTRY = 20
# A solution that leaves more than this share of the right-hand side has failed.
_LARGEST_RESIDUAL = 1e-2


def _solved(apply: VectorMap, wanted: jax.Array, tolerance: float) -> jax.Array:
    """The solution of a semidefinite system, or NaN if it has none."""
    scale = jnp.where(largest(wanted) > 0, largest(wanted), 1)

    def curve(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        curved = apply(direction)
        return curved, inner(direction, curved)

    found = conjugate_gradients(
        curve,
        0 * wanted,
        wanted / scale,
        lambda residual: largest(residual) > tolerance,
        _ITERATIONS_AN_ENTRY * len(wanted),
    )
    is_solved = largest(apply(found) - wanted / scale) <= _LARGEST_RESIDUAL
    return jnp.where(is_solved, scale * found, jnp.nan)


def _change_of_mode(target: Target, mode: PyTree, change: Target) -> PyTree:
    """The dx of the module's docstring, for this change of the target's numbers."""
    parts = split(target.penalty)
    constant, mode = jax.lax.stop_gradient((target, mode))
    units = find_units(constant, mode)
    if parts.terms or not parts.is_entrywise:
        units = optax.tree.full_like(units, optax.tree.min(units))
    scale = flatten(units)

    def descended(target: Target) -> jax.Array:
        return flatten(mode) / scale - scale * flatten(target.gradient_function()(mode))

    def prox(target: Target, vector: jax.Array) -> jax.Array:
        scaled = in_units(split(target.penalty), units)
        u = unflatten(vector, mode)
        point = scaled.solver(u).solve(u, 1.0)[0] if scaled.terms else scaled.direct_prox(u, 1.0)
        return flatten(point).astype(vector.dtype)

    # `direct` is c, `of_prox` multiplies by J, and `of_descent` by A.
    _, direct = sparse_jvp(lambda target: prox(target, descended(target)), target, change)
    _, of_prox = jax.linearize(lambda vector: prox(target, vector), descended(target))
    hessian = target.hessian_function(mode)

    def of_descent(vector: jax.Array) -> jax.Array:
        return vector - scale * flatten(hessian(unflatten(scale * vector, mode)))

    def system(vector: jax.Array) -> jax.Array:
        return of_prox(vector - of_descent(of_prox(vector)))

    # The Jacobian of an iterative prox is known less precisely.
    eps = float(jnp.finfo(scale.dtype).eps)
    tolerance = eps**0.5 if parts.terms else eps**0.8
    rest = jax.lax.custom_linear_solve(
        system,
        of_prox(of_descent(direct)),
        lambda apply, wanted: _solved(apply, wanted, tolerance),
        symmetric=True,
    )
    return unflatten(scale * (direct + of_prox(rest)), mode)


@jax.custom_jvp
def as_mode_of(target: Target, mode: PyTree, value: jax.Array, converged: jax.Array) -> tuple:
    """The mode and U there, as functions of the target. Unconverged, their derivatives are NaN."""
    return mode, value


@lenient
def _as_mode_of_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    target, mode, _, converged = primals
    with full_precision():
        moved = _change_of_mode(target, mode, tangents[0])
        moved = optax.tree.scale(jnp.where(converged, 1, jnp.nan), moved)
        _, rise = sparse_jvp(lambda pair: pair[0](pair[1]), (target, mode), (tangents[0], moved))
    return as_mode_of(*primals), (moved, rise.astype(primals[2].dtype))


as_mode_of.defjvp(_as_mode_of_jvp, symbolic_zeros=True)
