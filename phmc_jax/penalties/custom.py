"""A user's own penalty, and a check of it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from phmc_jax import _inputs
from phmc_jax._trees import Numeric, PyTree, dtype_of, flatten, unflatten
from phmc_jax.penalties.base import Penalty


class Custom(Penalty):
    """A convex penalty from ``value(x, *args)`` and ``prox(x, smoothing, *args)``.

    The draws follow ``value`` exactly; ``prox`` only steers. Arrays belong in ``args``.
    ``seminorm=True`` declares that the value scales with x, as `UnknownWeight` requires.
    """

    static = ("value_function", "prox_function", "seminorm")
    takes_trees = True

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
        self.value_function, self.prox_function, self.seminorm = value, prox, bool(seminorm)
        self.args = _inputs.map_arrays(_inputs.as_array, _inputs.as_arguments(args), "args")

    @property
    def is_seminorm(self) -> bool:
        return self.seminorm

    def check_shape(self, x: PyTree) -> None:
        shape = jax.eval_shape(self.value, x).shape
        if shape:
            raise ValueError(f"value must return one number, but returns shape {shape}. Sum it.")
        point = jax.eval_shape(lambda x: self.exact_prox(x, 1.0), x)
        if jax.tree.map(np.shape, point) != jax.tree.map(np.shape, x):
            raise ValueError("prox must return arrays of the same structure and shapes as x.")

    def value(self, x: PyTree) -> jax.Array:
        return jax.numpy.asarray(self.value_function(x, *self.args), dtype_of(x))

    def exact_prox(self, x: PyTree, smoothing: Numeric) -> PyTree:
        return self.prox_function(x, smoothing, *self.args)


def check(penalty: Penalty, x: PyTree) -> None:
    """Raise a ``ValueError`` unless the penalty's value and prox agree near ``x``.

    If p is the prox of a point v, then s = (v − p) / smoothing must be a subgradient:
    ``g(y) ≥ g(p) + ⟨s, y − p⟩`` for every y. This tries that for points of the size of ``x`` and
    smoothings over many decades. Passing is evidence and no proof.

    >>> from phmc_jax.penalties import L1
    >>> check(L1(2.0), [1.0, -1.0])
    """
    x = _inputs.as_position(x)
    dtype, centre = dtype_of(x), np.asarray(flatten(x))
    value = jax.jit(lambda v: penalty(unflatten(v, x)))
    prox = jax.jit(lambda v, smoothing: flatten(penalty.prox(unflatten(v, x), smoothing)))
    generator, scale = np.random.default_rng(0), float(np.abs(centre).max()) or 1.0
    rounding = 100 * np.finfo(dtype).eps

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
        rivals = (start, 2 * point - start, prox(other, smoothing), prox(start, 2 * smoothing))
        for rival in rivals:
            for fraction in (1.0, 0.1):
                move = fraction * (np.asarray(rival) - point)
                rise, promised = float(value(point + move)) - lowest, float(slope @ move)
                noise = magnitude + np.abs(start) @ (np.abs(move) / smoothing + np.abs(slope))
                if not rise >= promised - 0.01 * abs(promised) - rounding * noise:
                    raise ValueError(
                        f"The value and the prox disagree at smoothing {smoothing:.3g}: the prox "
                        f"implies that the value rises by {promised:.4g} or more along a move, "
                        f"but it rises by {rise:.4g}. Check that the prox scales its threshold "
                        "by both the weight and the smoothing, and that the value is convex."
                    )
