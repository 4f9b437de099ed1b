"""One short run, with and without stored draws, for the tests of results and of plots."""

import functools

import jax.numpy as jnp
import numpy as np

import phmc_jax as phmc
from tests.truth import KEY, squares

LABELS = ["a/b", "$\\x$", "<b>"]
START = {"beta": np.zeros(3), "chain": 0.0, "frame": np.zeros((6, 5)), "image": np.zeros((10, 10))}


def f(x):
    images = squares(x["frame"], 0.0) + squares(2 * x["image"], 5.0)
    return squares(x["beta"], jnp.arange(3)) + squares(x["chain"], 1000.0) + images


TARGET = phmc.Target(
    f,
    dict.fromkeys(START) | {"beta": phmc.penalties.L1(1.0)},
    dims={"beta": ["beta"]},
    coords={"beta": LABELS},
)


@functools.cache
def run(store_draws):
    return phmc.sample(KEY, TARGET, START, num_draws=2500, store_draws=store_draws)
