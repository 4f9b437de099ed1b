"""The call behind the checkpoints in format_8, and format_7/classes. It must never change."""

import jax
import numpy as np

import phmc_jax as phmc
from tests.storage.format_3_calls import PATTERN


def run(path, num_draws=2):
    X = np.resize(PATTERN, (4, 176))
    penalty = phmc.penalties.UnknownWeight(phmc.penalties.L1(), shape=3.0, rate=1.0)
    target, start = phmc.models.glm(
        X, [0, 1, 2, 0], "multinomial", penalty=penalty, standardize=False
    )
    options = {"num_chains": 2, "num_warmup": 100, "num_draws": num_draws, "checkpoint": path}
    # A model's start is computed, and may round differently from machine to machine.
    return phmc.sample(jax.random.key(0), target, jax.tree.map(np.zeros_like, start), **options)
