"""A run on disk: a directory of draw files, and a state file that names them.

Draws are written before the state that names them, and each file appears atomically, so the
directory is whole at every moment.
"""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import jax
import numpy as np

from phmc_jax._core.trees import PyTree, dtype_of, pick
from phmc_jax.mcmc.chains import Record
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.mcmc.tuning import Tuning
from phmc_jax.run.results.collector import Collector
from phmc_jax.run.results.labels import Labels
from phmc_jax.run.results.result import Result
from phmc_jax.run.storage import archive, identity, schema
from phmc_jax.run.storage.archive import CheckpointError
from phmc_jax.run.storage.migrations import migrated
from phmc_jax.run.storage.schema import Snapshot, Stored
from phmc_jax.target import Target

_STATE = "state.npz"
_LOCK = "lock"
# Waiting this many times as long as the last write took keeps writing to 2% of the run.
_WAIT_FACTOR = 50
_SHORTEST_WAIT = 1.0


def _draws_file(directory: Path, start: int) -> Path:
    return directory / f"draws-{start:010d}.npz"


def stored_notes(path: str | os.PathLike | None) -> dict[str, Any] | None:
    """What a checkpoint says of its call, or None if there is no run to resume."""
    if path is None or not os.path.exists(state := Path(path).expanduser() / _STATE):
        return None
    return migrated(*archive.read(state))[0]


def _chunks(directory: Path, ends: list[int]) -> Iterator[Stored]:
    for start, stop in zip([0, *ends], ends, strict=False):
        notes, chunk = archive.read(path := _draws_file(directory, start))
        if notes.get("draws") != [start, stop]:
            raise CheckpointError(f"{path} does not belong to this run. Restore it from a copy.")
        yield chunk


class Resumed(NamedTuple):
    """How far a stored run had come."""

    iteration: int
    snapshot: Snapshot
    format_version: int


def _in_live_classes(snapshot: Snapshot, target: Target, like: PyTree) -> Snapshot:
    """Put back the user's pytree classes, which are stored as dicts."""
    sampler = schema.in_classes_of(target, like, snapshot.sampler)
    points = snapshot.points
    if points and isinstance(sampler.transform, Untransformed):  # else they are plain vectors
        position, force = (archive.restore(like, tree) for tree in points[:2])
        points = points._replace(position=position, force=force)
    return snapshot._replace(
        positions=archive.restore(like, snapshot.positions), sampler=sampler, points=points
    )


class Checkpoint:
    """The directory of one run, locked while it is open. Only the leading host writes."""

    def __init__(
        self, path: str | os.PathLike, notes: dict[str, Any], is_leader: bool, former: str = ""
    ) -> None:
        """``former`` is the argument that restores a default of the model's which has changed."""
        self.former = former
        self.directory = Path(path).expanduser()
        self.notes = notes
        self.is_leader = is_leader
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
        upgrade = f" If it began under the model's earlier default, pass {self.former}."
        return CheckpointError(
            f"{self.directory} holds a run with a different {what}. Repeat the original call to "
            f"resume it, or pass another checkpoint path.{upgrade if self.former else ''}"
        )

    def resume(
        self, target: Target, like: PyTree, settings: Settings, collector: Collector, num_draws: int
    ) -> Resumed | None:
        """The stored run, if there is one and it is this one. Its draws go to the collector."""
        if not (self.directory / _STATE).exists():
            return None
        notes, state = migrated(*archive.read(self.directory / _STATE))
        for name, value in self.notes["identity"].items():
            if (stored := notes["identity"].get(name)) != value:
                raise self.mismatch(f"{name} ({stored} there, {value} here)")
        if notes["num_superchains"] != self.notes["num_superchains"]:
            raise self.mismatch(f"num_superchains ({notes['num_superchains']} there)")
        if identity.is_other_penalty(notes["penalty"], self.notes["penalty"], dtype_of(like)):
            raise self.mismatch("penalty")
        snapshot = _in_live_classes(schema.read_snapshot(state), target, like)
        snapshot = snapshot._replace(plan=snapshot.plan.replace(settings=settings))
        x = pick(snapshot.positions, 0)
        if name := identity.changed_function(notes["behaviour"], target, x):
            raise self.mismatch(f"target: its {name} returns other values")
        if identity.has_other_data(notes["closed_over"], self.notes["closed_over"]):
            raise self.mismatch("target: one of its functions closes over other data")
        self.ends = notes["chunk_ends"]
        self._refill(collector, state, num_draws)
        return Resumed(notes["iteration"], snapshot, notes["format_version"])

    def _refill(self, collector: Collector, state: Stored, num_draws: int) -> None:
        collector.running = schema.read_running(state["running"])
        if collector.running is not None and collector.running.count > num_draws:
            raise CheckpointError(
                f"{self.directory} summarises {collector.running.count} draws, which cannot be "
                f"cut back to {num_draws}. Raise num_draws, or open it with phmc_jax.load."
            )
        for chunk in _chunks(self.directory, self.ends):
            rows = Record(**archive.restore(collector.buffers._asdict(), chunk))
            collector.add(jax.tree.map(lambda x: x[:, : num_draws - collector.count], rows))

    @property
    def is_due(self) -> bool:
        """Whether enough has been computed since the last write to be worth another."""
        return time.monotonic() >= self.next_write

    def write(self, notes: dict[str, Any], snapshot: Snapshot, collector: Collector) -> None:
        """Store the new draws, and then the state."""
        began = time.monotonic()
        start = self.ends[-1] if self.ends else 0
        if self.is_leader:
            if collector.count > start:
                chunk = collector.between(start, collector.count)._asdict()
                span = {"draws": [start, collector.count]}
                archive.write(_draws_file(self.directory, start), span, chunk)
                self.ends = [*self.ends, collector.count]
            state = schema.store_snapshot(snapshot) | {
                "running": collector.running and vars(collector.running),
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

    Args:
        path: The directory that was given to `sample` as ``checkpoint``.

    Returns:
        The `Result` so far.

    Example:
        >>> _ = phmc.sample(key, target, jnp.zeros(3), checkpoint=directory)
        >>> load(directory).draws.shape
        (4, 1000, 3)
    """
    directory = Path(path).expanduser()
    if not directory.is_dir():
        raise CheckpointError(f"{directory} is no directory. Pass the path given as checkpoint=.")
    notes, state = migrated(*archive.read(directory / _STATE))
    if not (ends := notes["chunk_ends"]):
        raise CheckpointError(f"{directory} has no draws yet. Repeat the call to sample to go on.")

    def one_row(leaf: np.ndarray, axes: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape[axes:], leaf.dtype)

    collector = None
    for chunk in (Record(**each) for each in _chunks(directory, ends)):
        if collector is None:
            row = jax.tree.map(lambda leaf: one_row(leaf, 2), chunk)
            row = row._replace(draws=jax.tree.map(lambda leaf: one_row(leaf, 1), state["layout"]))
            collector = Collector.allocate(
                row, len(chunk.stats["lp"]), ends[-1], chunk.draws is not None
            )
            collector.running = schema.read_running(state["running"])
        collector.add(chunk)
    assert collector is not None
    positions, plan, sampler, *_ = schema.read_snapshot(state)
    labels = Labels._make(notes[name] for name in Labels._fields)
    return Result(collector, Tuning(sampler), plan, positions, labels, notes["num_superchains"])
