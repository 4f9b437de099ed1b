"""Whitening in a dense basis, for small problems."""

import jax
import jax.numpy as jnp

from phmc_jax.strategies.whitening.bases import Eigenbasis
from phmc_jax.strategies.whitening.fitting import Diagonalised, WhiteningRecipe
from phmc_jax.structure.approximation import Approximation, Quadratic


class DenseWhitening(WhiteningRecipe):
    """Uses the generalised eigenvectors of the data's curvature and of the whole precision.

    In that basis both are diagonal, and so is their difference, the curvature of the penalties.
    """

    is_exact = True

    def describe(self) -> str:
        return "whitening in a dense basis"

    def diagonalise(
        self, approximation: Approximation, terms: list[Quadratic], theta: jax.Array
    ) -> Diagonalised:
        gradients = jnp.stack([term.negative_gradient for term in terms])
        floor = 100 * jnp.finfo(gradients.dtype).eps

        # Each pass applies the Hessians afresh, which resolves what rounding hid in the last.
        def improve(index: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple:
            vectors, _ = state
            forms = jnp.stack([jax.vmap(term.hessian)(vectors.T) @ vectors for term in terms])
            diagonals = jnp.abs(jnp.diagonal(forms, axis1=1, axis2=2))
            total = jnp.sum(diagonals, 0)
            scale = jax.lax.rsqrt(jnp.where(total > 0, total, 1))
            whole = (jnp.sum(forms, 0) + jnp.diag(total == 0)) * scale * scale[:, None]

            def rotate() -> jax.Array:
                values, rotation = jnp.linalg.eigh(jnp.where(index < 2, whole, forms[0]))
                sd = jax.lax.rsqrt(jnp.maximum(jnp.abs(values), floor))
                return vectors @ jnp.where(index < 2, scale[:, None] * rotation * sd, rotation)

            return jax.lax.cond(index < 3, rotate, lambda: vectors), diagonals

        # Two passes whiten the whole, the third rotates onto the data's axes, the last measures.
        identity = jnp.eye(gradients.shape[1], dtype=gradients.dtype)
        vectors, curvature = jax.lax.fori_loop(0, 4, improve, (identity, jnp.zeros_like(gradients)))
        sd = jnp.linalg.norm(vectors, axis=1)
        basis = Eigenbasis(vectors, jnp.linalg.inv(vectors / sd[:, None]) / sd)
        return Diagonalised.of(basis, curvature, gradients @ vectors)
