"""Check what an unknown weight assumes: that ∫ exp(−α·h) is a power of α.

It is, if h scales with the distance from one point, and any constraint is a cone around that point.
A horseshoe's unknown global scale keeps its prior under the same condition.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import PyTree, flatten, largest, probe, size, unflatten
from phmc_jax.penalties.approximation import flat_prior_residual
from phmc_jax.penalties.base import Combination, Zero
from phmc_jax.penalties.bounds import Bounded, Constraint, bounds_of, is_constrained
from phmc_jax.penalties.composed import LinearComposition
from phmc_jax.penalties.core import Composite, Term, descendants
from phmc_jax.penalties.custom import Custom
from phmc_jax.penalties.entrywise import L1
from phmc_jax.penalties.equalities import Equality, has_equalities, independent_rows
from phmc_jax.penalties.horseshoe import unknown_scales
from phmc_jax.penalties.seminorms import is_centred_at_zero
from phmc_jax.penalties.splitting import split
from phmc_jax.penalties.unknown_weight import UnknownWeight, unknown_weights

_LARGEST_DENSE = 2048
_FAR = 1e6
_TOLERANCE = 1e-3
_ITERATIONS = 5000
_ITERATION_LIMIT = 7  # LSMR's code for it
_ALTERED_SCALE = (
    "The Horseshoe's unknown scale {!r} does not keep its half-Cauchy prior: a bound, an equality "
    "or a second penalty acts on the same entries, so the normalising constant depends on the "
    "scale. The draws follow the product of the terms. Unless that is the prior that you mean, fix "
    "the scale, or keep only constraints that are cones around zero, such as NonNegative."
)


def _has_zero(residuals: Callable[[jax.Array], jax.Array], like: jax.Array) -> bool:
    """Whether an affine function vanishes anywhere. True if the solver cannot tell."""
    from scipy.sparse.linalg import LinearOperator, lsmr

    offset, forward = jax.linearize(residuals, jnp.zeros_like(like))
    if not np.any(offset):
        return True
    backward = jax.jit(jax.linear_transpose(forward, like))
    forward = jax.jit(forward)
    # Rows count alike, whatever their units.
    lengths = np.sqrt(np.mean([np.square(forward(probe(like, k))) for k in range(4)], 0))
    gain = 1 / np.where(lengths > 0, lengths, np.inf).astype(float)
    operator = LinearOperator(
        (len(offset), len(like)),
        lambda v: gain * np.asarray(forward(v.astype(like.dtype))),
        lambda r: np.asarray(backward((gain * r).astype(offset.dtype))[0], float),
        dtype=float,
    )
    wanted = -gain * np.asarray(offset)
    _, code, _, left, *_ = lsmr(operator, wanted, atol=1e-6, btol=1e-6, maxiter=_ITERATIONS)
    return bool(code == _ITERATION_LIMIT or left <= _TOLERANCE * np.linalg.norm(wanted))


def _acts_on(term: Term, x: PyTree) -> np.ndarray:
    """For each entry, whether the term depends on it."""
    if is_constrained(term):
        return np.ones(size(x), bool)
    residuals, pull_back = jax.vjp(flat_prior_residual(term, x), flatten(x))
    return np.asarray(pull_back(probe(residuals))[0]) != 0


def _is_cone(term: Term, x: PyTree) -> bool:
    """Whether the term is a constraint that scaling about the origin keeps."""
    if isinstance(term, Composite):
        return all(_is_cone(child, piece) for child, piece in term.pieces(x))
    if not isinstance(term, Constraint):
        return isinstance(term, Zero)
    project = split(term).direct_prox
    direction = probe(x)
    return all(
        largest(
            optax.tree.add_scale(
                project(optax.tree.scale(t, direction), 0.0),
                -abs(t),
                project(optax.tree.scale(np.sign(t), direction), 0.0),
            )
        )
        <= _TOLERANCE * abs(t)
        for t in (_FAR, -_FAR, 1 / _FAR, -1 / _FAR)
    )


def _check_norm(weighted: UnknownWeight, x: PyTree) -> None:
    norm = weighted.norm
    if any(isinstance(each, Custom) for each in descendants(norm)):
        near, far = (norm.value(optax.tree.scale(t, probe(x))) for t in (_FAR, 2 * _FAR))
        if not abs(far - 2 * near) <= 0.1 * far:
            raise ValueError(
                f"The Custom penalty of the unknown weight {weighted.name!r} does not scale with "
                "x, so it is no seminorm. Leave out seminorm=True, and fix its weight."
            )
    is_plain = isinstance(norm, L1) or is_centred_at_zero(norm)
    if not is_plain and not _has_zero(flat_prior_residual(norm, x), flatten(x)):
        raise ValueError(
            f"The penalty of the unknown weight {weighted.name!r} is nowhere zero, since its "
            "centres conflict, so the weight's normalising constant is not known. Give all its "
            "terms one center, or fix the weight."
        )


def _walls_meet_centre(norm: Term, x: PyTree, bounds: list[np.ndarray]) -> bool:
    """Whether the norm vanishes somewhere on all the bounds of the entries that it acts on."""
    if is_centred_at_zero(norm) and not any(np.any(side[np.isfinite(side)]) for side in bounds):
        return True
    acts = _acts_on(norm, x)
    of_norm = flat_prior_residual(norm, x)
    places = [np.flatnonzero(acts & np.isfinite(side)) for side in bounds]

    def residuals(v: jax.Array) -> jax.Array:
        gaps = [v[at] - side[at] for at, side in zip(places, bounds, strict=True)]
        return flatten([of_norm(v), *gaps]).astype(v.dtype)

    return _has_zero(residuals, flatten(x))


def _has_rank_on_subspace(weighted: UnknownWeight, equality: Term, x: PyTree) -> bool:
    """Whether the weight's rank is that of its norm on the set where the equality holds."""
    if size(x) > _LARGEST_DENSE or not isinstance(equality, Equality):
        count = equality.count(x) if isinstance(equality, Equality) else np.nan
        return bool(weighted.known_rank == size(x) - count)
    vector = flatten(x)
    of_norm = jax.jacfwd(flat_prior_residual(weighted.norm, x))(vector)
    normals = jax.jacfwd(lambda v: equality.residuals(unflatten(v, x)))(vector)
    both = independent_rows(np.vstack([of_norm, normals]), float(jnp.finfo(vector.dtype).eps))
    return bool(weighted.known_rank == len(both) - equality.count(jax.tree.leaves(x)[0]))


def _leaf_terms(term: Term, indices: PyTree) -> list[tuple[Term, PyTree]]:
    if isinstance(term, Combination):
        return [found for part, own in term.pieces(indices) for found in _leaf_terms(part, own)]
    return [] if isinstance(term, Zero) else [(term, indices)]


def check_normalisation(penalty: Term, x: PyTree) -> None:
    """Refuse an unknown weight that is normalised wrongly, and warn where a prior is altered."""
    if not unknown_weights(penalty, x) and not unknown_scales(penalty, x):
        return
    leaves, structure = jax.tree.flatten(x)
    terms = _leaf_terms(penalty, jax.tree.unflatten(structure, range(len(leaves))))

    def piece(indices: PyTree) -> PyTree:
        return jax.tree.map(lambda index: leaves[index], indices)

    def support(term: Term, indices: PyTree) -> set[tuple[int, int]]:
        entries = [(k, i) for k in jax.tree.leaves(indices) for i in range(size(leaves[k]))]
        acts = _acts_on(getattr(term, "norm", term), piece(indices))
        return {entries[index] for index in np.flatnonzero(acts)}

    of_leaves = bounds_of(penalty, x)
    for weighted, own in terms:
        scales = unknown_scales(weighted, piece(own))
        if isinstance(weighted, UnknownWeight):
            _check_norm(weighted, piece(own))
        elif not scales:
            continue
        elif isinstance(weighted, LinearComposition):  # there may be a sum behind the operator
            check_normalisation(weighted.outer, weighted.apply(piece(own)))
        sides = [
            [
                np.broadcast_to(np.nan if b is None else b, leaves[k].shape).ravel()
                for b in of_leaves[k]
            ]
            for k in jax.tree.leaves(own)
        ]
        norm = getattr(weighted, "norm", weighted)
        is_kept = _walls_meet_centre(norm, piece(own), list(np.concatenate(sides, 1)))
        is_origin = is_centred_at_zero(norm)
        for other, seen in terms:
            shares = set(jax.tree.leaves(own)) & set(jax.tree.leaves(seen))
            is_rival = shares and other is not weighted and not isinstance(other, Bounded)
            if is_rival and has_equalities(other):
                is_kept &= isinstance(weighted, UnknownWeight) and _has_rank_on_subspace(
                    weighted, other, piece(own)
                )
            if is_rival and not (is_origin and _is_cone(other, piece(seen))):
                is_kept &= support(weighted, own).isdisjoint(support(other, seen))
        if not is_kept and scales:
            _inputs.warn(_ALTERED_SCALE.format(scales[0][0].name))
        elif not is_kept and isinstance(weighted, UnknownWeight) and not weighted.has_given_rank:
            _report(weighted, is_origin)


def _report(weighted: UnknownWeight, is_origin: bool) -> None:
    message = (
        f"The unknown weight {weighted.name!r} does not keep its Gamma prior: a bound or a second "
        "penalty acts on the same entries, and is no cone around the penalty's centre, so it "
        "changes the normalising constant. Fix the weight; or, if the product of the terms is the "
        f"prior that you mean, say so with rank={weighted.known_rank}."
    )
    if not is_origin:
        raise ValueError(message)
    _inputs.warn(message)
