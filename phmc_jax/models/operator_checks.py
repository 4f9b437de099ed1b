"""Test the operator of an inverse problem on a few images, before any sampling."""

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import largest, probe
from phmc_jax.likelihoods.operators import Operator
from phmc_jax.penalties.approximation import flat_prior_residual, is_guessed
from phmc_jax.penalties.base import matched
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.core import Term
from phmc_jax.target import cast_floats

# If a smaller share of a back-projection is imaginary, that may be noise.
_LEAST_PHASE = 0.15


def _probes(operator: Operator, penalty: Term, like: jax.Array) -> dict[str, jax.Array]:
    """Three ratios, from the operator's answers to two irregular images, a constant and a point.

    ``bend`` is zero if the operator is linear. ``level`` is zero if neither the operator nor the
    prior changes when a constant is added to the image. ``lowest`` is negative if a point gives a
    negative output.
    """
    first, second = probe(like, 0), probe(like, 1)
    one = jnp.ones_like(like)
    a, b, joint, level, point = map(
        operator.apply, (first, second, first - 2 * second, one, one * (first == jnp.max(first)))
    )
    prior_residual = flat_prior_residual(penalty, like)
    shifts = [prior_residual(v.ravel()) - prior_residual(0 * v.ravel()) for v in (one, first)]
    return {
        "bend": largest(joint - a + 2 * b) / largest((a, b)),
        "level": largest(level) / largest(a)
        + jnp.nan_to_num(largest(shifts[0]) / largest(shifts[1])),
        "lowest": jnp.min(point) / largest(point),
    }


def _phase_shares(operator: Operator, parts: jax.Array, like: jax.Array) -> list[jax.Array]:
    """The imaginary share of the data's back-projection, and that for the data of a real image.

    The real image is the modulus of the first back-projection. Bright pixels count most.
    """

    def back_projected(data: jax.Array) -> tuple[jax.Array, jax.Array]:
        image = jnp.conj(operator.pull_back(jnp.conj(data), like + 0j))
        unit = image / jnp.max(jnp.abs(image))
        return image, jnp.sqrt(
            jnp.sum((jnp.abs(unit) * unit.imag) ** 2) / jnp.sum(jnp.abs(unit) ** 4)
        )

    image, share = back_projected(jax.lax.complex(*parts))
    return [share, back_projected(operator.apply(jnp.abs(image)))[1]]


def warn_of_phase(operator: Operator, values: np.ndarray, shape: tuple[int, ...]) -> None:
    """Warn if complex data seem to come from a complex image, where the model's is real."""
    like = np.zeros(shape, jax.dtypes.canonicalize_dtype(float))
    if not _inputs.is_concrete((operator, values)):
        return
    try:
        arguments = cast_floats((operator, np.stack([values.real, values.imag])), like.dtype)
        share, expected = Compiled(_phase_shares, light=True)(*arguments, like)
    except (TypeError, ValueError):  # a function of the user's may take real images only
        return
    if _inputs.is_concrete(share) and share > _LEAST_PHASE + 2 * expected:
        _inputs.warn(
            "The data seem to come from an image with a phase, as complex coil maps leave one, but "
            "the model's image is real. Pass complex_image=True, or False to insist."
        )


def check_operator(
    operator: Operator, penalty: Term, like: np.ndarray, counts_photons: bool
) -> None:
    """Refuse an operator that is not linear, or that leaves the posterior improper.

    With ``counts_photons``, also refuse one that can give the counts a negative mean.
    """
    arguments = cast_floats((operator, matched(penalty, like)), like.dtype)
    found = Compiled(_probes, light=True)(*arguments, like)
    if not _inputs.is_concrete(found):
        return
    tolerance = np.finfo(like.dtype).eps ** 0.5
    if not found["bend"] <= tolerance:
        raise ValueError(
            "operator is not linear, or gives zero or NaN. Subtract any offset from the data, or "
            "pass it as background=. Pass a pointwise response as link=; for any other "
            "nonlinear model, write f and use Target."
        )
    if found["level"] <= tolerance and not is_constrained(penalty) and not is_guessed(penalty):
        raise ValueError(
            "Neither the operator nor the penalty sees the image's mean level, so the posterior "
            "is improper. Include frequency zero in a mask, and if that is in its middle, pass "
            "centered=True to Fourier. Or add a bound or an L1 term."
        )
    if counts_photons and found["lowest"] < -tolerance:
        raise ValueError(
            "Poisson counts need an operator with no negative entries. Clip the kernel."
        )
