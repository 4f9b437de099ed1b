"""What sets the five samplers apart: the force. The energy is the exact U for all of them."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.kinks.rounding import Widths, finite
from phmc_jax._core.trees import Node, Numeric, PyTree, dtype_of, flatten, inner, probe, static
from phmc_jax.penalties.kinks import HUBER, SmoothAbs
from phmc_jax.penalties.smoothing import Smoothed, natural_smoothing, smoothed
from phmc_jax.penalties.splitting import has_closed_form, split
from phmc_jax.prox.accelerated import iterate_fista
from phmc_jax.target import Target


class Force(Node):
    """A smooth stand-in for U, whose gradient is a fixed function of the position."""

    is_zero: ClassVar[bool] = False
    has_cheap_value: ClassVar[bool] = True

    @abc.abstractmethod
    def smoothed(self, target: Target, smoothing: PyTree, like: PyTree) -> Smoothed:
        """The gradient of the stand-in, and its value less f."""

    def natural_smoothing(self, target: Target, displacement: PyTree) -> PyTree:
        """The smoothing that a step which moves each entry this far just resolves."""
        return natural_smoothing(target.penalty, displacement)

    def check(self, target: Target, method: str) -> None:
        """Refuse a target that this force cannot serve."""


class PenaltyEnvelope(Force):
    """``∇f + ∇g^λ``: the penalty is smoothed, and so is each kink of f that has a width."""

    smooth_abs: SmoothAbs = HUBER
    widths: Widths | None = None

    def smoothed(self, target: Target, smoothing: PyTree, like: PyTree) -> Smoothed:
        penalty = smoothed(target.penalty, smoothing, self.smooth_abs)
        rounded = target.with_rounded_f(self.widths, self.smooth_abs.gap)
        gradient = rounded.gradient_function()
        gradient = gradient if rounded is target else finite(gradient)

        def value(x: PyTree) -> jax.Array:
            if rounded is target:
                return penalty.value(x)
            return penalty.value(x) + (rounded.smooth(x) - target.smooth(x))

        return Smoothed(value, lambda x: optax.tree.add(gradient(x), penalty.gradient(x)))


class NoForce(Force):
    """No force at all, which makes one leapfrog step a random walk."""

    is_zero = True

    def smoothed(self, target: Target, smoothing: PyTree, like: PyTree) -> Smoothed:
        return Smoothed(target.penalty.value, optax.tree.zeros_like)


class PotentialEnvelope(Force):
    """``∇U^λ``, the gradient of the Moreau envelope of all of U.

    One proximal gradient step from x is the exact prox when f is an isotropic quadratic. Any other
    f gets FISTA first.
    """

    has_cheap_value = False
    num_iterations: int = static(default=10)
    lipschitz: Numeric | None = None

    def check(self, target: Target, method: str) -> None:
        if target.likelihood is not None and target.likelihood.needs_smoothing:
            raise ValueError(f"{method} needs a smooth likelihood. Use p_hmc or my_mala.")
        if not has_closed_form(target.penalty):
            raise ValueError(
                f"{method} needs a prox in closed form, which {target.penalty!r} does not have. "
                "Use p_hmc or my_mala, which need only its force."
            )

    def natural_smoothing(self, target: Target, displacement: PyTree) -> PyTree:
        return jnp.min(flatten(displacement)) ** 2

    def smoothed(self, target: Target, smoothing: Numeric, like: PyTree) -> Smoothed:
        gradient_of = target.gradient_function()
        prox = split(target.penalty).direct_prox
        is_isotropic, isotropic_curvature = _isotropy(target, like)

        def gradient_and_value(x: PyTree) -> tuple[PyTree, jax.Array]:
            def solve() -> tuple[PyTree, PyTree, jax.Array]:
                last, _ = iterate_fista(
                    gradient_of,
                    prox,
                    x,
                    smoothing,
                    self.num_iterations,
                    self.lipschitz,
                    target.hessian_function,
                )
                return last.motion.lookahead, last.gradient, last.lipschitz

            point, gradient, curvature = jax.lax.cond(
                is_isotropic, lambda: (x, gradient_of(x), isotropic_curvature), solve
            )
            # The last step, written so that nothing cancels.
            share = 1 / (1 + smoothing * curvature)
            step = smoothing * share
            to_x = optax.tree.scale(1 / smoothing, optax.tree.sub(x, point))
            pulled = optax.tree.add_scale(point, step, optax.tree.sub(to_x, gradient))
            penalty = smoothed(target.penalty, step)
            slope = penalty.gradient(pulled)
            force = jax.tree.map(
                lambda p, a, b: (1 - share) * p + share * (a + b), to_x, gradient, slope
            )
            rest = penalty.value(pulled) - step * inner(slope, slope) / 2
            # Trajectories reflect from bounds, so those have no part in the smoothed potential.
            rest = jnp.where(jnp.isinf(rest), target.penalty.value(x), rest)
            at_prox = target.smooth(optax.tree.add_scale(pulled, -step, slope))
            return force, at_prox + rest + smoothing * inner(force, force) / 2

        return Smoothed(
            lambda x: gradient_and_value(x)[1] - target.smooth(x),
            lambda x: gradient_and_value(x)[0],
        )


def _isotropy(target: Target, like: PyTree) -> tuple[jax.Array, jax.Array]:
    """Whether the Hessian of f is one multiple of the identity at scattered points, and which."""
    direction = probe(like)
    tolerance = 100 * jnp.finfo(dtype_of(like)).eps

    def hessian_product(radius: jax.Array) -> PyTree:
        return target.hessian_function(optax.tree.scale(radius, probe(like, 1)))(direction)

    products = jax.lax.map(hessian_product, jnp.array([1e-3, -1.0, 1e3], dtype_of(like)))
    curvature = inner(products, direction) / (3 * inner(direction, direction))
    misfit = optax.tree.norm(optax.tree.add_scale(products, -curvature, direction))
    return (curvature > 0) & (misfit <= tolerance * optax.tree.norm(products)), curvature
