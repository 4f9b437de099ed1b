"""Keep a run on disk as it goes, and take it up again.

Draws are written before the state that names them, and each file appears atomically, so the
directory is whole at every moment. docs/long-runs.md describes the format.
"""

import os
import time
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from phmc_jax._core.trees import PyTree
from phmc_jax.run.results.collector import Collector
from phmc_jax.run.storage import archive, identity
from phmc_jax.run.storage.archive import CheckpointError
from phmc_jax.run.storage.cache import Cache, cache_key, encoded, restored_sampler, with_classes_of
from phmc_jax.run.storage.stored import STATE, StoredRun, draws_file
from phmc_jax.target import Target

_LOCK = "lock"
# Waiting this many times as long as the last write took keeps writing to 2% of the run.
_WAIT_FACTOR = 50
_SHORTEST_WAIT = 1.0
_TUNED = ("step_size", "smoothing", "trajectory_length", "inverse_mass")


class Checkpoint:
    """The directory of one run, which is locked while it is open. Only the leading host writes."""

    def __init__(
        self, path: str | os.PathLike, target: Target, notes: dict[str, Any], is_leader: bool
    ) -> None:
        """``notes`` holds the call's ``identity``, ``settings`` and labels."""
        self.directory = Path(path).expanduser()
        self.target = target
        self.notes: dict[str, Any] = notes | {
            "chunk_ends": [],
            "renewals": 0,
            "step_size_of_old_files": None,
        }
        self.is_leader = is_leader
        self.next_write = time.monotonic() + _SHORTEST_WAIT
        self.lock = filelock.FileLock(self.directory / _LOCK, timeout=0)
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            names = {entry.name for entry in self.directory.iterdir()}
            if STATE not in names and names - {_LOCK, STATE + archive.PARTIAL}:
                raise CheckpointError(
                    f"{self.directory} holds files but no {STATE}, so it is not a whole "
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

    def mismatch(self, what: str, former: str = "") -> CheckpointError:
        """The error for a checkpoint of another run. ``former`` would restore an old default."""
        upgrade = f" If it began under the model's earlier default, pass {former}."
        return CheckpointError(
            f"{self.directory} holds a run with a different {what}. Repeat the original call to "
            f"resume it, or pass another checkpoint path.{upgrade if former else ''}"
        )

    def resume(self, like: PyTree, collector: Collector, former: str) -> StoredRun | None:
        """The stored run, if there is one and it is this one. Its draws go to the collector."""
        if not (self.directory / STATE).exists():
            return None
        stored = StoredRun(self.directory)
        notes = stored.notes
        former = " and ".join(filter(None, (former, notes.get("former"))))
        for name, value in self.notes["identity"].items():
            if (theirs := notes["identity"].get(name, value)) != value:
                raise self.mismatch(f"{name} ({theirs} there, {value} here)", former)
        stored.positions = archive.restore(like, stored.positions)
        if name := identity.changed_measurement(
            notes["measurements"], self.target, stored.positions
        ):
            raise self.mismatch(f"target: its {name} has other values", former)
        if stored.cache is not None:
            sampler = restored_sampler(stored.cache.sampler, self.target, like)
            stored.cache = with_classes_of(like, stored.cache)._replace(sampler=sampler)
        stored.fill(collector)
        self.notes["identity"] = notes["identity"] | self.notes["identity"]
        self.notes |= {name: notes[name] for name in ("chunk_ends", "step_size_of_old_files")}
        self.notes["renewals"] = notes["renewals"] + (stored.cache is None)
        return stored

    @property
    def is_due(self) -> bool:
        """Whether enough has been computed since the last write to be worth another."""
        return time.monotonic() >= self.next_write

    def write(self, positions: PyTree, cache: Cache, collector: Collector) -> None:
        """Store the new draws, and then the state."""
        began = time.monotonic()
        # Every host takes part in this, since the data may be sharded over all.
        measured = identity.measurements(self.target, positions)
        if not self.is_leader:
            return
        ends = self.notes["chunk_ends"]
        if collector.count > (start := ends[-1] if ends else 0):
            chunk = collector.between(start, collector.count)._asdict()
            span = {"draws": [start, collector.count]}
            archive.write(draws_file(self.directory, start), span, chunk)
            ends.append(collector.count)
        plan = cache.plan
        notes = self.notes | {
            "measurements": {name: rows[:, 0].tolist() for name, rows in measured.items()},
            "plan": {"text": repr(plan), "num_warmup": plan.num_warmup, "reasons": plan.reasons},
            "cache_key": cache_key(),
        }
        state = {
            "positions": positions,
            "tuning": {name: getattr(cache.tuning, name) for name in _TUNED},
            "running": collector.running and vars(collector.running),
            "layout": jax.tree.map(lambda x: np.empty((0, *x.shape), x.dtype), collector.layout),
            "cache": encoded(cache),
        }
        archive.write(self.directory / STATE, notes, state)
        now = time.monotonic()
        self.next_write = now + max(_WAIT_FACTOR * (now - began), _SHORTEST_WAIT)
