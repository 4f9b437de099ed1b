"""Self-tuning p-HMC as a kernel for ``numpyro.infer.MCMC``."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from numpyro.infer.initialization import init_to_uniform
from numpyro.infer.mcmc import MCMCKernel

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.flags import lenient
from phmc_jax._core.platforms import run_if
from phmc_jax._core.trees import Numeric, PyTree, dtype_of, pick, size
from phmc_jax.interop.numpyro.model import Reading, read_model
from phmc_jax.interop.numpyro.watch import Watch, watched
from phmc_jax.mcmc.adaptation.driver import WarmUp, WarmUpState, begin
from phmc_jax.mcmc.adaptation.schedule import schedule_for, then_sampling
from phmc_jax.mcmc.executor import Executor
from phmc_jax.mcmc.kernels.cache import fingerprint
from phmc_jax.mcmc.kernels.fixed import rwm
from phmc_jax.mcmc.move import Stage
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.potential import Point
from phmc_jax.mcmc.streams import Stream
from phmc_jax.penalties import Penalty
from phmc_jax.penalties.unknowns import draw_unknowns
from phmc_jax.run.planned import check_exactness, choice_of, settings_of
from phmc_jax.run.starts import Starts, starting_points
from phmc_jax.strategies.start import find_start
from phmc_jax.structure.locality import refuse_if_declared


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
    adapt_state: WarmUpState
    watch: Watch
    rng_key: jax.Array
    # The force and the energy at z, and a checksum of all that they were computed from.
    cache: tuple[Point, jax.Array]


class PHMC(MCMCKernel):
    """p-HMC on ``model`` with ``penalties`` on its sites, as in `from_model`.

    Vectorised chains pool their warm-up; sequential and parallel ones each tune alone. The samples
    include any unknown weights. It warns of a doubtful setup, of divergences and of stuck chains
    as it runs; ``phmc_jax.diagnostics.check(mcmc)`` then judges the draws as `sample` does.

    Args:
        model, penalties: As in `from_model`.
        step_size, smoothing, num_steps, inverse_mass, target_acceptance: As in `phmc_jax.sample`.
        plan: Likewise. It is made for the model that `from_model` returns.
        init_strategy: One of NumPyro's, such as ``numpyro.infer.init_to_median``.

    Example:
        >>> import numpyro
        >>> def model():
        ...     numpyro.sample("beta", numpyro.distributions.Laplace(jnp.zeros(3), 0.5))
        >>> kernel = PHMC(model)
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=200, num_samples=50, progress_bar=False)
        >>> mcmc.run(key)
        >>> mcmc.get_samples()["beta"].shape
        (50, 3)
    """

    sample_field = "z"
    default_fields = ("z", "diverging", "accept_prob", "potential_energy")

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
        plan: Plan | None = None,
        init_strategy: Callable = init_to_uniform,
    ) -> None:
        self.model = model
        self._penalties = penalties
        self._given_plan = plan
        self._init_strategy = init_strategy
        self._fixed = {
            "step_size": step_size,
            "smoothing": smoothing,
            "num_steps": num_steps,
            "inverse_mass": inverse_mass,
            "target_acceptance": target_acceptance,
        }
        self._reading: Reading
        self._plan: Plan
        self._schedule: Stage

    def _prepared(self, z: PyTree, args: tuple, kwargs: dict) -> Starts:
        target = self._reading.target(args, kwargs).replace(output=None)
        return starting_points(target, None, self._sites_of(z), None, "init_params")

    def _sites_of(self, z: PyTree) -> PyTree:
        """z without the unknown weights, which NumPyro reports only if they are part of it."""
        return {name: value for name, value in z.items() if name in self._reading.penalties}

    def _starts(self, keys: jax.Array, init_params: PyTree, args: tuple, kwargs: dict) -> PyTree:
        """Read the model, and find a start for each key unless ``init_params`` gives them."""
        read = functools.partial(read_model, self.model, self._penalties, args, kwargs)
        _, self._reading = read(None, self._init_strategy)
        if init_params is not None:
            return init_params

        def start(key: jax.Array) -> PyTree:
            model, _ = read(jax.random.fold_in(key, 0), self._init_strategy, self._reading)
            return model.initial_position

        return jax.vmap(start)(keys)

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
        given = init_params if batched or init_params is None else _add_axis(init_params)
        z = self._starts(keys, given, model_args, model_kwargs)
        target, z, first = self._prepared(z, model_args, model_kwargs)
        _inputs.warn_of_narrowing(model_args, dtype_of(z), "args")
        if _inputs.is_concrete(z):
            for chain in range(len(keys)):  # refuses a start where U is not finite
                rwm(target, step_size=1.0).init(pick(z, chain))
        check_exactness(target, first)
        settings = settings_of(target, first, self._given_plan, **self._fixed)
        choice = choice_of(target, first, settings, self._given_plan)
        stream = _stream(keys)
        # NumPyro makes exactly num_warmup iterations, so the search has to count among them.
        self._schedule = then_sampling(
            schedule_for(
                settings, num_warmup, size(first), num_chains=len(keys), counts_search=True
            )
        )
        self._plan = choice.plan
        is_ours = init_params is None and self._init_strategy is init_to_uniform
        disperses = is_ours and num_warmup > 0
        z, transform, _ = find_start(target, choice, z, stream.chains, disperses)
        adapt_state = Compiled(begin, light=True)(
            transform, WarmUp(target, self._plan.moves, settings, len(keys)), z
        )
        points = jax.eval_shape(jax.vmap(lambda x: adapt_state.sampler.point(target, x)), z)
        zeros = jnp.zeros(len(keys), dtype_of(z))
        weights = jax.vmap(lambda key, x: draw_unknowns(key, target.penalty, x))(keys, z)
        state = PHMCState(
            i=jnp.int32(0),
            z=weights | z,
            potential_energy=zeros,
            energy=zeros,
            num_steps=zeros.astype(jnp.int32),
            accept_prob=zeros,
            diverging=zeros > 0,
            weights=weights,
            adapt_state=adapt_state,
            watch=Watch(zeros, jnp.asarray(False)),
            rng_key=rng_key,
            cache=(optax.tree.zeros_like(points), jnp.uint32(0)),
        )
        return state if batched else _one_chain(state)

    @lenient
    def sample(self, state: PHMCState, model_args: tuple, model_kwargs: dict) -> PHMCState:
        """One transition, which also tunes during warm-up."""
        keys, batched = _as_keys(state.rng_key)
        z = state.z if batched else _add_axis(state.z)
        target, z, first = self._prepared(z, model_args, model_kwargs)
        driver = WarmUp(target, self._plan.moves, self._plan.settings, len(keys))
        schedule = jax.tree.map(jnp.asarray, self._schedule)
        stream = _stream(keys)
        executor = Executor()
        stage = pick(schedule, jnp.minimum(state.i, len(schedule.gain) - 1))
        shared = driver.shared(state.adapt_state, stream, state.i, stage)
        points, checksum = state.cache
        is_stale = checksum != fingerprint((target, shared.sampler, z))
        points = run_if(is_stale, lambda: executor.initialise(shared, z), points)
        chunk = executor.advance(shared, points, stream.chains)
        refuse_if_declared(target, first, chunk.is_certified)
        adapt_state = driver.learn(state.adapt_state, chunk, stage, executor)
        _, stats, weights = jax.tree.map(lambda leaf: leaf[:, 0], chunk.record)
        state = state._replace(
            i=state.i + 1,
            z=weights | chunk.positions,
            potential_energy=-stats["lp"],
            energy=stats["energy"],
            num_steps=stats["n_steps"],
            accept_prob=stats["acceptance_rate"],
            diverging=stats["diverging"],
            weights=weights,
            adapt_state=adapt_state,
            watch=watched(state.watch, stats, state.i + 2 - len(schedule.gain)),
            cache=(chunk.points, fingerprint((target, shared.sampler, chunk.positions))),
        )
        return state if batched else _one_chain(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable[[PyTree], PyTree]:
        """From unconstrained values to constrained and deterministic ones."""
        target = self._reading.target(model_args, model_kwargs)
        return lambda z: z | target.recorded(self._sites_of(z))

    def get_diagnostics_str(self, state: PHMCState) -> str:
        """The text beside the progress bar."""
        return (
            f"{state.num_steps} steps of size {state.adapt_state.sampler.trajectory.step_size:.2e}"
        )


def _stream(keys: jax.Array) -> Stream:
    words = jax.vmap(lambda key: jax.random.bits(key, (2, 2), jnp.uint32))(keys)
    return Stream(words[0, 0], words[:, 1])


def _one_chain(state: PHMCState) -> PHMCState:
    shared = {"i", "adapt_state", "watch", "rng_key", "cache"}
    own = {name: value for name, value in state._asdict().items() if name not in shared}
    return state._replace(**pick(own, 0))


def _as_keys(key: jax.Array) -> tuple[jax.Array, bool]:
    """Typed keys with a chain axis, and whether they came with one."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    return key.reshape(-1), key.ndim > 0


def _add_axis(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[None], _inputs.as_position(tree))
