"""Self-tuning p-HMC as a kernel for ``numpyro.infer.MCMC``."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.mcmc import MCMCKernel

from phmc_jax import _inputs
from phmc_jax._flags import lenient
from phmc_jax._trees import Numeric, PyTree, dtype_of, pick
from phmc_jax.interop.numpyro.model import from_model, with_arguments
from phmc_jax.kernels.executor import Executor
from phmc_jax.kernels.fixed import rwm
from phmc_jax.kernels.streams import Stream
from phmc_jax.penalties import Penalty
from phmc_jax.penalties.unknown_weight import draw_weights
from phmc_jax.sampling.starts import starting_points
from phmc_jax.target import Target
from phmc_jax.warmup.adaptation import Adaptation
from phmc_jax.warmup.learning import AdaptationState
from phmc_jax.warmup.schedule import Stage, then_sampling
from phmc_jax.warmup.settings import Settings


class PHMCState(NamedTuple):
    """The fields that ``extra_fields`` can name, under NumPyro's own names where it has them."""

    i: jax.Array
    z: PyTree
    potential_energy: jax.Array
    energy: jax.Array
    num_steps: jax.Array
    accept_prob: jax.Array
    diverging: jax.Array
    weights: dict[str, jax.Array]
    adapt_state: AdaptationState
    rng_key: jax.Array


class PHMC(MCMCKernel):
    """p-HMC on ``model`` with ``penalties`` on its sites, as in `from_model`.

    Vectorised chains pool their warm-up; sequential and parallel ones each tune alone.

    Args:
        model, penalties: As in `from_model`.
        step_size, smoothing, num_steps, inverse_mass, target_acceptance: As in `phmc_jax.sample`.

    Example:
        >>> import numpyro
        >>> def model():
        ...     numpyro.sample("beta", numpyro.distributions.Normal(jnp.zeros(3)))
        >>> kernel = PHMC(model, {"beta": phmc.penalties.L1(2.0)})
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=200, num_samples=50, progress_bar=False)
        >>> mcmc.run(key)
        >>> mcmc.get_samples()["beta"].shape
        (50, 3)
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(
        self,
        model: Callable[..., Any],
        penalties: Mapping[str, Penalty] | None = None,
        *,
        step_size: Numeric | None = None,
        smoothing: Numeric | None = None,
        num_steps: Numeric | None = None,
        inverse_mass: PyTree = None,
        target_acceptance: Numeric | None = None,
    ) -> None:
        self.model, self._penalties = model, penalties
        self._fixed = {
            "step_size": step_size,
            "smoothing": smoothing,
            "num_steps": num_steps,
            "inverse_mass": inverse_mass,
            "target_acceptance": target_acceptance,
        }
        self._target: Target
        self._schedule: Stage

    def _prepared(self, z: PyTree, args: tuple, kwargs: dict) -> tuple[Adaptation, PyTree]:
        target = with_arguments(self._target, self.model, args, kwargs).replace(output=None)
        target, positions, first = starting_points(target, None, z, None, "init_params")
        return Adaptation(target, Settings(target, first, **self._fixed)), positions

    @lenient
    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: PyTree,
        model_args: tuple,
        model_kwargs: dict,
    ) -> PHMCState:
        """The state of one chain, or of a batch of chains if the key is a batch."""
        keys, batched = _as_keys(rng_key)

        def posterior(key: jax.Array | None) -> Any:
            return from_model(
                self.model, self._penalties, args=model_args, kwargs=model_kwargs, key=key
            )

        self._target = posterior(None).target
        if init_params is None:
            z = jax.vmap(lambda key: posterior(jax.random.fold_in(key, 0)).initial_position)(keys)
        else:
            z = init_params if batched else _add_axis(init_params)
        adaptation, z = self._prepared(z, model_args, model_kwargs)
        if _inputs.is_concrete(z):
            for chain in range(len(keys)):  # refuses a start where U is not finite
                rwm(adaptation.target, step_size=1.0).init(pick(z, chain))
        # NumPyro makes exactly num_warmup iterations, so the search has to count among them.
        schedule = adaptation.schedule(pick(z, 0), num_warmup, counts_search=True)
        self._schedule = then_sampling(schedule)
        settings = adaptation.settings.replace(disperses=init_params is None and num_warmup > 0)
        start = adaptation.replace(settings=settings).start(z, _stream(keys))
        z = start.positions
        zeros = jnp.zeros(len(keys), dtype_of(z))
        state = PHMCState(
            i=jnp.int32(0),
            z=z,
            potential_energy=zeros,
            energy=zeros,
            num_steps=zeros.astype(jnp.int32),
            accept_prob=zeros,
            diverging=zeros > 0,
            weights=jax.vmap(lambda key, x: draw_weights(key, adaptation.target.penalty, x))(
                keys, z
            ),
            adapt_state=adaptation.init(start),
            rng_key=rng_key,
        )
        return state if batched else _one_chain(state)

    @lenient
    def sample(self, state: PHMCState, model_args: tuple, model_kwargs: dict) -> PHMCState:
        """One transition, which also tunes during warm-up."""
        keys, batched = _as_keys(state.rng_key)
        z = state.z if batched else _add_axis(state.z)
        adaptation, z = self._prepared(z, model_args, model_kwargs)
        schedule = jax.tree.map(jnp.asarray, self._schedule)
        stage = pick(schedule, jnp.minimum(state.i, len(schedule.gain) - 1))
        adapt_state, chunk = adaptation.iterate(
            state.adapt_state, z, _stream(keys), state.i, stage, Executor()
        )
        _, stats, weights = jax.tree.map(lambda leaf: leaf[:, 0], chunk.record)
        state = state._replace(
            i=state.i + 1,
            z=chunk.positions,
            potential_energy=-stats["lp"],
            energy=stats["energy"],
            num_steps=stats["n_steps"],
            accept_prob=stats["acceptance_rate"],
            diverging=stats["diverging"],
            weights=weights,
            adapt_state=adapt_state,
        )
        return state if batched else _one_chain(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable[[PyTree], PyTree]:
        """From unconstrained values to constrained and deterministic ones."""
        return with_arguments(self._target, self.model, model_args, model_kwargs).recorded

    def get_diagnostics_str(self, state: PHMCState) -> str:
        """The text beside the progress bar."""
        return f"{state.num_steps} steps of size {state.adapt_state.tuning.step_size:.2e}"


def _stream(keys: jax.Array) -> Stream:
    words = jax.vmap(lambda key: jax.random.bits(key, (2, 2), jnp.uint32))(keys)
    return Stream(words[0, 0], words[:, 1])


def _one_chain(state: PHMCState) -> PHMCState:
    shared = {"i", "adapt_state", "rng_key"}
    own = {name: value for name, value in state._asdict().items() if name not in shared}
    return state._replace(**pick(own, 0))


def _as_keys(key: jax.Array) -> tuple[jax.Array, bool]:
    """Typed keys with a chain axis, and whether they came with one."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    return key.reshape(-1), key.ndim > 0


def _add_axis(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[None], _inputs.as_position(tree))
