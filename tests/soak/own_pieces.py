"""Tiny random posteriors whose f is a plain function, with kinks, a scale or a matrix in it."""

import jax.numpy as jnp
import numpy as np
from jax import lax, nn
from scipy import stats

import phmc_jax as phmc
from phmc_jax import penalties as p
from tests.soak.importance import Piece
from tests.soak.statistical_pieces import unknown_weight

# Each is a function of two residuals, in JAX and in NumPy.
KINKS = [
    (lambda r: jnp.abs(r).sum(), lambda r: np.abs(r).sum(0)),
    (lambda r: jnp.maximum(r[0], r[1]), lambda r: r.max(0)),
    (lambda r: jnp.minimum(r, 0.3).sum(), lambda r: np.minimum(r, 0.3).sum(0)),
    (lambda r: jnp.clip(r, -0.5, 0.5).sum(), lambda r: np.clip(r, -0.5, 0.5).sum(0)),
    (lambda r: nn.relu(r).sum(), lambda r: np.maximum(r, 0).sum(0)),
    (lambda r: nn.leaky_relu(r, 0.2).sum(), lambda r: np.maximum(r, r / 5).sum(0)),
    (lambda r: jnp.where(r > 0, r, -2 * r).sum(), lambda r: np.maximum(r, -2 * r).sum(0)),
    (jnp.linalg.norm, lambda r: np.hypot(*r)),
    (
        lambda r: lax.scan(lambda total, x: (jnp.abs(total - x), None), 0.5, r)[0],
        lambda r: np.abs(np.abs(0.5 - r[0]) - r[1]),
    ),
]


def _with_kinks(generator, penalty):
    """An f with four kinds of kink in random units, and its energy in a unit of one."""
    unit = 10.0 ** generator.integers(-6, 7)
    terms = [
        (*KINKS[index], generator.normal(size=(2, 2)), generator.normal(0, 0.5, 2))
        for index in generator.choice(len(KINKS), 4, replace=False)
    ]

    def f(x):
        return jnp.sum((x / unit) ** 2) / 2 + sum(g(A @ x / unit - b) for g, _, A, b in terms)

    def energy(z):
        return np.sum(z**2, 0) / 2 + sum(g(A @ z - b[:, None]) for _, g, A, b in terms)

    return (phmc.Target(f, penalty(unit)), np.array([0.1, 0.2]) * unit), energy, unit


def kinks(generator):
    model, energy, unit = _with_kinks(generator, lambda unit: None)
    return Piece(model, 2, lambda z: (-energy(z), {"x": z * unit}))


def kinks_under_a_transform(generator):
    model, energy, unit = _with_kinks(
        generator, lambda unit: p.UnknownWeight(p.L1(), shape=3.0, rate=3.0 * unit)
    )
    return Piece(
        model, 2, lambda z: (unknown_weight(np.abs(z).sum(0), 2) - energy(z), {"x": z * unit})
    )


def own_noise_level(generator):
    X = generator.normal(size=(6, 2))
    y = X[:, 0] + generator.normal(0, 0.5, 6)

    def f(x):
        s = x["s"]
        return jnp.sum((X @ x["beta"] - y) ** 2) / 2 * jnp.exp(-s) + 3 * s + s**2 / 2

    def density(z):
        logs = stats.norm.logpdf(y[:, None], X @ z[1:], np.exp(z[0] / 2)).sum(0) - z[0] ** 2 / 2
        return logs + unknown_weight(np.abs(z[1:]).sum(0), 2), {"s": z[0], "beta": z[1:]}

    penalty = {"beta": p.UnknownWeight(p.L1(), shape=3.0, rate=3.0), "s": None}
    return Piece((phmc.Target(f, penalty), {"beta": np.zeros(2), "s": 0.0}), 3, density)


def graphical_lasso(generator):
    data = generator.normal(size=(4, 2)) @ generator.normal(size=(2, 2))
    scatter = data.T @ data

    def f(x):
        return jnp.sum(scatter * x) / 2 - 2 * jnp.linalg.slogdet(x)[1]

    def density(z):
        # The logarithms of the diagonal, and the inverse tanh of the partial correlation.
        a, b, correlation = *np.exp(z[:2]), np.tanh(z[2])
        c = correlation * np.sqrt(a * b)
        x = np.array([[a, c], [c, b]])
        logs = 2 * np.log(a * b - c**2) - np.tensordot(scatter, x) / 2 - np.abs(x).sum((0, 1))
        return logs + 1.5 * (z[0] + z[1]) + np.log1p(-(correlation**2)), {"x": x}

    return Piece((phmc.Target(f, p.L1(1.0) + p.PositiveDefinite()), np.eye(2)), 3, density)


PIECES = (kinks, kinks_under_a_transform, own_noise_level, graphical_lasso)
