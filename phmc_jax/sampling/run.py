"""The host's loop over warm-up iterations and chunks of draws."""

import dataclasses
import itertools
import time
from typing import Any

import jax
import numpy as np

from phmc_jax._compiling import Compiled
from phmc_jax._shards import on_host
from phmc_jax._trees import PyTree, dtype_of, pick
from phmc_jax.kernels.chains import Chunk, Record, Shared, sampling_plan
from phmc_jax.kernels.metropolis import Proposal
from phmc_jax.kernels.potential import Energy, Point
from phmc_jax.kernels.streams import Stream, Streams
from phmc_jax.kernels.tuning import Tuning
from phmc_jax.results.collector import Collector, row_bytes
from phmc_jax.results.glimpses import NUM_GLIMPSES, Glimpses
from phmc_jax.results.health import energy_magnitude, is_coarse
from phmc_jax.results.screening import has_reached
from phmc_jax.sampling.devices.placement import Placement
from phmc_jax.sampling.devices.sums import DeviceSums
from phmc_jax.sampling.progress import Interruption, Progress
from phmc_jax.sampling.rounding import RoundingWatch, largest_terms
from phmc_jax.storage import identity
from phmc_jax.storage.checkpoint import Checkpoint
from phmc_jax.storage.schema import Snapshot
from phmc_jax.target import Target, explain_bad_start
from phmc_jax.warmup.adaptation import Adaptation
from phmc_jax.warmup.learning import Observation, close_window, observe
from phmc_jax.warmup.schedule import Stage
from phmc_jax.warmup.start import Start
from phmc_jax.warmup.surrogate import needs_chart

_CHUNK_BYTES = {"cpu": 2**21}
_ACCELERATOR_CHUNK_BYTES = 2**24
_MAX_CHUNK_DRAWS = 4096
# A call copies the state into fresh memory, which for a large image takes as long as a draw.
_FEWEST_CHUNK_DRAWS, _LARGEST_CHUNK_BYTES = 4, 2**25
_CHUNK_SECONDS = 1.0
_STRETCH_SECONDS = 2.0  # a longer window is cut, for the sake of Ctrl-C
_FIRST_RUNG, _RUNG_RATIO = 100, 1.25


def chunk_capacity(placement: Placement, row: Record) -> int:
    """How many draws one call may make."""
    budget = _CHUNK_BYTES.get(placement.devices[0].platform, _ACCELERATOR_CHUNK_BYTES)
    each = placement.group_size * row_bytes(row)
    fewest = (
        np.clip(_LARGEST_CHUNK_BYTES // each, 1, _FEWEST_CHUNK_DRAWS) if placement.is_host else 1
    )
    return int(np.clip(budget // each, fewest, _MAX_CHUNK_DRAWS))


def _report(progress: Progress, stats: dict[str, Any]) -> None:
    rates = stats["acceptance_rate"]
    progress.update(rates.shape[1], rates.mean(), int(stats["diverging"].sum()))


def _is_finite(tree: PyTree) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def _value(target: Target, x: PyTree) -> jax.Array:
    return target(x)


def _ladder(num_draws: int) -> set[int]:
    """The numbers of draws at which ``min_ess`` is checked. A resumed run finds the same."""
    rungs = (round(_FIRST_RUNG * _RUNG_RATIO**power) for power in itertools.count())
    return {*itertools.takewhile(lambda rung: rung < num_draws, rungs), num_draws}


def _looks(done: int, num_draws: int, rungs: set[int]) -> set[int]:
    """The numbers of draws at which to glimpse the position. The run may end at any rung."""
    return rungs | set(
        np.linspace(done, min({num_draws, *rungs}), NUM_GLIMPSES, dtype=int).tolist()
    )


@dataclasses.dataclass(kw_only=True)
class Run:
    """A call of `sample` under way. Between its steps it is always in a state to store."""

    placement: Placement
    adaptation: Adaptation
    schedule: Stage
    streams: Streams
    thin: int
    collector: Collector
    positions: PyTree
    tuning: Tuning | None = None  # the user's, in place of warm-up
    resumes: bool = False  # from a checkpoint, which has the start and the chart
    iteration: int = 0
    chunk_length: int = 1
    points: Point | None = None  # once sampling has begun
    checkpoint: Checkpoint | None = None
    sums: DeviceSums | None = None
    rounding: RoundingWatch = dataclasses.field(default_factory=RoundingWatch)

    def __post_init__(self) -> None:
        self.target, self.given = self.adaptation.target, Start(self.positions, None)
        self.glimpses = None if self.target.output is None else Glimpses()
        start = self.given
        if self.tuning is None and not self.resumes:
            found = self.adaptation.start(self.positions, self.streams.warmup)
            start = on_host(found) if found.is_sound else start
        self._begin(start)

    def _begin(self, start: Start) -> None:
        placement = self.placement
        state = placement.once(Adaptation.init)(self.adaptation, start)
        state = state._replace(tuning=self.tuning or state.tuning)
        self.state, self.adaptation = placement.share((state, self.adaptation))
        self.positions = placement.scatter(start.positions)

    @property
    def is_warming(self) -> bool:
        """Whether iterations of warm-up are left."""
        return self.iteration < len(self.schedule.gain)

    def _shared(self, num_draws: int = 0, done: int = 0) -> Shared:
        plan = sampling_plan(self.streams.sampling.shared, done, num_draws, self.thin)
        return Shared(self.adaptation.target, self.state.tuning, plan)

    def _compile_updates(self) -> None:
        placement, scale = self.placement, self.state.tuning.mass.scale
        x = jax.tree.map(lambda s: np.zeros((placement.num_chains, *s.shape), s.dtype), scale)
        zero: PyTree = np.zeros(placement.num_chains, dtype_of(x))
        tuning, proposals = self.state.tuning, Proposal(x, x, zero, zero)
        if tuning.periods is not None:
            error: PyTree = np.repeat(zero[:, None], tuning.num_tiles, 1)
            offsets: PyTree = np.zeros((len(zero), len(tuning.periods)), np.int32)
            proposals = Proposal(x, x, error, error, offsets=offsets)
        seen = Observation(x, Point(x, x, Energy(zero, zero, zero)), proposals)
        if self.is_warming:
            stage = pick(self.schedule, 0)
            placement.compile_pooled(observe, self.state, self.adaptation, seen, stage)
        if self.schedule.closes_window.any():
            placement.compile_pooled(
                close_window, self.state, self.adaptation, pick(self.schedule, 0), is_rare=True
            )

    def _first_fault(self, points: Point) -> Point | None:
        on_host = self.placement.gather(points.without_smoothed())
        chains = (pick(on_host, chain) for chain in range(self.placement.num_chains))
        return next((point for point in chains if not _is_finite(point)), None)

    def tested_magnitude(self) -> np.floating:
        """The largest energy that a Metropolis test now sees."""
        assert self.points is not None
        placement, num_tiles = self.placement, self.state.tuning.num_tiles
        energy = placement.gather(self.points.energy)
        share = energy_magnitude(energy, num_tiles)
        if num_tiles == 1 or not is_coarse(energy_magnitude(energy, 1)):
            return share
        # A few tiles may hold nearly all of it.
        terms = placement.per_chain(largest_terms, self._shared(), self.positions)
        return max(share, placement.gather(terms).max())

    def check_start(self) -> None:
        """Refuse a start that cannot be sampled from, and compile what is to come."""
        placement, shared = self.placement, self._shared()
        if self.tuning is not None and self.tuning.chart is not None:
            # A chart would move a start that is out of bounds inside them.
            for chain in range(placement.num_chains):
                if not np.isfinite(
                    Compiled(_value)(self.target, x := pick(self.given.positions, chain))
                ):
                    raise ValueError(explain_bad_start(self.target, x, x))
        with placement.meanwhile(self._compile_updates):
            points = placement.initialise(shared, self.positions)
            if (fault := self._first_fault(points)) is None:
                points = points if placement.is_host else points.without_smoothed()
                placement.advance(shared, points, placement.scatter(self.streams.sampling.chains))
                return
        if shared.tuning.chart is None:
            raise ValueError(explain_bad_start(self.target, fault.position, fault.force))
        if self.tuning is not None:
            raise ValueError("The tuning does not suit these starts. Leave it out, to tune anew.")
        self._begin(self.given)
        self.check_start()

    def _energy_at(self, positions: PyTree) -> Energy:
        points = self.placement.initialise(self._shared(), self.placement.scatter(positions))
        return self.placement.gather(points.energy)

    def _pause(self, interruption: Interruption, chunk: int = 0) -> tuple[bool, int]:
        """Write a checkpoint if one is due. Returns whether to stop, and the next chunk's size."""
        due_here = self.checkpoint is not None and self.checkpoint.is_due
        stop, due, chunk = self.placement.agree(interruption.requested, due_here, chunk)
        if stop or due:
            self.save()
        return bool(stop), chunk

    def _warm_once(self, stream: Stream, progress: Progress) -> None:
        stage, index = pick(self.schedule, self.iteration), np.array(self.iteration, np.int32)
        self.state, chunk = self.adaptation.iterate(
            self.state, self.positions, stream, index, stage, self.placement
        )
        self.positions, self.iteration = chunk.positions, self.iteration + 1
        if not stage.searches and progress.shown:
            _report(progress, pick(chunk.record.stats, np.s_[:, :1]))

    def _warm_stretch(self, stream: Stream, progress: Progress, longest: int) -> None:
        """To the end of the search or of the window, in one program."""
        placement, schedule, first = self.placement, self.schedule, self.iteration
        is_end = schedule.closes_window | np.diff(schedule.searches, append=~schedule.searches[-1:])
        count = min(longest, int(np.argmax(is_end[first:])) + 1)
        span, last = np.array([first, first + count], np.int32), pick(schedule, first + count - 1)
        warmed = placement.warm(self.state, self.positions, self.adaptation, stream, schedule, span)
        state = warmed.state
        if last.closes_window:
            state = placement.pooled(close_window, state, self.adaptation, last, is_rare=True)
        self.state, self.positions, self.iteration = state, warmed.positions, first + count
        acceptance, divergences = float(warmed.acceptance) / count, int(warmed.divergences)
        if not last.searches:
            progress.update(count, acceptance, divergences)

    def warm_up(self, interruption: Interruption, show: bool) -> None:
        """Finish warm-up, or raise ``KeyboardInterrupt``."""
        placement, searches, longest = self.placement, int(self.schedule.searches.sum()), 1
        stream = Stream(self.streams.warmup.shared, placement.scatter(self.streams.warmup.chains))
        done, total = max(self.iteration - searches, 0), len(self.schedule.gain) - searches
        with Progress("warm-up", done, total, show) as progress:
            while self.is_warming:
                first, began = self.iteration, time.perf_counter()
                if placement.is_host:
                    self._warm_once(stream, progress)
                else:
                    self._warm_stretch(stream, progress, longest)
                fitting = (
                    (self.iteration - first) * _STRETCH_SECONDS / (time.perf_counter() - began)
                )
                if self.rounding.is_due(self.iteration - searches):
                    positions = placement.gather(self.positions)
                    self.rounding.check(positions, self._energy_at, self.state.tuning.num_tiles)
                stop, longest = self._pause(interruption, int(np.clip(fitting, 1, total + 1)))
                if stop:
                    raise KeyboardInterrupt

    def _for_sampling(self, points: Point) -> Point:
        # Where the smoothed energy is nearly free, a CPU reuses the program of warm-up.
        is_cheap = self.adaptation.settings.method.force.has_cheap_value
        return points if is_cheap and self.placement.is_host else points.without_smoothed()

    def _collect(self, chunk: Chunk, length: int, progress: Progress) -> None:
        collector, placement, record = self.collector, self.placement, chunk.record
        running = collector.running
        if self.sums is None and not placement.is_host and running and running.batch_size > 1:
            self.sums = DeviceSums(placement, collector)
        if self.sums is not None:
            self.sums.add(record.draws, length)
            record = record._replace(draws=None)
        collector.add(record := pick(placement.gather(record), np.s_[:, :length]))
        self.positions, self.points = chunk.positions, chunk.points
        _report(progress, record.stats)

    def _advance_to(self, count: int, interruption: Interruption, progress: Progress) -> bool:
        """Whether it got there without being interrupted."""
        collector, placement = self.collector, self.placement
        keys, stop, ahead = placement.scatter(self.streams.sampling.chains), False, None
        longest = (
            _MAX_CHUNK_DRAWS if placement.fills(collector.buffers.draws) else placement.capacity
        )

        def launch(points: Point | None, done: int) -> tuple[Chunk, int]:
            assert points is not None
            length = min(self.chunk_length, count - done)
            room = collector.between(done, done + length).draws
            return placement.advance_into(room, self._shared(length, done), points, keys), length

        while collector.count < count and not stop:
            began = time.perf_counter()
            chunk, length = ahead or launch(self.points, collector.count)
            done = collector.count + length
            ahead = launch(chunk.points, done) if placement.runs_ahead and done < count else None
            self._collect(chunk, length, progress)
            fitting = length * _CHUNK_SECONDS / (time.perf_counter() - began)
            fitting = int(np.clip(fitting, 1, longest))
            stop, self.chunk_length = self._pause(interruption, fitting)
        return not stop

    def _summaries(self) -> Collector:
        if (
            self.sums is not None
            and self.collector.running
            and self.sums.count > self.collector.running.count
        ):
            self.sums.copy_to_host()
        return self.collector

    def draw(
        self, num_draws: int, interruption: Interruption, show: bool, min_ess: float | None = None
    ) -> bool:
        """Go on to ``num_draws`` draws, or ``min_ess``, or Ctrl-C. Whether it has ``min_ess``."""
        began_with = self.collector.count
        points = self.points or self.placement.initialise(self._shared(), self.positions)
        self.points, is_enough = self._for_sampling(points), False
        rungs = set() if min_ess is None else _ladder(num_draws)
        looks = set() if self.glimpses is None else _looks(began_with, num_draws, rungs)
        with Progress("sampling", began_with, num_draws, show) as progress:
            for count in sorted(n for n in {*rungs, *looks, num_draws} if n >= began_with):
                if not self._advance_to(count, interruption, progress):
                    return False
                if self.glimpses is not None and count in looks:
                    self.glimpses.add(self.placement.gather(self.positions))
                if min_ess is not None and count in rungs:
                    is_enough = bool(
                        self.placement.agree(has_reached(self._summaries(), min_ess))[0]
                    )
                if is_enough:
                    break
        if self._summaries().count > began_with:
            self.save()
        return is_enough

    def save(self) -> None:
        """Write the checkpoint, if there is one."""
        if self.checkpoint is None:
            return
        positions, points = self.placement.gather((self.positions, self.points))
        tuning, adaptation = on_host((self.state.tuning, self.state if self.is_warming else None))
        behaviour = identity.behaviour(self.target, pick(positions, 0))
        self.checkpoint.write(
            {"iteration": self.iteration, "behaviour": behaviour},
            Snapshot(positions, tuning, adaptation, points),
            self._summaries(),
        )

    def attach(self, checkpoint: Checkpoint, num_draws: int) -> None:
        """Resume from the checkpoint, or begin it."""
        self.checkpoint, placement = checkpoint, self.placement
        like = pick(self.given.positions, 0)
        resumed = checkpoint.resume(self.target, like, self.collector, num_draws)
        progress = [-1, 0] if resumed is None else [resumed.iteration, len(checkpoint.ends)]
        if placement.agree(*progress) != progress:
            raise checkpoint.mismatch("state on another host (all must see the same directory)")
        if resumed is None:
            self.save()
            return
        snapshot = resumed.snapshot
        if resumed.format_version == 1 and snapshot.adaptation and needs_chart(self.target, like):
            # That warm-up has no chart, and may well be in a trap. It has no draws to lose.
            self.resumes = False
            self.__post_init__()
            self.check_start()
            return
        self.iteration = resumed.iteration if snapshot.adaptation else len(self.schedule.gain)
        self.positions, self.points = placement.scatter((snapshot.positions, snapshot.points))
        state = snapshot.adaptation or self.state._replace(tuning=snapshot.tuning)
        self.state = placement.share(state)
