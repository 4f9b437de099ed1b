"""Read the state file of formats 1 to 8, as far as format 9 keeps it for good.

This module is frozen, like those formats. It sees only dicts and arrays, and imports nothing of
ours. Their files of draws need no reader, since those have had one layout throughout.

Formats 1 to 3 hold a dict ``tuning``. Formats 4 to 8 hold a ``sampler`` and a ``plan`` in which
each object is ``{class name: fields}``, and each tree of the user's is ``{"tree": tree}``.
"""

import json
from typing import Any

import jax
import numpy as np

LAST_OLD_FORMAT = 8
Plain = dict[str, Any]
# The rest of an old identity was hashed from arrays that the code of its day had computed.
_COMPARABLE = ("method", "num_chains", "num_warmup", "thin", "store_draws", "key")
_SHAPES = ("position shape", "draw shape")
_ATTRIBUTES = ("step_size", "smoothing", "trajectory_length")


def _unwrapped(stored: Any) -> Any:
    """The fields of an object, or a tree, without the name around it."""
    return next(iter(stored.values())) if isinstance(stored, dict) else stored


def _static(fields: Plain) -> Plain:
    return json.loads(str(fields["static"]))


def _dense_matrix(correlation: Plain) -> np.ndarray | None:
    """The correlation factor of a mass, if it is one that users are shown as a matrix."""
    fields = _unwrapped(correlation)
    if "options" in fields:  # the first option is diagonal, and the last is dense
        return _dense_matrix(fields["options"][-1]) if fields["chosen"] else None
    return fields.get("matrix")


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _inverse_mass(scale: Any, matrix: np.ndarray | None = None) -> Any:
    if matrix is None:
        return jax.tree.map(np.square, scale)
    return _flat(scale)[:, None] * matrix * _flat(scale)


def _spread(kind: str, transform: Plain, scale: np.ndarray) -> Any:
    """Each entry's standard deviation under a transform, given the scales of its coordinates."""
    leaves, structure = jax.tree.flatten(_unwrapped(transform["sd"]))
    axes = _static(transform).get("axes") if kind == "Softmax" else [None] * len(leaves)
    if kind == "Plane":
        free = scale
        scale = np.full_like(transform["origin"], np.mean(free))
        scale[transform["free"]] = free
    spreads = []
    for sd, axis in zip(leaves, axes, strict=True):  # type: ignore[arg-type]
        count = sd.size if axis is None else sd.size - sd.size // sd.shape[axis]
        own, scale = np.split(scale, [count])
        if kind in ("Plane", "Softmax"):
            sd = sd * (own.reshape(sd.shape) if axis is None else own.mean())
        spreads.append(own.reshape(sd.shape) if kind == "Coefficients" else sd)
    return jax.tree.unflatten(structure, spreads)


def _tuning_to_3(tuning: Plain) -> Plain:
    if (chart := tuning.get("chart")) is not None:
        inverse_mass = _inverse_mass(chart["spread"])
    elif (mass := tuning.get("mass")) is not None:
        inverse_mass = _inverse_mass(mass["scale"], _dense_matrix(mass["coupling"]))
    else:
        coupling = tuning["metric"]["coupling"]
        matrix = None if coupling is None or coupling["level"] == 0 else coupling["matrix"]
        inverse_mass = _inverse_mass(tuning["metric"]["scale"], matrix)
    return {name: tuning[name] for name in _ATTRIBUTES} | {"inverse_mass": inverse_mass}


def _tuning_from_4(sampler: Plain) -> Plain:
    (move,) = (fields for fields in map(_unwrapped, sampler["moves"]) if "mass" in fields)
    ((kind, transform),) = sampler["transform"].items()
    mass = _unwrapped(move["mass"])
    scale = _unwrapped(mass["scale"])
    if "sd" in transform:
        inverse_mass = _inverse_mass(_spread(kind, transform, scale))
    else:
        inverse_mass = _inverse_mass(scale, _dense_matrix(mass["correlation"]))
    return {name: move[name] for name in _ATTRIBUTES} | {"inverse_mass": inverse_mass}


def _running_to_3(old: Plain, blocks: list | None) -> Plain:
    """Those formats knew only whether an entry had moved, and pooled the sums over blocks."""
    first = old.pop("first")
    moved = old.pop("moved")
    count = len(old["squares"])
    squares = np.hstack([old["squares"], *(np.tile(x / count, (count, 1)) for x in blocks or [])])
    return old | {
        "lowest": np.where(moved, -np.inf, first),
        "highest": np.where(moved, np.inf, first),
        "squares": squares,
        "lost": np.zeros_like(squares),
    }


def upgraded(notes: Plain, state: Plain) -> tuple[Plain, Plain]:
    """The notes and the arrays of an old state file, as format 9 has them. There is no cache."""
    version = notes["format_version"]
    call = notes["identity"]
    settings = {"method": call["method"]}
    if version <= 3:
        tuning = _tuning_to_3(state["tuning"])
        running = state["running"] and _running_to_3(state["running"], state.get("blocks"))
        state = state | {"running": running}
        plan = {"num_warmup": call["num_warmup"], "reasons": ["An earlier release chose this."]}
        parts = []
    else:
        tuning = _tuning_from_4(_unwrapped(state["sampler"]))
        state = state | {"positions": _unwrapped(state["positions"])}
        fields = _unwrapped(state["plan"])
        given = _unwrapped(fields["settings"]).items()
        settings |= {k: float(v) for k, v in given if k not in ("static", "mass") and v is not None}
        plan = {name: _static(fields)[name] for name in ("num_warmup", "reasons")}
        moves = "; then ".join(next(iter(move)) for move in fields["moves"])
        parts = [f"  transform: {next(iter(fields['transform']))}", f"  moves: {moves}"]
    if running := state["running"]:  # those formats kept the batch means themselves
        means = running["batches"]
        means[:, running["count"] // running["batch_size"] :] = 0
        running |= {"total": means.sum(1, float), "step": np.ones_like(running["pending"])}
    lines = [f"Plan for {call['method']}", *parts, f"  warm-up: {plan['num_warmup']} iterations"]
    # Each row has a multiple of f or of g at the first chain's position, and its absolute value.
    f, _, g, _ = (np.copysign(size, multiple) for multiple, size in notes["behaviour"])
    identity = {name: call[name] for name in _COMPARABLE + _SHAPES}
    return {"times": {}, "caption": ""} | notes | {
        "identity": identity | {"num_superchains": notes.get("num_superchains")},
        "measurements": {"U": [float(f + g)]},
        "settings": settings,
        "plan": plan | {"text": "\n".join(lines + [f"  - {each}" for each in plan["reasons"]])},
        "step_size_of_old_files": float(tuning["step_size"]),
        "former": "rate=1.0 to its UnknownWeight" if version <= 3 else "",
        "renewals": 0,
        "cache_key": None,
    }, state | {"tuning": tuning, "cache": None}
