"""The main job, on defaults. Each reports moments, to be compared with the same job's on a CPU."""

import os
import re
import signal
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import phmc_jax as phmc
from benchmarks import common, problems
from benchmarks.card.waves import Case
from benchmarks.card.worker import Reporter
from phmc_jax.diagnostics import convergence
from phmc_jax.run.drawing import Drawing
from phmc_jax.run.storage.checkpoint import Checkpoint

_SMALL = {"checkerboard": 16, "tv": 40, "megapixel": 48}
_DRAWS_BEFORE_THE_KILL = 20


def own_f() -> phmc.models.Model:
    """Counts with a sparse, non-negative signal over a background, from data that f closes over."""
    generator = np.random.default_rng(0)
    design = generator.exponential(size=(300, 12))
    counts = generator.poisson(2 + design[:, :3] @ [3.0, 1.0, 0.5])

    def f(x: dict) -> jax.Array:
        rate = jnp.exp(x["log_background"]) + design @ x["signal"]
        return jnp.sum(rate - counts * jnp.log(rate)) + x["log_background"] ** 2 / 2

    sparse = phmc.penalties.L1(5.0) + phmc.penalties.NonNegative()
    target = phmc.Target(f, {"log_background": None, "signal": sparse})
    return phmc.models.Model(target, {"log_background": 0.0, "signal": np.ones(12)})


def model_of(name: str, is_small: bool) -> phmc.models.Model:
    """`own_f`, or one of `problems`."""
    build = own_f if name == "own_f" else getattr(problems, name)
    return build(_SMALL[name]) if is_small and name in _SMALL else build()


def _moments(draws: np.ndarray) -> dict[str, Any]:
    """The mean and variance of each entry, and their standard errors."""
    draws = np.asarray(draws, float)
    both = np.concatenate([draws, (draws - draws.mean((0, 1))) ** 2], -1)
    # The last draws of many chains are independent.
    ess = np.array(len(both)) if both.shape[1] == 1 else convergence.ess(both, "mean")
    return {"value": both.mean((0, 1)), "error": both.std((0, 1)) / ess**0.5, "ess": ess.min()}


def _moments_of(result: phmc.Result) -> dict[str, Any]:
    """The log density is among the entries, since a bias spread over all of them shows there."""
    leaves = jax.tree.leaves((result.draws, result.weights, result.stats["lp"]))
    return _moments(np.concatenate([common.some_entries(leaf) for leaf in leaves], -1))


def _readme(key: jax.Array) -> dict[str, Any]:
    text, names = (common.ROOT / "README.md").read_text("utf-8"), {}
    # The examples name their seeds, and the card and the CPU must not share them.
    with mock.patch("jax.random.key", lambda seed: jax.random.fold_in(key, seed)):
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL)[:2]:
            exec(block, names)
    return {
        "readme, one call": _moments_of(names["result"]),
        "readme, a pure kernel": _moments(names["states"].position[:, None]),
    }


def run(report: Reporter, job: str, seed: int, is_small: bool) -> None:
    """One default call. The answer on a CPU has a key of its own."""
    key = jax.random.key(2 * seed + (report.order["part"] == "answer"))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", phmc.SamplingWarning)
        if job == "readme":
            moments = _readme(key)
        else:
            moments = {job: _moments_of(phmc.sample(key, model_of(job, is_small)))}
    said = [str(each.message) for each in raised if each.category is phmc.SamplingWarning]
    report(moments=moments, faults=said, platform=jax.default_backend())


def killed(report: Reporter, checkpoint: str, seed: int, is_small: bool) -> None:
    """Write a checkpoint after every draw, and die with the next draw under way on the device."""
    collect = Drawing._collect

    def collect_or_die(drawing: Drawing, *args: Any) -> None:
        if drawing.run.collector.count >= _DRAWS_BEFORE_THE_KILL:
            os.kill(os.getpid(), signal.SIGKILL)
        collect(drawing, *args)

    with (
        mock.patch.object(Drawing, "_collect", collect_or_die),
        mock.patch.object(Checkpoint, "is_due", True),
        mock.patch("phmc_jax.run.drawing._CHUNK_SECONDS", 0),
    ):
        phmc.sample(jax.random.key(2 * seed), model_of("tv", is_small), checkpoint=checkpoint)


def resume(report: Reporter, seed: int, is_small: bool) -> None:
    """Let another process be killed in the middle of tv, and finish its run."""
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = f"{folder}/run"
        arguments = {"checkpoint": checkpoint, "seed": seed, "is_small": is_small}
        victim = Case("main", "jobs.killed", arguments, {}, report.order["is_rehearsed"])
        code = subprocess.run(victim.command(Path(folder, "reports"))).returncode
        if code != -signal.SIGKILL:
            raise RuntimeError(f"The run that was to be killed ended with code {code}.")
        stored = phmc.load(checkpoint).draws
        model = model_of("tv", is_small)
        result = phmc.sample(jax.random.key(2 * seed), model, checkpoint=checkpoint)
    count = stored.shape[1]
    is_kept = 0 < count < result.num_draws and np.array_equal(result.draws[:, :count], stored)
    report(
        job="killed and resumed",
        moments={"tv": _moments_of(result)},
        faults=[] if is_kept else ["The stored draws are not the first of the resumed run."],
        draws_stored=count,
    )
