"""What is compiled: the benchmark problems, and every method, penalty, mass and move."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import phmc_jax as phmc
from benchmarks import problems
from phmc_jax import penalties as p
from phmc_jax.mcmc.methods import METHODS

Case = tuple[Callable[[], Any], dict[str, Any]]


def _squares(x: jax.Array) -> jax.Array:
    return jnp.sum((x - 1) ** 2)


def _small(penalty: p.Penalty, **options: Any) -> Case:
    return lambda: (phmc.Target(_squares, penalty), np.full((4, 4), 0.1)), options


def _wide() -> phmc.models.Model:
    X = np.random.default_rng(0).normal(size=(50, 2000))
    return phmc.models.lasso(X, X[:, 0], weight=10.0, noise=0.1)


def _unknown(size: int) -> phmc.models.Model:
    noisy = problems.camera(size) / 255 + 0.1 * np.random.default_rng(0).normal(size=(size, size))
    return phmc.models.tv_denoising(noisy, weight=None, noise=None)


def _cropped() -> phmc.models.Model:
    blur = phmc.operators.Blur(np.ones((3, 3)) / 9, "valid")
    return phmc.models.inverse_problem(problems.camera(30), blur, p.TotalVariation(0.05))


def _classes() -> phmc.models.Model:
    X = np.random.default_rng(0).normal(size=(30, 200))
    return phmc.models.glm(X, np.arange(30) % 4, "multinomial")


BENCHMARKS = ("pima", "sparse", "tv", "checkerboard", "trend", "deblur")
CASES: dict[str, Case] = {name: (problems.RACED[name], {}) for name in BENCHMARKS}
CASES |= {method: _small(p.L1(), method=method) for method in list(METHODS)[1:]}
CASES |= {
    "groups": _small(p.GroupLasso() + p.L2Norm() + p.LInfNorm() + p.ElasticNet(1.0, 1.0)),
    "composed": _small(p.Composed(p.L1(), np.ones((2, 4))) + p.HaarWavelet(levels=1)),
    "a ball": _small(p.Ball(3.0)),
    "bounds": _small(p.NonNegative()),
    "slanted walls": _small(p.Composed(p.NonNegative(), np.tri(4))),
    "a weight integrated out": _small(p.UnknownWeight(p.L1()), inverse_mass=1.0),
    "low rank": (_wide, {}),
    "unknowns in waves": (lambda: _unknown(32), {}),
    "a sum over grids": (problems.hole, {}),
    "a cropped blur": (_cropped, {}),
    "separable classes": (_classes, {}),
    "unknowns in tiles": (lambda: _unknown(256), {}),
}

# Each is a small model, the shapes that its own stand for, and its tiles.
LARGE = {
    "8192² denoising": (
        lambda: phmc.models.tv_denoising(np.eye(16), weight=20.0, noise=0.1),
        {(16, 16): (8192, 8192)},
        (8, 8),
    ),
    "10⁸ × 100 logistic": (
        lambda: phmc.models.logistic_regression(np.eye(2, 100), [0, 1], weight=1.0),
        {(2, 100): (10**8, 100), (2,): (10**8,)},
        None,
    ),
}
