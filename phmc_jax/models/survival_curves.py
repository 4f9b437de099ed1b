"""The predictions of Cox's model: each row's chance to survive beyond some times.

That chance is exp(−r · H(t)), for the row's hazard ratio r and the cumulative baseline hazard H of
its stratum. The partial likelihood has no H, so one is drawn for each draw of the coefficients. It
jumps at each time of an event by a Gamma variate, whose shape is the number of events then, and
whose rate is the sum of the hazard ratios of the rows at risk. That is the posterior of H under the
vague prior for which Breslow's partial likelihood is the marginal likelihood.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import PyTree, dtype_of
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.models.follow_up import FollowUp, rounding
from phmc_jax.models.readers import in_chunks
from phmc_jax.target import cast_floats


@Compiled
def _risk_sums(likelihood: Any, rows: jax.Array, draws: PyTree) -> jax.Array:
    """For each draw, the sum of the hazard ratios of all at risk at the time of each given row."""
    return jax.vmap(lambda x: likelihood.family.risk_sums(likelihood.predictor(x))[0][rows])(draws)


@Compiled
def _surviving(places: jax.Array, ratios: jax.Array, hazards: jax.Array) -> jax.Array:
    return jnp.exp(-ratios[:, :, None] * hazards[:, places])


def survival_curves(
    likelihood: Likelihood,
    follow_up: FollowUp,
    draws: PyTree,
    ratios: np.ndarray,
    strata: np.ndarray,
    times: Any,
    generator: np.random.Generator,
) -> np.ndarray:
    """The chances to survive, with axes (chain, draw, row, time).

    Args:
        likelihood, follow_up: Those of the model's own rows, which give the baseline hazard.
        draws: The positions.
        ratios: The hazard ratios of the rows to predict, with axes (chain, draw, row).
        strata: The stratum of each of those rows.
        times: None means each time of an event.
        generator: It draws the baseline hazards.
    """
    rows = np.flatnonzero(likelihood.observed > 0)
    keys = np.column_stack([follow_up.strata, follow_up.times])[rows]
    # A jump is a stratum and a time at which that has an event.
    jumps, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    own = cast_floats(likelihood, dtype_of(draws))
    at_risk = in_chunks(functools.partial(_risk_sums, own, rows[first]), draws)
    steps = generator.gamma(np.bincount(inverse.ravel(), likelihood.observed[rows]), 1 / at_risk)
    asked = (
        np.unique(jumps[:, 1]) if times is None else np.ravel(_inputs.non_negative(times, "times"))
    )
    slack = rounding(asked, follow_up.times)

    # `hazards` holds zero, and then H after each jump. `places` says where in it each row finds its
    # own H at each time.
    hazards = np.zeros((*steps.shape[:2], 1 + len(jumps)), at_risk.dtype)
    places = np.zeros((len(strata), len(asked)), np.int32)
    for stratum in np.unique(strata):
        end = follow_up.times[follow_up.strata == stratum].max(initial=0)
        if times is not None and (asked - slack > end).any():
            row = np.argmax(strata == stratum)
            where = f" in the stratum of row {row}" if follow_up.strata.any() else ""
            raise ValueError(
                f"times reaches {asked.max():g}, but no row{where} was followed beyond {end:g}, "
                "and Cox's model says nothing of later times."
            )
        its = np.flatnonzero(jumps[:, 0] == stratum)
        hazards[..., 1 + its] = np.cumsum(steps[..., its], -1)
        passed = np.searchsorted(jumps[its, 1], asked + slack, "right")
        places[strata == stratum] = np.append(0, 1 + its)[passed]
    return in_chunks(functools.partial(_surviving, places), ratios, hazards)
