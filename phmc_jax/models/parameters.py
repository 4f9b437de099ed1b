"""Read the priors of an operator's unknown parameters, and build the operator around them."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.tracing import trace
from phmc_jax._core.trees import Array, as_pytree
from phmc_jax.likelihoods.host import is_host_operator
from phmc_jax.likelihoods.likelihood import LOG_NOISE
from phmc_jax.likelihoods.operators import Operator, as_operator
from phmc_jax.likelihoods.parameters import SCORES, Parametric, score_leaf

_TAKEN = ("x", LOG_NOISE, "slopes", "intercept", "real", "imag", "magnitude", "log_dispersion")


def _quantiles(name: str, prior: Any) -> Array:
    """The prior's quantiles at the SCORES."""
    from scipy.special import ndtr

    if hasattr(prior, "ppf"):
        table = np.where(SCORES < 0, prior.ppf(ndtr(SCORES)), prior.isf(ndtr(-SCORES)))
    elif hasattr(prior, "icdf"):
        with jax.enable_x64():  # even so, it cannot tell higher probabilities from one
            table = np.asarray(prior.icdf(ndtr(np.clip(SCORES, -7, 7))), float)
    elif isinstance(prior, tuple | list) and len(prior) == 2:
        low, high = (_inputs.finite(each, f"the prior of {name}") for each in prior)
        table = low + (high - low) * ndtr(SCORES)
    else:
        raise TypeError(
            f"The prior of {name!r} must be a pair (low, high), for a uniform one, or a continuous "
            f"distribution of SciPy or NumPyro, but got {prior!r}."
        )
    is_known = _inputs.is_concrete(table)
    if table.shape != SCORES.shape or (
        is_known and not (np.isfinite(table).all() and (np.diff(table[abs(SCORES) < 1]) > 0).all())
    ):
        raise ValueError(
            f"The prior of {name!r} must be continuous and of one number, with low below high."
        )
    return table


class Unknowns(NamedTuple):
    """A user's function of the parameters, and their priors."""

    function: Callable
    quantiles: dict[str, Array]

    @classmethod
    def of(cls, function: Any, priors: Any) -> "Unknowns":
        """Check the arguments of `inverse_problem`."""
        if not isinstance(priors, Mapping) or not all(isinstance(name, str) for name in priors):
            raise TypeError("parameters must map names to priors, as in {'width': (0.5, 3.0)}.")
        if clash := [name for name in priors if name in (*_TAKEN, *map(score_leaf, priors))]:
            raise ValueError(f"A parameter cannot be called {clash[0]!r}. Choose another name.")
        if isinstance(function, Operator) or is_host_operator(function) or not callable(function):
            raise TypeError(
                "With parameters=, operator must be a function of them: lambda width: Blur(...), "
                "or lambda x, width: ... for the image x."
            )
        found = cls(function, {name: _quantiles(name, prior) for name, prior in priors.items()})
        if not (found._takes() or found._takes(None)):
            raise TypeError(f"operator must take the arguments {list(priors)}, by those names.")
        return found

    def _takes(self, *leading: None) -> bool:
        try:
            inspect.signature(self.function).bind(*leading, **self.quantiles)
        except TypeError:
            return False
        return True

    @property
    def medians(self) -> dict[str, Any]:
        """The median of each parameter's prior."""
        return {name: table[len(SCORES) // 2] for name, table in self.quantiles.items()}

    def at(self, values: dict[str, Any]) -> Operator:
        """The operator at these values."""
        if self._takes():
            return as_operator(self.function(**values))
        return as_operator(lambda x: self.function(x, **values))

    def operator(self, typical: Operator, prepared: Callable, like: np.ndarray) -> Parametric:
        """The operator as a traced function of the image and the parameters.

        ``prepared`` fits a user's operator to the data. ``typical`` is its result at the medians.
        """
        values = {name: np.zeros((), like.dtype) for name in self.quantiles}

        def traced(change: Callable[[Operator], Operator]) -> Callable:
            def apply(x: jax.Array, values: dict) -> jax.Array:
                return change(prepared(self.at(values))).apply(x)

            try:
                return trace(as_pytree(apply), like, values)
            except jax.errors.JAXTypeError as error:
                raise TypeError(
                    "operator must use its parameters through JAX, since they are differentiated: "
                    "write jnp.exp, not np.exp, and keep the shapes of its arrays fixed."
                ) from error

        has_mask = typical.observed_entries is not None
        whole = traced(lambda operator: operator.unmasked()) if has_mask else None
        return Parametric(traced(lambda operator: operator), whole, typical, self.quantiles)
