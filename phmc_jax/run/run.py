"""The state of a call of `sample` on the host: how it begins, and how it is stored and resumed."""

import dataclasses

import jax
import numpy as np

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.platforms import map_chains
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, pick, size
from phmc_jax.mcmc.adaptation import driver
from phmc_jax.mcmc.adaptation.driver import WarmUp, WarmUpState
from phmc_jax.mcmc.adaptation.schedule import build_schedule, schedule_for, schedule_in_rounds
from phmc_jax.mcmc.move import Observation, Stage
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.potential import Energy, Point
from phmc_jax.mcmc.streams import Streams
from phmc_jax.mcmc.sweep import Shared, sampling_span
from phmc_jax.mcmc.transform import Transform, Untransformed
from phmc_jax.run.devices.placement import Placement
from phmc_jax.run.progress import Interruption
from phmc_jax.run.results.collector import Collector
from phmc_jax.run.storage import identity
from phmc_jax.run.storage.checkpoint import Checkpoint, Resumed
from phmc_jax.run.storage.schema import Snapshot
from phmc_jax.strategies.equalities.planes import OntoSet
from phmc_jax.strategies.plan import Choice
from phmc_jax.strategies.start import Start, find_start
from phmc_jax.target import Target, explain_bad_start


def _values(target: Target, positions: PyTree) -> jax.Array:
    return map_chains(lambda x: target(x), positions)


def _first_not_finite(tree: PyTree) -> int | None:
    """The first chain that has NaN or inf in any leaf."""
    rows = [np.isfinite(leaf).reshape(len(leaf), -1).all(1) for leaf in jax.tree.leaves(tree)]
    return next(iter(np.flatnonzero(~np.all(rows, 0)).tolist()), None)


@dataclasses.dataclass(kw_only=True)
class Run:
    """A call of `sample` under way. Between its steps it is always in a state to store."""

    target: Target
    placement: Placement
    streams: Streams
    thin: int
    collector: Collector
    has_rounds: bool = False
    num_superchains: int | None = None
    # These are set by `begin` or by `resume`.
    plan: Plan = dataclasses.field(init=False)
    schedule: Stage = dataclasses.field(init=False)
    warm_up: WarmUp = dataclasses.field(init=False)
    state: WarmUpState = dataclasses.field(init=False)
    positions: PyTree = None
    iteration: int = 0  # of warm-up
    points: Point | None = None  # once sampling has begun
    checkpoint: Checkpoint | None = None

    def _follow(self, plan: Plan, num_warmup: int | None, positions: PyTree) -> None:
        """``num_warmup`` is None if the plan's moves are tuned already."""
        self.plan = plan
        self.warm_up = self.placement.share(
            WarmUp(self.target, plan.moves, plan.settings, self.placement.num_chains)
        )
        if num_warmup is None:
            self.schedule = build_schedule(0, 0, False)
        else:
            build = schedule_in_rounds if self.has_rounds else schedule_for
            self.schedule = build(
                plan.settings,
                num_warmup,
                size(pick(positions, 0)),
                num_chains=self.placement.num_chains,
            )
        self.positions = self.placement.scatter(positions)

    def begin(
        self, choice: Choice, positions: PyTree, num_warmup: int | None, disperses: bool
    ) -> None:
        """Fit the transform, refuse a bad start, and compile what is to come."""
        plan = choice.plan
        start = Start(positions, Untransformed())
        self._follow(plan, num_warmup, positions)
        if num_warmup is None:
            start = start._replace(transform=plan.transform)  # type: ignore[arg-type]
            if not isinstance(plan.transform, OntoSet):  # which moves any start onto its set
                self._check_potential(positions)
        elif (
            found := find_start(
                self.target,
                choice,
                positions,
                self.streams.warmup.chains,
                disperses,
                self.num_superchains,
                self._compile_ahead if self.placement.is_host else None,
            )
        ).is_sound:
            start = on_host(found)
        elif plan.transform.is_required:
            self._refuse(on_host(pick(found.positions, 0)), positions)
        self.positions = self.placement.scatter(start.positions)
        if (fault := self._first_fault(start)) is None:
            return
        if isinstance(start.transform, Untransformed):
            raise ValueError(explain_bad_start(self.target, fault.position, fault.force))
        if num_warmup is None:
            raise ValueError("The tuning does not suit these starts. Leave it out, to tune anew.")
        if plan.transform.is_required:
            self._refuse(pick(start.positions, 0), start.positions)
        reasons = (*plan.reasons, "The transform was not finite at the start, and so was dropped.")
        self.begin(
            Choice(plan.replace(transform=Untransformed(), reasons=reasons)),
            positions,
            num_warmup,
            False,
        )

    def _refuse(self, moved: PyTree, positions: PyTree) -> None:
        """Explain a start that is bad although the plan's transform has ``moved`` it."""
        is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((moved, positions)))
        if not is_finite:
            self._check_potential(positions)
            raise ValueError("The plan does not suit this target. Leave it out, to plan anew.")
        if np.isfinite(self.target(moved)):
            self._check_potential(positions)
        raise ValueError(explain_bad_start(self.target, moved, moved))

    def _check_potential(self, positions: PyTree) -> None:
        """A transform would move a start that is out of bounds inside them, and so hide it."""
        values = on_host(Compiled(_values, light=True)(self.target, positions))
        if (chain := _first_not_finite(values)) is not None:
            x = pick(positions, chain)
            raise ValueError(explain_bad_start(self.target, x, x))

    def _first_fault(self, start: Start) -> Point | None:
        """The first chain's point that is not finite. If there is none, all is compiled."""
        placement = self.placement
        self.state = placement.share(
            placement.once(WarmUp.init)(self.warm_up, start.transform, start.positions)
        )
        placement.compile_ahead(self.shared)
        points = placement.initialise(self.shared(), self.positions)
        gathered = placement.gather(points.without_smoothed())
        if (chain := _first_not_finite(gathered)) is not None:
            return pick(gathered, chain)
        if placement.is_host and self.is_warming:
            self._compile_iteration()
            self._compile_closing()
        points = points if placement.shares_program(self.positions) else points.without_smoothed()
        placement.advance(self.shared(), points, placement.scatter(self.streams.sampling.chains))
        return None

    def _compile_ahead(self, transform: Transform) -> None:
        """Begin to compile the transition, for a transform that has only its shapes yet."""
        placement = self.placement
        arguments = (self.warm_up, transform, self.positions)

        def shared() -> Shared:
            layout = placement.once(WarmUp.init).layout(*arguments).sampler  # type: ignore[attr-defined]
            sampler = placement.share(jax.tree.map(lambda x: np.ones(x.shape, x.dtype), layout))
            span = sampling_span(self.streams.sampling.shared, 0, 0, self.thin)
            return Shared(self.warm_up.target, sampler, span)

        placement.compile_ahead(shared)

    def _compile_iteration(self) -> None:
        placement = self.placement
        sampler = self.state.sampler
        if placement.warms_in_stretches(self.shared()):
            arguments = (self.warm_up, self.streams.warmup, self.schedule, np.zeros(2, np.int32))
            placement.warm(self.state, self.positions, *arguments)
            return

        def observation(x: PyTree) -> Observation:
            point = Point(x, x, Energy(*[jax.tree.leaves(x)[0].sum()] * 3))
            return Observation(
                point, np.array(True), tuple(move.blank_report(point) for move in sampler.moves)
            )

        one = jax.eval_shape(observation, sampler.trajectory.mass.scale)
        seen = jax.tree.map(lambda x: np.zeros((placement.num_chains, *x.shape), x.dtype), one)
        placement.compile_pooled(
            driver.update, self.state, self.warm_up, seen, pick(self.schedule, 0)
        )

    def _compile_closing(self) -> None:
        if self.schedule.closes_window.any():
            arguments = (self.state, self.warm_up, pick(self.schedule, 0))
            self.placement.compile_pooled(driver.close_window, *arguments, is_rare=True)

    def resume(self, resumed: Resumed, num_warmup: int | None) -> None:
        """Go on from a checkpoint, which holds the plan and the transform."""
        positions, plan, sampler, adapters, points = resumed.snapshot
        self._follow(plan, num_warmup, positions)
        self.iteration = len(self.schedule.gain) if adapters is None else resumed.iteration
        self.points = self.placement.scatter(points)
        self.state = self.placement.share(WarmUpState(sampler, adapters or ()))

    @property
    def is_warming(self) -> bool:
        """Whether iterations of warm-up are left."""
        return self.iteration < len(self.schedule.gain)

    def shared(self, num_draws: int = 0, done: int = 0) -> Shared:
        """What the chains need for the ``num_draws`` draws that follow the first ``done``."""
        span = sampling_span(self.streams.sampling.shared, done, num_draws, self.thin)
        return Shared(self.warm_up.target, self.state.sampler, span)

    def pause(self, interruption: Interruption, chunk: int = 0) -> tuple[bool, int]:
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
        sampler, adapters = on_host(
            (self.state.sampler, self.state.adapters if self.is_warming else None)
        )
        notes = {
            "iteration": self.iteration,
            "behaviour": identity.behaviour(self.target, pick(positions, 0)),
        }
        self.collector.settle()
        self.checkpoint.write(
            notes,
            Snapshot(positions, on_host(self.plan), sampler, adapters, points),
            self.collector,
        )
