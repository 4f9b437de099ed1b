"""Second-order total generalised variation (Bredies, Kunisch and Pock, 2010)."""

import itertools
import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric, PyTree, size
from phmc_jax.penalties.base import Tree
from phmc_jax.penalties.entrywise import L1
from phmc_jax.penalties.grids import ImagePrior

SLOPES = "slopes"


class TotalGeneralizedVariation(ImagePrior):
    """``first · Σ |∇x − v| + second · Σ |symmetrised gradient of v|``, which favours ramps.

    The slopes v are sampled too, so the position is a dict with the image ``x`` and a tuple of
    ``slopes``, each shaped like the differences along one axis. `inverse_problem` adds them. The
    mode minimises over them, and so is that of the usual, anisotropic, TGV.

    Args:
        first: The weight of a jump.
        second: The weight of a change of slope; twice the first by default.
        axes, channel_axis: As in `TotalVariation`.

    Example:
        >>> ramp = {"x": np.array([0.0, 1.0, 2.0, 6.0]), "slopes": (np.ones(3),)}
        >>> float(TotalGeneralizedVariation(2.0)(ramp))
        6.0
    """

    takes_trees = True

    def __init__(
        self,
        first: Numeric = 1.0,
        second: Numeric | None = None,
        *,
        axes: int | Sequence[int] | None = None,
        channel_axis: int | None = None,
    ) -> None:
        first = _inputs.positive_number(first, "first")
        second = 2 * first if second is None else _inputs.positive_number(second, "second")
        super().__init__(Tree([L1(first), L1(second)]), axes, channel_axis)

    def flat_slopes(self, image: PyTree) -> tuple[np.ndarray, ...]:
        """Return zeros in the shapes of the slopes of this image, as a start for them."""
        return tuple(np.diff(np.zeros(image.shape), axis=k) for k in self.grid_axes(image))

    def fitted(self, like: PyTree) -> Self:
        is_sound = isinstance(like, dict) and {"x", SLOPES} <= set(like)
        if is_sound:
            wanted = [each.shape for each in self.flat_slopes(like["x"])]
            is_sound = [each.shape for each in jax.tree.leaves(like[SLOPES])] == wanted
        if not is_sound:
            raise ValueError(
                "TotalGeneralizedVariation samples the image's slopes too. Use inverse_problem, or "
                "the position {'x': x, 'slopes': (numpy.diff(x, axis=0), numpy.diff(x, axis=1))}."
            )
        return self

    def penalised(self, x: PyTree) -> PyTree:
        return {name: x[name] for name in ("x", SLOPES)}

    def apply(self, x: PyTree) -> PyTree:
        """Return ∇x − v, and the diagonal and off-diagonal entries of the symmetrised ∇v."""
        pairs = list(zip(self.grid_axes(x["x"]), jax.tree.leaves(x[SLOPES]), strict=True))
        jumps = [jnp.diff(x["x"], axis=axis) - slope for axis, slope in pairs]
        bends = [jnp.diff(slope, axis=axis) for axis, slope in pairs]
        shears = [
            jnp.diff(u, axis=j) + jnp.diff(v, axis=i)
            for (i, u), (j, v) in itertools.combinations(pairs, 2)
        ]
        return [jumps, bends + shears]

    def rank(self, like: PyTree) -> int:
        image = like["x"]
        axes = self.grid_axes(image)
        channels = image.size // math.prod(image.shape[axis] for axis in axes)
        # The null space holds, for each channel, the affine images with their own slopes as v.
        planes = 1 + sum(image.shape[axis] > 1 for axis in axes)
        return size(self.penalised(like)) - channels * planes
