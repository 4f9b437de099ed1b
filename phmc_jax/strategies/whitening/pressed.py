"""A transform for bounded entries under an f that is not convex, as in a matrix factorisation.

Such an f has several modes, and an entry that presses on its bound in one is free in another. A
trajectory that reflects must resolve the thin layer in which a pressed entry lies, so no one mass
suits both. Under the transform's smooth map onto the bounds, that layer is about as wide as a free
entry's spread. The fit also brings the chains to a mode before warm-up begins.
"""

import jax
import numpy as np

from phmc_jax._core.trees import size
from phmc_jax.mcmc.adaptation.mass import ALWAYS_DENSE
from phmc_jax.penalties.bounds import bounds_of
from phmc_jax.penalties.horseshoe import has_horseshoe
from phmc_jax.strategies.offer import Offer
from phmc_jax.strategies.survey import Survey
from phmc_jax.strategies.whitening.recipes import gaussian_for
from phmc_jax.structure.asking import Oracle

_NUM_PRODUCTS = 16
# An eigenvalue counts as negative from this share of the largest, which is far beyond rounding.
_NEGATIVE_SHARE = 1e-3
_REASON = "f is not convex and most entries are bounded, so reflection would need tiny steps."


def _curves_downward(oracle: Oracle) -> bool:
    """Whether the Hessian near the start has a negative eigenvalue, by the method of Lanczos."""
    point = oracle.nearby(0)
    basis = np.zeros((0, len(point)))
    products = [oracle.noise(1) - 0.75]
    for _ in range(_NUM_PRODUCTS):
        basis = np.linalg.qr(np.vstack([basis, products[-1]]).T)[0].T
        products.append(oracle(point, basis[-1]).curved)
        if not np.isfinite(products[-1]).all():
            return False
    values = np.linalg.eigvalsh(np.array(products[1:]) @ basis.T)
    return bool(values[0] < -_NEGATIVE_SHARE * values[-1])


def offer(survey: Survey) -> Offer | None:
    """A transform, if most of many entries are bounded and f curves downward."""
    target, like, hyperparameters = survey.problem
    leaves = zip(jax.tree.leaves(like), bounds_of(target.penalty, like), strict=True)
    num_bounded = sum(size(leaf) for leaf, bounds in leaves if bounds.exist)
    if num_bounded <= max(ALWAYS_DENSE, size(like) / 2) or survey.obstacle_to_transform:
        return None
    # A ready model declares a positive curvature, and other offers have weighed the rest.
    if target.likelihood is not None or hyperparameters or has_horseshoe(target.penalty):
        return None
    oracle = Oracle.of(target, like)
    if oracle is None or not _curves_downward(oracle):
        return None
    return Offer(_REASON, gaussian_for(survey.problem, survey.reach))
