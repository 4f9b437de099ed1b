"""Bring the state file of an earlier format up to today's, a version at a time, in memory.

A step sees plain data only, so it never changes once it is released.
"""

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
    tuning, warmup = (
        state["tuning"] | {"chart": None, "periods": None},
        state["warmup"] and dict(state["warmup"]),
    )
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
    notes = notes | {"closed_over": None, "times": {}, "caption": None}
    return notes, state | {"tuning": tuning, "warmup": warmup, "points": None}


def _from_2(notes: _Plain, state: _Plain) -> tuple[_Plain, _Plain]:
    return notes, state | {"blocks": None}


_STEPS: dict[int, Callable[[_Plain, _Plain], tuple[_Plain, _Plain]]] = {1: _from_1, 2: _from_2}


def migrated(notes: _Plain, state: _Plain) -> tuple[_Plain, _Plain]:
    """The notes and the state, in today's format."""
    version = notes["format_version"]
    while version in _STEPS:
        notes, state = _STEPS[version](notes, state)
        version += 1
    return notes, state
