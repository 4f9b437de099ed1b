"""Peers that are written for one kind of problem, and so take its target in place of U."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev

from benchmarks.race.peers import Block, blocks, over_chains
from benchmarks.unknowns import gibbs as mixtures
from phmc_jax import Target
from phmc_jax.target import fit

_STAGES, _DAMPING = 10, 0.05


def _divergence(down: jax.Array, across: jax.Array) -> jax.Array:
    return jnp.diff(down, axis=0, prepend=0) + jnp.diff(across, axis=1, prepend=0)


def tv_shrinkage(x: jax.Array, threshold: float, iterations: int) -> jax.Array:
    """x less the prox of isotropic TV, by the projection algorithm of Chambolle (2004)."""

    def improve(_: int, dual: tuple) -> tuple:
        u = _divergence(*dual) - x / threshold
        down, across = jnp.diff(u, axis=0, append=u[-1:]), jnp.diff(u, append=u[:, -1:])
        damping = 1 + 0.249 * jnp.sqrt(down**2 + across**2)
        return (dual[0] + 0.249 * down) / damping, (dual[1] + 0.249 * across) / damping

    return threshold * _divergence(*jax.lax.fori_loop(0, iterations, improve, (0 * x, 0 * x)))


def _stages() -> tuple[tuple[float, ...], np.ndarray]:
    """The coefficients of the first stage, and a row for each later one."""
    w0 = 1 + _DAMPING / _STAGES**2
    T = np.array([Chebyshev.basis(degree)(w0) for degree in range(_STAGES + 1)])
    w1 = T[-1] / Chebyshev.basis(_STAGES).deriv()(w0)
    later = np.column_stack([2 * w1 * T[1:-1], 2 * w0 * T[1:-1], -T[:-2]]) / T[2:, None]
    return (w1 / w0, _STAGES * w1 / 2, _STAGES * w1 / w0), later


def sk_rock(
    key: jax.Array,
    target: Target,
    start: jax.Array,
    *,
    chains: int,
    warmup: int,
    length: int,
    inner: int,
) -> Block:
    """Pereyra, Vargas-Mieles and Zygalakis (2020), at half the largest stable step and λ = σ²."""
    target = fit(target, start)[0]
    smoothing, gradient = float(target.likelihood.noise) ** 2, target.gradient_function()
    threshold = smoothing * float(target.penalty.outer.weight)
    stable = ((_STAGES - 0.5) ** 2 * (2 - 4 * _DAMPING / 3) - 1.5) / (2 / smoothing)
    delta, ((mu, nu, kappa), later) = stable / 2, _stages()

    def drift(x: jax.Array) -> jax.Array:
        return -delta * (gradient(x) + tv_shrinkage(x, threshold, inner) / smoothing)

    def stage(pair: tuple, row: jax.Array) -> tuple:
        return (row[0] * drift(pair[0]) + row[1] * pair[0] + row[2] * pair[1], pair[0]), None

    def step(carry: tuple, _: None) -> tuple:
        (key, own), x = jax.random.split(carry[0]), carry[1]
        noise = (2 * delta) ** 0.5 * jax.random.normal(own, x.shape)
        first = x + mu * drift(x + nu * noise) + kappa * noise
        (x, _), _ = jax.lax.scan(stage, (first, x), later.astype(x.dtype))
        return (key, x), (x, _STAGES)

    advance = over_chains(lambda carry: jax.lax.scan(step, carry, length=length), chains)
    block = blocks(advance, (jax.random.split(key, chains), jnp.stack([start] * chains)))
    for _ in range(warmup // length):
        block()
    return block


sk_rock_tuned = sk_rock


def gibbs(
    key: jax.Array, target: Target, start: jax.Array, *, chains: int, warmup: int, length: int
) -> Block:
    """A trend filter as a scale mixture of normals, with a banded factorisation, in float64."""
    f, weight = target.likelihood, target.penalty.outer.weight
    mixture = mixtures.series(jnp.asarray(f.observed), target.penalty.order)

    def step(carry: tuple, _: None) -> tuple:
        key, first, second = jax.random.split(carry[0], 3)
        mean = weight / jnp.abs(mixture.terms(carry[1]))
        precisions = jnp.fmin(mixtures.inverse_gaussian(first, mean, weight**2), 1e10 / f.noise**2)
        x = mixture.conditional(second, carry[1], precisions, f.noise).draw
        return (key, x), (x, 1)

    advance = over_chains(lambda carry: jax.lax.scan(step, carry, length=length), chains)
    block = blocks(advance, (jax.random.split(key, chains), jnp.stack([start] * chains)))
    for _ in range(warmup // length):
        block()
    return block
