"""A tuned sampler as a kernel with a pure ``init`` and ``step``."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled, is_tracing
from phmc_jax._core.derivatives import forward_mode_only
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import Node, PyTree
from phmc_jax.mcmc.kernels.cache import check_first_point, fingerprint, up_to_date
from phmc_jax.mcmc.kernels.kernel import RANDOM_LENGTH
from phmc_jax.mcmc.kernels.log_density import target_of
from phmc_jax.mcmc.metropolis import Info
from phmc_jax.mcmc.potential import Point
from phmc_jax.mcmc.sweep import Shared, Sweep, sampling_span
from phmc_jax.mcmc.tuning import OutdatedTuning, Sampler, Tuning
from phmc_jax.penalties.unknowns import typical_unknowns
from phmc_jax.run.planned import check_exactness
from phmc_jax.run.pure import renewed_tuning
from phmc_jax.run.reuse import check_is_tuning, sampler_of
from phmc_jax.target import (
    Target,
    check_is_target,
    prepare,
    with_fewer_rows,
)


class TunedState(NamedTuple):
    """A chain's position and its unknown weights. The rest is a cache that renews itself."""

    position: PyTree
    weights: dict[str, jax.Array]
    point: Point
    fingerprint: jax.Array


def _point(target: Target, sampler: Sampler, x: PyTree) -> Point:
    return sampler.point(target, x).without_smoothed()


@Compiled
def _init(target: Target, sampler: Sampler, x: PyTree) -> tuple[TunedState, jax.Array]:
    x = sampler.transform.feasible(target, x)
    point = _point(target, sampler, x)
    state = TunedState(
        x, typical_unknowns(target.penalty, x), point, fingerprint((target, sampler, x))
    )
    return state, target(x)


@Compiled
def _step(
    target: Target, sampler: Sampler, key: jax.Array, length_key: jax.Array, state: TunedState
) -> tuple[TunedState, Info]:
    point = up_to_date(_point, (target, sampler, state.position), state.point, state.fingerprint)
    own_key = jax.random.bits(key, (3, 2), jnp.uint32)[1]
    shared_key, _, (index, _) = jax.random.bits(length_key, (3, 2), jnp.uint32)
    span = sampling_span(shared_key, 0, 1, 1)._replace(first=(index >> 1).astype(jnp.int32))
    sweep = Sweep(Shared(target, sampler, span))
    chain, _ = sweep.step(0, sweep.start(point)[0], own_key)
    x, lp, weights = sweep.read(0, chain.point, own_key)
    state = TunedState(x, weights, chain.point, fingerprint((target, sampler, x)))
    return forward_mode_only((state, chain.info._replace(lp=lp)), RANDOM_LENGTH)


class TunedKernel(Node):
    """What `kernel` returns. It is a pytree."""

    target: Target
    tuning: Tuning

    def _prepared(self, position: PyTree, log_density: Any) -> tuple[Target, Sampler, PyTree]:
        target = self.target if log_density is None else target_of(log_density, self.target.penalty)
        target, x = prepare(target.replace(output=None), position)
        if is_tracing() and _inputs.is_concrete(target):  # then it happens once, and not each step
            target = with_fewer_rows(target)
        sampler = sampler_of(self.tuning, target, x, "The position, which has no chain axis,")
        return target, sampler, x

    @lenient
    def init(self, position: PyTree, key: Any = None, *, logdensity_fn: Any = None) -> TunedState:
        """The state of a chain at ``position``. The other arguments are as for `p_hmc`'s kernel."""
        target, sampler, x = self._prepared(position, key if callable(key) else logdensity_fn)
        state, value = _init(target, sampler, x)
        check_exactness(target, x)
        check_first_point(target, x, state.point, value)
        return state

    @lenient
    def step(
        self,
        key: jax.Array,
        state: TunedState,
        logdensity_fn: Any = None,
        *,
        length_key: jax.Array | None = None,
    ) -> tuple[TunedState, Info]:
        """One transition. Each call traces f, so a loop of many belongs inside ``jit``.

        Under ``vmap`` every chain waits for the longest trajectory, which is 1.4 times the mean.
        Give all chains one ``length_key``, a new one at each step, and they take the same number
        of leapfrog steps. They remain exact, with momenta and tests of their own.
        """
        target, sampler, x = self._prepared(state.position, logdensity_fn)
        keys = map(_inputs.as_key, (key, key if length_key is None else length_key))
        return _step(target, sampler, *keys, state._replace(position=x))


def kernel(target: Target, tuning: Tuning) -> TunedKernel:
    """The sampler that warm-up found, with its transform, its tiles and its draws of the weights.

    It is for one chain, so ``vmap`` it over many. The target may differ from the one that was
    tuned on, in its numbers though not in its shapes: a Gibbs sweep can build a kernel on new data
    at every turn, and keep the same state.

    Args:
        target: What to sample.
        tuning: From `warm_up`, or ``result.tuning``.

    Returns:
        A kernel. ``init(position)`` gives a state, which has ``position`` and the unknown
        ``weights``. ``step(key, state)`` gives the next state and an info, as `p_hmc` does.

    Example:
        >>> positions, tuning = phmc.warm_up(key, target, jnp.zeros(3))
        >>> tuned = kernel(target, tuning)
        >>> states = jax.vmap(tuned.init)(positions)
        >>> states, infos = jax.vmap(tuned.step)(jax.random.split(key, 4), states)
        >>> states.position.shape
        (4, 3)
    """
    check_is_target(target)
    check_is_tuning(tuning)
    if isinstance(tuning, OutdatedTuning):
        _, tuning = renewed_tuning(jax.random.key(0), target, tuning.positions, tuning)
    return TunedKernel(target, tuning)
