"""The state of a call of `sample` on the host: how it begins, and how it is stored and resumed."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from phmc_jax._core.compiling import rehearsal
from phmc_jax._core.inputs import warn
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, pick
from phmc_jax.mcmc.adaptation.driver import Warmed, WarmUp, WarmUpState, begin
from phmc_jax.mcmc.move import Stage
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.potential import Point
from phmc_jax.mcmc.streams import Streams
from phmc_jax.mcmc.sweep import Shared, sampling_span
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.mcmc.tuning import Sampler
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.run.devices.placement import Placement
from phmc_jax.run.planned import Launch
from phmc_jax.run.progress import Interruption
from phmc_jax.run.results.collector import Collector
from phmc_jax.run.results.propriety import is_improper
from phmc_jax.run.starts import first_not_finite, refuse_bad_starts
from phmc_jax.run.storage.cache import Cache
from phmc_jax.run.storage.checkpoint import Checkpoint
from phmc_jax.run.thinning import Thinning
from phmc_jax.strategies.start import Start
from phmc_jax.structure.faults import explain_bad_start
from phmc_jax.target import Target

# A schedule is padded to a multiple of this length, so that another ``num_warmup`` seldom needs
# another compilation.
_SCHEDULE_LENGTH = 2**11


@dataclasses.dataclass
class Run:
    """A call of `sample` under way. Between two calls to the devices it can always be stored."""

    target: Target
    placement: Placement
    streams: Streams
    collector: Collector
    checkpoint: Checkpoint | None = None
    # The rest is set by `begin` or by `resume`.
    plan: Plan = dataclasses.field(init=False)
    schedule: Stage = dataclasses.field(init=False)
    warm_up: WarmUp = dataclasses.field(init=False)
    state: WarmUpState = dataclasses.field(init=False)
    positions: PyTree = None
    iteration: int = 0  # of warm-up
    # These two are set once sampling begins.
    points: Point | None = None
    thinning: Thinning = dataclasses.field(default_factory=Thinning)

    def _follow(self, plan: Plan, schedule: Stage, positions: PyTree) -> None:
        placement = self.placement
        self.plan = plan
        self.schedule = schedule
        self.positions = placement.scatter(positions)
        warm_up = WarmUp(self.target, plan.moves, plan.settings, placement.num_chains)
        self.warm_up = placement.share(warm_up)

    def begin(self, launch: Launch, given: PyTree, tuned: Sampler | None = None) -> None:
        """Set the chains up, or explain why the starts that were ``given`` cannot serve."""
        plan, schedule, start = launch
        placement = self.placement
        positions, transform, is_sound = on_host(start)
        if not is_sound:
            refuse_bad_starts(self.target, transform, given)
        self._follow(plan, schedule, positions)
        if tuned is None:
            state = placement.pooled(begin, transform, self.warm_up, positions)
        else:
            state = WarmUpState(on_host(tuned), ())
        self.state = placement.share(state)
        points = placement.initialise(self.shared(), self.positions)
        if first_not_finite(placement.gather(points.without_smoothed())) is None:
            # This call shows before warm-up whether the transition fits in memory. If `initialise`
            # skipped the force, it also makes one throwaway draw, to see that the force is finite.
            shared = self.shared(self.state.sampler.renews_force)
            keys = placement.scatter(self.streams.sampling.chains)
            points = placement.advance(shared, self.for_sampling(points), keys).points
        gathered = placement.gather(points.without_smoothed())
        if (chain := first_not_finite(gathered)) is None:
            return
        if isinstance(transform, Untransformed):
            fault = pick(gathered, chain)
            raise ValueError(explain_bad_start(self.target, fault.position, fault.force))
        if not self.is_warming:
            raise ValueError("The tuning does not suit these starts. Leave it out, to tune anew.")
        if transform.is_required:
            refuse_bad_starts(self.target, transform, given)
            x = pick(positions, chain)
            raise ValueError(explain_bad_start(self.target, x, x))
        self.begin_without_transform(plan, schedule, given)
        self.report_dropped("The transform was not finite at the start")

    def rehearsed(self, launch: Callable[[], Launch]) -> Launch:
        """Call ``launch``, and compile warm-up and sampling in the background meanwhile."""
        if not self.placement.can_rehearse or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return launch()
        with rehearsal():
            blank = launch()
        # If the fitted values can change the transform's structure, the fit has to come first.
        found = None if blank.start.transform.simplified() is blank.start.transform else launch()
        dataclasses.replace(self)._rehearse(found or blank)
        return found or launch()

    def _rehearse(self, launch: Launch) -> None:
        """Start compiling the programs of a run. Call it on a copy, as its state becomes zeros."""
        plan, schedule, start = launch
        if not len(schedule.gain):
            return
        start = on_host(start._replace(is_sound=True))
        # The one iteration closes a window, if any does, so that this program compiles too.
        yes = np.ones_like(schedule.adapts)
        closes = yes & schedule.closes_window.any()
        schedule = schedule._replace(closes_window=closes, may_refit=~yes)
        with rehearsal():
            self.begin(Launch(plan, schedule, start), start.positions)
            self.warm(1)
            if unknown_weights(self.target.penalty, pick(start.positions, 0)):
                is_improper(self.target, start.positions)

    def begin_without_transform(self, plan: Plan, schedule: Stage, positions: PyTree) -> None:
        """Begin warm-up anew from these positions, in their own coordinates."""
        plain = Start(positions, Untransformed())
        self.iteration = 0
        self.begin(Launch(plan.replace(transform=plain.transform), schedule, plain), positions)

    def report_dropped(self, reason: str) -> None:
        """Tell the user, in a warning and in the plan, why the transform is not used."""
        sentence = f"{reason}, so it was dropped."
        self.plan = self.plan.noting(sentence)
        warn(f"{sentence} The draws stay exact, but an unknown weight or scale may mix slowly.")

    def warm(self, end: int) -> Warmed:
        """Make the iterations of warm-up before this one."""
        padded = jax.tree.map(lambda x: np.pad(x, (0, -len(x) % _SCHEDULE_LENGTH)), self.schedule)
        stream = self.streams.warmup
        stream = stream._replace(chains=self.placement.scatter(stream.chains))
        limits = np.array([self.iteration, end], np.int32)
        arguments = (self.state, self.positions, self.warm_up, stream, padded, limits)
        warmed = self.placement.warm(self.shared(), *arguments)
        self.state = warmed.state
        self.positions = warmed.positions
        self.iteration = int(warmed.iteration)
        return warmed

    def resume(self, cache: Cache, positions: PyTree) -> None:
        """Go on exactly where a checkpoint left off."""
        self._follow(cache.plan, cache.schedule, positions)
        self.iteration = int(cache.iteration)
        self.state = self.placement.share(WarmUpState(cache.sampler, cache.adapters))
        self.points = self.placement.scatter(cache.points)

    @property
    def is_warming(self) -> bool:
        """Whether iterations of warm-up are left."""
        return self.iteration < len(self.schedule.gain)

    def shared(self, num_draws: int = 0, done: int = 0) -> Shared:
        """What the chains need for the ``num_draws`` draws that follow the first ``done``."""
        first, thin = self.thinning.after(done)
        span = sampling_span(self.streams.sampling.shared, first, num_draws, thin)
        return Shared(self.warm_up.target, self.state.sampler, span)

    def for_sampling(self, points: Point) -> Point:
        """Drop the smoothed energy, unless keeping it is cheap and saves a compilation."""
        placement = self.placement
        shares = placement.shares_program and not placement.compiles_loop(self.shared())
        is_cheap = self.plan.settings.method.force.has_cheap_value
        return points if shares and is_cheap else points.without_smoothed()

    def pause(self, interruption: Interruption, chunk: int) -> tuple[bool, int]:
        """Write a checkpoint if one is due. Returns whether to stop, and the next chunk's size."""
        due_here = self.checkpoint is not None and self.checkpoint.is_due
        stop, due, chunk = self.placement.agree(interruption.requested, due_here, chunk)
        if stop or due:
            self.save()
        return bool(stop), chunk

    def save(self) -> None:
        """Write the checkpoint, if there is one."""
        if self.checkpoint is None:
            return
        positions, points = self.placement.gather((self.positions, self.points))
        sampler, adapters = self.state
        warming = adapters if self.is_warming else ()
        cache = Cache(self.plan, self.schedule, np.array(self.iteration), sampler, warming, points)
        self.collector.settle()
        self.checkpoint.write(positions, on_host(cache), self.collector)
