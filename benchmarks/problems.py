"""The benchmark problems, written as a user would write them, each with a start at zero.

Every sampler in the race gets these same functions.
"""

import functools
from collections.abc import Callable
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np

import phmc_jax as phmc
from phmc_jax.models import Model, datasets
from phmc_jax.penalties import L1, NuclearNorm, TotalVariation, TrendFilter


def _logistic(beta: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    logits = X @ beta
    return jnp.sum(jax.nn.softplus(logits) - y * logits)


def _denoising(x: jax.Array, observed: jax.Array) -> jax.Array:
    return jnp.sum((x - observed) ** 2) / 0.02


def _student_t(x: jax.Array, A: jax.Array, y: jax.Array) -> jax.Array:
    return 3 * jnp.sum(jnp.log1p(((A @ x - y) / 0.01) ** 2 / 5))


def _squares(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum((y - x) ** 2) / 2


def toy() -> Model:
    """The paper's one-dimensional lasso."""
    y = np.random.default_rng(0).normal(1.0, 0.5, 100)
    return Model(phmc.Target(_squares, L1(1.0), args=(y,)), np.zeros(()))


def pima() -> Model:
    """Sparse logistic regression on seven raw covariates. Read without pandas, to start fast."""
    text = resources.files("phmc_jax.models").joinpath("data/pima_tr.csv").read_text()
    rows = np.array([line.split(",") for line in text.splitlines()[1:]])
    X, y = rows[:, :7].astype(float), (rows[:, 7] == '"Yes"').astype(float)
    return Model(phmc.Target(_logistic, L1(2.0), args=(X, y)), np.zeros(7))


def checkerboard(size: int = 64) -> Model:
    """Low-rank denoising. The weight grows with the noise's singular values, as √size."""
    _, observed = datasets.checkerboard(size)
    penalty = NuclearNorm(115.0 * (size / 64) ** 0.5)
    return Model(phmc.Target(_denoising, penalty, args=(observed,)), np.zeros((size, size)))


def shapes(size: int) -> np.ndarray:
    """A piecewise-constant image in [0, 1]: two rectangles and a disc."""
    row, column = np.mgrid[:size, :size] / size
    image = np.full((size, size), 0.1)
    image[(abs(row - 0.3) < 0.18) & (abs(column - 0.35) < 0.22)] = 1.0
    image[(abs(row - 0.75) < 0.12) & (abs(column - 0.3) < 0.15)] = 0.4
    image[(row - 0.62) ** 2 + (column - 0.7) ** 2 < 0.04] = 0.7
    return image


def tv(size: int = 64) -> Model:
    """Total-variation denoising."""
    observed = shapes(size) + 0.1 * np.random.default_rng(0).normal(size=(size, size))
    target = phmc.Target(_denoising, TotalVariation(20.0), args=(observed,))
    return Model(target, np.zeros((size, size)))


def sparse() -> Model:
    """Recovery of 20 non-zero entries out of 512, from 120 rows with Student-t noise."""
    generator = np.random.default_rng(0)
    A = generator.normal(size=(120, 512))
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    truth = np.zeros(512)
    truth[generator.choice(512, 20, replace=False)] = generator.normal(size=20)
    y = A @ truth + 0.01 * generator.standard_t(5, 120)
    return Model(phmc.Target(_student_t, L1(10.0), args=(A, y)), np.zeros(512))


def camera(size: int) -> np.ndarray:
    """scikit-image's photograph, from 0 to 255."""
    from skimage import data, transform

    return transform.resize(data.camera().astype(float), (size, size), anti_aliasing=True)


def co2() -> Model:
    """The first 1500 weeks of CO₂ at Mauna Loa, with their gaps; the weight and noise unknown."""
    from statsmodels.datasets import co2 as series

    weeks = series.load_pandas().data["co2"].to_numpy()[:1500]
    return phmc.models.trend_filtering(weeks, order=1, weight=None, noise=None)


def hole(size: int = 64) -> Model:
    """Inpainting of the middle quarter of a photograph."""
    observed = camera(size) + 0.5 * np.random.default_rng(0).normal(size=(size, size))
    observed[size // 4 : -size // 4, size // 4 : -size // 4] = np.nan
    return phmc.models.tv_inpainting(observed, weight=0.045, noise=0.5, isotropic=True)


def trend(size: int = 500, order: int = 1) -> Model:
    """A noisy series of four straight pieces."""
    truth = np.interp(np.linspace(0, 1, size), [0, 0.2, 0.45, 0.7, 1], [0, 3, 1, 4, 2])
    observed = truth + 0.5 * np.random.default_rng(0).normal(size=size)
    weight = 500.0 if order else 20.0
    return phmc.models.trend_filtering(observed, weight=weight, noise=0.5, order=order)


def deblur(size: int = 128) -> Model:
    """A photograph under a periodic 5×5 blur, at 40 dB."""
    from scipy import ndimage

    blurred = ndimage.uniform_filter(camera(size), 5, mode="wrap")
    noise, kernel = blurred.std() / 100, np.ones((5, 5)) / 25
    observed = blurred + noise * np.random.default_rng(0).normal(size=blurred.shape)
    return phmc.models.tv_deblurring(observed, kernel, weight=0.047, noise=noise, isotropic=True)


def megapixel(size: int = 1024) -> Model:
    """Total-variation denoising of an enlarged photograph."""
    observed = camera(size) / 255 + 0.1 * np.random.default_rng(0).normal(size=(size, size))
    return phmc.models.tv_denoising(observed, weight=20.0, noise=0.1)


RACE: dict[str, Callable[[], Model]] = {
    "pima": pima,
    "checkerboard": checkerboard,
    "tv": tv,
    "sparse": sparse,
}


RACED = RACE | {"trend": trend, "deblur": deblur, "deblur-256": functools.partial(deblur, 256)}


def autodiff_potential(target: phmc.Target) -> Callable[[jax.Array], jax.Array]:
    """U as the user of another sampler would write it."""
    args, penalty = jax.tree.map(jnp.asarray, target.args), target.penalty

    def g(x: jax.Array) -> jax.Array:
        if isinstance(penalty, TrendFilter):
            return penalty.outer.weight * jnp.sum(jnp.abs(jnp.diff(x, penalty.order + 1)))
        if isinstance(penalty, TotalVariation) and penalty.isotropic:
            squares = jnp.diff(x, axis=0, append=x[-1:]) ** 2 + jnp.diff(x, append=x[:, -1:]) ** 2
            return penalty.outer.weight * jnp.sum(jnp.sqrt(squares + 1e-20))
        if isinstance(penalty, TotalVariation):
            steps = [jnp.sum(jnp.abs(jnp.diff(x, axis=axis))) for axis in (0, 1)]
            return penalty.outer.weight * sum(steps)
        entries = jnp.linalg.svdvals(x) if isinstance(penalty, NuclearNorm) else jnp.abs(x)
        return penalty.weight * jnp.sum(entries)

    return lambda x: target.f(x, *args) + g(x)
