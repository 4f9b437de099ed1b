"""A user's own penalty, and a check of it."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.flags import lenient
from phmc_jax._core.kinks.rounding import arguments, finite, rounded, with_kinks
from phmc_jax._core.tracing import Traced, trace
from phmc_jax._core.trees import Numeric, PyTree, dtype_of, flatten, probe, static, unflatten
from phmc_jax.penalties.base import Penalty
from phmc_jax.penalties.core import UserDefined
from phmc_jax.penalties.kinks import SmoothAbs
from phmc_jax.penalties.seminorms import Seminorm
from phmc_jax.penalties.smoothing import Smoothable, Smoothed, envelope_smoothing, moreau_envelope
from phmc_jax.penalties.splitting import NoProxError, Proximable, Split, Splittable

_NUM_PROBES = 16
_NO_PROX = (
    "This Custom penalty was given no prox. Sampling needs none, but find_map and Penalty.prox do. "
    "Pass one, as in Custom(value, prox)."
)


class Custom(Penalty, Proximable, Splittable, Smoothable, Seminorm, UserDefined):
    """A penalty of your own. The draws follow its value exactly; its prox only steers.

    Args:
        value: ``value(x, *args)`` is g(x), as one number.
        prox: ``prox(x, smoothing, *args)`` is ``argmin_y g(y) + |y − x|² / (2 · smoothing)``.
            `find_map` needs it. Without it the sampler rounds the kinks in the program of
            ``value``, as it does those in f.
        args: Arrays for both.
        seminorm: Declares that the value scales with x, as `UnknownWeight` requires.

    Example:
        >>> g = Custom(lambda x: jnp.sum(jnp.abs(x)), phmc.prox.soft_threshold)
        >>> g.force([0.25, -3.0], 0.5).tolist()
        [0.5, -1.0]
        >>> Custom(lambda x: jnp.sum(jnp.abs(x))).force([0.25, -3.0], 0.5).tolist()
        [0.5, -1.0]
    """

    takes_trees = True
    value_function: Callable[..., Numeric]
    prox_function: Callable[..., PyTree] | None
    args: tuple[PyTree, ...]
    is_homogeneous: bool = static()  # whether the user declared it a seminorm

    def __init__(
        self,
        value: Callable[..., Numeric],
        prox: Callable[..., PyTree] | None = None,
        *,
        args: tuple[Any, ...] = (),
        seminorm: bool = False,
    ) -> None:
        if not (callable(value) and (prox is None or callable(prox))):
            raise TypeError("Custom takes functions: value(x), and perhaps prox(x, smoothing).")
        self.value_function = jax.tree_util.Partial(value)
        self.prox_function = None if prox is None else jax.tree_util.Partial(prox)
        self.args = _inputs.map_arrays(_inputs.as_array, _inputs.as_arguments(args), "args")
        self.is_homogeneous = bool(seminorm)

    def fitted(self, like: PyTree) -> Self:
        value = jax.eval_shape(lambda x: self.value(x), like)
        if value.shape:
            raise ValueError(
                f"value must return one number, but returns shape {value.shape}. Sum it."
            )
        if self.prox_function is None:
            return self
        point = jax.eval_shape(lambda x: self.proximal_point(x, 1.0), like)
        if jax.tree.map(np.shape, point) != jax.tree.map(np.shape, like):
            raise ValueError("prox must return arrays of the same structure and shapes as x.")
        return self

    def traced(self, like: PyTree) -> Self:
        if self.prox_function is None:
            return self.replace(value_function=self._with_kinks(like))
        smoothing = jax.ShapeDtypeStruct((), dtype_of(like))
        return self.replace(
            value_function=trace(self.value_function, like, *self.args),
            prox_function=trace(self.prox_function, like, smoothing, *self.args),
        )

    def _with_kinks(self, like: PyTree) -> Traced:
        # Read it only once. Later its numbers are traced, and without them a guard seems a kink.
        if isinstance(self.value_function, Traced):
            return self.value_function
        return with_kinks(trace(self.value_function, like, *self.args), like, *self.args)

    def value(self, x: PyTree) -> jax.Array:
        return jnp.asarray(self.value_function(x, *self.args), dtype_of(x))

    def proximal_point(self, x: PyTree, smoothing: Numeric) -> PyTree:
        assert self.prox_function is not None
        return self.prox_function(x, jnp.asarray(smoothing, dtype_of(x)), *self.args)

    def split(self) -> Split:
        if self.prox_function is None:
            raise NoProxError(_NO_PROX)
        return Split(self.proximal_point, is_entrywise=False, shrinks=True)

    def smoothed(self, smoothing: PyTree, smooth_abs: SmoothAbs) -> Smoothed:
        """Without a prox, the smoothing is the width of the kinks: one for all, or one for each."""
        if self.prox_function is not None:
            return moreau_envelope(self, smoothing)

        def value(x: PyTree) -> jax.Array:
            if (function := self._with_kinks(x)).kinks is None:
                return self.value(x)
            shared = {kink.key: smoothing for kink in function.kinks.found}
            widths = smoothing if isinstance(smoothing, dict) else shared
            return rounded(function, widths, smooth_abs.gap, x, *self.args).astype(dtype_of(x))

        return Smoothed(value, finite(jax.grad(value)))

    def natural_smoothing(self, displacement: PyTree) -> PyTree:
        """Without a prox, a third of the root mean square change of each kink's argument.

        That is taken between irregular points near zero, where the kinks of most penalties meet.
        Warm-up may quadruple it, and a width of much more than one such change costs acceptance.
        """
        if self.prox_function is not None:
            return envelope_smoothing(displacement)
        if (function := self._with_kinks(displacement)).kinks is None:
            return {}

        def at(seed: jax.Array) -> PyTree:
            x = optax.tree.mul(displacement, probe(displacement, seed))
            return arguments(function, x, *self.args)

        # The entries of a probe have a variance of a third.
        found = jax.vmap(at)(jnp.arange(_NUM_PROBES))
        return jax.tree.map(lambda r: jnp.nan_to_num(jnp.std(r, 0)) / 3**0.5, found)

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
