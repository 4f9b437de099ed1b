"""A Laplace prior whose centre and scale are functions of the position."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp

from phmc_jax._core.tracing import trace
from phmc_jax._core.trees import PyTree, static, total
from phmc_jax.penalties.approximation import MEAN_ABSOLUTE, Approximated
from phmc_jax.penalties.base import Penalty
from phmc_jax.penalties.core import UserDefined
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.smoothing import Smoothable, Smoothed
from phmc_jax.penalties.splitting import Split, Splittable


class VaryingL1(Penalty, UserDefined, Smoothable, Splittable, Approximated):
    """``Σ |x[name] − centre(x)| / scale(x)``, over some leaves of a dict.

    It stands for the Laplace sites of a NumPyro model whose parameters depend on other sites. Their
    normalising constants are smooth, and stay in f. It is not convex and has no prox, so a method
    that needs a prox treats it as a part of f.
    """

    takes_trees = True
    parameters: Callable[[PyTree], dict[str, tuple]]  # the centre and the scale of each leaf
    names: tuple[str, ...] = static()  # of the leaves that have this prior
    # If every scale is a constant times exp(slope · x[scale_leaf]), that leaf and that slope.
    scale_leaf: str | None = static(default=None)
    slope: float = static(default=1.0)
    # A value of that leaf. If it is given, the width of each kink is the smoothing there, and grows
    # in proportion to the scale. Otherwise the width is the smoothing wherever the scale is.
    reference: jax.Array | None = None

    def traced(self, like: PyTree) -> Self:
        return self.replace(parameters=trace(self.parameters, like))

    def penalised(self, x: PyTree) -> dict[str, PyTree]:
        return {name: x[name] for name in self.names}

    def _sum(self, x: PyTree, absolute: Callable[[str, jax.Array], jax.Array]) -> jax.Array:
        """Return the value, with ``absolute(name, offset)`` in place of each |offset|."""
        found = self.parameters(x).items()
        return total([absolute(name, x[name] - centre) / scale for name, (centre, scale) in found])

    def value(self, x: PyTree) -> jax.Array:
        return self._sum(x, lambda _, offset: jnp.abs(offset))

    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        is_shared = not isinstance(smoothing, dict)
        widths: PyTree = dict.fromkeys(self.names, smoothing) if is_shared else smoothing

        @jax.custom_jvp
        def absolute(offset: jax.Array, width: jax.Array) -> jax.Array:
            return smooth_abs.value(offset, width)

        # Scaling the offset and the width together scales the value. So by Euler's identity the
        # derivative in the width follows from the value and the derivative in the offset.
        absolute.defjvps(
            lambda change, _, r, width: change * smooth_abs.derivative(r, width),
            lambda change, value, r, width: (
                change / width * (value - r * smooth_abs.derivative(r, width))
            ),
        )

        def value(x: PyTree) -> jax.Array:
            moved = 0 if self.reference is None else x[self.scale_leaf] - self.reference
            growth = jnp.exp(self.slope * moved)
            return self._sum(x, lambda name, offset: absolute(offset, growth * widths[name]))

        return Smoothed(value, jax.grad(value))

    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        return self.penalised(displacement)

    def prior_residual(self, x: PyTree) -> PyTree:
        found = jax.lax.stop_gradient(self.parameters(x)).items()
        return [MEAN_ABSOLUTE * (x[name] - centre) / scale for name, (centre, scale) in found]

    def split(self) -> Split:
        """It is left out of the prox of any sum that it is in."""
        return Split()
