"""Project a posterior's predictions on sets of columns, and find a path of such sets.

To project a draw is to fit the smaller model to that draw's predictions in place of the data
(Goutis and Robert, 1998; Piironen, Paasiniemi and Vehtari, 2020).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.compiling import Compiled
from phmc_jax.likelihoods.families import Family

_ITERATIONS = 40
# A column that those before it explain to within this share of its length adds nothing.
_DEPENDENT = 1e-4


def _orthonormal(block: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    vectors, values, _ = np.linalg.svd(block / np.where(lengths > 0, lengths, 1), False)
    return vectors[:, values > _DEPENDENT]


def span_of(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of some columns."""
    return _orthonormal(columns, np.linalg.norm(columns, axis=0)) if columns.size else columns


def least_squares(columns: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The coefficients of some columns, whatever their units, for each column of ``wanted``."""
    lengths = np.linalg.norm(columns, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    return np.linalg.pinv(columns / lengths, _DEPENDENT / 10) @ wanted / lengths[:, None]


def _forward(
    columns: np.ndarray, sources: np.ndarray, kept: np.ndarray, wanted: np.ndarray, count: int
) -> list[int]:
    """Add, one at a time, the source that lowers the squared error of ``wanted`` most."""
    lengths = np.linalg.norm(columns, axis=0)
    sizes = np.bincount(sources)
    basis = span_of(kept)
    chosen: list[int] = []
    while len(chosen) < count:
        columns = columns - basis @ (basis.T @ columns)
        wanted = wanted - basis @ (basis.T @ wanted)
        squares = np.sum(columns**2, 0)
        is_new = squares > (_DEPENDENT * lengths) ** 2
        alone = np.sum((columns.T @ wanted) ** 2, 1) / np.where(is_new, squares, np.inf)
        gains = np.bincount(sources, alone)
        for source in np.flatnonzero(sizes > 1):
            own = sources == source
            gains[source] = np.sum((_orthonormal(columns[:, own], lengths[own]).T @ wanted) ** 2)
        if gains.max() <= 0:
            break
        chosen.append(int(gains.argmax()))
        own = sources == chosen[-1]
        basis = _orthonormal(columns[:, own], lengths[own])
    return chosen


def sparse_path(
    columns: np.ndarray, sources: np.ndarray, kept: np.ndarray, wanted: np.ndarray, count: int
) -> list[int]:
    """Up to ``count`` sources, in the order of how much they help to fit ``wanted``.

    A forward search may take a column that only resembles the right one. So it goes on for twice
    as long, and its finds are then dropped one at a time, the least missed first.
    """
    chosen = _forward(columns, sources, kept, wanted, min(2 * count, max(len(columns) // 2, 1)))
    is_found = np.isin(sources, chosen)
    factor = np.linalg.qr(np.hstack([kept, columns[:, is_found], wanted]), "r")
    owners = np.concatenate([np.full(kept.shape[1], -1), sources[is_found]])
    columns, wanted = np.hsplit(factor, [len(owners)])

    def explained(some: list[int]) -> float:
        return float(np.sum((span_of(columns[:, np.isin(owners, [-1, *some])]).T @ wanted) ** 2))

    dropped = []
    while chosen:
        dropped.append(max(chosen, key=lambda own: explained([k for k in chosen if k != own])))
        chosen.remove(dropped[-1])
    return dropped[::-1][:count]


@Compiled
def project(
    family: Family, weights: Any, basis: Any, reference: jax.Array, rest: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For each draw, the predictor ``rest + basis · c`` nearest the reference's, and that c.

    The basis is orthonormal under the mean curvature, so that a gradient step is nearly Newton's.
    """

    def total(predictor: jax.Array) -> jax.Array:
        return jnp.sum(weights * family.cumulant(predictor))

    def one(reference: jax.Array, rest: jax.Array) -> tuple[jax.Array, jax.Array]:
        means = jax.grad(total)(reference)

        def improve(_: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            predictor, c, rate = state
            slope = basis.T @ (jax.grad(total)(predictor) - means)
            change = -rate * basis @ slope
            rises = family.cumulant(predictor + change) - family.cumulant(predictor)
            rise = jnp.sum(weights * rises) - jnp.sum(means * change)
            is_better = rise < -rate * jnp.sum(slope**2) / 4
            return (
                jnp.where(is_better, predictor + change, predictor),
                jnp.where(is_better, c - rate * slope, c),
                rate * jnp.where(is_better, 1.2, 0.4),
            )

        first = (rest, jnp.zeros_like(basis.T @ rest), jnp.ones((), rest.dtype))
        return jax.lax.fori_loop(0, _ITERATIONS, improve, first)[:2]

    return jax.vmap(one)(reference, rest)
