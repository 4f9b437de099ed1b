"""Gibbs samplers that write each Laplace term as a scale mixture of normals.

Given Kx and α, the precision of each term is inverse Gaussian with mean α / |Kx| and shape α².
Given the precisions x is Gaussian. They need float64, since a precision may be huge.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from phmc_jax import Target
from phmc_jax.likelihoods.likelihood import LOG_NOISE
from phmc_jax.penalties.unknown_weight import unknown_weights


class Conditional(NamedTuple):
    """x, given the precisions and the noise level."""

    draw: jax.Array
    log_evidence: jax.Array  # of the noise level, with x integrated out


class Mixture(NamedTuple):
    """A model, as its terms Kx and a draw of x given (key, x, precisions, noise level)."""

    terms: Callable[[jax.Array], jax.Array]
    conditional: Callable[..., Conditional]
    position: Callable[[jax.Array], dict[str, jax.Array]]


def series(y: jax.Array, order: int) -> Mixture:
    """By a banded Cholesky factorisation."""
    width, stencil = order + 1, np.diff(np.eye(order + 2), order + 1, 0)[0]

    def conditional(key: jax.Array, _: jax.Array, precisions: jax.Array, sd: jax.Array) -> tuple:
        def band(lag: int) -> jax.Array:
            weights = stencil[lag:] * stencil[: len(stencil) - lag]
            shifted = (w * jnp.pad(precisions, (k, width - k)) for k, w in enumerate(weights))
            return sum(shifted) + (lag == 0) / sd**2

        def eliminate(pending: tuple, row: tuple) -> tuple:
            (block, rest), (column, data) = pending, row
            column = column - block[:, 0]
            column = column * jax.lax.rsqrt(column[0])
            solved = (data - rest[0]) / column[0]
            block = jnp.pad((block + column[:, None] * column)[1:, 1:], (0, 1))
            return (block, jnp.pad((rest + solved * column)[1:], (0, 1))), (column, solved)

        def substitute(later: jax.Array, row: tuple) -> tuple:
            column, data = row
            value = (data - jnp.sum(column[1:] * later)) / column[0]
            return jnp.append(value, later[:-1]), value

        bands = jnp.stack([band(lag) for lag in range(width + 1)], 1)
        nothing = (jnp.zeros((width + 1, width + 1)), jnp.zeros(width + 1))
        factor, solved = jax.lax.scan(eliminate, nothing, (bands, y / sd**2))[1]
        noisy = solved + jax.random.normal(key, y.shape)
        x = jax.lax.scan(substitute, jnp.zeros(width), (factor, noisy), reverse=True)[1]
        volume = jnp.sum(jnp.log(factor[:, 0] * sd))
        return Conditional(x, (solved @ solved - y @ y / sd**2) / 2 - volume)

    return Mixture(lambda x: jnp.diff(x, width), conditional, lambda x: {"x": x})


def image(y: jax.Array) -> Mixture:
    """By a sweep over the two colours of a checkerboard. It has no evidence."""
    is_red = np.indices(y.shape).sum(0) % 2 == 0

    def terms(x: jax.Array) -> jax.Array:
        return jnp.append(jnp.diff(x, axis=0), jnp.diff(x, axis=1))

    def conditional(key: jax.Array, x: jax.Array, precisions: jax.Array, sd: jax.Array) -> tuple:
        down, across = jnp.split(precisions, [y.size - y.shape[1]])
        down, across = down.reshape(-1, y.shape[1]), across.reshape(len(y), -1)

        def from_neighbours(x: jax.Array) -> jax.Array:
            return (
                jnp.pad(down * x[1:], ((0, 1), (0, 0)))
                + jnp.pad(down * x[:-1], ((1, 0), (0, 0)))
                + jnp.pad(across * x[:, 1:], ((0, 0), (0, 1)))
                + jnp.pad(across * x[:, :-1], ((0, 0), (1, 0)))
            )

        total = from_neighbours(jnp.ones_like(x)) + 1 / sd**2
        noise = jax.random.normal(key, y.shape, jnp.float32) * jax.lax.rsqrt(total)
        for colour in (is_red, ~is_red):
            x = jnp.where(colour, (from_neighbours(x) + y / sd**2) / total + noise, x)
        return Conditional(x, jnp.nan)

    return Mixture(terms, conditional, lambda x: {"x": x})


def regression(X: jax.Array, y: jax.Array) -> Mixture:
    """Through an n × n system. x is beta and then the intercept, which is integrated out first."""
    contrasts = np.linalg.qr(np.ones((len(y), 1)), "complete")[0][:, 1:].T
    rows, data = contrasts @ X, contrasts @ y

    def conditional(key: jax.Array, _: jax.Array, precisions: jax.Array, sd: jax.Array) -> tuple:
        prior, noise, level = jnp.split(
            jax.random.normal(key, (sum(rows.shape) + 1,), jnp.float32),
            [rows.shape[1], sum(rows.shape)],
        )
        factor = jnp.linalg.cholesky((rows / precisions) @ rows.T + sd**2 * jnp.eye(len(rows)))
        prior = prior * jax.lax.rsqrt(precisions)
        misfit = data - rows @ prior - sd * noise
        beta = prior + cho_solve((factor, True), misfit) @ rows / precisions
        intercept = jnp.mean(y) - jnp.mean(X, 0) @ beta + sd * level / len(y) ** 0.5
        evidence = -data @ cho_solve((factor, True), data) / 2 - jnp.sum(jnp.log(jnp.diag(factor)))
        return Conditional(jnp.append(beta, intercept), evidence)

    return Mixture(lambda x: x[:-1], conditional, lambda x: {"beta": x[:-1], "intercept": x[-1]})


def inverse_gaussian(key: jax.Array, mean: jax.Array, shape: jax.Array) -> jax.Array:
    """By the two roots of a quadratic, written so that nothing cancels."""
    first, second = jax.random.split(key)
    half = mean * jax.random.normal(first, mean.shape, jnp.float32) ** 2 / (2 * shape)
    ratio = 1 + half + jnp.sqrt(half * (half + 2))
    is_small = jax.random.uniform(second, mean.shape, jnp.float32) * (1 + ratio) < ratio
    return jnp.where(is_small, mean / ratio, mean * ratio)


def transition(target: Target, mixture: Mixture, collapses: bool) -> Callable[..., tuple]:
    """From a key and (x, log σ), the next. ``collapses`` also moves σ with x integrated out."""
    likelihood, count = target.likelihood, target.likelihood.num_observations

    def noise_prior(log_noise: jax.Array) -> jax.Array:
        return likelihood.noise_terms(log_noise) - count * log_noise

    def step(key: jax.Array, x: jax.Array, log_noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        keys, position = jax.random.split(key, 6), mixture.position(x) | {LOG_NOISE: 0.0}
        ((weighted, piece),) = unknown_weights(target.penalty, position)
        weight, threshold = weighted.draw(keys[0], piece), jax.random.exponential(keys[1], (2,))
        # But for its prior, 1/σ² is a Gamma variable, so propose from that.
        gamma = weighted.replace(shape=count / 2, known_rank=0, rate=likelihood.misfit(position))
        proposal = -jnp.log(gamma.draw(keys[2], jnp.zeros_like(piece))) / 2
        is_accepted = noise_prior(proposal) - noise_prior(log_noise) < threshold[0]
        log_noise = jnp.where(is_accepted, proposal, log_noise)

        precisions = inverse_gaussian(keys[3], weight / jnp.abs(mixture.terms(x)), weight**2)
        # Once in a million draws one is so large that float64 cannot factorise the matrix.
        precisions = jnp.fmin(precisions, 1e10 * jnp.exp(-2 * log_noise))
        given = functools.partial(mixture.conditional, keys[4], x, precisions)
        old = given(jnp.exp(log_noise))
        if not collapses:
            return old.draw, log_noise
        size, direction = jax.random.normal(keys[5], (2,))
        proposal = log_noise + 0.3 * jnp.exp(size) * direction
        new = given(jnp.exp(proposal))
        rise = old.log_evidence - new.log_evidence + noise_prior(proposal) - noise_prior(log_noise)
        is_accepted = rise < threshold[1]
        return jnp.where(is_accepted, new.draw, old.draw), jnp.where(
            is_accepted, proposal, log_noise
        )

    return step


def mixture_for(target: Target, position: dict[str, jax.Array]) -> tuple[Mixture, jax.Array]:
    """For a ready model, with its position as the mixture's x."""
    likelihood = target.likelihood
    y = jnp.asarray(likelihood.observed)
    if "beta" in position:
        x = jnp.append(position["beta"], position["intercept"])
        return regression(jnp.asarray(likelihood.operator.X), y), x
    if y.ndim == 2:
        return image(y), position["x"]
    ((weighted, _),) = unknown_weights(target.penalty, position)
    return series(y, y.size - int(weighted.known_rank) - 1), position["x"]
