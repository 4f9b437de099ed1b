"""The host's loop over warm-up iterations and chunks of draws."""

import time
from typing import Any

import jax
import numpy as np

from phmc_jax._trees import PyTree, dtype_of, size
from phmc_jax.kernels.chains import Advanced, Plan, Record, Store
from phmc_jax.kernels.metropolis import Point, Proposal
from phmc_jax.kernels.potential import METHODS, Energy
from phmc_jax.sampling import archive, identity
from phmc_jax.sampling.checkpoint import Checkpoint
from phmc_jax.sampling.collector import Collector, row_bytes
from phmc_jax.sampling.placement import Placement
from phmc_jax.sampling.progress import Interruption, Progress
from phmc_jax.sampling.pure import SAMPLING, WARMUP, sampling_plan, warmup_plan
from phmc_jax.target import Target, explain_bad_start
from phmc_jax.warmup.adaptation import Adaptation, Settings, begin, close_window, observe
from phmc_jax.warmup.schedule import Stage

_CHUNK_BYTES = {"cpu": 2**21}
_ACCELERATOR_CHUNK_BYTES = 2**24
_MAX_CHUNK_DRAWS = 4096
_CHUNK_SECONDS = 0.5
_LIGHT_UPDATE_ENTRIES = 2**14


def _observe(
    state: Adaptation, fixed: tuple[Target, Settings], chains: tuple, ids: jax.Array, row: jax.Array
) -> Adaptation:
    # Slots beyond the number of chains only fill up a device.
    before, after, proposals = jax.tree.map(lambda leaf: leaf[: len(ids)], chains)
    return observe(*fixed, state, before, after, proposals, row)


def _close_window(state: Adaptation, fixed: tuple[Target, Settings]) -> Adaptation:
    return close_window(*fixed, state)


class Run:
    """A call of `sample` under way. Between its steps it is always in a state to store."""

    def __init__(
        self,
        placement: Placement,
        target: Target,
        settings: Settings,
        positions: PyTree,
        streams: np.ndarray,
        schedule: np.ndarray,
        thin: int,
        store: Store,
        row: Record,
        collector: Collector,
    ) -> None:
        self.placement, self.target, self.store = placement, target, store
        self.streams, self.schedule, self.thin = streams, schedule, thin
        self.collector, self.iteration = collector, 0
        self.checkpoint: Checkpoint | None = None
        self.dtype = dtype_of(positions)
        self.fixed = placement.share((target, settings))
        self.positions = placement.scatter(positions)
        first_state = jax.jit(begin, compiler_options=placement.compiler_options(light=True))
        self.adaptation: Adaptation = placement.share(first_state(target, settings, positions))
        self.tuning = self.adaptation.tuning
        is_small = size((self.adaptation, positions)) <= _LIGHT_UPDATE_ENTRIES
        self.observe = placement.pooled(_observe, light=is_small)
        self.close_window = placement.pooled(_close_window, light=True)
        budget = _CHUNK_BYTES.get(placement.devices[0].platform, _ACCELERATOR_CHUNK_BYTES)
        fitting = budget // (placement.group_size * row_bytes(row))
        self.capacity = int(np.clip(fitting, 1, _MAX_CHUNK_DRAWS))
        # Where the smoothed energy is nearly free, sampling reuses the program of warm-up.
        self.one_program = METHODS[settings.method].smooths != "potential"

    def _advance(self, plan: Plan, keys: PyTree, warming: bool) -> Advanced:
        return self.placement.advance(
            (self.fixed[0], self.tuning, plan),
            (self.positions, keys),
            capacity=self.capacity,
            store=self.store,
            with_smoothed=warming or self.one_program,
            platform=self.placement.devices[0].platform,
        )

    def compile_updates(self) -> None:
        """Compile what warm-up does between transitions, ahead of its first use."""
        x, ids = self.positions, np.arange(self.placement.num_chains)
        zero = np.zeros(len(ids), self.dtype)
        seen = (x, Point(x, x, Energy(zero, zero, zero)), Proposal(x, x, zero, zero))
        state = (self.adaptation, self.fixed)
        for row in self.schedule[:1]:
            self.observe.lower(*state, seen, ids, row).compile()
        if Stage(*self.schedule.T).closes_window.any():
            self.close_window.lower(*state).compile()

    def energy(self) -> Energy:
        """The energy of each chain where it stands, or an error if that cannot be sampled from."""
        keys = self.placement.scatter(self.streams[SAMPLING, 1:])
        plan = sampling_plan(self.streams[SAMPLING, 0], 0, 0, 1, self.dtype)
        points = self._advance(plan, keys, True).points
        starts, points = self.placement.gather((self.positions, points))
        for chain in range(self.placement.num_chains):
            x, point = jax.tree.map(lambda leaf, chain=chain: leaf[chain], (starts, points))
            leaves = jax.tree.leaves((point.position, point.force, point.energy[:2]))
            if not all(np.isfinite(leaf).all() for leaf in leaves):
                raise ValueError(explain_bad_start(self.target, x, point.force))
            # The refreshing step would fold a start outside its bounds back inside.
            if not all(jax.tree.leaves(jax.tree.map(np.array_equal, x, point.position))):
                raise ValueError(explain_bad_start(self.target, x, point.force))
        return points.energy

    def _pause(self, interruption: Interruption, chunk: int = 0) -> tuple[bool, int]:
        """Write a checkpoint if one is due. Returns whether to stop, and the next chunk's size."""
        due_here = self.checkpoint is not None and self.checkpoint.is_due
        stop, due, chunk = self.placement.agree(interruption.requested, due_here, chunk)
        if stop or due:
            self.save()
        return bool(stop), chunk

    def warm_up(self, interruption: Interruption, show: bool) -> None:
        """Finish warm-up, or raise ``KeyboardInterrupt``."""
        placement, shared_key = self.placement, self.streams[WARMUP, 0]
        keys, ids = placement.scatter(self.streams[WARMUP, 1:]), np.arange(placement.num_chains)
        searches = int(Stage(*self.schedule.T).searching.sum())
        done, total = max(self.iteration - searches, 0), len(self.schedule) - searches
        with Progress("warm-up", done, total, show) as progress:
            for row in self.schedule[self.iteration :]:
                stage = Stage(*row)
                after = self._advance(
                    warmup_plan(shared_key, np.int32(self.iteration), stage), keys, True
                )
                seen = (self.positions, after.points, after.proposals)
                self.adaptation = self.observe(self.adaptation, self.fixed, seen, ids, row)
                if stage.closes_window:
                    self.adaptation = self.close_window(self.adaptation, self.fixed)
                self.positions, self.tuning = after.points.position, self.adaptation.tuning
                self.iteration += 1
                if not stage.searching and (progress.shown or placement.spans_hosts):
                    stats = placement.gather(after.record.stats)
                    progress.update(jax.tree.map(lambda leaf: leaf[:, :1], stats))
                if self._pause(interruption)[0]:
                    raise KeyboardInterrupt

    def draw(self, num_draws: int, interruption: Interruption, show: bool) -> None:
        """Go on until there are ``num_draws`` draws, or until Ctrl-C."""
        collector, shared_key = self.collector, self.streams[SAMPLING, 0]
        keys, chunk = self.placement.scatter(self.streams[SAMPLING, 1:]), 1
        began_with = collector.count
        with Progress("sampling", collector.count, num_draws, show) as progress:
            while collector.count < num_draws:
                chunk, began = min(chunk, num_draws - collector.count), time.perf_counter()
                plan = sampling_plan(shared_key, collector.count, chunk, self.thin, self.dtype)
                after = self._advance(plan, keys, False)
                record = jax.tree.map(
                    lambda x, n=chunk: x[:, :n], self.placement.gather(after.record)
                )
                collector.add(record)
                self.positions = after.points.position
                progress.update(record.stats)
                fitting = chunk * _CHUNK_SECONDS / (time.perf_counter() - began)
                stop, chunk = self._pause(interruption, int(np.clip(fitting, 1, self.capacity)))
                if stop:
                    return
        if collector.count > began_with:
            self.save()

    def _behaviour(self, positions: PyTree) -> list:
        return identity.behaviour(self.target, jax.tree.map(lambda x: x[0], positions), self.store)

    def save(self) -> None:
        """Write the checkpoint, if there is one."""
        if self.checkpoint is None:
            return
        positions = self.placement.gather(self.positions)
        warming = self.iteration < len(self.schedule)
        state: dict[str, Any] = {
            "positions": positions,
            "tuning": self.tuning,
            "warmup": self.adaptation._replace(tuning=None) if warming else None,  # type: ignore[arg-type]
        }
        notes = {"iteration": self.iteration, "behaviour": self._behaviour(positions)}
        self.checkpoint.write(notes, state, self.collector)

    def attach(self, checkpoint: Checkpoint, num_draws: int) -> None:
        """Resume from the checkpoint, or begin it."""
        self.checkpoint = checkpoint
        stored = checkpoint.read_state()
        progress = [-1, 0] if stored is None else [stored[0]["iteration"], len(checkpoint.ends)]
        if self.placement.agree(*progress) != progress:
            raise checkpoint.mismatch("state on another host (all must see the same directory)")
        if stored is None:
            self.save()
            return
        notes, state = stored
        positions = archive.restore(self.positions, state["positions"])
        current = self._behaviour(positions)
        if name := identity.changed_function(notes["behaviour"], current, self.dtype):
            raise checkpoint.mismatch(f"target: its {name} returns other values")
        checkpoint.refill(self.collector, state, num_draws)
        self.positions, self.iteration = self.placement.scatter(positions), notes["iteration"]
        self.tuning = self.placement.share(archive.restore(self.tuning, state["tuning"]))
        if state["warmup"] is not None:
            warmup = archive.restore(self.adaptation._replace(tuning=None), state["warmup"])  # type: ignore[arg-type]
            self.adaptation = self.placement.share(warmup)._replace(tuning=self.tuning)
