"""Linear predictors whose signal is a dict of leaves, one of which may be an intercept."""

from typing import Any

import jax

from phmc_jax._trees import Array, PyTree, static
from phmc_jax.likelihoods.operators import Operator


class Design(Operator):
    """``(X + means)·beta``, plus the leaf ``intercept`` if the signal has one."""

    X: Any
    means: Array | None = None  # taken out of X, so that no row loses digits to them
    leans_on_intercept: bool = static(default=False)  # too much for a learned mass

    def couples_strongly(self, signal: PyTree, is_large: bool) -> bool:
        return self.leans_on_intercept or (is_large and "intercept" in signal)

    def apply(self, signal: dict[str, jax.Array]) -> jax.Array:
        level = signal.get("intercept", 0)
        if self.means is not None:
            level = level + self.means @ signal["beta"]
        return self.X @ signal["beta"] + level


class WithLevel(Operator):
    """An operator on the leaf ``x`` plus the leaf ``intercept``."""

    inner: Operator

    def apply(self, signal: dict[str, jax.Array]) -> jax.Array:
        return self.inner.apply(signal["x"] + signal["intercept"])

    @property
    def observed_entries(self) -> Array | None:
        return self.inner.observed_entries

    def unmasked(self) -> "Operator":
        return WithLevel(self.inner.unmasked())
