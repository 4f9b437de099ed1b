"""The peers on a card, with their chains vectorised."""

import time

import jax
import jax.numpy as jnp

from benchmarks.card import timing
from benchmarks.card.jobs import model_of
from benchmarks.card.worker import Reporter
from benchmarks.problems import autodiff_potential
from benchmarks.race import peers
from phmc_jax._core.platforms import full_precision


def run(
    report: Reporter, sampler: str, problem: str, chains: int, seed: int, is_small: bool
) -> None:
    """Warm a peer up with the settings of the race on a CPU, and time it."""
    target, start = model_of(problem, is_small)
    # An SVD would go through the chains one by one, so the peers get our nuclear norm too.
    potential = (lambda x: target(x)) if problem == "checkerboard" else autodiff_potential(target)
    options = {
        "chains": chains,
        "warmup": 50 if is_small else 200 if problem == "checkerboard" else 500,
        "length": 100 if problem == "pima" and not is_small else 5,
        "keep": timing.kept_entries(start),
    }
    if sampler == "numpyro_nuts":
        options["dense"] = start.size < 100
    elif sampler == "blackjax_chees":
        options["diagonal"] = True
    with full_precision():
        build = getattr(peers, sampler)
        block = build(jax.random.key(seed), potential, jnp.asarray(start), **options)
        block()  # compiles, if warm-up did not
        ready, began = report.seconds, time.perf_counter()
        block()
        timing.measure(report, block, chains, ready - (time.perf_counter() - began))
