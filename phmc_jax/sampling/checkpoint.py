"""A run on disk: a directory of draw files, and a state file that names them.

Draws are written before the state that names them, and each file appears atomically, so the
directory is whole at every moment.
"""

import dataclasses
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from phmc_jax._trees import PyTree
from phmc_jax.kernels.chains import Record, Tuning
from phmc_jax.kernels.metric import Coupling, Metric
from phmc_jax.sampling import archive
from phmc_jax.sampling.archive import CheckpointError
from phmc_jax.sampling.collector import Collector
from phmc_jax.sampling.result import Result
from phmc_jax.sampling.running import RunningStats

_STATE, _LOCK = "state.npz", "lock"
# Waiting this many times as long as the last write took keeps writing to 2% of the run.
_WAIT_FACTOR = 50
_SHORTEST_WAIT = 1.0


def _draws_file(directory: Path, start: int) -> Path:
    return directory / f"draws-{start:010d}.npz"


def _chunks(directory: Path, ends: list[int]) -> Iterator[Record]:
    for start, stop in zip([0, *ends], ends, strict=False):
        notes, chunk = archive.read(path := _draws_file(directory, start))
        if notes.get("draws") != [start, stop]:
            raise CheckpointError(f"{path} does not belong to this run. Restore it from a copy.")
        yield Record(**chunk)


def _running(stored: dict[str, Any] | None) -> RunningStats | None:
    if stored is None:
        return None
    counts: dict[str, Any] = {name: int(stored[name]) for name in ("count", "batch_size")}
    return RunningStats(**stored | counts)


class Checkpoint:
    """The directory of one run, locked while it is open. Only the leading host writes."""

    def __init__(self, path: str | os.PathLike, notes: dict[str, Any], is_leader: bool) -> None:
        self.directory, self.notes, self.is_leader = Path(path).expanduser(), notes, is_leader
        self.ends: list[int] = []
        self.next_write = time.monotonic() + _SHORTEST_WAIT
        self.lock = filelock.FileLock(self.directory / _LOCK, timeout=0)
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            names = {entry.name for entry in self.directory.iterdir()}
            if _STATE not in names and names - {_LOCK, _STATE + archive.PARTIAL}:
                raise CheckpointError(
                    f"{self.directory} holds files but no {_STATE}, so it is not a whole "
                    "checkpoint. Pass a new or an empty directory."
                )
            if is_leader:
                self.lock.acquire()
        except filelock.Timeout:
            raise CheckpointError(
                f"Another run is using {self.directory}. Wait for it, or pass another path."
            ) from None
        except OSError as error:
            raise CheckpointError(
                f"Cannot use {self.directory} as a checkpoint directory: {error.strerror}. "
                "Pass a path where a directory can be made and written."
            ) from error

    def close(self) -> None:
        """Let another run use the directory."""
        self.lock.release()

    def mismatch(self, what: str) -> CheckpointError:
        """The error for a checkpoint of another run."""
        return CheckpointError(
            f"{self.directory} holds a run with a different {what}. Repeat the original call to "
            "resume it, or pass another checkpoint path."
        )

    def read_state(self) -> tuple[dict[str, Any], PyTree] | None:
        """The stored notes and state, if there are any and they are this run's."""
        if not (self.directory / _STATE).exists():
            return None
        notes, state = archive.read(self.directory / _STATE)
        for name, value in self.notes["identity"].items():
            if (stored := notes["identity"].get(name)) != value:
                raise self.mismatch(f"{name} ({stored} there, {value} here)")
        self.ends = notes["chunk_ends"]
        return notes, state

    def refill(self, collector: Collector, state: PyTree, num_draws: int) -> None:
        """Put the stored draws, up to ``num_draws``, into an empty collector."""
        collector.running = _running(state["running"]) or collector.running
        if collector.running is not None and collector.running.count > num_draws:
            raise CheckpointError(
                f"{self.directory} summarises {collector.running.count} draws, which cannot be "
                f"cut back to {num_draws}. Raise num_draws, or open it with phmc_jax.load."
            )
        for chunk in _chunks(self.directory, self.ends):
            rows = archive.restore(collector.buffers, chunk._asdict())
            collector.add(jax.tree.map(lambda x: x[:, : num_draws - collector.count], rows))

    @property
    def is_due(self) -> bool:
        """Whether enough has been computed since the last write to be worth another."""
        return time.monotonic() >= self.next_write

    def write(self, notes: dict[str, Any], state: dict[str, Any], collector: Collector) -> None:
        """Store the new draws, and then the state."""
        began, start = time.monotonic(), self.ends[-1] if self.ends else 0
        if self.is_leader:
            if collector.count > start:
                chunk = collector.between(start, collector.count)
                span = {"draws": [start, collector.count]}
                archive.write(_draws_file(self.directory, start), span, chunk)
                self.ends = [*self.ends, collector.count]
            running = collector.running if collector.count else None
            state = state | {
                "running": running
                and {f.name: getattr(running, f.name) for f in dataclasses.fields(running)},
                "layout": jax.tree.map(
                    lambda x: np.empty((0, *x.shape), x.dtype), collector.layout
                ),
            }
            archive.write(
                self.directory / _STATE, self.notes | notes | {"chunk_ends": self.ends}, state
            )
        now = time.monotonic()
        self.next_write = now + max(_WAIT_FACTOR * (now - began), _SHORTEST_WAIT)


def load(path: str | os.PathLike) -> Result:
    """The draws that a checkpoint holds, without its target. The run may still be going.

    Dicts, lists and tuples come back as they were; other pytree classes come back as dicts.
    """
    directory = Path(path).expanduser()
    if not directory.is_dir():
        raise CheckpointError(f"{directory} is no directory. Pass the path given as checkpoint=.")
    notes, state = archive.read(directory / _STATE)
    if not (ends := notes["chunk_ends"]):
        raise CheckpointError(f"{directory} has no draws yet. Repeat the call to sample to go on.")

    def one_row(leaf: np.ndarray, axes: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape[axes:], leaf.dtype)

    collector = None
    for chunk in _chunks(directory, ends):
        if collector is None:
            row = jax.tree.map(lambda leaf: one_row(leaf, 2), chunk)
            row = row._replace(draws=jax.tree.map(lambda leaf: one_row(leaf, 1), state["layout"]))
            collector = Collector.allocate(
                row, len(chunk.stats["lp"]), ends[-1], chunk.draws is not None
            )
            collector.running = _running(state["running"])
        collector.add(chunk)
    assert collector is not None
    fields = state["tuning"]
    coupling = fields["metric"]["coupling"]
    metric = Metric(fields["metric"]["scale"], coupling and Coupling(**coupling))
    tuning = Tuning(**fields | {"metric": metric}, method=notes["identity"]["method"])
    return Result(collector, tuning, notes["dims"], notes["coords"])
