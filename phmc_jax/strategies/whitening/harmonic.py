"""Whitening of a large problem: a Fourier or cosine basis on grids, and a low rank for few rows.

The diagonal of each term in that basis is estimated from random probes.
"""

import math

import jax
import jax.numpy as jnp

from phmc_jax._core.trees import PyTree, scattered, static
from phmc_jax.strategies.whitening.bases import Basis, Harmonic
from phmc_jax.strategies.whitening.fitting import Diagonalised, WhiteningRecipe
from phmc_jax.strategies.whitening.gaussian import Gaussian, Leading, Spectrum
from phmc_jax.structure.approximation import Approximation, Quadratic
from phmc_jax.structure.probes import NUM_PROBES, VectorMap, probed_diagonal, shear_for

# Rounding in a sketch of the right rank leaves well under this share of a product outside it.
_ROUNDING_SHARE = 0.01


class HarmonicWhitening(WhiteningRecipe):
    """Fits a `Harmonic` basis, whose own fields are ``axes``, ``is_periodic`` and ``free``."""

    axes: tuple[tuple[int, ...], ...] = static()
    is_periodic: bool = static()
    free: tuple[int, ...] = static()
    # If the curvatures of single entries differ by more than this factor, as under a mask, the
    # basis is switched off. None if they cannot differ.
    max_contrast: float | None = static()
    rank: int | None = static()  # of the data's curvature, if that is low

    def describe(self) -> str:
        basis = "Fourier" if self.is_periodic else "cosine"
        how = f"in a {basis} basis" if any(self.axes) else "entry by entry"
        rest = "" if self.rank is None else f", and along {self.rank} directions of the data"
        return f"whitening {how}{rest}"

    def _is_even(self, terms: list[Quadratic], contrast: float) -> jax.Array:
        """False if f sees the entries one by one, with curvatures that differ by this factor."""
        data, error = probed_diagonal(terms[0].hessian, terms[0].negative_gradient)
        prior = sum(jnp.mean(term.noise(0) ** 2) for term in terms if term.noise)
        # A hyperparameter may yet make the data weigh five times more, and so their curvature 25.
        least = prior / (25 if self.hyperparameters.leaves else 1)
        is_uneven = jnp.max(data) + least > contrast * (jnp.min(data) + least)
        return ~(is_uneven & (jnp.median(error) <= 1e-3 * jnp.mean(data)))

    def diagonalise(
        self, approximation: Approximation, terms: list[Quadratic], theta: jax.Array
    ) -> Diagonalised:
        shear = shear_for(terms[0].hessian, terms[0].negative_gradient, self.free)
        is_on = None if self.max_contrast is None else self._is_even(terms, self.max_contrast)
        basis = Harmonic(self.axes, self.is_periodic, self.free, shear, is_on)
        found, terms = probed_in(basis, terms, approximation.signal)
        return (
            found
            if self.rank is None
            else _with_leading(found, terms[0], self.rank, any(self.axes))
        )


def probed_in(
    basis: Basis, terms: list[Quadratic], like: PyTree
) -> tuple[Diagonalised, list[Quadratic]]:
    """The estimated diagonals of the terms in a basis, and the terms themselves in it."""
    terms = [_in_basis(term, lambda v: basis.synthesise(v, like)) for term in terms]
    curvature = jnp.stack([_diagonal(term) for term in terms])
    gradients = jnp.stack([term.negative_gradient for term in terms])
    return Diagonalised.of(basis, curvature, gradients), terms


def _diagonal(term: Quadratic) -> jax.Array:
    """A positive estimate of the diagonal of a term's Hessian."""
    mean, error = probed_diagonal(term.hessian, term.negative_gradient)
    if (noise := term.noise) is None:
        return jnp.maximum(jnp.abs(mean), error)

    # The mean square of noise whose covariance is the Hessian is a second estimate. It is never
    # exact, but its relative error is the same for the smallest entries as for the largest.
    def add_square(index: jax.Array, total: jax.Array) -> jax.Array:
        return total + noise(index) ** 2 / NUM_PROBES

    squares = jax.lax.fori_loop(0, NUM_PROBES, add_square, jnp.zeros_like(mean))
    is_better = (error < squares * math.sqrt(2 / NUM_PROBES)) & (mean > squares / 4)
    return jnp.where(is_better, mean, squares)


def _in_basis(term: Quadratic, synthesise: VectorMap) -> Quadratic:
    _, adjoint = jax.vjp(synthesise, term.negative_gradient)
    noise = term.noise
    return Quadratic(
        term.value,
        adjoint(term.negative_gradient)[0],
        lambda v: adjoint(term.hessian(synthesise(v)))[0],
        noise and (lambda seed: adjoint(noise(seed))[0]),
    )


def _missed_curvature(product: jax.Array, rows: jax.Array, dimension: jax.Array) -> jax.Array:
    """The typical curvature outside the rows, from the Hessian's product with white noise.

    The rank is a guess. Directions that it misses would not shrink with the noise level, and
    would form a funnel whose neck the chains never enter.
    """
    outside = jnp.linalg.norm(product - (rows @ product) @ rows)
    typical = outside * jax.lax.rsqrt(jnp.maximum(dimension - len(rows), 1).astype(outside.dtype))
    return jnp.where(outside > _ROUNDING_SHARE * jnp.linalg.norm(product), typical, 0)


def _with_leading(found: Diagonalised, data: Quadratic, rank: int, has_grid: bool) -> Diagonalised:
    """Move the data's curvature on the penalised entries from the diagonal to its eigenvectors.

    They come from a randomised eigendecomposition: the Hessian's products with ``rank`` random
    vectors span its range. One more product shows how much curvature that range misses.
    """
    curvature, gradients = found.gaussian.diagonal
    prior = jnp.sum(curvature[1:], 0) / found.scale**2
    # After a fast transform, the null space of a penalty shows as rounding and not as zero.
    rounding = (100 * jnp.finfo(prior.dtype).eps) ** 2 * has_grid
    is_free = prior <= rounding * jnp.max(prior)
    curvature = jnp.asarray(curvature).at[0].multiply(is_free) / found.scale**2
    found = Diagonalised.of(found.basis, curvature, jnp.asarray(gradients) / found.scale)
    curvature, gradients = found.gaussian.diagonal
    scale = found.scale * ~is_free

    apply = jax.vmap(lambda v: scale * data.hessian(scale * v))
    sketch = apply(3**0.5 * scattered(0, (rank + 1, len(scale)), scale.dtype))
    span = jnp.linalg.qr(sketch[:rank].T)[0].T
    values, rotation = jnp.linalg.eigh(apply(span) @ span.T)
    rows = rotation.T @ span
    along = gradients @ rows.T
    spectrum = Spectrum((curvature @ (rows**2).T).at[0].add(jnp.abs(values)), along)
    missed = _missed_curvature(sketch[rank], rows, jnp.sum(~is_free))
    curvature = jnp.asarray(curvature).at[0].add(missed * ~is_free)
    without_data = curvature @ (rows**2).T
    rest = jnp.asarray(gradients - along @ rows).at[0].multiply(is_free | (missed > 0))
    gaussian = Gaussian(Spectrum(curvature, rest), Leading(rows, spectrum, without_data))
    return found._replace(gaussian=gaussian)
