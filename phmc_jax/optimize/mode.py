"""`find_map`: which potential it minimises, and what it tells the user."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.derivatives import without_derivative
from phmc_jax._core.flags import lenient
from phmc_jax._core.meshes import without_explicit_axes
from phmc_jax._core.trees import Numeric, PyTree, dtype_of, largest
from phmc_jax.optimize.implicit import as_mode_of
from phmc_jax.optimize.search import MapResult, search_from
from phmc_jax.penalties.base import Sum
from phmc_jax.penalties.core import Term
from phmc_jax.penalties.kinks import HUBER
from phmc_jax.penalties.unknown_weight import at_weights, unknown_weights
from phmc_jax.penalties.varying import VaryingL1
from phmc_jax.strategies.plan import likeliest_hyperparameters
from phmc_jax.structure.faults import check_setup, explain_bad_start
from phmc_jax.target import Target, check_is_target, prepare

# The widths over which a likelihood's kinks are rounded in turn, as multiples of the noise level.
_KINK_WIDTHS = (1.0, 0.1, 0.01, 0.001)
_ESTIMATED_WEIGHTS = (
    "find_map has no derivative while it estimates the unknown weights. Pass weights=."
)


@lenient
@without_explicit_axes
def find_map(
    target: Target,
    initial_position: PyTree,
    *,
    max_iterations: int = 50_000,
    tolerance: float | None = None,
    weights: Mapping[str, Numeric] | Numeric | None = None,
) -> MapResult:
    """The mode ``argmin f + g``, by FISTA with backtracking and restart.

    Where that crawls, Newton's method on the smoothed potential gives it a new start. It works
    inside ``jit`` and ``vmap``. Outside them it warns if it has not converged. Its derivatives in
    the target's numbers are those of the true mode, and are NaN if it has not converged.

    Args:
        target: Its penalty must be convex, once any unknown weights are held fixed.
        initial_position: An array or a pytree of arrays.
        max_iterations: The most that it may take.
        tolerance: It has converged when 200 iterations move no entry by more than this share of
            its size, or of the largest entry's in units of their curvatures. By default that is
            2e-6 in float32 and 1e-10 in float64, and it also stops once U falls no further.
        weights: Where to hold the unknown weights: a number, or one for each name. From
            ``result.weights`` it takes the medians. By default it estimates them, and warns.

    Returns:
        ``position``, shaped like the start; U's ``value`` there; ``converged``; and
        ``num_iterations``.

    Example:
        >>> mode = find_map(Target(lambda x: 5000 * (x - 1) ** 2, phmc.penalties.L1(1000.0)), 0.0)
        >>> round(float(mode.position), 5), bool(mode.converged)
        (0.9, True)
    """
    check_is_target(target)
    target, x = prepare(_with_prox(target), initial_position, "initial_position")
    if _inputs.is_concrete((target, x, jnp.zeros(()))):
        check_setup(target, x)
    target = _at_weights(target, x, weights)
    limit = _inputs.count(max_iterations, "max_iterations")
    share = None if tolerance is None else _inputs.positive(tolerance, "tolerance")
    has_kinks = target.likelihood is not None and target.likelihood.family.has_kinks
    result = (_through_smoothings if has_kinks else _solve)(target, x, limit, share)
    if _inputs.is_concrete(result) and not result.converged:
        if not jnp.isfinite(largest(jax.value_and_grad(target.smooth)(x))):
            raise ValueError(explain_bad_start(target, x, x))
        _inputs.warn(
            f"find_map has not converged after {result.num_iterations} iterations. Raise "
            "max_iterations, or check that U has a minimum."
        )
    return result


def _through_smoothings(target: Target, x: PyTree, limit: int, share: Numeric | None) -> MapResult:
    """The mode under a likelihood with kinks, by a series of ever narrower roundings of them."""
    likelihood: Any = target.likelihood
    count = jnp.asarray(0)
    for level in _KINK_WIDTHS:
        width = jnp.asarray(level / likelihood.inverse_scale(x), dtype_of(x))
        f = likelihood.smoothed(width * likelihood.noise, HUBER)
        result = _solve(target.replace(f=f, args=(), output=None), x, limit, share)
        x = result.position
        count += result.num_iterations
    return result._replace(value=target(x), num_iterations=count)


def _plus(f: Callable[..., Numeric], term: Term, x: PyTree, *args: PyTree) -> Numeric:
    return f(x, *args) + term.value(x)


def _with_prox(target: Target) -> Target:
    """The same U, with any Laplace prior whose scale is unknown moved into f, as it has no prox."""
    parts = target.penalty.parts if isinstance(target.penalty, Sum) else ()
    if not (varying := [part for part in parts if isinstance(part, VaryingL1)]):
        return target
    return target.replace(
        f=jax.tree_util.Partial(_plus, target.f, Sum(*varying)),
        penalty=Sum(*(part for part in parts if not isinstance(part, VaryingL1))),
    )


def _at_weights(target: Target, x: PyTree, weights: Any) -> Target:
    """The target with its unknown weights held fixed, at the user's values or at estimates.

    If they were integrated out, as they are for sampling, the mode would be a spike at zero.
    """
    names = [each.name for each, _ in unknown_weights(target.penalty, x)]
    if weights is None and names:
        theta = likeliest_hyperparameters(target, x)
        # The fit moves θ by the signs of gradients, so its derivative would seem to be zero.
        theta, _ = without_derivative((theta, target.replace(output=None)), _ESTIMATED_WEIGHTS)
        weights = dict(zip(names, jnp.exp(theta), strict=False))
        if _inputs.is_concrete(weights):
            values = {name: float(f"{value:.3g}") for name, value in weights.items()}
            _inputs.warn(
                f"find_map holds the unknown weights at {values}, where a Gaussian approximation "
                "finds them likeliest. Pass weights= to choose them, such as result.weights."
            )
    weights = (
        weights
        if isinstance(weights, Mapping | None)
        else dict.fromkeys(names or ["weight"], weights)
    )
    if set(weights or ()) != set(names):
        raise ValueError(
            f"weights is for {list(weights)}, but the target's unknown weights are {names}."
        )
    held = {
        k: jnp.median(jnp.asarray(_inputs.positive(v, "weights"), dtype_of(x)))
        for k, v in (weights or {}).items()
    }
    return target.replace(penalty=at_weights(target.penalty, x, held)) if names else target


def _solve(target: Target, x: PyTree, limit: int, share: Numeric | None) -> MapResult:
    """The mode. Its derivative is the implicit one, and does not go through the iterations."""
    if _inputs.is_concrete((target, x)):
        return search_from(target, x, limit, share)
    result = search_from(*jax.lax.stop_gradient((target, x)), limit, share)
    position, value = as_mode_of(target.replace(output=None), *result[:3])
    return result._replace(position=position, value=value)
