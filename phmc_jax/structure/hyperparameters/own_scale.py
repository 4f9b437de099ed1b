"""A scale in the user's own position, such as the logarithm of a noise level.

A leaf s of one entry is a scale if ``f = exp(power · s) · A(signal) + B(signal) + c(s)``, where B,
such as a wide normal prior, curves much less than the first term. The changes of the gradient and
of the Hessian in the signal then grow by the same factor with each unit of s, which a few probes
show. A few entries without a penalty, such as an intercept, need not follow. Unless f is quadratic
in the signal, B must leave the penalised entries alone.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.trees import Numeric, PyTree, size, static
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.structure.asking import FEWEST_ASKED, Oracle, is_close
from phmc_jax.structure.hyperparameters.base import Hyperparameter, by_path, with_leaves
from phmc_jax.structure.hyperparameters.prior_scale import PriorScale
from phmc_jax.structure.leaves import free_mask
from phmc_jax.structure.probes import MOST_FOLLOWERS
from phmc_jax.target import Target

# With more observations than this for each entry, a scale is known too well to make a funnel.
_MOST_OBSERVATIONS = 8
# Once A's factor has grown by this power of e, the rest of f is negligible beside it.
_DOMINANT = 20
# A start may lie far up an exponential. Once it has fallen by this power of e, A is negligible.
_VANISHING = 80
# The largest share of the curvature at the start that B may have.
_LARGEST_REST = 0.2


def _power_and_count(oracle: Oracle, place: int, scaled: np.ndarray) -> tuple[float, float]:
    """The power of the entry at this place, or zero if it is no scale of the entries in the mask.

    The count is the n for which c(s) grows as the normalising constant of n normal errors does.
    """
    step = np.arange(len(scaled)) == place
    answers = [oracle(oracle.nearby(0) + k * step, scaled * oracle.noise(1)) for k in range(3)]
    with np.errstate(all="ignore"):
        # Differences leave out whatever does not depend on the entry.
        gradients, curved = np.diff([each[1:] for each in answers], axis=0).swapaxes(0, 1)
        lengths = np.linalg.norm(curved[:, scaled], axis=1)
        power = np.round(2 * np.log(lengths[1] / lengths[0])) / 2
        growth = np.exp(power)
        follows = all(is_close(growth * a[scaled], b[scaled]) for a, b in (gradients, curved))
        whole = answers[0].curved[scaled]
        rest = whole - curved[0, scaled] / (growth - 1)
        is_dominant = np.linalg.norm(rest) < _LARGEST_REST * np.linalg.norm(whole)
        slope = (answers[1].gradient - growth * answers[0].gradient)[place] / (1 - growth)
        return (float(power), -2 * slope / power) if follows and is_dominant else (0.0, 0.0)


def _has_no_rest(oracle: Oracle, place: int, power: float, entries: np.ndarray) -> bool:
    """Whether the gradient of f in these entries goes to zero as exp(power · s) does.

    This tells a scale from the intercept s of a Poisson regression. There exp(s) multiplies the
    Hessian too, but the gradient keeps the term −Xᵀy.
    """
    here = oracle.nearby(0)
    there = here - (np.arange(len(here)) == place) * _VANISHING / power
    near, far = (np.linalg.norm(oracle(x, here).gradient[entries]) for x in (here, there))
    return bool(far < 2 * np.exp(-_VANISHING) * near)


class OwnScale(Hyperparameter):
    """Before it has a ``leaf``, it stands for whichever leaf the probes find."""

    leaf: str | None = static(default=None)  # type: ignore[misc]
    power: float = static(default=0.0)  # type: ignore[misc]
    shape: tuple[int, ...] = static(default=())  # type: ignore[misc]
    has_no_funnel: bool = static(default=False)  # whether f is quadratic in the signal

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"scale {self.leaf!r}"

    def found_in(self, target: Target, like: PyTree) -> list[Self]:
        if self.leaf is not None:
            return super().found_in(target, like)
        is_declared = target.likelihood or any(hasattr(a, "has_no_funnel") for a in target.args)
        # With other hyperparameters the chains move under a transform in any case.
        has_others = unknown_weights(target.penalty, like) or PriorScale().found_in(target, like)
        leaves = by_path(like)
        may_pay = has_others or size(like) > FEWEST_ASKED
        if is_declared or not (may_pay and 1 in map(size, leaves.values())):
            return []
        is_free = free_mask(target.penalty, like)
        places = np.cumsum([size(leaf) for leaf in jax.tree.leaves(like)]) - 1
        candidates = [
            (place, self.replace(leaf=name, shape=np.shape(leaf)))
            for (name, leaf), place in zip(leaves.items(), places, strict=False)
            if size(leaf) == 1 and is_free[place]
        ]
        if not candidates or (oracle := Oracle.of(target, like)) is None:
            return []
        for place, each in candidates[:MOST_FOLLOWERS]:
            signal = np.arange(len(is_free)) != place
            scaled = signal if np.sum(is_free & signal) > MOST_FOLLOWERS else ~is_free
            power, count = _power_and_count(oracle, place, scaled)
            if not power:
                continue
            is_quadratic = oracle.is_quadratic(signal)
            if not (is_quadratic or _has_no_rest(oracle, place, power, scaled & ~is_free)):
                continue
            if has_others or (is_quadratic and count <= _MOST_OBSERVATIONS * size(like)):
                return each.replace(power=power, has_no_funnel=is_quadratic).found_in(target, like)
        return []

    def _f(self, target: Target, position: PyTree, theta: Numeric) -> jax.Array:
        return target.smooth(with_leaves(position, {self.leaf: jnp.reshape(theta, self.shape)}))

    def typical(self, target: Target, like: PyTree) -> Numeric:
        return self.value_in(like)

    def term_value(self, target: Target, position: PyTree) -> jax.Array:
        far = self.value_in(position) + _DOMINANT / self.power
        return self._f(target, position, far) * float(np.exp(-_DOMINANT))

    def energy(self, target: Target, like: PyTree, theta: jax.Array) -> jax.Array:
        growth = jnp.exp(self.power * (theta - self.value_in(like)))
        return self._f(target, like, theta) - growth * self.term_value(target, like)

    def count(self, target: Target, like: PyTree) -> Numeric:
        slope = jax.grad(self.energy, 2)(target, like, self.value_in(like))
        return jnp.nan_to_num(jnp.abs(self.power * slope) / 2, posinf=0)
