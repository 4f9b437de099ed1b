"""A call of `sample`, once its arguments have been read and checked."""

import contextlib
import dataclasses
import os
from typing import Any

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, chain_count, named_leaves, pick, size
from phmc_jax.mcmc.adaptation.schedule import build_schedule
from phmc_jax.mcmc.chains import Record, record_layout
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.streams import Streams
from phmc_jax.mcmc.tuning import OutdatedTuning, Tuning
from phmc_jax.run.devices.choice import check_room, place
from phmc_jax.run.devices.layout import Layout
from phmc_jax.run.devices.memory import explaining_exhaustion
from phmc_jax.run.drawing import Drawing
from phmc_jax.run.planned import Launch, choice_of, launch
from phmc_jax.run.progress import Interruption
from phmc_jax.run.results import health
from phmc_jax.run.results.collector import Collector
from phmc_jax.run.results.glimpses import Glimpses
from phmc_jax.run.results.labels import Labels, labels_of
from phmc_jax.run.results.result import Result
from phmc_jax.run.reuse import OUTDATED, sampler_of
from phmc_jax.run.rounding import RoundingWatch
from phmc_jax.run.run import Run
from phmc_jax.run.storage import identity
from phmc_jax.run.storage.checkpoint import Checkpoint
from phmc_jax.run.storage.stored import StoredRun
from phmc_jax.run.thinning import Thinning, default_thin, may_be_thinned
from phmc_jax.run.warming import finish_warm_up
from phmc_jax.strategies.start import Start
from phmc_jax.structure.hyperparameters import hyperparameters_of
from phmc_jax.target import Target


def salted(streams: PyTree, salt: PyTree) -> PyTree:
    """Random streams that are independent of these, and differ with the salt's values."""
    words = np.frombuffer(bytes.fromhex(identity.digest(salt)), np.uint32)
    return jax.tree.map(lambda key_data: key_data ^ words, streams)


def _named(thinning: Thinning) -> dict[str, Any]:
    """A thinning, as a checkpoint's identity has it."""
    return {"thin": thinning.thin, "default thinning": thinning.tapers}


@dataclasses.dataclass(kw_only=True)
class Call:
    """What decides the draws. The fields that are not explained are arguments of `sample`."""

    given: Target  # as the user built it
    target: Target  # prepared, and recording what ``store`` returns
    positions: PyTree
    streams: Streams
    settings: Settings
    plan: Plan | None
    tuning: Tuning | None
    disperses: bool  # whether warm-up may choose the starts
    layout: Layout | None
    num_warmup: int | None
    num_superchains: int | None
    thin: int | None

    @property
    def first(self) -> PyTree:
        """The first chain's start."""
        return pick(self.positions, 0)

    def _notes(self, row: Record, labels: Labels, store_draws: bool) -> dict[str, Any]:
        """What a checkpoint keeps of this call, above all to tell it from any other."""
        arguments = self.settings.as_arguments()
        settings = {k: v if k == "method" else float(v) for k, v in arguments.items()}
        numbers = ("step_size", "smoothing", "num_steps", "target_acceptance")
        mass = self.settings.mass
        call = (
            dict.fromkeys(numbers)
            | settings
            | {
                "num_chains": chain_count(self.positions),
                "num_superchains": self.num_superchains,
                "store_draws": store_draws,
                "position shape": identity.shapes(self.first),
                "draw shape": identity.shapes(row.draws),
                "key": identity.digest(np.stack([np.vstack(each) for each in self.streams])),
                "inverse_mass": mass
                and identity.digest((mass.scale, mass.correlation.as_matrix())),
                "tuning": self.tuning and float(self.tuning.step_size),
            }
        )
        # By default the length of warm-up and the thinning may differ by release and by device.
        if self.num_warmup is not None:
            call["num_warmup"] = self.num_warmup
        if self.thin is not None:
            call |= _named(Thinning(self.thin))
        call |= identity.inputs_of(self.given, self.target, self.positions)
        return {"identity": call, "settings": settings, **labels._asdict()}

    def _begin(self, run: Run, positions: PyTree, disperses: bool) -> None:
        """Set the chains up at these positions, for a warm-up or with the tuning that was given."""
        settings = self.settings
        if isinstance(self.tuning, OutdatedTuning):
            settings = self.tuning._settings
            disperses = False
        elif self.tuning is not None:
            sampler = sampler_of(self.tuning, self.target, self.first, "The start")
            reasons = ("A tuning was given, so there is nothing to choose.",)
            plan = Plan(sampler.transform, self.tuning._adapters, self.tuning._settings, 0, reasons)
            start = Start(positions, sampler.transform, is_sound=False)  # not yet known to be
            run.begin(Launch(plan, build_schedule(0, 0, False), start), positions, sampler)
            return
        is_split = bool(self.layout and self.layout.leaves)
        choice = choice_of(self.target, pick(positions, 0), settings, self.plan, is_split)
        arguments = (self.target, choice, positions, run.streams.warmup, self.num_warmup)
        found = launch(
            *arguments,
            disperses=disperses,
            num_superchains=self.num_superchains,
            call=run.rehearsed,
        )
        run.begin(found, positions)

    def _resume(self, run: Run, checkpoint: Checkpoint) -> StoredRun | None:
        """Read the stored run, if there is one, and see that every host has read the same."""
        run.placement.agree(0)  # the first host may still be writing the previous call's state
        stored = checkpoint.resume(
            self.first, run.collector, getattr(self.given.about, "former", "")
        )
        seen = [
            stored is not None,
            stored is not None and stored.cache is None,
            run.collector.count,
        ]
        if run.placement.agree(*seen) != seen:
            raise checkpoint.mismatch("state on another host (all must see the same directory)")
        if renewals := checkpoint.notes["renewals"]:
            run.streams = run.streams._replace(
                warmup=salted(run.streams.warmup, np.int32(renewals))
            )
        return stored

    def _open(self, run: Run, stored: StoredRun | None) -> None:
        """Go on from the cache if it fits, or else warm up: from the stored positions, if any."""
        if stored is not None and stored.cache is not None:
            run.resume(stored.cache, stored.positions)
            return
        if stored is None:
            self._begin(run, self.positions, self.disperses)
        else:
            # A warm-up that had hardly begun may still be in a trap, and has no draws to lose.
            self._begin(run, stored.positions, self.disperses and not run.collector.count)
        if run.is_warming and (stored or self.tuning):
            _inputs.warn(OUTDATED)
            run.plan = run.plan.noting(OUTDATED)
        if run.checkpoint is not None:
            length = run.plan.num_warmup if self.num_warmup is None else self.num_warmup
            run.checkpoint.notes["identity"].setdefault("num_warmup", length)
            run.save()

    def _known_thinning(self, run: Run) -> Thinning | None:
        """The thinning, unless it depends on warm-up. A stored run keeps its own."""
        stored = {} if run.checkpoint is None else run.checkpoint.notes["identity"]
        if thin := self.thin or stored.get("thin"):
            return Thinning(thin, stored.get("default thinning", False))
        may_be = may_be_thinned(self.target, self.first, run.placement.num_chains)
        return None if may_be else Thinning()

    def _settle(self, run: Run, thinning: Thinning | None) -> None:
        """Give the run its thinning, once warm-up is over."""
        if thinning is None:
            sampler = on_host(run.state.sampler)
            thin = default_thin(self.target, sampler, run.placement.num_chains)
            thinning = Thinning(thin, tapers=thin > 1)
            if thinning.tapers:
                run.plan = run.plan.noting(
                    f"Transitions are cheap, so each draw takes {thin}, and fewer after draw "
                    f"{thinning.changes[0]}."
                )
        run.thinning = thinning
        if run.checkpoint is not None:
            run.checkpoint.notes["identity"] |= _named(thinning)

    def _row(self) -> Record:
        """The shapes of one draw."""
        row = record_layout(self.target, self.first)
        if size(row.draws) == 0:
            raise ValueError("store returns nothing. Return an array or a pytree of arrays.")
        if clash := row.weights.keys() & named_leaves(row.draws).keys():
            raise ValueError(
                f"{clash} names both a leaf and an UnknownWeight. Give it another name=."
            )
        return row

    def run(
        self,
        *,
        num_draws: int,
        min_ess: float | None,
        store_draws: bool,
        has_store: bool,
        progress: bool,
        checkpoint: str | os.PathLike | None,
        devices: Any,
    ) -> Result:
        """Warm up, draw, and warn if the draws look doubtful."""
        row = self._row()
        num_chains = chain_count(self.positions)
        rounding = RoundingWatch()
        labels = labels_of(self.given, row.draws, has_store)
        collector = Collector.allocate(row, num_chains, num_draws, store_draws)
        placement = place(num_chains, devices, self.layout)
        with contextlib.ExitStack() as stack:
            stack.callback(placement.close)
            stack.enter_context(explaining_exhaustion())
            check_room(placement, self.target, self.first, None if store_draws else row.draws)
            run = Run(self.target, placement, self.streams, collector)
            stored = None
            if checkpoint is not None:
                notes = self._notes(row, labels, store_draws)
                run.checkpoint = Checkpoint(checkpoint, self.target, notes, placement.is_leader)
                stack.callback(run.checkpoint.close)
                stored = self._resume(run, run.checkpoint)
            if stored is not None and stored.cache is None and collector.count == num_draws:
                return stored.result(collector)  # no draw is missing, so no tuning is needed
            thinning = self._known_thinning(run)
            # An accelerator saves a loop if the number is compiled in.
            fixed = None if thinning is None or thinning.tapers else thinning.thin
            placement.fit(self.first, row, fixed)
            self._open(run, stored)
            interruption = stack.enter_context(Interruption())
            show = progress and placement.is_leader
            finish_warm_up(run, rounding, interruption, show)
            self._settle(run, thinning)
            drawing = Drawing(run, interruption, None if self.target.output is None else Glimpses())
            is_enough = drawing.draw(num_draws, min_ess, show)
            collector.settle()
            positions = placement.gather(run.positions)
            magnitude = drawing.tested_magnitude()
        plan = on_host(run.plan)
        sampler = jax.tree.map(np.array, on_host(run.state.sampler))
        tuning = Tuning(sampler, plan.moves, plan.settings)
        result = Result(collector, tuning, plan, positions, labels, self.num_superchains)
        if not is_enough:
            _warn_if_short(collector.count, num_draws, min_ess)
        if not drawing.is_certified:
            _inputs.warn(health.UNCERTIFIED)
        if not rounding.has_warned:
            health.check_energy_rounding(magnitude)
        with health.never_fatal():
            evidence = collector.evidence(self.num_superchains)
            hyperparameters = hyperparameters_of(self.target, self.first)
            health.check_result(result, evidence, self.target, drawing.glimpses, hyperparameters)
        if self.given.about is not None:
            with health.never_fatal():
                self.given.about.check(self.given, result)
        return result


def _warn_if_short(count: int, num_draws: int, min_ess: float | None) -> None:
    if count < num_draws:
        _inputs.warn(f"Interrupted: the result holds {count} of {num_draws} draws.")
    elif min_ess is not None:
        _inputs.warn(
            f"min_ess={min_ess:g} was not reached within num_draws={num_draws}, which is the cap. "
            "Raise num_draws, or go on from result.positions with tuning=result.tuning."
        )
