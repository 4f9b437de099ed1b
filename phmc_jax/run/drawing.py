"""The one loop of drawing, which asks the devices for a chunk of draws at a time."""

import dataclasses
import itertools
import time

import numpy as np

from phmc_jax._core.trees import pick
from phmc_jax.diagnostics.screening import has_reached
from phmc_jax.mcmc.chains import Chunk
from phmc_jax.mcmc.potential import Point
from phmc_jax.run.devices.sums import DeviceSums
from phmc_jax.run.progress import Interruption, Progress
from phmc_jax.run.results.glimpses import NUM_GLIMPSES, Glimpses
from phmc_jax.run.results.health import energy_magnitude, is_coarse
from phmc_jax.run.rounding import largest_terms
from phmc_jax.run.run import Run

_CHUNK_SECONDS = 1.0  # how long Ctrl-C or a checkpoint may have to wait
# A chunk of up to this many draws may take longer, or else the cost of a call would keep it short.
_FEW_DRAWS = 4
# ``min_ess`` is checked after this many draws, and then whenever they have grown by this factor.
_FIRST_CHECK = 100
_CHECK_RATIO = 1.25


def _ess_checks(num_draws: int) -> set[int]:
    """The numbers of draws at which ``min_ess`` is checked. A resumed run finds the same."""
    counts = (round(_FIRST_CHECK * _CHECK_RATIO**power) for power in itertools.count())
    return {*itertools.takewhile(lambda count: count < num_draws, counts), num_draws}


@dataclasses.dataclass
class Drawing:
    """The sampling phase of a run, and what it learns that the draws do not show."""

    run: Run
    interruption: Interruption
    glimpses: Glimpses | None  # a few of the positions, if only a function of them is recorded
    chunk_length: int = 1
    is_certified: bool = True

    def _collect(self, chunk: Chunk, length: int, progress: Progress) -> None:
        run = self.run
        record = chunk.record
        collector = run.collector
        placement = run.placement
        if collector.buffers.draws is None:
            collector.sums = collector.sums or DeviceSums(
                placement, collector.running, record.draws
            )
            collector.running = None
            collector.sums.add(record.draws, length)
            record = record._replace(draws=None)
        collector.add(record := pick(placement.gather(record), np.s_[:, :length]))
        run.positions = chunk.positions
        run.points = chunk.points
        self.is_certified &= bool(placement.gather(chunk.is_certified).all())
        stats = record.stats
        progress.report(length, stats["acceptance_rate"].mean(), int(stats["diverging"].sum()))

    def _advance_to(self, count: int, progress: Progress) -> bool:
        """Draw until there are ``count`` draws. Returns False if it was interrupted."""
        run = self.run
        collector = self.run.collector
        placement = self.run.placement
        keys = placement.scatter(run.streams.sampling.chains)
        stop = False
        ahead = None

        def launch(points: Point | None, done: int) -> tuple[Chunk, int]:
            assert points is not None
            length = min(self.chunk_length, count - done)
            return placement.advance(run.shared(length, done), points, keys), length

        while collector.count < count and not stop:
            began = time.perf_counter()
            chunk, length = ahead or launch(run.points, collector.count)
            done = collector.count + length
            # An accelerator makes the next chunk while the host takes in this one.
            runs_ahead = placement.mode.platform != "cpu" and done < count
            ahead = launch(chunk.points, done) if runs_ahead else None
            self._collect(chunk, length, progress)
            fitting = length * _CHUNK_SECONDS / (time.perf_counter() - began)
            fitting = max(fitting, _FEW_DRAWS * min(fitting, 1))
            stop, self.chunk_length = run.pause(
                self.interruption, int(np.clip(fitting, 1, placement.capacity))
            )
        return not stop

    def draw(self, num_draws: int, min_ess: float | None, show: bool) -> bool:
        """Draw until ``num_draws``, ``min_ess`` or Ctrl-C. Returns whether it has ``min_ess``."""
        run = self.run
        collector = self.run.collector
        placement = self.run.placement
        began_with = collector.count
        is_enough = False
        points = run.points or placement.initialise(run.shared(), run.positions)
        run.points = run.for_sampling(points)
        checks = set() if min_ess is None else _ess_checks(num_draws)
        looks = set()
        if self.glimpses is not None:  # the run may end at any check
            looks = checks | set(
                np.linspace(began_with, min({num_draws, *checks}), NUM_GLIMPSES, dtype=int).tolist()
            )
        with Progress("sampling", began_with, num_draws, show) as progress:
            stops = {*checks, *looks, *run.thinning.changes, num_draws}
            for count in sorted(n for n in stops if began_with <= n <= num_draws):
                if not self._advance_to(count, progress):
                    return False
                if self.glimpses is not None and count in looks:
                    self.glimpses.add(placement.gather(run.positions))
                if min_ess is not None and count in checks:
                    collector.settle()
                    is_reached = has_reached(collector.evidence(), min_ess)
                    if is_enough := bool(placement.agree(is_reached)[0]):
                        break
        if collector.count > began_with:
            run.save()
        return is_enough

    def tested_magnitude(self) -> np.floating:
        """The largest energy that a Metropolis test now sees."""
        run = self.run
        num_tests = self.run.state.sampler.trajectory.num_tests
        assert run.points is not None
        energy = run.placement.gather(run.points.energy)
        share = energy_magnitude(energy, num_tests)
        if num_tests == 1 or not is_coarse(energy_magnitude(energy, 1)):
            return share
        # A few tiles may hold nearly all of it.
        terms = run.placement.per_chain(largest_terms, run.shared(), run.positions)
        return max(share, run.placement.gather(terms).max())
