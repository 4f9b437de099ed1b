"""How the Hessian of f couples the entries of the signal, which decides the basis that suits it.

A ready model's operator declares the answers. Any other f is asked, by a few products with its
Hessian: with a constant, with noise, and with impulses.
"""

from typing import NamedTuple

import jax
import numpy as np

from phmc_jax._core.trees import size
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.structure.approximation import Approximation
from phmc_jax.structure.asking import FEWEST_ASKED, Oracle, is_close
from phmc_jax.structure.leaves import free_mask

# Responses to two impulses count as shifts of each other if their correlation passes this.
_ALIKE = 0.9
# The squared correlation that is too much for a dense mass, and for a diagonal one.
_TIGHT = (0.999, 0.9)


class Coupling(NamedTuple):
    """Each field is false where it is not known to be true."""

    is_pointwise: bool = False  # the Hessian is diagonal
    has_level: bool = False  # it would be, but for one free entry that is added to all the others
    is_periodic: bool = False  # it is nearly a convolution that wraps round
    is_blur: bool = False  # it is nearly a convolution with a small kernel, except at the edges
    is_even: bool = False  # it is a convolution, or a multiple of the identity
    is_quadratic: bool = False  # it is the same at every signal


def _declared(f: Likelihood, signal: list[jax.Array]) -> Coupling:
    """What the operator and the family of a ready model say, given the signal's leaves."""
    operator = f.operator
    is_whole = operator.observed_entries is None
    is_other = operator.is_pointwise or operator.is_periodic or len(signal) > 1 or not is_whole
    is_even = operator.is_periodic or (operator.is_pointwise and is_whole)
    return Coupling(
        operator.is_pointwise,
        operator.is_pointwise_with_level,
        operator.is_periodic,
        not is_other and operator.footprint(signal[0].shape) is not None,
        is_even and not np.ndim(f.noise),  # type: ignore[arg-type]
        f.family.is_quadratic,
    )


def _wraps(corner: np.ndarray, centred: np.ndarray) -> bool:
    """Whether the response to an impulse at the first entry is that to any other, rolled round."""
    is_alike = np.vdot(corner, centred) > _ALIKE * np.linalg.norm(corner) * np.linalg.norm(centred)
    sides = [[abs(corner).take(k, axis).sum() for k in (1, -1)] for axis in range(corner.ndim)]
    return bool(is_alike) and all(4 * last >= second for second, last in sides)


def _probed(problem: Approximation, oracle: Oracle) -> Coupling:
    is_free = free_mask(problem.target.penalty, problem.like)
    in_signal = problem.hyperparameters.signal_mask(problem.like)
    is_held, is_level = in_signal & ~is_free, in_signal & is_free
    point = oracle.nearby(0)

    def response(direction: np.ndarray) -> np.ndarray:
        return oracle(point, direction).curved[is_held]

    row_sums = response(is_held)
    noise = is_held * (oracle.noise(1) - 0.75)
    if is_close(response(noise), row_sums * noise[is_held]):
        has_level = is_level.sum() == 1 and is_close(response(is_level), row_sums)
        return Coupling(is_pointwise=not is_level.any(), has_level=bool(has_level))
    image, *others = jax.tree.leaves(problem.signal)
    if others or len(row_sums) != size(image):
        return Coupling()

    def of_impulse(index: np.intp | int) -> np.ndarray:
        impulse = np.arange(len(point)) == np.flatnonzero(is_held)[index]
        return response(impulse).reshape([length for length in image.shape if length > 1])

    # The data surely see the entry at which a response is largest.
    strongest = np.argmax(abs(response(noise)))
    inner = of_impulse(strongest)
    axes = range(inner.ndim)
    centred = np.roll(inner, np.negative(np.unravel_index(strongest, inner.shape)), axes)
    is_periodic = _wraps(of_impulse(0), centred)
    # The kernel is small if the response ends within a third of each side. Colours may all mix.
    near = np.ix_(
        *(np.minimum(np.arange(n), n - np.arange(n)) <= max(n / 3, 2) for n in inner.shape)
    )
    is_small = abs(centred[near]).sum() > 0.99 * abs(centred).sum()
    return Coupling(
        is_periodic=is_periodic,
        is_blur=bool(is_small) and not is_periodic,
        is_quadratic=oracle.is_quadratic(in_signal),
    )


def leans_on_intercept(problem: Approximation, is_large: bool) -> bool:
    """Whether the data tie a free entry to the others more tightly than warm-up could learn.

    So they do under a column that is far from zero. ``is_large`` tells that warm-up would learn
    only a diagonal mass, for which a looser tie is already too much.
    """
    target, like, _ = problem
    if target.likelihood is not None:
        return target.likelihood.operator.couples_strongly(like, is_large)
    is_free = free_mask(target.penalty, like)
    is_asked = is_free.sum() == 1 and size(like) > FEWEST_ASKED
    if not is_asked or (oracle := Oracle.of(target, like)) is None:
        return False
    of_free = oracle(oracle.start, is_free).curved
    others = of_free * ~is_free
    with np.errstate(all="ignore"):
        others /= np.linalg.norm(others)
        # This is the squared correlation, under the Hessian, of the entry with that direction.
        curvatures = of_free[is_free][0] * (others @ oracle(oracle.start, others).curved)
        correlation = (of_free @ others) ** 2 / curvatures
    return bool(_TIGHT[is_large] < correlation < 1.001)


def coupling_of(problem: Approximation) -> Coupling:
    """How f couples the signal. Unless f declares it, this compiles one small program."""
    if (likelihood := problem.target.likelihood) is not None:
        return _declared(likelihood, jax.tree.leaves(problem.signal))
    oracle = Oracle.of(problem.target, problem.like)
    with np.errstate(all="ignore"):
        return Coupling() if oracle is None else _probed(problem, oracle)
