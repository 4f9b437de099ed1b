"""Read the unknown parameters of an operator, such as the width of a blur, and their priors.

The user's function either builds an operator, ``function(width)``, or is one, ``function(x,
width)``. A prior is kept as a table of its quantiles; `likelihoods.parameters` says why.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.tracing import trace
from phmc_jax._core.trees import Array, as_pytree
from phmc_jax.likelihoods.host import is_host_operator
from phmc_jax.likelihoods.likelihood import LOG_NOISE
from phmc_jax.likelihoods.operators import Operator, as_operator
from phmc_jax.likelihoods.parameters import SCORES, Parametric, score_leaf

# The names of the other leaves that a position or a draw may have.
_TAKEN = ("x", LOG_NOISE, "slopes", "intercept", "real", "imag", "magnitude", "log_dispersion")


def _quantiles(name: str, prior: Any) -> Array:
    """The prior's quantiles at the probabilities whose standard normal scores are the SCORES."""
    from scipy.special import ndtr

    if hasattr(prior, "ppf"):  # SciPy's
        table = np.where(SCORES < 0, prior.ppf(ndtr(SCORES)), prior.isf(ndtr(-SCORES)))
    elif hasattr(prior, "icdf"):  # NumPyro's
        with jax.enable_x64():  # even so, the probability of a score above 7 is rounded to one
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


def _takes(function: Callable, named: Mapping[str, Any], *leading: None) -> bool:
    """Whether the function can be called with these positional and named arguments."""
    try:
        inspect.signature(function).bind(*leading, **named)
    except TypeError:
        return False
    return True


def read_priors(function: Any, priors: Any) -> dict[str, Array]:
    """Check the ``operator`` and ``parameters`` of `inverse_problem`, and tabulate each prior."""
    if not isinstance(priors, Mapping) or not all(isinstance(name, str) for name in priors):
        raise TypeError("parameters must map names to priors, as in {'width': (0.5, 3.0)}.")
    if clash := [name for name in priors if name in (*_TAKEN, *map(score_leaf, priors))]:
        raise ValueError(f"A parameter cannot be called {clash[0]!r}. Choose another name.")
    if isinstance(function, Operator) or is_host_operator(function) or not callable(function):
        raise TypeError(
            "With parameters=, operator must be a function of them: lambda width: Blur(...), "
            "or lambda x, width: ... for the image x."
        )
    if not (_takes(function, priors) or _takes(function, priors, None)):
        raise TypeError(f"operator must take the arguments {list(priors)}, by those names.")
    return {name: _quantiles(name, prior) for name, prior in priors.items()}


def operator_at(function: Callable, values: dict[str, Any]) -> Operator:
    """The operator at these values of its parameters."""
    builds = _takes(function, values)
    return as_operator(function(**values) if builds else lambda x: function(x, **values))


def parametric(
    function: Callable,
    quantiles: dict[str, Array],
    prepared: Callable[[Operator], Operator],
    typical: Operator,
    like: np.ndarray,
) -> Parametric:
    """The operator as a traced function of an image like this one, and of the parameters.

    ``prepared`` fits a user's operator to the data, and ``typical`` is what it gave at the medians
    of the priors.
    """

    def apply(x: jax.Array, values: dict) -> jax.Array:
        return prepared(operator_at(function, values)).apply(x)

    def apply_unmasked(x: jax.Array, values: dict) -> jax.Array:
        return prepared(operator_at(function, values)).unmasked().apply(x)

    values = {name: np.zeros((), like.dtype) for name in quantiles}
    try:
        traced = trace(as_pytree(apply), like, values)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "operator must use its parameters through JAX, since they are differentiated: "
            "write jnp.exp, not np.exp, and keep the shapes of its arrays fixed."
        ) from error
    is_whole = typical.observed_entries is None
    whole = None if is_whole else trace(as_pytree(apply_unmasked), like, values)
    return Parametric(typical, traced, whole, quantiles)
