"""Check what an unknown weight α assumes: that the integral of exp(−α·h) is a power of α.

That holds if h scales with the distance from one point, its centre, and if any constraint on the
same entries is a cone with its tip at that point. Otherwise the normalising constant of the prior
of x is some other function of α, and α does not have the Gamma prior that the user stated. The
unknown global scale of a horseshoe keeps its prior under the same condition.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import PyTree, flatten, largest, probe, size, unflatten
from phmc_jax.penalties.approximation import flat_prior_residual
from phmc_jax.penalties.base import Zero, summands
from phmc_jax.penalties.bounds import Bounded, Constraint, bounds_of, is_constrained
from phmc_jax.penalties.composed import LinearComposition
from phmc_jax.penalties.core import Composite, Term, contains
from phmc_jax.penalties.custom import Custom
from phmc_jax.penalties.entrywise import L1
from phmc_jax.penalties.equalities import Equality, has_equalities, independent_rows
from phmc_jax.penalties.horseshoe import unknown_scales
from phmc_jax.penalties.seminorms import is_centred_at_zero
from phmc_jax.penalties.splitting import split
from phmc_jax.penalties.unknown_weight import UnknownWeight, unknown_weights

_LARGEST_DENSE = 2048  # the most entries for which a rank is found from a dense matrix
_FAR = 1e6  # scaling is tested at this size and at its inverse
_TOLERANCE = 1e-3
_ITERATIONS = 5000
_ITERATION_LIMIT = 7  # the code with which LSMR says that it ran out of iterations
_ALTERED_SCALE = (
    "The Horseshoe's unknown scale {!r} does not keep its half-Cauchy prior: a bound, an equality "
    "or a second penalty acts on the same entries, so the normalising constant depends on the "
    "scale. The draws follow the product of the terms. Unless that is the prior that you mean, fix "
    "the scale, or keep only constraints that are cones around zero, such as NonNegative."
)


def _has_zero(residuals: Callable[[jax.Array], jax.Array], like: jax.Array) -> bool:
    """Whether an affine function is zero anywhere, by least squares. True if that cannot tell."""
    from scipy.sparse.linalg import LinearOperator, lsmr

    offset, forward = jax.linearize(residuals, jnp.zeros_like(like))
    if not np.any(offset):
        return True
    backward = jax.jit(jax.linear_transpose(forward, like))
    forward = jax.jit(forward)
    # Each row is divided by an estimate of its length, so that its units do not matter.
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
    """Return, for each entry of the flattened x, whether the term may depend on it."""
    if is_constrained(term):
        return np.ones(size(x), bool)
    residuals, pull_back = jax.vjp(flat_prior_residual(term, x), flatten(x))
    return np.asarray(pull_back(probe(residuals))[0]) != 0


def _is_cone(term: Term, x: PyTree) -> bool:
    """Whether the term is a constraint whose set is a cone with its tip at the origin.

    The projection P onto such a cone has P(t·v) = t·P(v) for t > 0, which we test along one line.
    """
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
    """Refuse a penalty that does not scale with the distance from one point."""
    norm = weighted.norm
    if contains(norm, Custom):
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


def _walls_meet_centre(norm: Term, x: PyTree, bounds: np.ndarray) -> bool:
    """Whether the norm is zero at some point that lies on every bound of the entries it acts on.

    The bounds then form a cone with its tip there. ``bounds`` has a row for the lower and one for
    the upper bounds of the flattened x.
    """
    if is_centred_at_zero(norm) and not np.any(bounds[np.isfinite(bounds)]):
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


class _Part(NamedTuple):
    """One of the terms that the penalty adds up."""

    term: Term
    x: PyTree  # the branch of the position that it sees
    entries: np.ndarray  # the indices of that branch in the flattened position

    @property
    def norm(self) -> Term:
        """The term without its unknown weight, if it has one."""
        return self.term.norm if isinstance(self.term, UnknownWeight) else self.term

    @property
    def support(self) -> np.ndarray:
        """The indices of the entries on which it may depend."""
        return self.entries[_acts_on(self.norm, self.x)]


def _is_harmless(other: _Part, prior: _Part) -> bool:
    """Whether another term, if not a bound, leaves the prior's normalising constant a power."""
    if other is prior or isinstance(other.term, Bounded):
        return True
    if not np.isin(other.entries, prior.entries).any():
        return True
    if has_equalities(other.term) and not (
        isinstance(prior.term, UnknownWeight)
        and _has_rank_on_subspace(prior.term, other.term, prior.x)
    ):
        return False
    is_cone = is_centred_at_zero(prior.norm) and _is_cone(other.term, other.x)
    return is_cone or not np.isin(other.support, prior.support).any()


def check_normalisation(penalty: Term, x: PyTree) -> None:
    """Refuse an unknown weight that is normalised wrongly, and warn where a prior is altered."""
    if not unknown_weights(penalty, x) and not unknown_scales(penalty, x):
        return
    numbered = summands(penalty, unflatten(np.arange(size(x)), x))
    parts = [
        _Part(term, piece, np.concatenate(jax.tree.leaves(numbers), axis=None))
        for (term, piece), (_, numbers) in zip(summands(penalty, x), numbered, strict=True)
    ]
    of_leaves = zip(jax.tree.leaves(x), bounds_of(penalty, x), strict=True)
    bounds = np.hstack(
        [[np.broadcast_to(b, leaf.shape).ravel() for b in ends.filled] for leaf, ends in of_leaves]
    )
    for part in parts:
        term = part.term
        scales = unknown_scales(term, part.x)
        if isinstance(term, UnknownWeight):
            _check_norm(term, part.x)
        elif not scales:
            continue
        elif isinstance(term, LinearComposition):  # there may be a sum behind the operator
            check_normalisation(term.outer, term.apply(part.x))
        is_kept = _walls_meet_centre(part.norm, part.x, bounds[:, part.entries])
        if is_kept and all(_is_harmless(other, part) for other in parts):
            continue
        if scales:
            _inputs.warn(_ALTERED_SCALE.format(scales[0][0].name))
        elif isinstance(term, UnknownWeight) and not term.has_given_rank:
            _report(term)


def _report(weighted: UnknownWeight) -> None:
    """Warn that the weight's prior is altered, or raise an error if its norm has a centre."""
    message = (
        f"The unknown weight {weighted.name!r} does not keep its Gamma prior: a bound or a second "
        "penalty acts on the same entries, and is no cone around the penalty's centre, so it "
        "changes the normalising constant. Fix the weight; or, if the product of the terms is the "
        f"prior that you mean, say so with rank={weighted.known_rank}. Under equalities, such as "
        "the symmetry of a matrix, pass the rank that the penalty has on their plane."
    )
    if not is_centred_at_zero(weighted.norm):
        raise ValueError(message)
    _inputs.warn(message)
