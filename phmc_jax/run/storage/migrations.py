"""Bring the state file of an earlier format up to today's, a version at a time, in memory.

A step sees plain data only, so it never changes once it is released.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

_Plain = dict[str, Any]


def _coupling_from_1(old: _Plain | None) -> _Plain:
    if old is None:
        return {"diagonal": {}}
    dense = {"dense": {name: old[name] for name in ("matrix", "basis", "eigenvalues")}}
    if old["level"] is None:
        return dense
    leading = {"basis": old["leading"], "eigenvalues": old["eigenvalues"][: len(old["leading"])]}
    options = [{"diagonal": {}}, {"low_rank": leading}, dense]
    return {"choice": {"options": options, "chosen": old["level"]}}


def _from_1(notes: _Plain, state: _Plain) -> tuple[_Plain, _Plain]:
    tuning = state["tuning"] | {"chart": None, "periods": None}
    warmup = state["warmup"] and dict(state["warmup"])
    metric = tuning.pop("metric")
    tuning["mass"] = {"scale": metric["scale"], "coupling": _coupling_from_1(metric["coupling"])}
    if warmup:
        del warmup["tuning"]
        warmup["relative_variance"] = warmup.pop("emphasis")
        zeros = np.zeros_like(warmup["relative_variance"])
        warmup["slow"] = {
            "functional": zeros + 1,
            "means": np.tile(zeros, (len(warmup["failures"]), 1)),
            **dict.fromkeys(("squares", "products"), zeros),
            **dict.fromkeys(("count_per_chain", "length"), zeros.sum()),
        }
    notes = notes | {"closed_over": None, "times": {}, "caption": ""}
    return notes, state | {"tuning": tuning, "warmup": warmup, "points": None}


def _from_2(notes: _Plain, state: _Plain) -> tuple[_Plain, _Plain]:
    return notes, state | {"blocks": None}


def _node(name: str, static: _Plain | None = None, **fields: Any) -> _Plain:
    return {name: fields | {"static": np.array(json.dumps(static or {}))}}


def _correlation_from_3(old: _Plain) -> _Plain:
    ((name, fields),) = old.items()
    if name == "choice":
        fields = fields | {"options": tuple(map(_correlation_from_3, fields["options"]))}
    return _node(name.title().replace("_", ""), **fields)


def _basis_from_3(old: _Plain) -> _Plain:
    ((name, fields),) = old.items()
    if name == "eigenbasis":
        return _node("Eigenbasis", **fields)
    if name == "banded":
        levels = (
            _node("Level", {"num_cells": int(x.pop("num_cells"))}, **x) for x in fields["levels"]
        )
        return _node("Banded", top=_node("Eigenbasis", **fields["top"]), levels=tuple(levels))
    static = {name: fields.pop(name).tolist() for name in ("is_periodic", "free")}
    static["axes"] = [each.tolist() for each in fields.pop("axes")]
    return _node("Harmonic", static, **fields)


def _hyperparameters_from_3(num_weights: int, has_noise: bool) -> _Plain:
    weights = [_node("Weight", {"index": index}) for index in range(num_weights)]
    return _node("Hyperparameters", members=(*weights, *[_node("NoiseLevel")] * has_noise))


def _transform_from_3(chart: _Plain) -> _Plain:
    def spectrum(old: _Plain) -> _Plain:
        return {"Spectrum": {"curvature": old["curvature"], "negative_gradient": old["pull"]}}

    if (leading := chart["leading"]) is not None:
        kept = {name: leading[name] for name in ("rows", "without_data")}
        leading = {"Leading": kept | {"spectrum": spectrum(leading)}}
    has_noise = bool(chart["has_noise"])
    return _node(
        "Whitening",
        hyperparameters=_hyperparameters_from_3(len(chart["logs"]) - has_noise, has_noise),
        basis=_basis_from_3(chart["basis"]),
        gaussian={"Gaussian": {"diagonal": spectrum(chart["diagonal"]), "leading": leading}},
        theta=chart["logs"],
        sd={"tree": chart["spread"]},
        **{name: chart[name] for name in ("scale", "centre", "units", "smoothness")},
    )


def _trajectory_from_3(tuning: _Plain, positions: Any, method: str) -> tuple[_Plain, _Plain]:
    """The Hamiltonian move, and its adapter."""
    scale = tuning["mass"]["scale"]
    correlation = _correlation_from_3(tuning["mass"]["coupling"])
    fields = {name: tuning[name] for name in ("step_size", "smoothing", "trajectory_length")}
    fields["smoothing_profile"] = {"tree": tuning["smoothing_profile"]}
    fields["mass"] = {"Mass": {"scale": {"tree": scale}, "correlation": correlation}}
    if tuning["periods"] is None:
        return _node("Hamiltonian", {"method": method}, **fields), _node(
            "TrajectoryAdapter", estimator=None
        )
    static = {"tile_size": tuning["periods"].tolist()}
    leaves = _hyperparameters_from_3(
        0, isinstance(positions, dict) and set(positions) == {"log_noise", "x"}
    )
    move = _node(
        "Tiled", static | {"method": method}, leaves=leaves, is_split=np.array(True), **fields
    )
    return move, _node("TileAdapter", static, estimator=None, leaves=leaves)


def _running_from_3(old: _Plain, blocks: list | None) -> _Plain:
    first = old.pop("first")
    moved = old.pop("moved")
    squares = old["squares"]
    shares = [np.tile(each / len(squares), (len(squares), 1)) for each in blocks or []]
    squares = np.hstack([squares, *shares])
    extremes = {
        "lowest": np.where(moved, -np.inf, first),
        "highest": np.where(moved, np.inf, first),
    }
    return old | extremes | {"squares": squares, "lost": np.zeros_like(squares)}


def _from_3(notes: _Plain, state: _Plain) -> tuple[_Plain, _Plain]:
    call = notes["identity"]
    chart = state["tuning"]["chart"]
    warmup = state["warmup"]
    points = state["points"]
    transform = _node("Untransformed") if chart is None else _transform_from_3(chart)
    gibbs = [_node("Gibbs", leaves=())] * bool(chart and len(chart["logs"]) > chart["has_noise"])
    move, adapter = _trajectory_from_3(state["tuning"], state["positions"], call["method"])
    names = ("step_size", "smoothing", "num_steps", "target_acceptance", "mass")
    plan = _node(
        "Plan",
        {
            "num_warmup": call["num_warmup"],
            "reasons": ["An earlier release chose this."],
            "shapes": None,
        },
        transform=transform,
        moves=(*gibbs, adapter),
        settings=_node("Settings", {"method_name": call["method"]}, **dict.fromkeys(names)),
        starts=None,
    )
    classes = {
        "controls": "Controls",
        "average": "Controls",
        "moments": "Moments",
        "slow": "SlowDirection",
    }
    own = warmup and {
        "TrajectoryState": warmup | {k: {name: warmup[k]} for k, name in classes.items()}
    }
    trees = points and {name: {"tree": points[name]} for name in ("position", "force")}
    return notes | {"penalty": None}, {
        "positions": {"tree": state["positions"]},
        "plan": plan,
        "sampler": _node("Sampler", transform=transform, moves=(*gibbs, move)),
        "adapters": own and (*[None] * len(gibbs), own),
        "points": points and {"Point": trees | {"energy": {"Energy": points["energy"]}}},
        "running": state["running"] and _running_from_3(state["running"], state["blocks"]),
        "layout": state["layout"],
    }


def _from_4(notes: _Plain, state: _Plain) -> tuple[_Plain, _Plain]:
    def with_new_fields(adapter: _Plain | None) -> _Plain | None:
        if adapter is None or (own := adapter.get("TrajectoryState")) is None:
            return adapter
        return {"TrajectoryState": own | {"caution": np.zeros_like(own["jump"]), "settling": None}}

    adapters = state["adapters"] and tuple(map(with_new_fields, state["adapters"]))
    more = {"num_superchains": None, "has_rounds": False, "has_earlier_form": True}
    return notes | more, state | {"adapters": adapters}


def _from_5(notes: _Plain, state: _Plain) -> tuple[_Plain, _Plain]:
    """Version 6 only adds classes, and a verdict on settling that a few chains may go without."""
    return notes, state


def _from_6(notes: _Plain, state: _Plain) -> tuple[_Plain, _Plain]:
    """Version 7 only adds classes: for horseshoes, equalities and an operator's parameters."""
    return notes, state


def _from_7(notes: _Plain, state: _Plain) -> tuple[_Plain, _Plain]:
    """A wide classifier's intercepts kept one scale, as they do now if no variance is added."""

    def with_variance(stored: Any) -> Any:
        if type(stored) in (list, tuple):
            return type(stored)(map(with_variance, stored))
        if not isinstance(stored, dict) or "tree" in stored:
            return stored
        if (own := stored.get("TemperedWhitening")) is not None:
            return {"TemperedWhitening": own | {"added_variance": np.zeros_like(own["scale"][0])}}
        return {name: with_variance(value) for name, value in stored.items()}

    return notes, state | {name: with_variance(state[name]) for name in ("plan", "sampler")}


_STEPS: dict[int, Callable[[_Plain, _Plain], tuple[_Plain, _Plain]]] = {
    1: _from_1,
    2: _from_2,
    3: _from_3,
    4: _from_4,
    5: _from_5,
    6: _from_6,
    7: _from_7,
}


def migrated(notes: _Plain, state: _Plain) -> tuple[_Plain, _Plain]:
    """The notes and the state, in today's format."""
    version = notes["format_version"]
    while version in _STEPS:
        notes, state = _STEPS[version](notes, state)
        version += 1
    return notes, state
