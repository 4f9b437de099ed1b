"""What a checkpoint holds, as plain dicts of arrays, and the way to and from the live classes.

The names here are the format. A class or a field may be renamed freely, if this file follows; a
change to a name here needs a new version, a step in `migrations`, and a fixture.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from phmc_jax._trees import PyTree
from phmc_jax.charts.bases import Banded, Basis, Eigenbasis, Level, Waves
from phmc_jax.charts.chart import Chart
from phmc_jax.charts.gaussian import Gaussian, Leading, Spectrum
from phmc_jax.kernels.chains import Record
from phmc_jax.kernels.masses import Choice, Coupling, Dense, Diagonal, LowRank, Mass
from phmc_jax.kernels.potential import Energy, Point
from phmc_jax.kernels.tuning import Tuning
from phmc_jax.results.histograms import Histograms
from phmc_jax.results.running import RunningStats
from phmc_jax.warmup.controls import Controls
from phmc_jax.warmup.learning import AdaptationState
from phmc_jax.warmup.mass import Moments
from phmc_jax.warmup.slow_direction import SlowDirection

Stored: TypeAlias = dict[str, Any]

_COUPLINGS: dict[str, tuple[type[Coupling], tuple[str, ...]]] = {
    "diagonal": (Diagonal, ()),
    "low_rank": (LowRank, ("basis", "eigenvalues")),
    "dense": (Dense, ("matrix", "basis", "eigenvalues")),
}
_TUNING = ("step_size", "smoothing", "trajectory_length", "smoothing_profile")
_CHART = ("scale", "centre", "logs", "units", "spread", "smoothness")
_SPECTRUM = ("curvature", "pull")
_SLOW = ("functional", "count_per_chain", "means", "squares", "products", "length")
_CONTROLS = ("step", "width", "length")
_MOMENTS = ("total", "mean", "squares", "products")
_WARMUP = ("jump", "failures", "relative_variance")
_COUNTS = ("count", "batch_size")
_SUMS = ("origin", "batches", "pending", "squares", "moved", "first")
_BINS = ("centre", "scale")


class Snapshot(NamedTuple):
    """All that a run needs to go on, besides its draws."""

    positions: PyTree
    tuning: Tuning
    adaptation: AdaptationState | None  # during warm-up
    # During sampling. Computed again they would round differently, and so would all later draws.
    points: Point | None


def _fields(record: Any, names: tuple[str, ...]) -> Stored:
    return {name: getattr(record, name) for name in names}


def _only(stored: Stored, names: tuple[str, ...]) -> Stored:
    return {name: stored[name] for name in names}


def _store_coupling(coupling: Coupling) -> Stored:
    if isinstance(coupling, Choice):
        options = [_store_coupling(option) for option in coupling.options]
        return {"choice": {"options": options, "chosen": coupling.chosen}}
    (name,) = (name for name, (kind, _) in _COUPLINGS.items() if type(coupling) is kind)
    return {name: _fields(coupling, _COUPLINGS[name][1])}


def _read_coupling(stored: Stored) -> Coupling:
    ((name, fields),) = stored.items()
    if name == "choice":
        return Choice(tuple(map(_read_coupling, fields["options"])), fields["chosen"])
    return _COUPLINGS[name][0](**fields)


def _store_basis(basis: Basis) -> Stored:
    if isinstance(basis, Eigenbasis):
        return {"eigenbasis": _fields(basis, ("vectors", "inverse"))}
    if isinstance(basis, Banded):
        levels = [_fields(level, ("synthesis", "analysis", "num_cells")) for level in basis.levels]
        return {"banded": {"top": _fields(basis.top, ("vectors", "inverse")), "levels": levels}}
    assert isinstance(basis, Waves)
    indices = {
        "axes": [np.array(each, int) for each in basis.axes],
        "free": np.array(basis.free, int),
    }
    return {"waves": _fields(basis, ("is_periodic", "shear", "is_on")) | indices}


def _read_basis(stored: Stored) -> Basis:
    ((name, fields),) = stored.items()
    if name == "eigenbasis":
        return Eigenbasis(**fields)
    if name == "banded":
        levels = (Level(**x | {"num_cells": int(x["num_cells"])}) for x in fields["levels"])
        return Banded(Eigenbasis(**fields["top"]), tuple(levels))
    axes, free = tuple(tuple(each.tolist()) for each in fields["axes"]), fields["free"].tolist()
    return Waves(axes, bool(fields["is_periodic"]), tuple(free), fields["shear"], fields["is_on"])


def _store_chart(chart: Chart) -> Stored:
    diagonal, leading = chart.gaussian
    return _fields(chart, (*_CHART, "has_noise")) | {
        "basis": _store_basis(chart.basis),
        "diagonal": _fields(diagonal, _SPECTRUM),
        "leading": leading
        and _fields(leading, ("rows", "without_data")) | _fields(leading.spectrum, _SPECTRUM),
    }


def _read_chart(stored: Stored) -> Chart:
    leading = stored["leading"] and Leading(
        spectrum=Spectrum(**_only(stored["leading"], _SPECTRUM)),
        **_only(stored["leading"], ("rows", "without_data")),
    )
    return Chart(
        **_only(stored, _CHART),
        basis=_read_basis(stored["basis"]),
        gaussian=Gaussian(Spectrum(**stored["diagonal"]), leading),
        has_noise=bool(stored["has_noise"]),
    )


def _store_tuning(tuning: Tuning) -> Stored:
    mass = {"scale": tuning.mass.scale, "coupling": _store_coupling(tuning.mass.coupling)}
    return _fields(tuning, _TUNING) | {
        "mass": mass,
        "chart": tuning.chart and _store_chart(tuning.chart),
        "periods": tuning.periods and np.array(tuning.periods),
    }


def _read_tuning(stored: Stored, method: str) -> Tuning:
    mass = Mass(stored["mass"]["scale"], _read_coupling(stored["mass"]["coupling"]))
    periods = None if stored["periods"] is None else tuple(stored["periods"].tolist())
    chart = stored["chart"] and _read_chart(stored["chart"])
    return Tuning(**_only(stored, _TUNING), mass=mass, method=method, chart=chart, periods=periods)


def _store_warmup(state: AdaptationState) -> Stored:
    return _fields(state, _WARMUP) | {
        "controls": _fields(state.controls, _CONTROLS),
        "average": _fields(state.average, _CONTROLS),
        "moments": _fields(state.moments, _MOMENTS),
        "slow": _fields(state.slow, _SLOW),
    }


def _read_warmup(stored: Stored, tuning: Tuning) -> AdaptationState:
    return AdaptationState(
        **_only(stored, _WARMUP),
        tuning=tuning,
        controls=Controls(**stored["controls"]),
        average=Controls(**stored["average"]),
        moments=Moments(**stored["moments"]),
        slow=SlowDirection(**stored["slow"]),
    )


def _store_points(points: Point) -> Stored:
    energy = _fields(points.energy, ("f", "g", "smoothed"))
    return {"position": points.position, "force": points.force, "energy": energy}


def store_snapshot(snapshot: Snapshot) -> Stored:
    """As plain data. Trees that are shaped like the position keep the user's classes."""
    positions, tuning, adaptation, points = snapshot
    return {
        "positions": positions,
        "tuning": _store_tuning(tuning),
        "warmup": adaptation and _store_warmup(adaptation),
        "points": points and _store_points(points),
    }


def read_snapshot(stored: Stored, method: str) -> Snapshot:
    """Undo `store_snapshot`."""
    tuning, warmup, points = (
        _read_tuning(stored["tuning"], method),
        stored["warmup"],
        stored["points"],
    )
    return Snapshot(
        stored["positions"],
        tuning,
        warmup and _read_warmup(warmup, tuning),
        points and Point(points["position"], points["force"], Energy(**points["energy"])),
    )


def store_record(record: Record) -> Stored:
    """A chunk of draws, as plain data."""
    return _fields(record, ("draws", "stats", "weights"))


def read_record(stored: Stored) -> Record:
    """Undo `store_record`."""
    return Record(stored["draws"], stored["stats"], stored["weights"])


def store_running(running: RunningStats | None) -> Stored | None:
    """Running summaries, as plain data."""
    if running is None:
        return None
    return _fields(running, _COUNTS + _SUMS + _BINS) | {"histogram": running.histograms.counts}


def read_running(stored: Stored | None) -> RunningStats | None:
    """Undo `store_running`."""
    if stored is None:
        return None
    counts: Stored = {name: int(stored[name]) for name in _COUNTS}
    sums = {name: stored[name] for name in _SUMS + _BINS}
    return RunningStats(**sums, **counts, histograms=Histograms(stored["histogram"]))
