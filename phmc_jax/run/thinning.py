"""How many transitions a draw takes by default.

A small problem's call is mostly compilation, and its draws are correlated. Several transitions for
each draw then multiply the effective sample size at almost no cost. That cost is counted from the
target's program and never read from a clock, so that a key always gives the same draws.

A long run is not mostly compilation, so there the thinning tapers: it halves whenever the draws
double, beyond the first thousand. That bounds its cost, and a run of any length is still the
beginning of every longer one.

The unit of work is one operation on one entry, of which a core does about three a nanosecond.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from phmc_jax._core.tracing import nested
from phmc_jax._core.trees import PyTree, size
from phmc_jax.mcmc.adaptation.driver import mean_steps
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.mcmc.tuning import Sampler
from phmc_jax.target import Target

# The further transitions may take this much work, which is about a tenth of a first call.
_SPARE_WORK = 4e9
# A call that fits a transform takes this many times as long, and can spare as much more.
_TRANSFORM_FACTOR = 2
# Tuned chains seldom have a longer autocorrelation time, so more transitions would add little.
_MOST_TRANSITIONS = 8
_FIRST_DRAWS = 1000  # of each chain, before the thinning tapers
_START_OF_OPERATION = 30  # the fixed work of any operation, however small its arrays
_PRODUCTS_A_UNIT = 8  # a matrix product does this many multiplications in one unit
_PRODUCTS_IN_MEMORY = 4  # a matrix–vector product does this many, as memory limits it
# A gradient costs about two evaluations more, and the rest of a transition about four steps.
_EVALUATIONS_A_STEP = 3
_OTHER_STEPS = 4
_PASSES_A_STEP = 10  # over the position, by the leapfrog, the smoothing and a transform
# These only change how the next operation reads its input.
_FREE = ("broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "transpose")
# The work of these grows as such a power of their number of entries.
_POWERS = dict.fromkeys(("cholesky", "eigh", "lu", "qr", "svd", "fft", "sort"), 1.5)


class Thinning(NamedTuple):
    """The transitions for each of the first draws, and whether later draws take fewer."""

    thin: int = 1
    tapers: bool = False

    @property
    def changes(self) -> list[int]:
        """The numbers of draws after which the transitions for each draw are halved."""
        return [_FIRST_DRAWS << k for k in range(self.tapers * (self.thin.bit_length() - 1))]

    def after(self, num_draws: int) -> tuple[int, int]:
        """The transitions that the first ``num_draws`` draws take in all, and the next alone."""
        lengths = np.diff([0, *(each for each in self.changes if each <= num_draws), num_draws])
        thins = self.thin >> np.arange(len(lengths))
        return int(lengths @ thins), int(thins[-1])


def _work(jaxpr: Any) -> float:
    """A rough count of the work in a program. It is infinite if a loop's length is unknown."""
    work = 0.0
    for each in jaxpr.eqns:
        name = each.primitive.name
        entries = [math.prod(getattr(v.aval, "shape", ())) for v in (*each.invars, *each.outvars)]
        if name == "while" or "callback" in name:
            return math.inf
        if inner := nested(each):
            work += each.params.get("length", 1) * sum(map(_work, inner))
        elif name in ("dot_general", "conv_general_dilated"):
            work += _START_OF_OPERATION + math.prod(entries) ** 0.5 / _PRODUCTS_A_UNIT
        elif name not in _FREE:
            # A factorisation of a square matrix of n entries takes n^1.5 operations.
            work += _START_OF_OPERATION + max(entries, default=0) ** _POWERS.get(name, 1)
    return work


def _work_of_step(target: Target, like: PyTree) -> float:
    """A rough count of the work in one leapfrog step of one chain, without a mass matrix."""
    of_energy = _work(jax.make_jaxpr(lambda x: target.smooth(x) + target.penalty.value(x))(like))
    return _EVALUATIONS_A_STEP * of_energy + _PASSES_A_STEP * size(like)


def _affordable(work: float, num_chains: int) -> int:
    """How many transitions of this much work a draw can take."""
    return int(np.clip(1 + _SPARE_WORK / (work * num_chains * _FIRST_DRAWS), 1, _MOST_TRANSITIONS))


def may_be_thinned(target: Target, like: PyTree, num_chains: int) -> bool:
    """False if `default_thin` will be 1, whatever warm-up finds."""
    least = (1 + _OTHER_STEPS) * _work_of_step(target, like) / _TRANSFORM_FACTOR
    return _affordable(least, num_chains) > 1


def default_thin(target: Target, sampler: Sampler, num_chains: int) -> int:
    """How many transitions each of the first draws takes, given the tuned sampler."""
    if not sampler.trajectory.is_one_trajectory:  # then its work is not counted here
        return 1
    matrices = (sampler.transform, sampler.trajectory.mass.correlation.as_matrix())
    work = _work_of_step(target, sampler.spread) + size(matrices) / _PRODUCTS_IN_MEMORY
    work *= float(mean_steps(sampler.trajectory)) + _OTHER_STEPS
    is_plain = isinstance(sampler.transform, Untransformed)
    return _affordable(work if is_plain else work / _TRANSFORM_FACTOR, num_chains)
