"""What BlackJAX expects of an algorithm: ``init`` and ``build_kernel``, and its names of settings.

Nothing here imports BlackJAX.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from phmc_jax._trees import Numeric, PyTree
from phmc_jax.kernels.kernel import Kernel, State
from phmc_jax.kernels.log_density import SmoothedLogDensity, target_of
from phmc_jax.kernels.metropolis import Info
from phmc_jax.penalties.base import as_penalty

Constructor = TypeVar("Constructor", bound=Callable[..., Kernel])
_OUR_NAMES = {"inverse_mass_matrix": "inverse_mass", "num_integration_steps": "num_steps"}


def _in_our_names(settings: dict[str, Any]) -> dict[str, Any]:
    for theirs, ours in _OUR_NAMES.items():
        if theirs in settings and ours in settings:
            raise TypeError(f"{theirs} is BlackJAX's name for {ours}. Pass one of the two.")
    return {_OUR_NAMES.get(name, name): value for name, value in settings.items()}


def as_blackjax_algorithm(construct: Constructor) -> Constructor:
    """Let a kernel's constructor stand wherever ``blackjax.hmc`` does."""
    accepted = inspect.signature(construct).parameters

    @functools.wraps(construct)
    def algorithm(target: Any, **settings: Any) -> Kernel:
        if isinstance(target, SmoothedLogDensity):
            settings = (
                {"smoothing": target.smoothing} if "smoothing" in accepted else {}
            ) | settings
            target = target.target
        return construct(target, **_in_our_names(settings))

    def init(position: PyTree, logdensity_fn: Any) -> State:
        """The state of a chain. The first step renews its cache, under its own settings."""
        any_settings = {
            name: 1 for name in ("step_size", "num_steps", "smoothing") if name in accepted
        }
        return construct(target_of(logdensity_fn), **any_settings).init(position)

    def step(
        rng_key: jax.Array,
        state: State,
        logdensity_fn: Any,
        step_size: Numeric,
        inverse_mass_matrix: PyTree = None,
        num_integration_steps: Numeric | None = None,
        *,
        penalty: PyTree = None,
        **settings: Any,
    ) -> tuple[State, Info]:
        """One transition. ``−penalty(x)`` is the term of the log-density to smooth."""
        given = {"inverse_mass": inverse_mass_matrix, "num_steps": num_integration_steps}
        settings |= {name: value for name, value in given.items() if value is not None}
        if isinstance(logdensity_fn, SmoothedLogDensity):
            return algorithm(logdensity_fn, step_size=step_size, **settings).step(rng_key, state)
        target = target_of(logdensity_fn, as_penalty(penalty))
        if "smoothing" in accepted and not jax.tree.leaves(target.penalty):
            settings.setdefault("smoothing", 1.0)  # there is nothing to smooth
        return construct(target, step_size=step_size, **settings).step(rng_key, state)

    vars(algorithm).update(init=init, build_kernel=lambda: step)
    return cast(Constructor, algorithm)
