"""What BlackJAX expects of an algorithm: ``init`` and ``build_kernel``, and its names of settings.

Nothing here imports BlackJAX.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from phmc_jax._core.trees import Numeric, PyTree
from phmc_jax.mcmc.kernels.kernel import Kernel, State, check_integrator
from phmc_jax.mcmc.kernels.log_density import SmoothedLogDensity, target_of
from phmc_jax.mcmc.metropolis import Info
from phmc_jax.penalties.base import as_penalty
from phmc_jax.target import Target

Constructor = TypeVar("Constructor", bound=Callable[..., Kernel])
_OUR_NAMES = {"inverse_mass_matrix": "inverse_mass", "num_integration_steps": "num_steps"}


def _in_our_names(settings: dict[str, Any]) -> dict[str, Any]:
    for theirs, ours in _OUR_NAMES.items():
        if theirs in settings and ours in settings:
            raise TypeError(f"{theirs} is BlackJAX's name for {ours}. Pass one of the two.")
    return {_OUR_NAMES.get(name, name): value for name, value in settings.items()}


def as_blackjax_algorithm(construct: Constructor) -> Constructor:
    """Let a kernel's constructor be called as ``blackjax.hmc`` is, and tuned by BlackJAX."""
    accepted = inspect.signature(construct).parameters
    in_order = [name for name in ("step_size", "inverse_mass", "num_steps") if name in accepted]

    @functools.wraps(construct)
    def algorithm(target: Any, *positional: Any, **settings: Any) -> Kernel:
        if len(positional) > len(in_order):
            raise TypeError(
                f"After the target, {construct.__name__} takes {', '.join(in_order)} by position, "
                "as blackjax.hmc does. Pass the other settings by name."
            )
        # Only in BlackJAX's style of call is a plain function a log-density, and not a mistaken f.
        is_theirs = positional or _OUR_NAMES.keys() & settings
        if isinstance(target, SmoothedLogDensity) or (is_theirs and not isinstance(target, Target)):
            if "smoothing" in accepted:  # a plain one has no penalty to smooth
                settings.setdefault("smoothing", getattr(target, "smoothing", 1.0))
            target = target_of(target)
        by_position = dict(zip(in_order, positional, strict=False))
        return construct(target, **by_position, **_in_our_names(settings))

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

    def build_kernel(integrator: Callable | None = None) -> Callable[..., tuple[State, Info]]:
        """`step`. The integrator can only be the leapfrog, which BlackJAX passes by default."""
        check_integrator(integrator)
        return step

    vars(algorithm).update(init=init, build_kernel=build_kernel)
    return cast(Constructor, algorithm)
