"""Whitening that follows the unknown parameters of an operator.

Given the image, a blur's width is known far better than the data know it, so the two must move
together. The approximation's mean and variances are therefore tabulated along each parameter, and
interpolated. The effects of several parameters are added. Each is sampled as its *normal score*,
which is standard normal under its prior, and the tables' *nodes* are offsets of that score.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core.trees import Array, PyTree
from phmc_jax.strategies.whitening.fitting import Diagonalised, WhiteningRecipe, newton_step
from phmc_jax.strategies.whitening.harmonic import probed_in
from phmc_jax.strategies.whitening.transform import Whitening
from phmc_jax.structure.approximation import Approximation, Quadratic
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.target import Target

# Offsets of a score from where the approximation was fitted. They are close together there, since
# the data may pin it, and reach across the prior, since they may not.
_NODES = 0.1 * np.sinh(np.linspace(-4.4, 4.4, 25))
_MIDDLE = len(_NODES) // 2
_ROUNDS = 3  # of fitting, and then moving to the likeliest parameters
_LARGEST_SCORE = 3.5  # at which to fit


def _interpolated(rows: Array, offset: jax.Array) -> jax.Array:
    """The cubic through the rows at the four nearest nodes. Beyond the last it is constant."""
    nodes = jnp.asarray(_NODES, offset.dtype)
    offset = jnp.clip(offset, nodes[0], nodes[-1])
    first = jnp.clip(jnp.sum(nodes <= offset) - 2, 0, len(nodes) - 4)
    near, values = (jax.lax.dynamic_slice_in_dim(each, first, 4) for each in (nodes, rows))
    is_own = np.eye(4, dtype=bool)
    factors = (offset - near) / jnp.where(is_own, 1, near[:, None] - near)
    shares = jnp.prod(jnp.where(is_own, 1, factors), 1)
    return sum((shares[k] * values[k] for k in range(1, 4)), shares[0] * values[0])


def parameters_among(hyperparameters: Hyperparameters) -> list[int]:
    """The places in θ of those that change the shape of a term, and multiply none."""
    return [index for index, each in enumerate(hyperparameters.members) if each.power == 0]


class TabulatedWhitening(Whitening):
    """A `Whitening` whose mean and standard deviations follow the operator's parameters.

    Both tables have axes (parameter, node, coefficient), and are zero at the middle node.
    """

    shifts: Array  # of the mean
    log_gains: Array  # of the standard deviations

    def _changes(self, offsets: jax.Array) -> list[jax.Array]:
        own = list(enumerate(parameters_among(self.hyperparameters)))
        return [
            jnp.asarray(sum(_interpolated(table[k], offsets[index]) for k, index in own))
            for table in (self.shifts, self.log_gains)
        ]

    def coloured(self, offsets: jax.Array, white: jax.Array) -> tuple[jax.Array, jax.Array]:
        shift, log_gain = self._changes(offsets)
        coefficients, log_det = super().coloured(offsets, white * jnp.exp(log_gain))
        return coefficients + shift, log_det + jnp.sum(log_gain)

    def whitened(self, offsets: jax.Array, coefficients: jax.Array) -> jax.Array:
        shift, log_gain = self._changes(offsets)
        return super().whitened(offsets, coefficients - shift) * jnp.exp(-log_gain)


class _Table(NamedTuple):
    shifts: jax.Array
    log_gains: jax.Array
    free_energy: jax.Array  # minus the log of the approximation's marginal likelihood


def _tabulated(
    approximation: Approximation,
    found: Diagonalised,
    signal: jax.Array,
    theta: jax.Array,
    index: jax.Array,
) -> _Table:
    """The approximation at each node of one parameter."""
    like = approximation.signal
    ones = approximation.hyperparameters.multipliers(0 * theta)

    def at_node(offset: jax.Array) -> _Table:
        moved = theta.at[index].add(offset)
        terms = approximation.terms(signal, moved)
        own, _ = probed_in(found.basis, terms, like)
        step = newton_step(approximation, terms, own, ones)
        energy = approximation.energy(signal + step, moved)
        # Where the step leaves the likelihood's domain, the quadratic itself has to serve.
        pull = sum(term.negative_gradient for term in terms)
        predicted = approximation.energy(signal, moved) - pull @ step / 2
        energy = jnp.where(jnp.isfinite(energy), energy, predicted)
        log_gains = jnp.log(own.scale / found.scale)
        return _Table(
            found.basis.analyse(step, like) / found.scale, log_gains, energy - jnp.sum(log_gains)
        )

    table = jax.lax.map(at_node, jnp.asarray(_NODES, theta.dtype))
    shifts, log_gains, energies = (each - each[_MIDDLE] for each in table)
    is_sound = jnp.isfinite(jnp.sum(shifts + log_gains, 1) + energies)
    return _Table(
        jnp.where(is_sound[:, None], shifts, 0),
        jnp.where(is_sound[:, None], log_gains, 0),
        jnp.where(is_sound, energies, jnp.max(energies, where=is_sound, initial=0)),
    )


def _likeliest_offset(energies: jax.Array, score: jax.Array) -> jax.Array:
    """The lowest point of the parabola through the best node and its neighbours."""
    nodes = jnp.asarray(_NODES, score.dtype)
    best = jnp.argmin(jnp.where(abs(score + nodes) <= _LARGEST_SCORE, energies, jnp.inf))
    first = jnp.clip(best - 1, 0, len(nodes) - 3)
    x, y = (jax.lax.dynamic_slice_in_dim(each, first, 3) for each in (nodes, energies))
    slopes = jnp.diff(y) / jnp.diff(x)
    bend = (slopes[1] - slopes[0]) / (x[2] - x[0])
    lowest = jnp.where(bend > 0, (x[0] + x[1] - slopes[0] / bend) / 2, nodes[best])
    return jnp.clip(score + jnp.clip(lowest, x[0], x[2]), -_LARGEST_SCORE, _LARGEST_SCORE) - score


class ParametricWhitening(WhiteningRecipe):
    """Another recipe, fitted at the likeliest parameters, with tables around them."""

    follows_draws = False
    inner: WhiteningRecipe

    def describe(self) -> str:
        return f"{self.inner.describe()}, which follows the operator's parameters"

    def diagonalise(
        self, approximation: Approximation, terms: list[Quadratic], theta: jax.Array
    ) -> Diagonalised:
        return self.inner.diagonalise(approximation, terms, theta)

    def fit(self, target: Target, start: PyTree) -> Whitening:
        approximation = Approximation(target, start, self.hyperparameters)
        indices = jnp.array(parameters_among(self.hyperparameters))

        def fitted(signal: jax.Array, theta: jax.Array) -> tuple:
            found, signal, theta = self.likeliest(approximation, signal, theta)
            tables = jax.lax.map(
                lambda index: _tabulated(approximation, found, signal, theta, index), indices
            )
            return found, signal, theta, tables

        def improve(number: jax.Array, state: tuple) -> tuple:
            _, signal, theta, tables = state
            offsets = jax.vmap(_likeliest_offset)(tables.free_energy, theta[indices])
            # Two parameters may each explain the same misfit, so only the more telling one moves.
            is_moved = jnp.arange(len(indices)) == jnp.argmin(jnp.min(tables.free_energy, 1))
            offsets = jnp.where(is_moved & (number > 0), offsets, 0)
            return fitted(signal, theta.at[indices].add(offsets))

        signal, theta = self.first_guess(approximation)
        found, _, _, tables = optax.tree.zeros_like(jax.eval_shape(fitted, signal, theta))
        found, signal, theta, tables = jax.lax.fori_loop(
            0, 1 + _ROUNDS * len(indices), improve, (found, signal, theta, tables)
        )
        whitening = self.completed(approximation, found, signal, theta)
        near = tables.free_energy[:, _MIDDLE - 1] + tables.free_energy[:, _MIDDLE + 1]
        curvature = jnp.abs(near) / float(_NODES[_MIDDLE + 1]) ** 2
        units = jnp.asarray(whitening.units).at[indices].set(jax.lax.rsqrt(1 + curvature))
        sd = self.hyperparameters.position_of(self.hyperparameters.signal_of(whitening.sd), units)
        fields: dict = vars(whitening) | {"units": units, "sd": sd}
        return TabulatedWhitening(**fields, shifts=tables.shifts, log_gains=tables.log_gains)
