"""The calls that wrote the stored runs in this folder. Neither may ever change.

``CALLS`` maps the folder of each run to a function that gives its model and its options. Numbers
are whole ones over powers of two, so that no generator and no rounding can change the data. A run
whose name ends in "warming" was stopped during warm-up.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import phmc_jax as phmc
from phmc_jax import models
from phmc_jax import penalties as p
from phmc_jax.operators import Blur

HERE = Path(__file__).parent
TABLE = (np.arange(36.0).reshape(12, 3) ** 2 % 11 - 5) / 4
RESPONSE = TABLE @ [1.0, 0.0, -0.5] + (np.arange(12) ** 2 % 5 - 2) / 4
SMALL = (np.arange(20.0).reshape(4, 5) ** 2 % 7) / 8 + np.arange(5) // 3
HOLED = np.where(np.arange(20).reshape(4, 5) % 3 == 1, np.nan, SMALL)
KERNEL = np.array([[0.125, 0.25], [0.5, 0.125]])
PATTERN = np.arange(1056.0) ** 2 % 13 / 8
IMAGE = PATTERN.reshape(33, 32)
DAYS = np.datetime64("2024-03-01") + np.arange(33)
X, Y = np.resize(PATTERN, (8, 3)), np.arange(8.0)
KNOWN = {"weight": 2.0, "noise": 0.5}
UNKNOWN = {"weight": None, "noise": None}
CALLS = {}


def add(names, build, **options):
    for name in names.split():
        CALLS[name] = build, {"num_chains": 2, "num_warmup": 100} | options


def run(name, path, num_draws, **changes):
    build, options = CALLS[name]
    options = options | {"num_draws": num_draws, "checkpoint": path}
    return phmc.sample(jax.random.key(0), *build(**changes), **options)


def squares(x, y):
    return jnp.sum((x - y) ** 2) / 2


def from_constant(value, model):
    """The model, with a start that is the same on every machine."""
    return model.target, jax.tree.map(lambda x: np.full_like(x, value), model.initial_position)


def own_f(x, y):
    return squares(x["beta"], y) + squares(x["rest"][0], 0.0)


def own_model(f=own_f, y=(4.0, -3.0), rate=1.0, start=1.0):
    penalty = {"beta": p.UnknownWeight(p.L1(), rate=rate), "rest": None}
    labels = {"dims": {"beta": ["name"]}, "coords": {"name": ["a", "é"]}}
    position = {"beta": np.full(2, start), "rest": (0.0,)}
    return phmc.Target(f, penalty, (np.array(y),), **labels), position


add("format_1/draws format_1/warming", own_model, num_warmup=60)
add("format_1/running", own_model, num_warmup=60, store_draws=False)

FIRST_MODELS = {
    "lasso": lambda shift, **o: models.lasso(TABLE, RESPONSE + shift, intercept=True, **o),
    "student_t_regression": lambda shift, **o: models.student_t_regression(
        TABLE, RESPONSE + shift, dof=4, **o
    ),
    "logistic_regression": lambda shift, weight, noise: models.logistic_regression(
        TABLE + shift, np.arange(12) % 3 == 0, weight=weight, intercept=True
    ),
    "low_rank_denoising": lambda shift, **o: models.low_rank_denoising(SMALL + shift, **o),
    "matrix_completion": lambda shift, **o: models.matrix_completion(HOLED + shift, **o),
    "tv_denoising": lambda shift, **o: models.tv_denoising(
        SMALL + shift, nonnegative=o["weight"] is not None, **o
    ),
    "tv_inpainting": lambda shift, **o: models.tv_inpainting(HOLED + shift, isotropic=True, **o),
    "tv_deblurring": lambda shift, **o: models.tv_deblurring(SMALL + shift, KERNEL, **o),
    "trend_filtering": lambda shift, **o: models.trend_filtering(RESPONSE + shift, **o),
}
for kind, build in FIRST_MODELS.items():
    add(f"format_1_models/{kind}-known", functools.partial(build, shift=0.0, **KNOWN))
    add(f"format_1_models/{kind}-unknown", functools.partial(build, shift=0.0, **UNKNOWN))
for name in ("lasso-known", "trend_filtering-unknown"):
    add(f"format_1_models/{name}-warming", CALLS[f"format_1_models/{name}"][0])


def every_penalty(shift=0.0):
    own = p.Custom(
        lambda x, w: w * jnp.sum(jnp.abs(x)),
        lambda x, smoothing, w: phmc.prox.soft_threshold(x, w * smoothing),
        args=(1.5,),
    )
    penalties = [
        p.L1(np.arange(4.0), center=0.25) + p.Box(-3.0, 4.0),
        p.ElasticNet(1.0, 2.0),
        p.L2Norm(2.0, axis=0) + p.LInfNorm(0.5),
        p.GroupLasso([1.0, 2.0], np.arange(16).reshape(4, 4) % 2),
        p.FusedLasso(0.5, 1.0) + p.HaarWavelet(0.75, levels=1),
        p.Composed(p.L1(0.5), np.tri(4)) + p.Ball(9.0, center=0.5),
        p.Composed(p.Box(-9.0, 8.0), jax.tree_util.Partial(jnp.matmul, np.tri(4))),
        own,
    ]
    f = jax.tree_util.Partial(lambda y, x: jnp.sum((jnp.stack(x) - y) ** 2), RESPONSE[:4] + shift)
    return phmc.Target(f, penalties), [np.zeros((4, 4))] * len(penalties)


def chosen_mass(shift=0.0):
    rows = (np.arange(140.0).reshape(2, 70) ** 2 % 13 - 6) / 2
    return models.lasso(rows, RESPONSE[:2] + shift, weight=1.0, noise=0.25)


add("format_1_models/every_penalty", every_penalty)
add("format_1_models/chosen_mass format_1_models/chosen_mass-warming", chosen_mass)


def dense():
    return models.lasso(TABLE, RESPONSE, weight=None)


def wide(**prior):
    return models.lasso(np.resize(PATTERN, (3, 1030)), RESPONSE[:3], intercept=True, **prior)


def dated_image():
    labels = {"dims": {"x": ["day", "place"]}, "coords": {"day": DAYS}}
    return phmc.Target(squares, p.TotalVariation(1.0), (IMAGE,), **labels), np.zeros((33, 32))


def denoising(image=IMAGE):
    return models.tv_denoising(image, weight=1.0, noise=0.5)


add("format_2/dense-warming", dense)
add("format_2/leading", lambda: wide(weight=None))
add("format_2/tiles", dated_image)
add(
    "format_3/banded",
    lambda: models.trend_filtering(PATTERN, weight=50.0, noise=0.5),
    store=lambda x: x[:2],
)
add("format_3/blocks", lambda: denoising(PATTERN[:16].reshape(4, 4)), store_draws=False)
for folder in ("format_3_plans", "format_4"):
    add(f"{folder}/dense {folder}/dense-warming", dense)
    add(f"{folder}/cosines", lambda: models.tv_denoising(IMAGE, nonnegative=True, **UNKNOWN))
    add(f"{folder}/banded", lambda: models.trend_filtering(PATTERN, **UNKNOWN))
    add(f"{folder}/leading", lambda: wide(weight=2.0, noise=0.1))
    add(f"{folder}/tiles-warming", denoising)
add("format_3_plans/banded-warming", CALLS["format_3_plans/banded"][0])
add("format_3_plans/tiles", denoising)
add("format_3_plans/untiled-warming", denoising, num_steps=4)
add(
    "format_3_plans/fourier",
    lambda: models.tv_deblurring(IMAGE, np.ones((3, 3)) / 9, weight=2.0, noise=0.05),
)
EARLIER = phmc.load(HERE / "format_3_plans/dense")
add(
    "format_3_plans/dense-continued",
    lambda: dense()[:1],
    initial_positions=EARLIER.positions,
    tuning=EARLIER.tuning,
    num_warmup=None,
)
add("format_4/summaries", lambda: denoising(PATTERN[:72].reshape(8, 9)), store_draws=False)


def laplace_sites():
    import numpyro
    import numpyro.distributions as dist

    from phmc_jax.interop.numpyro import from_model

    def model(y):
        fixed = numpyro.sample("fixed", dist.Laplace(0, 0.5))
        scale = numpyro.sample("scale", dist.LogNormal())
        x = numpyro.sample("x", dist.Laplace(0, scale).expand([2]))
        numpyro.sample("y", dist.Normal(x + fixed, 1), obs=y)

    return from_model(model, args=(np.array([1.0, -2.0]),))


add("format_3_numpyro/laplace", laplace_sites)
add(
    "format_5/superchains format_5/superchains-warming",
    laplace_sites,
    num_chains=128,
    num_superchains=4,
    num_warmup=None,
)


def hole():
    holed = np.where(np.pad(np.ones((21, 20)), 6), np.nan, IMAGE)
    return from_constant(0, models.tv_inpainting(holed, weight=2.0, noise=0.125))


def cropped_blur():
    blur = Blur(np.ones((2, 2)) / 4, "valid")
    return from_constant(0, models.inverse_problem(IMAGE, blur, p.TotalVariation(2.0), noise=None))


def tempered():
    table = np.resize(PATTERN, (6, 350))
    return from_constant(0, models.glm(table, [0, 1, 2] * 2, "multinomial"))


add("format_6/multigrid-warming", hole)
add("format_6/kronecker", cropped_blur)
add("format_6/tempered", tempered)


def horseshoe(slab=2.0):
    """The slab is in the units of y, as it was when these were stored."""
    prior = p.Horseshoe(slab=slab / Y.std())
    return from_constant(1, models.glm(X, Y, penalty=prior, standardize=False))


def plane():
    walls = p.LinearEqualities(X.T, 0.0) + p.Box(-1.0, 1.0)
    return phmc.Target(squares, walls, (Y,)), np.zeros(8)


def unknown_gain():
    prior = p.UnknownWeight(p.GaussianSmoothness(), rate=1.0)
    options = {"noise": 0.5, "parameters": {"gain": (1.0, 2.0)}}
    return from_constant(1, models.inverse_problem(Y, lambda x, gain: gain * x, prior, **options))


def classes():
    prior = p.UnknownWeight(p.L1(), shape=3.0, rate=1.0)
    table = np.resize(PATTERN, (4, 176))
    model = models.glm(table, [0, 1, 2, 0], "multinomial", penalty=prior, standardize=False)
    return from_constant(0, model)


add("format_7/horseshoe format_7/horseshoe-warming", horseshoe)
add("format_7/simplex", lambda: (phmc.Target(squares, p.Simplex(), (Y,)), np.full(8, 0.125)))
add("format_7/plane", plane)
add("format_7/parameters", unknown_gain)
add("format_7/classes format_8/classes format_8/classes-warming", classes)


class Pair(NamedTuple):
    level: float
    slopes: np.ndarray


def own_class():
    target = phmc.Target(lambda x: squares(x.slopes, x.level) + x.level**2, Pair(None, p.L1(1.0)))
    return target, Pair(0.0, np.zeros(2))


def blurred():
    """Its start and the rate of its weight are computed, so they differ between processors."""
    blur = Blur(KERNEL, "reflect")
    return models.inverse_problem(
        IMAGE[:8, :9], blur, p.UnknownWeight(p.TotalVariation()), noise=0.25
    )


def mixed():
    table = pd.DataFrame({"y": PATTERN[:36], "x": TABLE.ravel(), "group": list("abcdef") * 6})
    return models.glm("y ~ x + (1 | group)", table, weight=1.0)


add("format_8/own_class", own_class, target_acceptance=0.9, thin=2)
add("format_8/blurred", blurred, store_draws=False)
add("format_8/mixed", mixed)
add("format_8/plane", plane)
add("format_8/horseshoe", lambda: horseshoe(2.0 / Y.std()))
add("format_8/tiles", denoising)
add("format_9/own_class", own_class, target_acceptance=0.9, thin=2)
add("format_9/blurred", blurred, store_draws=False)
add("format_9/mixed", mixed)
add("format_9/draws format_9/warming", own_model, num_warmup=60)
