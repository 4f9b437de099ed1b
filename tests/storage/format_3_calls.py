"""The calls behind the checkpoints in format_3_plans. They must never change."""

from pathlib import Path

import jax
import numpy as np

import phmc_jax as phmc
from phmc_jax import models
from tests.storage.released_calls import RESPONSE, TABLE

STORED = Path(__file__).parent / "format_3_plans"
PATTERN = np.arange(1056.0) ** 2 % 13 / 8
UNKNOWN = {"weight": None, "noise": None}
MODELS = {
    "dense": lambda: models.lasso(TABLE, RESPONSE, weight=None),
    "cosines": lambda: models.tv_denoising(
        np.resize(PATTERN, (33, 32)), nonnegative=True, **UNKNOWN
    ),
    "fourier": lambda: models.tv_deblurring(
        np.resize(PATTERN, (33, 32)), np.ones((3, 3)) / 9, weight=2.0, noise=0.05
    ),
    "banded": lambda: models.trend_filtering(PATTERN, **UNKNOWN),
    "leading": lambda: models.lasso(
        np.resize(PATTERN, (3, 1030)), RESPONSE[:3], weight=2.0, noise=0.1, intercept=True
    ),
    "tiles": lambda: models.tv_denoising(PATTERN.reshape(33, 32), weight=1.0, noise=0.5),
    # A fixed number of steps ruled out tiles then, and the stored run must go on without them.
    "untiled": lambda: models.tv_denoising(PATTERN.reshape(33, 32), weight=1.0, noise=0.5),
}
FINISHED = ["dense", "cosines", "fourier", "banded", "leading", "tiles", "dense-continued"]
# These were stopped halfway through warm-up.
WARMING = ["dense-warming", "banded-warming", "tiles-warming", "untiled-warming"]


def run(name, path, num_draws=2):
    kind, _, how = name.partition("-")
    target, start = MODELS[kind]()
    options = {"num_draws": num_draws, "checkpoint": path}
    if how == "continued":
        earlier = phmc.load(STORED / kind)
        options |= {"initial_positions": earlier.positions, "tuning": earlier.tuning}
    else:
        options |= {"initial_position": start, "num_chains": 2, "num_warmup": 100}
        options |= {"num_steps": 4} if kind == "untiled" else {}
    return phmc.sample(jax.random.key(0), target, **options)


def summed(result):
    contents = (result.draws, result.weights, result.positions, result.tuning.inverse_mass)
    return sum(float(np.sum(leaf, dtype=float)) for leaf in jax.tree.leaves(contents))
