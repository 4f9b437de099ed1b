"""Choose a basis for the terms of the surrogate, and find their diagonals in it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._trees import random_signs, size
from phmc_jax.charts.bases import Basis, Eigenbasis, Waves
from phmc_jax.charts.gaussian import Gaussian, Leading, Spectrum
from phmc_jax.likelihoods.operators import Identity
from phmc_jax.likelihoods.radon import SparseRows
from phmc_jax.penalties.mimicry import OnGrid
from phmc_jax.penalties.unknown_weight import terms_by_leaf
from phmc_jax.warmup.quadratic import Quadratic, Surrogate, VectorMap

# Up to here a dense basis costs a step no more than the rest of it does.
MAX_DENSE = 512
_MAX_ROWS = 2048
_MAX_FREE = 32
_NUM_PROBES = 32
# Waves spread an entry's curvature over its neighbours, which may differ by at most this much.
_MAX_CONTRAST = 3
# An unknown noise level may turn out this many times lower than it seems.
_NOISE_RANGE = 5


class Diagonalised(NamedTuple):
    """The surrogate in a basis, scaled so that its diagonal is one."""

    basis: Basis
    scale: jax.Array
    gaussian: Gaussian


def _plain_waves(surrogate: Surrogate) -> Waves:
    """The basis that the penalties' structure suggests, before any number is known."""
    leaves, structure = jax.tree.flatten(surrogate.like)
    indices = jax.tree.unflatten(structure, range(len(leaves)))
    found = terms_by_leaf(surrogate.target.penalty, indices)
    operator = getattr(surrogate.target.likelihood, "operator", None)
    axes, start = [], 0
    free: list[int] = []
    for index in jax.tree.leaves(Surrogate(surrogate.target, indices, surrogate.has_noise).signal):
        terms, leaf = [term for term, seen in found if seen == index], leaves[index]
        along = {axis for t in terms if isinstance(t, OnGrid) for axis in t.grid_axes(leaf)}
        axes.append(tuple(sorted(along)))
        free += [] if terms else range(start, start + size(leaf))
        start += size(leaf)
    is_periodic = operator is not None and operator.is_periodic
    return Waves(
        tuple(axes), is_periodic, tuple(free) if len(free) <= _MAX_FREE else (), None, None
    )


def rows_of_data(surrogate: Surrogate) -> int | None:
    """The number of rows of a wide matrix that could multiply a leaf: a guess at f's rank."""
    lengths = {size(leaf) for leaf in jax.tree.leaves(surrogate.signal)}
    data = jax.tree.leaves(
        (surrogate.target.f, surrogate.target.args), lambda node: isinstance(node, SparseRows)
    )
    shapes = [np.shape(leaf) for leaf in data if not isinstance(leaf, SparseRows)]
    wide = [min(s) for s in shapes if len(s) == 2 and 1 < min(s) < max(s) and max(s) in lengths]
    return max(wide) if wide and max(wide) <= _MAX_ROWS else None


def _probed_diagonal(hessian: VectorMap, like: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Hutchinson's estimate of the diagonal, and its standard error: zero for a diagonal matrix."""

    def add_probe(index: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple:
        signs = random_signs(jax.random.key(index), like.shape, like.dtype)
        deviation = signs * hessian(signs) - sums[0]
        return sums[0] + deviation / (index + 1), sums[1] + deviation**2 * index / (index + 1)

    mean, squares = jax.lax.fori_loop(0, _NUM_PROBES, add_probe, (jnp.zeros_like(like),) * 2)
    return mean, jnp.sqrt(squares) / _NUM_PROBES


def _diagonal(term: Quadratic) -> jax.Array:
    mean, error = _probed_diagonal(term.hessian, term.pull)
    if (noise := term.noise) is None:
        return jnp.maximum(jnp.abs(mean), error)

    # This estimate is never exact, but it is as good for the smallest entries as for the largest.
    def add_square(index: jax.Array, total: jax.Array) -> jax.Array:
        return total + noise(jax.random.key(index)) ** 2 / _NUM_PROBES

    squares = jax.lax.fori_loop(0, _NUM_PROBES, add_square, jnp.zeros_like(mean))
    is_better = (error < squares * math.sqrt(2 / _NUM_PROBES)) & (mean > squares / 4)
    return jnp.where(is_better, mean, squares)


def _in_basis(term: Quadratic, synthesise: VectorMap) -> Quadratic:
    _, adjoint = jax.vjp(synthesise, term.pull)
    noise = term.noise
    return Quadratic(
        term.value,
        adjoint(term.pull)[0],
        lambda v: adjoint(term.hessian(synthesise(v)))[0],
        noise and (lambda key: adjoint(noise(key))[0]),
    )


def _normalised(basis: Basis, curvature: jax.Array, pull: jax.Array) -> Diagonalised:
    # A direction that nothing curves counts as fixed by a prior of unit variance.
    curvature = curvature.at[1].add(jnp.sum(curvature, 0) == 0)
    scale = jax.lax.rsqrt(jnp.sum(curvature, 0))
    return Diagonalised(basis, scale, Gaussian(Spectrum(curvature * scale**2, pull * scale), None))


def _dense(terms: list[Quadratic]) -> Diagonalised:
    """The generalised eigenbasis of the data's curvature and the whole.

    The Hessians are applied afresh in each pass, which resolves what rounding hid in the last.
    """
    dimension, dtype = len(terms[0].pull), terms[0].pull.dtype
    floor = 100 * jnp.finfo(dtype).eps

    def improve(index: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple:
        vectors, _ = state
        forms = jnp.stack([jax.vmap(term.hessian)(vectors.T) @ vectors for term in terms])
        diagonals = jnp.abs(jnp.diagonal(forms, axis1=1, axis2=2))
        total = jnp.sum(diagonals, 0)
        scale = jax.lax.rsqrt(jnp.where(total > 0, total, 1))
        whole = (jnp.sum(forms, 0) + jnp.diag(total == 0)) * scale * scale[:, None]

        def rotate() -> jax.Array:
            values, rotation = jnp.linalg.eigh(jnp.where(index < 2, whole, forms[0]))
            whitened = (
                scale[:, None] * rotation * jax.lax.rsqrt(jnp.maximum(jnp.abs(values), floor))
            )
            return vectors @ jnp.where(index < 2, whitened, rotation)

        return jax.lax.cond(index < 3, rotate, lambda: vectors), diagonals

    # Two passes whiten the whole, the third rotates onto the data's axes, and the last measures.
    start = (jnp.eye(dimension, dtype=dtype), jnp.zeros((len(terms), dimension), dtype))
    vectors, curvature = jax.lax.fori_loop(0, 4, improve, start)
    spread = jnp.linalg.norm(vectors, axis=1)
    basis = Eigenbasis(vectors, jnp.linalg.inv(vectors / spread[:, None]) / spread)
    return _normalised(basis, curvature, jnp.stack([term.pull for term in terms]) @ vectors)


def _shear(data: Quadratic, free: tuple[int, ...]) -> jax.Array:
    """How the free entries follow the others, if they are to keep the fit as good as they can."""
    index = np.array(free)
    rows = jax.vmap(data.hessian)(jax.nn.one_hot(index, len(data.pull), dtype=data.pull.dtype))
    scale = jax.lax.rsqrt(jnp.abs(jnp.diag(rows[:, index])))[:, None]
    solved = scale * (jnp.linalg.pinv(scale * rows[:, index] * scale.T) @ (scale * rows))
    return -jnp.where(jnp.isfinite(solved), solved, 0).at[:, index].set(0)


def _suits_waves(terms: list[Quadratic], has_noise: bool) -> jax.Array:
    """False where the data pin some entries far more tightly than others, as a mask does."""
    data, error = _probed_diagonal(terms[0].hessian, terms[0].pull)
    prior = sum(jnp.mean(term.noise(jax.random.key(0)) ** 2) for term in terms if term.noise)
    least = prior / (_NOISE_RANGE**2 if has_noise else 1)
    is_uneven = jnp.max(data) + least > _MAX_CONTRAST * (jnp.min(data) + least)
    return ~(is_uneven & (jnp.median(error) <= 1e-3 * jnp.mean(data)))


def _with_leading(
    found: Diagonalised, data: Quadratic, num_rows: int, is_in_waves: bool
) -> Diagonalised:
    """Move the data's curvature on the penalised entries from the diagonal to its eigenvectors."""
    curvature, pull = found.gaussian.diagonal
    prior = jnp.sum(curvature[1:], 0) / found.scale**2
    # In waves, a penalty's null space shows as rounding.
    rounding = (100 * jnp.finfo(prior.dtype).eps) ** 2 * is_in_waves
    is_free = prior <= rounding * jnp.max(prior)
    curvature = jnp.asarray(curvature).at[0].multiply(is_free) / found.scale**2
    found = _normalised(found.basis, curvature, jnp.asarray(pull) / found.scale)
    scale, (curvature, pull) = found.scale * ~is_free, found.gaussian.diagonal

    apply = jax.vmap(lambda v: scale * data.hessian(scale * v))
    sketch = apply(jax.random.normal(jax.random.key(0), (num_rows, len(scale)), scale.dtype))
    span = jnp.linalg.qr(sketch.T)[0].T
    values, rotation = jnp.linalg.eigh(apply(span) @ span.T)
    rows = rotation.T @ span
    without_data, along = curvature @ (rows**2).T, pull @ rows.T
    spectrum = Spectrum(without_data.at[0].add(jnp.abs(values)), along)
    rest = jnp.asarray(pull - along @ rows).at[0].multiply(is_free)
    gaussian = Gaussian(Spectrum(curvature, rest), Leading(rows, spectrum, without_data))
    return found._replace(gaussian=gaussian)


def diagonalise(surrogate: Surrogate, terms: list[Quadratic]) -> Diagonalised:
    """Dense for a small problem; else waves on grids, and a low rank for data with few rows."""
    basis, operator = (
        _plain_waves(surrogate),
        getattr(surrogate.target.likelihood, "operator", None),
    )
    is_diagonal = isinstance(operator, Identity) and not any(basis.axes)
    if size(surrogate.signal) <= MAX_DENSE and not is_diagonal:
        return _dense(terms)
    if basis.free:
        basis = basis.replace(shear=_shear(terms[0], basis.free))
    # A series with gaps gets a banded basis later, and until then waves serve it better than none.
    is_series = [len(axes) for axes in basis.axes] == [1]
    if any(basis.axes) and not (type(operator) is Identity or basis.is_periodic or is_series):
        basis = basis.replace(is_on=_suits_waves(terms, surrogate.has_noise))
    terms = [_in_basis(term, lambda v: basis.synthesise(v, surrogate.signal)) for term in terms]
    curvature = jnp.stack([_diagonal(term) for term in terms])
    found = _normalised(basis, curvature, jnp.stack([term.pull for term in terms]))
    num_rows = rows_of_data(surrogate)
    return found if num_rows is None else _with_leading(found, terms[0], num_rows, any(basis.axes))
