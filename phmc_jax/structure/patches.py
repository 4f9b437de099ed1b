"""The patches into which an array splits when U is a sum of local terms.

Hold fixed a grid of lines as wide as the terms reach. Given those *frozen* entries, the patches
between the lines are independent.
"""

import math

import numpy as np

from phmc_jax.penalties.locality import LocalTerms
from phmc_jax.structure.spectra import Spectra

# The sides of a patch that are tried, in widths of a frozen line.
_SIDES = (8, 16, 32, 64, 128)
# Those that are tried where the curvatures are traced. The first lies between the two that images
# most often get, because a patch that is too large costs little and one that is too small much.
_BLIND_SIDES = (12, 8)
# The frozen lines may hold a patch's slowest mode this many times as firmly as the data do.
_MAX_PINNING = 2
# With fewer patches, one Metropolis test for the whole array allows nearly the same step.
_FEWEST_PATCHES = 16


def frees_every_entry(reach: LocalTerms, shape: tuple[int, ...], sides: tuple[int, ...]) -> bool:
    """Whether each entry lies off the frozen lines at some offset of their grid.

    Where terms wrap round the array's edge, a short last patch counts as part of a line.
    """
    return all(
        back + ahead + reach.wraps * (-n % side) < side
        for back, ahead, n, side in zip(reach.back, reach.ahead, shape, sides, strict=True)
    )


def smallest_patch(
    shape: tuple[int, ...], reach: LocalTerms, spectra: Spectra | None
) -> tuple[int, ...] | None:
    """The smallest patch whose slowest mode is held by the data, and not by the frozen lines.

    Without ``spectra`` the size is a guess. None if no size leaves enough patches.
    """
    widths = np.add(reach.back, reach.ahead)
    for multiple in _BLIND_SIDES if spectra is None else _SIDES:
        sides = tuple(int(multiple * width) or 1 for width in widths)
        if reach.wraps:  # the sides should nearly divide the array's
            pairs = zip(sides, shape, strict=True)
            sides = tuple(min(range(s, 2 * s), key=lambda k, n=n: -n % k) for s, n in pairs)  # type: ignore[misc]
        fits = frees_every_entry(reach, shape, sides) and np.less_equal(sides, shape).all()
        if not fits or math.prod(shape) < _FEWEST_PATCHES * math.prod(sides):
            continue
        if spectra is None or not widths.any():
            return sides
        # The slowest mode is half a wave across the patch. This is its index in the spectrum.
        slowest = tuple((s > 1) * round(n / s / 2) for n, s in zip(shape, sides, strict=True))
        if spectra.prior[slowest] <= _MAX_PINNING * spectra.weakest(sides):
            return sides
    return None
