"""Linear predictors whose signal is a dict of leaves, one of which may be an intercept."""

from typing import Any

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Array, Node, Numeric, PyTree, static
from phmc_jax.likelihoods.operators import Operator


class Design(Operator):
    """``(X + means)·beta``, plus the leaf ``intercept`` if the signal has one."""

    X: Any
    means: Array | None = None  # taken out of X, so that no row loses digits to them
    leans_on_intercept: bool = static(default=False)  # too much for a learned mass

    def couples_strongly(self, signal: PyTree, is_large: bool) -> bool:
        return self.leans_on_intercept or (is_large and "intercept" in signal)

    def level(self, signal: dict[str, jax.Array]) -> Numeric:
        """The predictor at the mean row."""
        intercept = signal.get("intercept", 0)
        return intercept if self.means is None else intercept + self.means @ signal["beta"]

    def apply(self, signal: dict[str, jax.Array]) -> jax.Array:
        return self.X @ signal["beta"] + self.level(signal)


class WithLevel(Operator):
    """An operator on the leaf ``x`` plus the leaf ``intercept``."""

    inner: Operator

    def apply(self, signal: dict[str, jax.Array]) -> jax.Array:
        return self.inner.apply(signal["x"] + signal["intercept"])

    @property
    def is_pointwise_with_level(self) -> bool:
        return self.inner.is_pointwise

    @property
    def observed_entries(self) -> Array | None:
        return self.inner.observed_entries

    def unmasked(self) -> "Operator":
        return WithLevel(self.inner.unmasked())


class Grouping(Node):
    """Effects that differ between groups: their covariates, and each row's group."""

    covariates: Array  # (row, effect)
    index: Array
    leaf: str = static()  # which holds the effects, with axes (group, effect) or (group,)

    def apply(self, effects: jax.Array) -> jax.Array:
        """What they add to each row's predictor."""
        rows = jnp.reshape(effects, (len(effects), -1)).at[self.index].get(mode="promise_in_bounds")
        return jnp.sum(self.covariates * rows, 1)


class WithGroups(Design):
    """A design, and random effects."""

    groupings: tuple[Grouping, ...] = ()

    def apply(self, signal: dict[str, jax.Array]) -> jax.Array:
        return sum(
            (each.apply(signal[each.leaf]) for each in self.groupings), super().apply(signal)
        )
