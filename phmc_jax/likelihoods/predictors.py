"""Linear predictors whose signal is a dict of leaves, one of which may be an intercept."""

from typing import Any

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import Array, Node, Numeric, PyTree, static
from phmc_jax.likelihoods.operators import Operator, Wrapper


class Design(Operator):
    """``(X + means)·beta``, plus the leaf ``intercept`` if the signal has one."""

    X: Any
    # The columns' means, if X has been centred so that no row loses digits to them.
    means: Array | None = None
    # Whether the coefficients are correlated with the intercept more than warm-up could learn.
    leans_on_intercept: bool = static(default=False)

    def couples_strongly(self, signal: PyTree, is_large: bool) -> bool:
        return self.leans_on_intercept or (is_large and "intercept" in signal)

    def level(self, signal: dict[str, jax.Array]) -> Numeric:
        """The predictor of a row that holds the columns' means."""
        intercept = signal.get("intercept", 0)
        return intercept if self.means is None else intercept + self.means @ signal["beta"]

    def apply(self, signal: dict[str, jax.Array]) -> jax.Array:
        return self.X @ signal["beta"] + self.level(signal)


class WithLevel(Wrapper):
    """An operator that acts on the sum of the leaves ``x`` and ``intercept``."""

    def apply(self, signal: dict[str, jax.Array]) -> jax.Array:
        return self.outer.apply(signal["x"] + signal["intercept"])

    @property
    def is_pointwise_with_level(self) -> bool:
        return self.outer.is_pointwise


class Grouping(Node):
    """The random effects of one grouping factor."""

    covariates: Array  # (row, effect)
    index: Array  # of each row's group
    leaf: str = static()  # of the position; it has axes (group, effect) or (group,)

    def apply(self, effects: jax.Array) -> jax.Array:
        """What the effects add to each row's predictor."""
        rows = jnp.reshape(effects, (len(effects), -1)).at[self.index].get(mode="promise_in_bounds")
        return jnp.sum(self.covariates * rows, 1)


class WithGroups(Design):
    """The predictor of a mixed model: a design, plus the effects of each grouping factor."""

    groupings: tuple[Grouping, ...] = ()

    def apply(self, signal: dict[str, jax.Array]) -> jax.Array:
        return sum(
            (each.apply(signal[each.leaf]) for each in self.groupings), super().apply(signal)
        )
