"""Every penalty, with a shape that it fits and the same function written for CVXPY."""

import copy
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from phmc_jax import penalties as p
from phmc_jax.prox import soft_threshold
from tests.truth import rng


class Case(NamedTuple):
    penalty: p.Penalty
    shape: tuple
    expression: Any = lambda x: 0
    constraints: Any = lambda x: []


def slow_except(names, *quick):
    """The names as parameters of a test, of which all but some are marked slow."""
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


WEIGHTS = np.array([0.0, 0.5, 1.0, 2.0, 1.0])
MATRIX = rng().normal(size=(3, 5))
HAAR_DETAILS = np.array([[1, 1, -1, -1], [2**0.5, -(2**0.5), 0, 0], [0, 0, 2**0.5, -(2**0.5)]]) / 2


def anisotropic(x, shape, axes):
    index = np.arange(np.prod(shape)).reshape(shape)
    flat = cp.vec(x, order="C")
    return sum(
        cp.norm1(flat[np.delete(index, 0, k).ravel()] - flat[np.delete(index, -1, k).ravel()])
        for k in axes
    )


def isotropic(x, shape):
    index, flat = np.arange(np.prod(shape)).reshape(shape), cp.vec(x, order="C")
    after = [np.take(index, range(1, n + 1), k, mode="clip").ravel() for k, n in enumerate(shape)]
    return cp.sum(cp.norm(cp.vstack([flat[step] - flat for step in after]), 2, axis=0))


class _Catalogue(dict):
    """Hands out copies: JAX 0.10 keeps a NumPy constant in the precision that it first met."""

    def __getitem__(self, name):
        case = super().__getitem__(name)
        return case._replace(penalty=jax.tree.map(copy.copy, case.penalty))


CASES = _Catalogue()
CASES |= {
    "l1": Case(p.L1(WEIGHTS), (5,), lambda x: WEIGHTS @ cp.abs(x)),
    "centred l1": Case(p.L1(1.5, center=0.5), (5,), lambda x: 1.5 * cp.norm1(x - 0.5)),
    "elastic net": Case(p.ElasticNet(1, 3), (5,), lambda x: cp.norm1(x) + 1.5 * cp.sum_squares(x)),
    "l2": Case(p.L2Norm(2.0), (5,), lambda x: 2 * cp.norm2(x)),
    "linf": Case(p.LInfNorm(3.0), (5,), lambda x: 3 * cp.norm_inf(x)),
    "row groups": Case(p.GroupLasso(2.0), (3, 2), lambda x: 2 * cp.sum(cp.norm(x, 2, axis=1))),
    "uneven groups": Case(
        p.GroupLasso([1.0, 3.0], ["b", "a", "b", "b", "a"]),
        (5,),
        lambda x: cp.norm2(x[[1, 4]]) + 3 * cp.norm2(x[[0, 2, 3]]),
    ),
    "nuclear": Case(p.NuclearNorm(2.0), (3, 4), lambda x: 2 * cp.normNuc(x)),
    "tv 1-d": Case(p.TotalVariation(2.0), (6,), lambda x: 2 * cp.tv(x)),
    "tv 2-d": Case(p.TotalVariation(1.0), (3, 4), lambda x: anisotropic(x, (3, 4), (0, 1))),
    "isotropic tv": Case(p.TotalVariation(1.0, True), (3, 4), lambda x: isotropic(x, (3, 4))),
    "tv 3-d": Case(p.TotalVariation(0.5, True), (2, 3, 2), lambda x: isotropic(x, (2, 3, 2)) / 2),
    "colour tv": Case(
        p.TotalVariation(1.0, channel_axis=-1),
        (2, 3, 3),
        lambda x: anisotropic(x, (2, 3, 3), (0, 1)),
    ),
    "coupled tv": Case(
        p.TotalVariation(1.0, channel_axis=0, coupled=True),
        (3, 4),
        lambda x: cp.sum(cp.norm(cp.diff(x, axis=1), 2, axis=0)),
    ),
    "weighted tv": Case(
        p.TotalVariation(WEIGHTS), (5,), lambda x: WEIGHTS[:4] @ cp.abs(cp.diff(x))
    ),
    "graph tv": Case(
        p.GraphTV([1.0, 2.0], [(0, 2), (3, 2)]),
        (4,),
        lambda x: cp.abs(x[0] - x[2]) + 2 * cp.abs(x[3] - x[2]),
    ),
    "smoothness": Case(p.GaussianSmoothness(3.0), (5,), lambda x: 1.5 * cp.sum_squares(cp.diff(x))),
    "fused": Case(p.FusedLasso(0.5, 1.0), (6,), lambda x: cp.norm1(x) / 2 + cp.tv(x)),
    "trend": Case(p.TrendFilter(1.0), (7,), lambda x: cp.norm1(cp.diff(x, 2))),
    "matrix map": Case(p.Composed(p.L1(1.0), MATRIX), (5,), lambda x: cp.norm1(MATRIX @ x)),
    "function map": Case(
        p.Composed(p.L2Norm(1.0), jnp.cumsum), (5,), lambda x: cp.norm2(cp.cumsum(x))
    ),
    "wavelet": Case(p.HaarWavelet(2.0, levels=2), (4,), lambda x: 2 * cp.norm1(HAAR_DETAILS @ x)),
    "sum": Case(p.L1(0.5) + p.L2Norm(1.0), (5,), lambda x: cp.norm1(x) / 2 + cp.norm2(x)),
    "custom": Case(
        p.Custom(lambda x: jnp.sum(jnp.abs(x)), soft_threshold, seminorm=True), (5,), cp.norm1
    ),
    "box": Case(p.Box(-0.5, WEIGHTS), (5,), constraints=lambda x: [x >= -0.5, x <= WEIGHTS]),
    "positive l1": Case(p.NonNegative() + p.L1(1.0), (5,), cp.norm1, lambda x: [x >= 0]),
    "positive tv": Case(p.TotalVariation(1.0) + p.NonNegative(), (6,), cp.tv, lambda x: [x >= 0]),
    "ball": Case(p.Ball(1.5, center=0.2), (5,), constraints=lambda x: [cp.norm2(x - 0.2) <= 1.5]),
    "l1 ball": Case(
        p.ConvexSet(optax.projections.projection_l1_ball, 2.0),
        (5,),
        constraints=lambda x: [cp.norm1(x) <= 2],
    ),
}

# Further forms, for the tests that need no solver and no sampler.
PIXELS = np.array([[1.0, 0.0, 2.0], [0.0, 0.0, 0.5], [1.5, 1.0, 0.0]])
VARIANTS = _Catalogue()
VARIANTS |= {
    "cut tv": Case(p.TotalVariation(PIXELS), (3, 3)),
    "cut isotropic tv": Case(p.TotalVariation(PIXELS, True, channel_axis=-1), (3, 3, 2)),
    "cut coupled tv": Case(
        p.TotalVariation(PIXELS, True, channel_axis=-2, coupled=True), (3, 2, 3)
    ),
    "uneven trend": Case(p.TrendFilter(2.0, order=2, positions=[0, 1, 3, 4, 8, 9]), (6,)),
    "laplacian": Case(p.GaussianSmoothness(2.0, order=2), (3, 4)),
    "odd wavelet": Case(p.Wavelet(1.0, "db2"), (9,)),
    "free group": Case(p.GroupLasso([1.0, 0.0, 2.0]), (3, 2)),
    "graph with a cycle": Case(p.GraphTV([1, 1, 1, 0], [(0, 1), (1, 2), (2, 0), (2, 3)]), (4,)),
}
