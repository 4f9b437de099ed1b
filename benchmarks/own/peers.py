"""The same posteriors for NumPyro's NUTS, and for nutpie's with its low-rank mass."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.own.problems import RATE, Problem

NUM_CHAINS = 2
NUM_WARMUP = 500


class Unconstrained(NamedTuple):
    """A posterior on the whole of a vector space, and the way back to its position and weight."""

    potential: Callable[[jax.Array], jax.Array]
    quantities: Callable[[jax.Array], dict]
    start: jax.Array


def unconstrained(problem: Problem, is_centred: bool) -> Unconstrained:
    """Positive numbers go by their logarithms.

    The centred form moves x itself. The other moves the entries or the differences of x, times
    the weight, so that their prior is a standard Laplace or exponential.
    """
    is_known = problem.weight is not None
    is_positive = problem.prior == "positive"
    start = problem.start | ({} if is_known else {"weight": np.zeros(())})
    start["x"] = np.log(start["x"]) if is_positive else start["x"]
    vector, unravel = ravel_pytree(start)

    def quantities(vector: jax.Array) -> dict:
        z = unravel(vector)
        weight = problem.weight if is_known else jnp.exp(z["weight"])
        x = jnp.exp(z["x"]) if is_positive else z["x"]
        if not is_centred:
            x = jnp.cumsum(x.at[1:].divide(weight), 0) if problem.prior == "steps" else x / weight
        return z | {"x": x} | ({} if is_known else {"weight": weight})

    def potential(vector: jax.Array) -> jax.Array:
        position = quantities(vector)
        weight = position.pop("weight", problem.weight)
        terms = jnp.diff(position["x"], axis=0) if problem.prior == "steps" else position["x"]
        energy = problem.f(position) + weight * jnp.sum(jnp.abs(terms))
        energy -= jnp.sum(unravel(vector)["x"]) if is_positive else 0
        if is_known:
            return energy
        return energy + RATE * weight - (1 + is_centred * terms.size) * jnp.log(weight)

    return Unconstrained(potential, quantities, vector)


def forms_of(problem: Problem) -> tuple[bool, ...]:
    """The values of ``is_centred`` that give different forms."""
    return (True,) if problem.weight is not None and problem.prior != "steps" else (True, False)


def entries_of(draws: dict) -> np.ndarray:
    """The draws of all quantities, with axes (chain, draw, entry)."""
    columns = [np.reshape(draws[name], (*np.shape(draws[name])[:2], -1)) for name in sorted(draws)]
    return np.concatenate(columns, -1, dtype=float)


def _over_devices(run: Callable) -> Callable:
    """A chain method for NumPyro: each device runs an equal share of the chains, in turn."""

    def run_all(chains: Any) -> Any:
        count = math.gcd(jax.local_device_count(), len(jax.tree.leaves(chains)[0]))
        shares = jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[1:]), chains)
        results = jax.pmap(lambda share: jax.lax.map(run, share))(shares)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results)

    return run_all


def numpyro_nuts(
    form: Unconstrained, seed: int, num_draws: int, num_chains: int = NUM_CHAINS
) -> tuple[np.ndarray, int, int]:
    """The draws, the number of gradients that they took, and the number of divergences."""
    from numpyro.infer import MCMC, NUTS

    options = {"num_warmup": NUM_WARMUP, "num_samples": num_draws, "num_chains": num_chains}
    kernel = NUTS(potential_fn=form.potential)
    mcmc = MCMC(kernel, **options, chain_method=_over_devices, progress_bar=False)
    starts = jnp.tile(form.start, (num_chains, 1))
    mcmc.run(jax.random.key(seed), init_params=starts, extra_fields=("num_steps",))
    stats = mcmc.get_extra_fields()
    draws = np.asarray(mcmc.get_samples(group_by_chain=True))
    return draws, int(stats["num_steps"].sum()), int(stats["diverging"].sum())


def nutpie_nuts(form: Unconstrained, seed: int, num_draws: int) -> tuple[np.ndarray, int, int]:
    """As `numpyro_nuts`."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    value_and_gradient = jax.jit(jax.value_and_grad(form.potential))
    start = np.asarray(form.start, float)

    def log_density(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(vector)
        return -float(value), -np.asarray(gradient, float)

    model = from_pyfunc(
        len(start),
        lambda: log_density,
        lambda *_: lambda vector: {"z": np.array(vector)},
        [np.dtype(float)],
        [start.shape],
        ["z"],
        make_initial_point_fn=lambda seed: (
            start + np.random.default_rng(seed).normal(0, 0.01, len(start))
        ),
    )
    options = {"tune": NUM_WARMUP, "draws": num_draws, "chains": NUM_CHAINS, "cores": 1}
    trace = nutpie.sample(model, **options, seed=seed, adaptation="low_rank", progress_bar=False)
    stats = trace.sample_stats
    return trace.posterior["z"].values, int(stats["n_steps"].sum()), int(stats["diverging"].sum())


PEERS = {"numpyro": numpyro_nuts, "nutpie": nutpie_nuts}
