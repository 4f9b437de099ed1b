"""Decide which operations of a program are kinks that may be rounded.

An operation is one if its argument depends on the position, if the slope of the function really
jumps there (see `shadow`), and if it is not a *guard*. A guard, such as the ``maximum(v, 1e-8)``
under a logarithm, keeps a later operation finite. Rounded, it might no longer do so.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from phmc_jax._core.kinks.graph import STEPS, Graph, Operation
from phmc_jax._core.kinks.shadow import COPIES, Shadow, is_continuous
from phmc_jax._core.tracing import equations, nested

# The operations that are finite only on part of the line, and which of their inputs that concerns.
_PARTIAL = {"div": 1, "rem": 1} | dict.fromkeys(
    """acos acosh asin atanh cholesky digamma erf_inv igamma igammac lgamma log log1p lu pow rsqrt
    sqrt triangular_solve""".split(),  # noqa: SIM905
    0,
)
# The results of these have a range, or a sign, that does not depend on any guard before them.
_BOUNDED = ("cos", "erf", "logistic", "sin", "tanh")
_POSITIVE = ("abs", "exp", "hypot")
_KINDS = {"abs": "abs", "max": "maximum", "min": "minimum", "hypot": "norm"}
_MARGIN = 1e-5


class Kink(NamedTuple):
    """What was found at one operation."""

    key: str  # its place in the program, and the shape of its argument
    kind: str  # "abs", "maximum", "minimum", "where" or "norm"
    size: int
    # For a term of f such as Σ|xᵢ|, "entries"; for one such as Σ|xᵢ₊₁ − xᵢ|, "differences".
    acts_on: str | None


def _is_square(operation: Operation) -> bool:
    if operation.name in ("mul", "dot_general"):
        return operation.inputs[0] == operation.inputs[1]
    return operation.name == "square" or operation.equation.params.get("y") == 2


def _is_sum_of_squares(graph: Graph, slot: int, varying: set[int]) -> bool:
    """Whether the slot holds a weighted sum of squares. One with a constant added has no kink."""
    pending = {slot}
    while pending:
        pending.remove(slot := max(pending))  # the latest first, so that none is met twice
        if (maker := graph.makers.get(slot)) is None:
            return False
        if _is_square(maker):
            continue
        moving = [each for each in maker.inputs if each in varying]
        is_scaled = maker.name == "mul" and len(moving) == 1
        is_scaled |= maker.name == "div" and moving == maker.inputs[:1]
        is_summed = maker.name in ("add", "reduce_sum", "broadcast_in_dim", *COPIES)
        if not (is_scaled or (is_summed and moving == maker.inputs)):
            return False
        pending.update(moving)
    return True


def _guarded(graph: Graph, outputs: set[int]) -> set[int]:
    """The slots whose range a later operation relies on, given that these outputs are such."""
    guarded = {graph.outputs[index] for index in outputs}
    capped = set()  # those that go straight into an exponential, which may overflow
    subtracted: set[int] = set()  # those that must stay small, as r² must in log(1 − r²)
    for each in reversed(graph.operations):
        is_bound = each.name in ("max", "min") and each.outputs[0] in capped
        if each.name in ("exp", "expm1") or is_bound:
            capped.update(each.inputs)
        if each.body is not None:
            inside = _guarded_in(each, guarded)
            guarded.update(slot for index, slot in enumerate(each.inputs) if index in inside)
        elif each.name in _PARTIAL:
            guarded.add(each.inputs[_PARTIAL[each.name]])
        is_small = not subtracted.isdisjoint(each.outputs)
        is_positive = each.name in _POSITIVE or _is_square(each)
        if each.body is not None or each.name in _BOUNDED or (is_positive and not is_small):
            continue
        if is_small or (each.name in ("sub", "neg") and each.outputs[0] in guarded):
            subtracted.update(each.inputs if is_small else each.inputs[-1:])
        within = {e.primitive.name for body in nested(each.equation) for e in equations(body)}
        is_partial = within & _PARTIAL.keys() or (
            each.name == "integer_pow" and each.equation.params["y"] < 0
        )
        if is_partial or not guarded.isdisjoint(each.outputs):
            guarded.update(each.inputs)
    return guarded | capped


def _guarded_in(operation: Operation, guarded: set[int]) -> set[int]:
    """`_guarded`, for the body of an operation. A scan feeds its carries back to itself."""
    assert operation.body is not None
    outputs = {index for index, slot in enumerate(operation.outputs) if slot in guarded}
    inside = _guarded(operation.body, outputs)
    carries = range(*operation.scanned) if operation.name == "scan" else ()
    fed_back = {index for index, slot in enumerate(carries) if slot in inside}
    if fed_back <= outputs:
        return inside
    return _guarded_in(operation, guarded | {operation.outputs[index] for index in fed_back})


def _not_terms(graph: Graph) -> set[int]:
    """The slots to which the program does more than to scale them and add them up."""
    slots: set[int] = set()
    for each in reversed(graph.operations):
        is_linear = each.name in ("add", "sub", "neg", "mul", "div", "reduce_sum", *COPIES)
        if not (is_linear and slots.isdisjoint(each.outputs)):
            slots.update(each.inputs)
    return slots


def _acts_on(graph: Graph, kink: Operation, varying: set[int]) -> str | None:
    """Whether an abs or a norm acts on the position's entries, or on their differences."""
    slot = kink.inputs[0]
    while (maker := graph.makers.get(slot)) is not None:
        moving = [each for each in maker.inputs if each in varying]
        if maker.name == "sub" and len(moving) == 2:
            makers = [graph.makers.get(each) for each in moving]
            are_slices = all(each is not None and each.name == "slice" for each in makers)
            return "differences" if are_slices else None
        is_scaled = maker.name in ("mul", "div", "reduce_sum", *COPIES) and len(moving) == 1
        is_added = maker.name == "add" and kink.name == "sqrt"  # the squares under a norm
        if not (is_scaled or is_added or _is_square(maker) or maker.name == "pad"):
            return None
        slot = moving[0]
    return "entries"


def mark_kinks(
    graph: Graph,
    known: dict[int, Any],
    moving: set[int],
    guarded: set[int] | None = None,
    place: str = "",
    lengths: tuple[int, ...] = (),
) -> Iterator[Kink]:
    """Give a ``key`` to each operation that is a kink, and yield what was found.

    Args:
        graph: The program.
        known: The values of some of its inputs.
        moving: Those of its inputs that depend on the position.
        guarded, place, lengths: For the body of a scan: what `_guarded_in` found, the indices of
            the scans around it, and their lengths.
    """
    varying = graph.downstream(moving)
    guarded = _guarded(graph, set()) if guarded is None else guarded
    shadow = Shadow(graph, known, varying)
    kinds, not_terms = _kinds(shadow, guarded), _not_terms(graph)
    for index, each in enumerate(graph.operations):
        if each in kinds:
            shape = (*lengths, *each.equation.outvars[0].aval.shape)
            each.key = f"{place}{index} {shape}"
            is_term = not lengths and not_terms.isdisjoint(each.outputs)
            is_norm = kinds[each] in ("abs", "norm")
            acts_on = _acts_on(graph, each, varying) if is_term and is_norm else None
            yield Kink(each.key, kinds[each], math.prod(shape), acts_on)
        elif each.name == "scan" and each.body and not varying.isdisjoint(each.outputs):
            start, end = each.scanned
            inputs = list(enumerate(each.inputs))
            yield from mark_kinks(
                each.body,
                {k: shadow.numbers[slot] for k, slot in inputs[:start] if slot in shadow.numbers},
                {k for k, slot in inputs if slot in varying or start <= k < end},
                _guarded_in(each, guarded),
                f"{place}{index}.",
                (*lengths, each.equation.params["length"]),
            )


def _kinds(shadow: Shadow, guarded: set[int]) -> dict[Operation, str]:
    """The kind of each operation that is a kink.

    A comparison makes a jump, and so does all that is computed from it, until an operation joins
    the two branches again. That one is the kink, be it ``where(r > 0, r, 0)`` or ``r · (r > 0)``.
    """
    kinds: dict[Operation, str] = {}
    jumps: dict[int, tuple[Operation, dict]] = {}  # a slot's step, and the values around that
    for each in shadow.graph.operations:
        if shadow.varying.isdisjoint(each.outputs) or len(each.outputs) > 1:
            continue
        result = each.equation.outvars[0].aval
        (slot,) = each.outputs
        kind = _own_kind(each, shadow)
        is_entrywise = each in shadow.followed and each.name != "reduce_sum"
        step, values = next((jumps[k] for k in each.inputs if k in jumps), (each, {}))
        if is_entrywise and each.name in STEPS:
            jumps[slot] = each, shadow.around(each)
        elif is_entrywise and slot in values and not is_continuous(values[slot]):
            jumps[slot] = step, values
        elif not (result.size and jnp.issubdtype(result.dtype, jnp.floating)) or _is_guard(
            each, shadow, guarded
        ):
            continue
        elif kind and shadow.bends(each, shadow.around(each, kind == "norm")):
            kinds[each] = kind
        elif is_entrywise and shadow.bends(each, values):
            each.branches = shadow.branches(each, step, values)
            # Its rounding covers any kink at the same place on the way to it.
            for covered in each.branches.signs:
                kinds.pop(covered, None)
            kinds[each] = "where"
    return kinds


def _own_kind(operation: Operation, shadow: Shadow) -> str | None:
    """The kind of kink that an operation would be by itself."""
    if operation.name == "sqrt":
        return (
            "norm"
            if _is_sum_of_squares(shadow.graph, operation.inputs[0], shadow.varying)
            else None
        )
    if operation.name == "hypot" and not shadow.varying.issuperset(operation.inputs):
        return None  # the constant side keeps it off zero
    if operation.name == "abs" and operation.equation.invars[0].aval.dtype.kind == "c":
        return "norm"
    return _KINDS.get(operation.name)


def _is_guard(operation: Operation, shadow: Shadow, guarded: set[int]) -> bool:
    """Whether a later operation relies on its range, or it keeps a number just off 0 or ±1."""
    if operation.name in ("max", "min"):
        limits = np.abs(
            [shadow.numbers.get(k, 0) for k in operation.inputs if k not in shadow.varying]
        )
        if any(0 < each <= _MARGIN for each in (*limits, *(1 - limits))):
            return True
    # A rounded |r| is positive, so it is safe wherever |r| is.
    return operation.outputs[0] in guarded and operation.name != "abs"
