"""A call of `sample`, once its arguments have been read and checked."""

import contextlib
import dataclasses
import os
from typing import Any

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, chain_count, dtype_of, named_leaves, pick, size
from phmc_jax.mcmc.chains import Record, record_layout
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.streams import Streams
from phmc_jax.mcmc.tuning import Sampler, Tuning
from phmc_jax.penalties.unknown_weight import with_default_rate
from phmc_jax.run.devices.choice import check_room, place
from phmc_jax.run.devices.layout import Layout
from phmc_jax.run.devices.memory import explaining_exhaustion
from phmc_jax.run.drawing import Drawing, chunk_capacity
from phmc_jax.run.planned import choice_of
from phmc_jax.run.progress import Interruption
from phmc_jax.run.results import health
from phmc_jax.run.results.collector import Collector
from phmc_jax.run.results.glimpses import Glimpses
from phmc_jax.run.results.labels import Labels, labels_of
from phmc_jax.run.results.result import Result
from phmc_jax.run.reuse import renewed_sampler
from phmc_jax.run.rounding import RoundingWatch
from phmc_jax.run.run import Run
from phmc_jax.run.storage import identity
from phmc_jax.run.storage.checkpoint import Checkpoint
from phmc_jax.run.warming import finish_warm_up
from phmc_jax.strategies.plan import HYPERPARAMETERS, Choice, with_dispersed_starts
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.target import Target, cast_floats, fit


@dataclasses.dataclass(kw_only=True)
class Call:
    """The fields that are not explained are the arguments of `sample`."""

    given: Target  # as the user built it
    target: Target  # prepared, and recording what ``store`` returns
    positions: PyTree
    streams: Streams
    settings: Settings
    inverse_mass: PyTree
    plan: Plan | None
    sampler: Sampler | None  # from ``tuning``, and not yet renewed, since a checkpoint hashes it
    disperses: bool  # whether warm-up may choose the starts
    layout: Layout | None
    devices: Any
    num_warmup: int | None
    num_draws: int
    thin: int
    min_ess: float | None
    store_draws: bool
    has_store: bool
    progress: bool
    checkpoint: str | os.PathLike | None
    stored: dict[str, Any] | None  # the notes of the run in that checkpoint, if there is one
    num_superchains: int | None

    @property
    def has_rounds(self) -> bool:
        """Whether warm-up may stop as soon as it has settled."""
        return self.stored["has_rounds"] if self.stored else self.num_warmup is None

    @property
    def first(self) -> PyTree:
        """The first chain's start."""
        return pick(self.positions, 0)

    def _notes(self, row: Record, labels: Labels, num_warmup: int) -> dict[str, Any]:
        """What a checkpoint keeps of this call, to tell it from any other."""
        settings = self.settings
        digest = identity.digest
        call = {
            "method": settings.method_name,
            "num_chains": chain_count(self.positions),
            "num_warmup": num_warmup,
            "thin": self.thin,
            "store_draws": bool(self.store_draws),
            "position shape": identity.shapes(self.first),
            "draw shape": identity.shapes(row.draws),
            "key": digest(np.stack([np.vstack(each) for each in self.streams])),
            "start": digest(self.positions),
            "set of data": identity.data_digest(self.given, dtype_of(self.first)),
            "penalty": digest(fit(self.given, self.first)[0].penalty),
            "step_size": digest(settings.step_size),
            "smoothing": digest(settings.smoothing),
            "num_steps": digest(settings.num_steps),
            "inverse_mass": digest(
                settings.mass if self.inverse_mass is None else self.inverse_mass
            ),
            "target_acceptance": settings.target_acceptance and digest(settings.target_acceptance),
            "tuning": self.sampler and identity.sampler_digest(self.sampler),
        }
        penalty = identity.penalty_signature(self.target.penalty, self.first)
        closed_over = identity.closed_over(self.target)
        return {
            "identity": call,
            "closed_over": closed_over,
            "penalty": penalty,
            "num_superchains": self.num_superchains,
            "has_rounds": self.has_rounds,
            "has_earlier_form": bool(self.stored and self.stored["has_earlier_form"]),
            **labels._asdict(),
        }

    def _begin(self, run: Run) -> int:
        """Begin a new run. Returns the length of its warm-up."""
        if self.sampler is not None:
            reasons = ("A tuning was given, so there is nothing to choose.",)
            sampler = renewed_sampler(self.sampler, self.target, self.first)
            plan = Plan(sampler.transform, sampler.moves, self.settings, 0, reasons)
            run.begin(Choice(plan), self.positions, None, disperses=False)
            return 0
        is_sharded = bool(self.layout and self.layout.leaves)
        choice = choice_of(self.target, self.first, self.settings, self.plan, is_sharded)
        if self.num_superchains and self.disperses:
            choice = with_dispersed_starts(choice, self.target, self.first)
        num_warmup = choice.plan.num_warmup if self.num_warmup is None else self.num_warmup
        run.begin(choice, self.positions, num_warmup, self.disperses)
        return num_warmup

    def _open(self, run: Run, row: Record, labels: Labels, stack: contextlib.ExitStack) -> None:
        """Begin the run, or resume it from its checkpoint."""
        path = self.checkpoint
        placement = run.placement
        if resumes := placement.agree(self.stored is not None)[0]:
            # The default length depends on the plan, which may differ by release and by device.
            stored = self.stored["identity"]["num_warmup"] if self.stored else 0
            num_warmup = stored if self.num_warmup is None else self.num_warmup
        else:
            num_warmup = self._begin(run)
        if path is None:
            return
        former = getattr(self.given.about, "former", "")
        notes = self._notes(row, labels, num_warmup)
        checkpoint = Checkpoint(path, notes, placement.is_leader, former)
        run.checkpoint = stack.enter_context(contextlib.closing(checkpoint))
        resumed = checkpoint.resume(
            self.target, self.first, self.settings, run.collector, self.num_draws
        )
        progress = [-1, 0] if resumed is None else [resumed.iteration, len(checkpoint.ends)]
        if placement.agree(*progress) != progress or (resumes and resumed is None):
            raise checkpoint.mismatch("state on another host (all must see the same directory)")
        if resumed is None:
            run.save()
        elif resumed.format_version == 1 and resumed.snapshot.adapters and self._hyperparameters():
            # That warm-up has no transform, and may well be in a trap. It has no draws to lose.
            self._begin(run)
        else:
            run.resume(resumed, num_warmup if self.sampler is None else None)

    def _keep_stored_rates(self) -> None:
        """A stored run whose model left a default rate at one goes on under that prior."""
        if self.stored is None:
            return
        given, target = (
            each.replace(penalty=with_default_rate(each.penalty, 1.0))
            for each in (self.given, self.target)
        )
        now, then = (
            identity.digest(fit(each, self.first)[0].penalty) for each in (self.given, given)
        )
        if now != then == self.stored["identity"]["penalty"]:
            self.given = given
            self.target = cast_floats(target, dtype_of(self.first))
            _inputs.warn(
                "The stored run goes on with a rate of 1 for its unknown weight, whatever the "
                "units of the data. Begin a new checkpoint to get a rate that suits them."
            )

    def _hyperparameters(self) -> Hyperparameters:
        return Hyperparameters.of(HYPERPARAMETERS, self.target, self.first)

    def _row(self) -> Record:
        row = record_layout(self.target, self.first)
        if size(row.draws) == 0:
            raise ValueError("store returns nothing. Return an array or a pytree of arrays.")
        if clash := row.weights.keys() & named_leaves(row.draws).keys():
            raise ValueError(
                f"{clash} names both a leaf and an UnknownWeight. Give it another name=."
            )
        return row

    def run(self) -> Result:
        """Warm up, draw, and warn if the draws look doubtful."""
        self._keep_stored_rates()
        row = self._row()
        num_chains = chain_count(self.positions)
        rounding = RoundingWatch()
        labels = labels_of(self.given, row.draws, self.has_store)
        collector = Collector.allocate(row, num_chains, self.num_draws, self.store_draws)
        with contextlib.ExitStack() as stack:
            placement = stack.enter_context(
                contextlib.closing(place(num_chains, self.devices, self.layout))
            )
            stack.enter_context(explaining_exhaustion())
            check_room(placement, self.target, self.first, None if self.store_draws else row.draws)
            if not placement.is_host:
                placement.mode = placement.mode._replace(thin=self.thin)
            placement.capacity = chunk_capacity(placement, row)
            run = Run(
                target=self.target,
                placement=placement,
                streams=self.streams,
                thin=self.thin,
                collector=collector,
                has_rounds=self.has_rounds,
                num_superchains=self.num_superchains,
            )
            self._open(run, row, labels, stack)
            interruption = stack.enter_context(Interruption())
            show = self.progress and placement.is_leader
            finish_warm_up(run, rounding, interruption, show)
            drawing = Drawing(run, interruption, None if self.target.output is None else Glimpses())
            is_enough = drawing.draw(self.num_draws, self.min_ess, show)
            collector.settle()
            positions = placement.gather(run.positions)
            magnitude = drawing.tested_magnitude()
        tuning = Tuning(jax.tree.map(np.array, on_host(run.state.sampler)))
        result = Result(
            collector, tuning, on_host(run.plan), positions, labels, self.num_superchains
        )
        self._warn_if_short(collector.count, is_enough)
        if not drawing.is_certified:
            _inputs.warn(health.UNCERTIFIED)
        if not rounding.has_warned:
            health.check_energy_rounding(magnitude)
        with health.never_fatal():
            evidence = collector.evidence(self.num_superchains)
            health.check_result(
                result, evidence, self.target, drawing.glimpses, self._hyperparameters()
            )
        if self.given.about is not None:
            with health.never_fatal():
                self.given.about.check(self.given, result)
        return result

    def _warn_if_short(self, count: int, is_enough: bool) -> None:
        if count < self.num_draws and not is_enough:
            _inputs.warn(f"Interrupted: the result holds {count} of {self.num_draws} draws.")
        elif self.min_ess is not None and not is_enough:
            _inputs.warn(
                f"min_ess={self.min_ess:g} was not reached within num_draws={self.num_draws}, "
                "which is the cap. Raise num_draws, or go on from result.positions with "
                "tuning=result.tuning."
            )
