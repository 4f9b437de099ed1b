"""Tiny random inverse problems, with each kind of detector, operator and prior."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from scipy.sparse.linalg import aslinearoperator

from phmc_jax import penalties as p
from phmc_jax.models import inverse_problem
from tests.soak.importance import Piece
from tests.soak.statistical_pieces import horseshoe_prior, unknown_weight

PRIOR = {"shape": 3.0, "rate": 3.0}


def _matrix(generator):
    return np.eye(3) + generator.uniform(0, 0.4, (3, 3))


def _variation(x):
    return np.abs(np.diff(x, axis=0)).sum(0)


def _misfit(x, y):
    return np.sum((x.T - y.ravel()) ** 2, 1) / 2


def noise_map(generator):
    A, y, noise = _matrix(generator), generator.normal(size=3), generator.uniform(0.2, 1.5, 3)
    family = generator.choice(["gaussian", "student_t", "laplace"])
    law = {"gaussian": stats.norm, "student_t": stats.t(5), "laplace": stats.laplace}[family]

    def density(x):
        return law.logpdf(((A @ x).T - y) / noise).sum(1) - _variation(x), {"x": x}

    return Piece(inverse_problem(y, A, p.TotalVariation(), family=family, noise=noise), 3, density)


def read_noise(generator):
    A = [None, _matrix(generator)][generator.integers(2)]
    level = generator.choice([0.3, 1.0, 3.0])
    y, counts = generator.normal(generator.poisson(3, 3), level), np.arange(60)
    of_counts = stats.norm.pdf(y[:, None], counts, level) / special.factorial(counts)

    def density(z):
        x = np.logaddexp(0, 3 * z)
        means = x if A is None else A @ x
        logs = sum(
            np.log(np.polyval(c[::-1], m)) - m for c, m in zip(of_counts, means, strict=True)
        )
        return logs - _variation(x) / 2 + special.log_expit(3 * z).sum(0), {"x": x}

    model = inverse_problem(y, A, p.TotalVariation(0.5), family="poisson", read_noise=level)
    return Piece(model, 3, density)


def transmission(generator):
    A, incident = _matrix(generator), 10.0 ** generator.integers(2, 9)
    y = generator.poisson(incident * np.exp(-A @ generator.uniform(0, 1, 3)) + 2)

    def density(z):
        x = np.linalg.solve(A, (np.log(incident / (y + 1)) + z.T / np.sqrt(y + 1)).T)
        logs = stats.poisson.logpmf(y[:, None], incident * np.exp(-A @ x) + 2).sum(0)
        return logs - _variation(x), {"x": x}

    options = {"family": "poisson", "background": 2.0, "link": lambda t: incident * jnp.exp(-t)}
    return Piece(inverse_problem(y, A, p.TotalVariation(), **options), 3, density)


def saturation(generator):
    y = np.tanh(generator.normal(size=3)) + generator.normal(0, 0.3, 3)

    def density(x):
        return -_misfit(np.tanh(x), y) / 0.3**2 - 2 * np.abs(x).sum(0), {"x": x}

    return Piece(inverse_problem(y, None, p.L1(2.0), noise=0.3, link=jnp.tanh), 3, density)


def parameters(generator):
    y, gains = generator.normal(0, 2, 3), stats.lognorm(0.3)

    def operator(x, leak, gain):
        return gain * (x + leak * x[::-1])

    def density(z):
        x, leak, gain = z[:3], 0.6 * special.ndtr(z[3]), np.exp(0.3 * z[4])
        logs = -_misfit(operator(x, leak, gain), y) - np.sum(z[3:] ** 2, 0) / 2
        return logs + unknown_weight(np.abs(x).sum(0), 3), {"x": x, "leak": leak, "gain": gain}

    priors, penalty = {"leak": (0, 0.6), "gain": gains}, p.UnknownWeight(p.L1(), **PRIOR)
    return Piece(inverse_problem(y, operator, penalty, noise=1.0, parameters=priors), 5, density)


def host(generator):
    A, y = generator.normal(size=(4, 3)), generator.normal(size=4)

    def density(x):
        return -_misfit(A @ x, y) - np.abs(x).sum(0), {"x": x}

    return Piece(inverse_problem(y, aslinearoperator(A), p.L1(), noise=1.0), 3, density)


def coupled_channels(generator):
    y = generator.normal(size=(3, 2))
    penalty = p.UnknownWeight(p.TotalVariation(channel_axis=1, coupled=True), **PRIOR)

    def density(z):
        x = z.reshape(3, 2, -1)
        norm = np.linalg.norm(np.diff(x, axis=0), axis=1).sum(0)
        return unknown_weight(norm, 4) - _misfit(z, y), {"x": x}

    return Piece(inverse_problem(y, None, penalty, noise=1.0), 6, density)


def weighted_pixels(generator):
    y, weights = generator.normal(size=(2, 2)), generator.uniform(0.5, 2, (2, 2))
    weights[0, 0] = 0  # which cuts that pixel off
    penalty = p.UnknownWeight(p.TotalVariation(weights, bool(generator.integers(2))), **PRIOR)

    def density(z):
        x = z.reshape(2, 2, -1)
        norm = weights[0, 1] * abs(x[1, 1] - x[0, 1]) + weights[1, 0] * abs(x[1, 1] - x[1, 0])
        return unknown_weight(norm, 2) - _misfit(z, y), {"x": x}

    return Piece(inverse_problem(y, None, penalty, noise=1.0), 4, density)


def generalised_variation(generator):
    y = generator.normal(size=3)
    penalty = p.UnknownWeight(p.TotalGeneralizedVariation(), shape=6.0, rate=6.0)

    def density(z):
        x, slopes = z[:3], z[3:]
        norm = np.abs(np.diff(x, axis=0) - slopes).sum(0) + 2 * _variation(slopes)
        return unknown_weight(norm, 3, 6.0) - _misfit(x, y), {"x": x}

    return Piece(inverse_problem(y, None, penalty, noise=1.0), 5, density)


def unknown_precision(generator):
    y = generator.normal(size=4)
    penalty = p.UnknownWeight(p.GaussianSmoothness(), **PRIOR)

    def density(z):
        x, precision = z[:4], np.exp(z[4])
        rate = 3 + np.sum(np.diff(x, axis=0) ** 2, 0) / 2
        return (3 + 3 / 2) * z[4] - precision * rate - _misfit(x, y), {"x": x, "weight": precision}

    return Piece(inverse_problem(y, None, penalty, noise=1.0), 5, density)


def point_sources(generator):
    A, y = _matrix(generator)[:2, :2], generator.poisson([4, 1])

    def density(z):
        logs, signed = horseshoe_prior(z, np.log(0.5), None)
        x = np.abs(signed)
        return logs + stats.poisson.logpmf(y[:, None], A @ x + 1).sum(0), {"x": x}

    model = inverse_problem(y, A, p.Horseshoe(0.5), family="poisson", background=1.0)
    return Piece(model, 4, density)


PIECES = (
    *(noise_map, read_noise, transmission, saturation, parameters, host, coupled_channels),
    *(weighted_pixels, generalised_variation, unknown_precision, point_sources),
)
