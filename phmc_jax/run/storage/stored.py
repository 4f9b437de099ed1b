"""Read a run from its directory: a state file, and the files of draws that it names."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from phmc_jax.mcmc.chains import Record
from phmc_jax.mcmc.plan import OutdatedPlan
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.mcmc.tuning import OutdatedTuning, Tuning
from phmc_jax.run.results.collector import Collector
from phmc_jax.run.results.labels import Labels
from phmc_jax.run.results.result import Result
from phmc_jax.run.results.running import RunningStats
from phmc_jax.run.storage import archive
from phmc_jax.run.storage.archive import CheckpointError
from phmc_jax.run.storage.cache import read_cache
from phmc_jax.run.storage.old_formats import LAST_OLD_FORMAT, upgraded

STATE = "state.npz"


def draws_file(directory: Path, start: int) -> Path:
    """The file whose first draw has this index."""
    return directory / f"draws-{start:010d}.npz"


class StoredRun:
    """The state file of a run, in today's format. The draws are read only when asked for."""

    def __init__(self, directory: Path) -> None:
        notes, state = archive.read(directory / STATE)
        if notes["format_version"] <= LAST_OLD_FORMAT:
            notes, state = upgraded(notes, state)
        self.notes = notes
        self.state = state
        self.directory = directory
        self.positions = self.state["positions"]
        self.cache = read_cache(self.notes["cache_key"], self.state["cache"])

    def chunks(self) -> Iterator[Record]:
        """The contents of each file of draws, in order."""
        ends = self.notes["chunk_ends"]
        for start, stop in zip([0, *ends], ends, strict=False):
            notes, chunk = archive.read(path := draws_file(self.directory, start))
            if notes.get("draws") != [start, stop]:
                raise CheckpointError(
                    f"{path} does not belong to this run. Restore it from a copy."
                )
            stats = chunk["stats"]
            if "step_size" not in stats:
                stats["step_size"] = np.full_like(stats["lp"], self.notes["step_size_of_old_files"])
            yield Record(**chunk)

    def fill(self, collector: Collector) -> None:
        """Give the collector the summaries, and as many of the draws as it has room for."""
        room = collector.buffers.stats["lp"].shape[1]
        if (fields := self.state["running"]) is not None:
            counts: dict[str, Any] = {name: int(fields[name]) for name in ("count", "batch_size")}
            collector.running = RunningStats(**fields | counts)
            if counts["count"] > room:
                raise CheckpointError(
                    f"{self.directory} summarises {counts['count']} draws, which cannot be "
                    f"cut back to {room}. Raise num_draws, or open it with phmc_jax.load."
                )
        for chunk in self.chunks():
            collector.add(jax.tree.map(lambda x: x[:, : room - collector.count], chunk))

    def result(self, collector: Collector) -> Result:
        """The result with the draws of a collector that has been filled."""
        notes = self.notes
        if self.cache is None:
            settings = Settings().updated(None, **notes["settings"])
            attributes = self.state["tuning"] | {"positions": self.positions}
            tuning: Tuning = OutdatedTuning(None, (), settings, **attributes)  # type: ignore[arg-type]
            described = notes["plan"] | {"reasons": tuple(notes["plan"]["reasons"])}
            plan: Any = OutdatedPlan(Untransformed(), (), settings, **described)
        else:
            tuning = self.cache.tuning
            plan = self.cache.plan
        labels = Labels._make(notes[name] for name in Labels._fields)
        num_superchains = notes["identity"]["num_superchains"]
        return Result(collector, tuning, plan, self.positions, labels, num_superchains)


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
    stored = StoredRun(directory)
    if not (ends := stored.notes["chunk_ends"]):
        raise CheckpointError(f"{directory} has no draws yet. Repeat the call to sample to go on.")

    def one_row(tree: Any, axes: int) -> Any:
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[axes:], x.dtype), tree)

    first = next(stored.chunks())
    row = one_row(first, 2)._replace(draws=one_row(stored.state["layout"], 1))
    collector = Collector.allocate(row, len(first.stats["lp"]), ends[-1], first.draws is not None)
    stored.fill(collector)
    return stored.result(collector)
