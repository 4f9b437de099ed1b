"""The numerical parts of variable selection: a path of sets of columns, and the projection on one.

To *project* a draw on a set of columns is to fit the model of those columns to that draw's
predictions, in place of the data (Goutis and Robert, 1998; Piironen, Paasiniemi and Vehtari, 2020).
Columns come and go by their *source*, so that all the indicators of a factor stay together.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.compiling import Compiled
from phmc_jax.likelihoods.families import Family

# A column adds nothing if others explain it to within this share of its length.
_DEPENDENT = 1e-4


def span_of(columns: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
    """An orthonormal basis of some columns. ``lengths`` are theirs before any part was removed."""
    lengths = np.linalg.norm(columns, axis=0) if lengths is None else lengths
    vectors, values, _ = np.linalg.svd(columns / np.where(lengths > 0, lengths, 1), False)
    return vectors[:, values > _DEPENDENT]


def least_squares(columns: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The coefficients of some columns, whatever their units, with the other axes of ``wanted``."""
    lengths = np.linalg.norm(columns, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    inverse = np.linalg.pinv(columns / lengths, _DEPENDENT / 10) / lengths[:, None]
    return np.tensordot(inverse, wanted, 1)


def _forward(
    columns: np.ndarray, sources: np.ndarray, kept: np.ndarray, wanted: np.ndarray, count: int
) -> list[int]:
    """Add, one at a time, the source that lowers the squared error of ``wanted`` most."""
    lengths = np.linalg.norm(columns, axis=0)
    basis = span_of(kept)
    chosen: list[int] = []
    while len(chosen) < count:
        # Gram–Schmidt: remove from everything its part along the columns that were last added.
        columns = columns - basis @ (basis.T @ columns)
        wanted = wanted - basis @ (basis.T @ wanted)
        squares = np.sum(columns**2, 0)
        is_new = squares > (_DEPENDENT * lengths) ** 2
        alone = np.sum((columns.T @ wanted) ** 2, 1) / np.where(is_new, squares, np.inf)
        gains = np.bincount(sources, alone)  # which is right for the sources of one column
        for source in np.flatnonzero(np.bincount(sources) > 1):
            own = sources == source
            gains[source] = np.sum((span_of(columns[:, own], lengths[own]).T @ wanted) ** 2)
        if not gains.any():
            break
        chosen.append(int(gains.argmax()))
        own = sources == chosen[-1]
        basis = span_of(columns[:, own], lengths[own])
    return chosen


def sparse_path(
    columns: np.ndarray, sources: np.ndarray, kept: np.ndarray, wanted: np.ndarray, count: int
) -> tuple[list[int], np.ndarray]:
    """Up to ``count`` sources, in the order of how much they help to fit ``wanted``.

    The columns ``kept`` are in every fit. A forward search may take a column that only resembles
    the right one. So it goes on for twice as long, and a backward search then orders its finds, by
    dropping the one that is missed least.

    Returns:
        The sources; and for none of them, the first, the first two and so on, the share that they
        explain of what the kept columns leave.
    """
    chosen = _forward(columns, sources, kept, wanted, min(2 * count, max(len(columns) // 2, 1)))
    is_found = np.isin(sources, chosen)
    # The triangular factor has the same inner products as the columns, and far fewer rows.
    factor = np.linalg.qr(np.hstack([kept, columns[:, is_found], wanted]), "r")
    owners = np.concatenate([np.full(kept.shape[1], -1), sources[is_found]])
    columns, wanted = np.hsplit(factor, [len(owners)])

    def missed(some: list[int]) -> float:
        basis = span_of(columns[:, np.isin(owners, [-1, *some])])
        return float(np.sum((wanted - basis @ (basis.T @ wanted)) ** 2))

    path: list[int] = []
    while chosen:
        path.insert(0, min(chosen, key=lambda own: missed([k for k in chosen if k != own])))
        chosen.remove(path[0])
    errors = np.array([missed(path[:size]) for size in range(min(len(path), count) + 1)])
    return path[:count], 1 - errors / (errors[0] or 1)


@Compiled
def project(family: Family, weights: Any, basis: Any, reference: Any, start: Any) -> jax.Array:
    """For each draw, the predictor ``start + basis · c`` that is nearest to the reference.

    The distance is the Bregman divergence of the family's cumulant, which under a canonical link is
    the Kullback–Leibler divergence. It is minimised by 40 gradient steps, whose length adapts by
    Armijo's test. The basis is orthonormal under the mean curvature, so each is nearly Newton's.
    """
    means_of = jax.grad(lambda predictor: jnp.sum(weights * family.cumulant(predictor)))

    def one(reference: jax.Array, start: jax.Array) -> jax.Array:
        means = means_of(reference)

        def improve(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            predictor, rate = state
            slope = basis.T @ (means_of(predictor) - means)
            change = -rate * basis @ slope
            rises = family.cumulant(predictor + change) - family.cumulant(predictor)
            rise = jnp.sum(weights * rises) - jnp.sum(means * change)
            is_better = rise < -rate * jnp.sum(slope**2) / 4
            return (
                jnp.where(is_better, predictor + change, predictor),
                rate * jnp.where(is_better, 1.2, 0.4),
            )

        return jax.lax.fori_loop(0, 40, improve, (start, jnp.ones((), start.dtype)))[0]

    return jax.vmap(one)(reference, start)
