"""A Gaussian prior under which neighbours are alike."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric, static
from phmc_jax.penalties.approximation import Approximated
from phmc_jax.penalties.grids import ImagePrior, padded
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.locality import Local, LocalTerms
from phmc_jax.penalties.smoothing import Smoothable, Smoothed
from phmc_jax.penalties.splitting import Separable


class _Squares(Separable, Smoothable, Approximated):
    """``precision · Σ x² / 2``. It is smooth already, so its stand-in is itself."""

    precision: Numeric

    def value(self, x: jax.Array) -> jax.Array:
        return jnp.sum(x**2) * self.precision / 2

    def proximal_point(self, x: jax.Array, smoothing: Numeric) -> jax.Array:
        return x / (1 + smoothing * self.precision)

    def smoothed(self, smoothing: Numeric, smooth_abs: SmoothAbs) -> Smoothed:
        return Smoothed(self.value, lambda x: x * self.precision)

    def natural_smoothing(self, displacement: jax.Array) -> jax.Array:
        return jnp.mean(displacement**2)

    def prior_residual(self, x: jax.Array) -> jax.Array:
        return x * jnp.sqrt(self.precision)


class GaussianSmoothness(ImagePrior, Local):
    """``precision · Σ differences² / 2``, an intrinsic Gaussian Markov random field.

    Inside `UnknownWeight`, the weight that is sampled is the precision.

    Args:
        precision: One number.
        order: 1 for differences between neighbours, or 2 for the Laplacian with mirrored edges.
        axes, channel_axis: As in `TotalVariation`.

    Example:
        >>> float(GaussianSmoothness(2.0)([0.0, 1.0, 3.0]))
        5.0
    """

    outer: _Squares
    order: int = static()

    def __init__(
        self,
        precision: Numeric = 1.0,
        *,
        order: int = 1,
        axes: int | Sequence[int] | None = None,
        channel_axis: int | None = None,
    ) -> None:
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, but got {order!r}.")
        super().__init__(
            _Squares(_inputs.positive_number(precision, "precision")), axes, channel_axis
        )
        self.order = int(order)

    @property
    def degree(self) -> int:
        return 2

    def apply(self, x: jax.Array) -> jax.Array:
        if self.order == 1:
            return super().apply(x)
        second = [jnp.diff(padded(jnp.diff(x, axis=k), k, 1, 1), axis=k) for k in self.grid_axes(x)]
        return sum(second[1:], second[0])[None]

    def prior_residual(self, x: jax.Array) -> jax.Array:
        """The prior is Gaussian, so this approximation is exact."""
        return self.outer.prior_residual(self.apply(x))

    def local_terms(
        self, x: jax.Array, smoothing: Numeric, smooth_abs: SmoothAbs | None
    ) -> LocalTerms:
        values = jnp.sum(self.prior_residual(x) ** 2, 0) / 2
        terms = LocalTerms.forward(values, self.grid_axes(x), 1)
        return terms if self.order == 1 else terms._replace(back=terms.ahead)
