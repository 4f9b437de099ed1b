"""The chart of a series, whose surrogate is banded whatever its gaps and its spacing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from phmc_jax._compiling import Compiled
from phmc_jax._trees import PyTree, unflatten
from phmc_jax.charts.chart import Chart, signal_of, with_noise
from phmc_jax.charts.gaussian import Gaussian, Spectrum
from phmc_jax.target import Target
from phmc_jax.warmup.dissection import dissect
from phmc_jax.warmup.quadratic import Surrogate


def _probed(
    target: Target, like: PyTree, signal: jax.Array, logs: jax.Array, *, width: int, has_noise: bool
) -> tuple:
    """Combs through the data's Hessian and through each mimic, which show every entry."""
    surrogate, index, period = (
        Surrogate(target, like, has_noise),
        jnp.arange(len(signal)),
        2 * width + 1,
    )
    combs = (index % period == jnp.arange(period)[:, None]).astype(signal.dtype)
    terms = surrogate.terms(signal, logs)
    _, mimics = jax.linearize(lambda v: surrogate.residuals(v, logs), 0 * signal)
    # A comb's tooth is known from how much it moves a residual, once it is scaled by its digits.
    digits = [jax.vmap(mimics)(combs * (index // period // 64**k % 64)) for k in range(4)]
    pulls = jnp.stack([term.pull for term in terms])
    return pulls, jax.vmap(terms[0].hessian)(combs), jax.vmap(mimics)(combs), digits


def _data_matrix(responses: np.ndarray, width: int) -> sparse.csr_array:
    length, lags = responses.shape[1], range(width + 1)
    rows = [np.arange(length - lag) for lag in lags]
    bands = [responses[(row + lag) % len(responses), row] for lag, row in enumerate(rows)]
    upper = sparse.diags_array(bands[1:], offsets=lags[1:], shape=(length, length), dtype=float)
    return sparse.csr_array(upper + upper.T + sparse.diags_array(np.abs(bands[0]), dtype=float))


def _mimic_matrix(responses: np.ndarray, digits: list[np.ndarray], length: int) -> sparse.csr_array:
    """RᵀR from R, since in float32 the square would lose the slow waves."""
    combs, rows = np.nonzero(responses)
    values = responses[combs, rows].astype(float)
    teeth = sum(np.rint(each[combs, rows] / values) * 64**k for k, each in enumerate(digits))
    columns = (teeth * len(responses) + combs).astype(int)
    factor = sparse.csr_array((values, (rows, columns)), (responses.shape[1], length))
    return sparse.csr_array(factor.T @ factor)


def series_chart(target: Target, start: PyTree, width: int, rough: Chart | None) -> Chart | None:
    """At the θ of a rough chart, if any is unknown. None if the surrogate is singular."""
    has_noise, like = rough is not None and rough.has_noise, start
    signal = np.ravel(jax.tree.leaves(start)[0]) if rough is None else np.asarray(rough.centre)
    logs, units = (signal[:0],) * 2 if rough is None else (rough.logs, rough.units)
    program = Compiled(_probed, light=jax.default_backend() == "cpu")
    probed = program(target, like, signal, logs, width=width, has_noise=has_noise)
    pulls, of_data, of_mimics, digits = jax.tree.map(np.asarray, probed)
    terms = [_data_matrix(of_data, width)]
    for index, responses in enumerate(of_mimics):
        terms.append(_mimic_matrix(responses, [each[index] for each in digits], len(signal)))
    try:
        basis, vectors = dissect(sum(terms[1:], terms[0]), terms[0], width)
    except np.linalg.LinAlgError:
        return None
    step = vectors @ (vectors.T @ pulls.sum(0, dtype=float))
    variance = (vectors**2).sum(1)
    curvature = np.stack([(vectors * (term @ vectors)).sum(0) for term in terms])
    pull = np.stack([vectors.T @ (p - term @ step) for p, term in zip(pulls, terms, strict=True)])
    independent = np.array([term.diagonal() @ variance for term in terms[1:]])
    coupled = np.where(independent > 0, curvature[1:].sum(1), 1)
    chart: Any = Chart(
        basis=basis,
        scale=np.ones(len(signal)),
        gaussian=Gaussian(Spectrum(np.abs(curvature), pull), None),
        centre=signal + step,
        logs=logs,
        units=units,
        spread=with_noise(unflatten(variance**0.5, signal_of(like, has_noise)), units, has_noise),
        smoothness=np.sqrt(coupled / np.where(independent > 0, independent, 1)),
        has_noise=has_noise,
    )
    chart = jax.tree.map(lambda leaf: np.array(leaf, signal.dtype, order="C"), chart)
    return chart if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(chart)) else None
