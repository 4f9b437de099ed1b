"""Estimates from a few products with a Hessian, which is too large to form."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core.moments import welford
from phmc_jax._core.platforms import product
from phmc_jax._core.trees import Array, random_signs

VectorMap = Callable[[jax.Array], jax.Array]
NUM_PROBES = 32
# A shear is a dense matrix with a row for each entry that follows, so there may be only a few.
MOST_FOLLOWERS = 32


def probed_diagonal(hessian: VectorMap, like: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Hutchinson's estimate of the diagonal, and its standard error.

    The estimate is the mean of s ∘ Hs over vectors s of random signs.
    """
    zeros = jnp.zeros_like(like)

    def add_probe(index: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple:
        signs = random_signs(index, zeros.shape, zeros.dtype)
        mean, before, after = welford(sums[0], (signs * hessian(signs))[None], index + 1)
        return mean, sums[1] + before[0] * after[0]

    mean, squares = jax.lax.fori_loop(0, NUM_PROBES, add_probe, (zeros, zeros))
    return mean, jnp.sqrt(jnp.abs(squares)) / NUM_PROBES


def shear_for(hessian: VectorMap, like: jax.Array, followers: tuple[int, ...]) -> jax.Array | None:
    """How a few entries, such as an intercept, must follow the others to keep the best fit.

    With F for the followers and R for the rest, it is −H_FF⁻¹·H_FR, with axes (follower, entry).
    In the sheared coordinates the two are uncoupled, and the rest have the Schur complement as
    their Hessian. None if there are no followers.
    """
    if not followers:
        return None
    index = np.array(followers)
    rows = jax.vmap(hessian)(jax.nn.one_hot(index, len(like), dtype=like.dtype))
    diagonal = jnp.abs(jnp.diag(rows[:, index]))[:, None]
    scale = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    solved = scale * (jnp.linalg.pinv(scale * rows[:, index] * scale.T) @ (scale * rows))
    return -jnp.where(jnp.isfinite(solved), solved, 0).at[:, index].set(0)


def sheared(
    vector: jax.Array, shear: Array | None, followers: tuple[int, ...], sign: int
) -> jax.Array:
    """Apply a shear with ``sign=1``, or undo it with ``sign=-1``. Its determinant is one."""
    if shear is None:
        return vector
    return vector.at[np.array(followers)].add(sign * product(shear, vector))
