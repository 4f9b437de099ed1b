"""Tell whether the data pin a few entries so firmly that an unknown weight makes no funnel.

The funnel's neck is where the penalised entries vanish. If the data all but rule that out, the
weight can stay integrated out, which saves fitting and compiling a transform.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._compiling import Compiled, is_tracing
from phmc_jax._trees import Array, flatten, size
from phmc_jax.hyperparameters.base import DATA_TERM
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.seminorms import is_centred_at_zero
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.planning import thresholds as limits
from phmc_jax.planning.options import free_entries, is_coupled_regression
from phmc_jax.transforms.approximation import Approximation

_NEWTON_STEPS = 10
_CONVERGED = 0.01  # the most that a further step would lower f by
# On separable classes each Newton step raises the log odds by about one, without end.
_SATURATED = _NEWTON_STEPS - 2


def _least_f(problem: Approximation, is_fitted: Array) -> jax.Array:
    """The minimum of f with all other entries at zero, or NaN if Newton's method finds none."""
    target, like, hyperparameters = problem
    assert target.likelihood is not None
    held = [like[name] for name in hyperparameters.leaves]
    signal = flatten(problem.signal) * is_fitted
    theta = jnp.array([0] * hyperparameters.num_weights + held, signal.dtype)
    identity = jnp.eye(len(signal), dtype=signal.dtype)

    def improve(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        data = problem.terms(state[0], theta)[DATA_TERM]
        hessian = jnp.where(
            is_fitted & is_fitted[:, None], jax.vmap(data.hessian)(identity), identity
        )
        step = jax.scipy.linalg.solve(hessian, data.negative_gradient * is_fitted, assume_a="pos")
        return state[0] + step, step @ data.negative_gradient / 2

    signal, fall = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, (signal, 0 * signal[0]))
    position = problem.position(signal, theta)
    is_found = fall < _CONVERGED
    if target.likelihood.family.may_separate:
        is_found &= jnp.max(jnp.abs(target.likelihood.predictor(position))) < _SATURATED
    return jnp.where(is_found, target.smooth(position), jnp.nan)


def is_pinned(problem: Approximation) -> bool:
    """Whether the Bayesian information criterion decisively prefers the fit to the neck."""
    target, like, hyperparameters = problem
    f = target.likelihood
    count = size(problem.signal)
    if (
        f is None
        or f.needs_smoothing
        or count > limits.MOST_PINNED
        or is_constrained(target.penalty)
    ):
        return False
    if not _inputs.is_concrete(problem) or is_tracing() or is_coupled_regression(problem):
        return False
    is_free = np.isin(np.arange(count), free_entries(problem))
    num_penalised = count - is_free.sum()
    weights = [each for each, _ in unknown_weights(target.penalty, like)]
    has_one_neck = len(weights) == 1 and is_centred_at_zero(weights[0].norm)
    has_only_noise = all(each.term == DATA_TERM for each in hyperparameters.members[1:])
    if not (has_one_neck and has_only_noise and weights[0].known_rank == num_penalised):
        return False
    least_f = Compiled(_least_f, light=True)
    in_neck, fitted = (float(least_f(problem, mask)) for mask in (is_free, np.ones(count, bool)))
    return in_neck - fitted > num_penalised * math.log(f.observed.size) / 2 + limits.DECISIVE
