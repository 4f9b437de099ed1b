"""Self-tuning p-HMC as a kernel for ``numpyro.infer.MCMC``."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from phmc_jax import _inputs
from phmc_jax._trees import Numeric, PyTree, dtype_of, size
from phmc_jax.interop.numpyro.model import from_model, with_arguments
from phmc_jax.kernels.chains import ONE_STEP_PROBABILITY, advance
from phmc_jax.kernels.samplers import rwm
from phmc_jax.penalties import Penalty
from phmc_jax.sampling.pure import prepare_chains, warmup_plan
from phmc_jax.target import Target
from phmc_jax.warmup.adaptation import Adaptation, Settings, begin, learn
from phmc_jax.warmup.schedule import SEARCH_ITERATIONS, Stage, build_schedule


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
    adapt_state: Adaptation
    rng_key: jax.Array


class PHMC(MCMCKernel):
    """p-HMC on ``model`` with ``penalties`` on its sites, as in `from_model`.

    Vectorised chains pool their warm-up; sequential and parallel ones each tune alone. The
    keywords are those of `phmc_jax.sample`, and are held fixed if given.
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
    ) -> None:
        self.model, self._penalties = model, penalties
        self._fixed = (step_size, smoothing, num_steps, inverse_mass)
        self._target: Target
        self._schedule: np.ndarray

    def _fitted(self, z: PyTree, args: tuple, kwargs: dict) -> tuple[Target, PyTree, Settings]:
        target, positions, first = prepare_chains(
            with_arguments(self._target, args, kwargs), z, "init_params"
        )
        return target, positions, Settings(target, first, "p_hmc", *self._fixed)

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
        target, z, settings = self._fitted(z, model_args, model_kwargs)
        first = _drop_axis(z)
        if _inputs.is_concrete(z):
            for chain in range(len(keys)):  # refuses a start where U is not finite
                rwm(target, step_size=1.0).init(jax.tree.map(lambda x, c=chain: x[c], z))
        search = SEARCH_ITERATIONS * (settings.step_size is None)
        if num_warmup < search:
            raise ValueError(f"num_warmup must be {search} or more, unless step_size is given.")
        rows = build_schedule(num_warmup - search, size(first), search > 0)
        # A last row of zeros serves every iteration after warm-up.
        self._schedule = np.pad(rows, ((0, 1), (0, 0))).astype(dtype_of(first))
        zeros = jnp.zeros(len(keys), dtype_of(first))
        weights = jax.vmap(target.penalty.draw_weights)(keys, z)
        fields = (z, zeros, zeros, zeros.astype(jnp.int32), zeros, zeros > 0, weights)
        return _state(jnp.int32(0), fields, batched, begin(target, settings, z), rng_key)

    def sample(self, state: PHMCState, model_args: tuple, model_kwargs: dict) -> PHMCState:
        """One transition, which also tunes during warm-up."""
        keys, batched = _as_keys(state.rng_key)
        z = state.z if batched else _add_axis(state.z)
        target, z, settings = self._fitted(z, model_args, model_kwargs)
        warming = state.i < len(self._schedule) - 1
        row = jnp.asarray(self._schedule)[jnp.minimum(state.i, len(self._schedule) - 1)]
        streams = jax.vmap(lambda key: jax.random.bits(key, (2, 2), jnp.uint32))(keys)
        plan = warmup_plan(streams[0, 0], state.i, Stage(*row))
        chance = jnp.where(warming, plan.one_step_probability, ONE_STEP_PROBABILITY)
        shared = (target, state.adapt_state.tuning, plan._replace(one_step_probability=chance))
        after = advance(shared, (z, streams[:, 1]), capacity=1, store=None, with_smoothed=True)
        adaptation = jax.lax.cond(
            warming,
            lambda adaptation: learn(target, settings, adaptation, z, after, row),
            lambda adaptation: adaptation,
            state.adapt_state,
        )
        stats, weights = jax.tree.map(lambda leaf: leaf[:, 0], after.record[1:])
        named = (stats[name] for name in ("energy", "n_steps", "acceptance_rate", "diverging"))
        fields = (after.points.position, -stats["lp"], *named, weights)
        return _state(state.i + 1, fields, batched, adaptation, state.rng_key)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable[[PyTree], PyTree]:
        """From unconstrained values to constrained and deterministic ones."""
        return with_arguments(self._target, model_args, model_kwargs).recorded

    def get_diagnostics_str(self, state: PHMCState) -> str:
        """The text beside the progress bar."""
        return f"{state.num_steps} steps of size {state.adapt_state.tuning.step_size:.2e}"


def _state(
    index: jax.Array, per_chain: tuple, batched: bool, adaptation: Adaptation, key: jax.Array
) -> PHMCState:
    per_chain = per_chain if batched else _drop_axis(per_chain)
    return PHMCState._make((index, *per_chain, adaptation, key))


def _as_keys(key: jax.Array) -> tuple[jax.Array, bool]:
    """Typed keys with a chain axis, and whether they came with one."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    return key.reshape(-1), key.ndim > 0


def _add_axis(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[None], _inputs.as_position(tree))


def _drop_axis(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], tree)
