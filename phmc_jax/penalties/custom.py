"""A user's own penalty, and a check of it."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.flags import lenient
from phmc_jax._core.tracing import trace
from phmc_jax._core.trees import Numeric, PyTree, dtype_of, flatten, static, unflatten
from phmc_jax.penalties.base import Penalty
from phmc_jax.penalties.core import UserDefined
from phmc_jax.penalties.seminorms import Seminorm
from phmc_jax.penalties.splitting import Proximable


class Custom(Penalty, Proximable, Seminorm, UserDefined):
    """A convex penalty of your own. The draws follow its value exactly; its prox only steers.

    Args:
        value: ``value(x, *args)`` is g(x), as one number.
        prox: ``prox(x, smoothing, *args)`` is ``argmin_y g(y) + |y − x|² / (2 · smoothing)``.
        args: Arrays for both.
        seminorm: Declares that the value scales with x, as `UnknownWeight` requires.

    Example:
        >>> g = Custom(lambda x: jnp.sum(jnp.abs(x)), phmc.prox.soft_threshold)
        >>> g.force([0.25, -3.0], 0.5).tolist()
        [0.5, -1.0]
    """

    takes_trees = True
    value_function: Callable[..., Numeric]
    prox_function: Callable[..., PyTree]
    args: tuple[PyTree, ...]
    is_homogeneous: bool = static()  # whether the user declared it a seminorm

    def __init__(
        self,
        value: Callable[..., Numeric],
        prox: Callable[..., PyTree],
        *,
        args: tuple[Any, ...] = (),
        seminorm: bool = False,
    ) -> None:
        if not (callable(value) and callable(prox)):
            raise TypeError("Custom needs two functions: value(x) and prox(x, smoothing).")
        self.value_function, self.prox_function = map(jax.tree_util.Partial, (value, prox))
        self.args = _inputs.map_arrays(_inputs.as_array, _inputs.as_arguments(args), "args")
        self.is_homogeneous = bool(seminorm)

    def fitted(self, like: PyTree) -> Self:
        value, point = jax.eval_shape(lambda x: (self.value(x), self.proximal_point(x, 1.0)), like)
        if value.shape:
            raise ValueError(
                f"value must return one number, but returns shape {value.shape}. Sum it."
            )
        if jax.tree.map(np.shape, point) != jax.tree.map(np.shape, like):
            raise ValueError("prox must return arrays of the same structure and shapes as x.")
        return self

    def traced(self, like: PyTree) -> Self:
        smoothing = jax.ShapeDtypeStruct((), dtype_of(like))
        return self.replace(
            value_function=trace(self.value_function, like, *self.args),
            prox_function=trace(self.prox_function, like, smoothing, *self.args),
        )

    def value(self, x: PyTree) -> jax.Array:
        return jnp.asarray(self.value_function(x, *self.args), dtype_of(x))

    def proximal_point(self, x: PyTree, smoothing: Numeric) -> PyTree:
        return self.prox_function(x, jnp.asarray(smoothing, dtype_of(x)), *self.args)

    def rank(self, like: PyTree) -> None:
        return None


@lenient
def check(penalty: Penalty, x: PyTree) -> None:
    """Raise a ``ValueError`` unless the penalty's value and prox agree near ``x``.

    If p is the prox of a point v, then s = (v − p) / smoothing must be a subgradient:
    ``g(y) ≥ g(p) + ⟨s, y − p⟩`` for every y. This tries that for points of the size of ``x`` and
    smoothings over many decades. Passing is evidence and no proof.

    Args:
        penalty: Any penalty with a prox.
        x: A position of the usual shape and size.

    Example:
        >>> check(phmc.penalties.L1(2.0), [1.0, -1.0])
    """
    x = _inputs.as_position(x)
    dtype = dtype_of(x)
    centre = np.asarray(flatten(x))
    value = jax.jit(lambda v: penalty(unflatten(v, x)))
    prox = jax.jit(lambda v, smoothing: flatten(penalty.prox(unflatten(v, x), smoothing)))
    generator = np.random.default_rng(0)
    scale = float(np.abs(centre).max()) or 1.0
    # Tabulated constants, such as a wavelet's filters, are not exact to float64's last digits.
    rounding = max(100 * np.finfo(dtype).eps, 1e-10)

    for smoothing in (scale**2 * np.logspace(-4, 2, 13)).tolist():
        start, other = (centre + scale * generator.normal(size=(2, centre.size))).astype(dtype)
        point = np.asarray(prox(start, smoothing))
        lowest = float(value(point))
        if not np.isfinite(lowest):
            raise ValueError(
                f"The value at the prox is {lowest} for smoothing {smoothing:.3g}. The prox must "
                "land where the value is finite; allow for rounding at the edge of a set."
            )
        slope = (start - point) / smoothing
        # Near a kink the value is a small difference of terms as large as those at the start.
        magnitude = abs(lowest) + abs(np.nan_to_num(float(value(start)), posinf=0))
        # The points y at which the inequality is tried lie toward these.
        rivals = (start, 2 * point - start, prox(other, smoothing), prox(start, 2 * smoothing))
        for rival in rivals:
            for fraction in (1.0, 0.1):
                move = fraction * (np.asarray(rival) - point)
                rise = float(value(point + move)) - lowest
                promised = float(slope @ move)
                noise = magnitude + np.abs(start) @ (np.abs(move) / smoothing + np.abs(slope))
                if not rise >= promised - 0.01 * abs(promised) - rounding * noise:
                    raise ValueError(
                        f"The value and the prox disagree at smoothing {smoothing:.3g}: the prox "
                        f"implies that the value rises by {promised:.4g} or more along a move, "
                        f"but it rises by {rise:.4g}. Check that the prox scales its threshold "
                        "by both the weight and the smoothing, and that the value is convex."
                    )
